"""A folder or glob of files as one stack."""

import glob
import hashlib
import re
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from decimal import Decimal
from itertools import zip_longest
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.files.locations import is_url, open_filesystem, redact
from stpdask.base.meaning.metadata import Metadata
from stpdask.base.progress import Progress, current_progress
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.files import File, only_with, stamp, suffixes_beside
from stpdask.io.readers.formats import (
    DICOM,
    OTHER,
    PICTURES,
    RAW,
    VIDEO,
    Format,
    format_of,
    open_file,
    unpacked,
)
from stpdask.io.readers.meaning.axes import distinct, unlabelled
from stpdask.io.readers.meaning.frame_metadata import stacked
from stpdask.io.readers.stored import Box, PerThread, Stored, extent, failed_read, sides_of
from stpdask.io.readers.unpacked import Unpacked
from stpdask.io.source import LeftOut
from stpdask.io.versions import noting

T = TypeVar("T")

SHOWN_FILES = 2000
"""Fewer are opened in a moment, so that a refusal stays the only line printed."""
REQUESTS_AT_ONCE = 16
"""For frames behind a URL. On disk threads gain nothing, since headers are parsed in Python."""
_SUFFIXES = re.compile(r"\.(tiff?|btf|tf[28]|svs|npy|a?png|jpe?g|jpe|jfif|bmp|gif|webp)$", re.IGNORECASE)
_OTHER_SUFFIXES = re.compile(r"\.(p[bfgnp]m|tga|pcx|qoi|avif|sgi|ras|dds|spe)$", re.IGNORECASE)


def natural_key(name: str) -> tuple[list[Any], str]:
    """Runs of digits compare as numbers.

    >>> sorted(["z10.png", "Z9.png", "z1.png"], key=natural_key)
    ['z1.png', 'Z9.png', 'z10.png']
    """
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def _by_value(files: list[str], number: str) -> list[str]:
    """In natural order, with what matches `number` read as one."""

    def key(file: str) -> list[Any]:
        parts = re.split(f"({number})", file.casefold())
        return [Decimal(part) if index % 2 else part for index, part in enumerate(parts)]

    return sorted(files, key=key)


def _ordered(files: list[str]) -> tuple[list[str], tuple[str, ...]]:
    """The order of the frames, and a note where their names allow another."""
    files = sorted(files, key=natural_key)
    decimal = r"[0-9]+(?:\.[0-9]+)?"
    notes: tuple[str, ...] = ()
    has_decimals = any(re.search(r"[0-9]\.[0-9]", file) for file in files)
    if has_decimals and (by_value := _by_value(files, decimal)) != files:
        numbers = zip_longest(*(re.findall(decimal, file) for file in files))
        if sum(len(set(column)) > 1 for column in numbers) == 1:
            files = by_value
            notes = ("numbers in the names are read as decimals: 1.25 comes before 1.5",)
        else:
            notes = ("numbers in the names are not read as decimals: 1.5 comes before 1.25; rename if wrong",)
    # A dash that every name has is a separator.
    dashes = {len(re.findall("-[0-9]", file)) for file in files}
    if len(dashes) > 1 and _by_value(files, f"-?{decimal}") != _by_value(files, decimal):
        notes += ("a dash in the names is not read as a minus sign: -1 comes before -2; rename if wrong",)
    return files, notes


class Frames(Stored):
    """A new first axis. Each thread keeps only the file that it read last."""

    def __init__(self, name: str, files: list[str], first: Stored, settings: ReadSettings) -> None:
        self._files, self._first, self._settings, self._last = files, first, settings, PerThread()
        self.name, self.format = name, f"{len(files)} frames of {first.format}"
        self.shape, self.dtype, self.chunks = (len(files), *first.shape), first.dtype, (1, *first.chunks)
        self.stream = (1, *first.stream) if first.stream else None
        self.backwards, self.advice, self.metadata = first.backwards, first.advice, first.metadata
        inner = first.axes or unlabelled(len(first.shape))
        self.axes = distinct(["I", *inner])
        if first.guess or (first.axes is None and len(inner) > 2):
            self.guess = f"each file is taken as {inner}"
        self.locations, self.variables = tuple(files), first.variables
        self.file_count, self._suffixes = len(files), suffixes_beside(files)
        self._kind = _kind(first)

    def _frame(self, index: int) -> Stored:
        if self._last.value is None or self._last.value[0] != index:
            self._last.value = (index, self.open_matching(self._files[index]))
        frame: Stored = self._last.value[1]
        return frame

    def open_matching(self, location: str) -> Stored:
        with only_with(self._suffixes):
            frame = open_file(location, self._settings)
        if _kind(frame) != self._kind:
            raise InputError(
                f"{frame.name} is {_kind(frame)}, unlike {self._first.name}, which is {self._kind}; "
                "move it away, or name the frames with a glob"
            )
        return frame

    def read(self, box: Box) -> NDArray[Any]:
        if box[0].stop - box[0].start == 1:
            return self._read_frame(box[0].start, box[1:])[None]
        out = np.empty(extent(box), self.dtype)
        for place, index in enumerate(range(box[0].start, box[0].stop)):
            out[place] = self._read_frame(index, box[1:])
        return out

    def _read_frame(self, index: int, box: Box) -> NDArray[Any]:
        try:
            return self._frame(index).read(box)
        except Exception as error:
            raise failed_read(redact(self._files[index]), error) from None

    def mask(self, box: Box) -> NDArray[np.bool_] | None:
        out = np.zeros(extent(box), bool)
        for place, index in enumerate(range(box[0].start, box[0].stop)):
            frame = self._frame(index)
            if frame.metadata.masked and (hidden := frame.mask(box[1:])) is not None:
                out[place] = hidden
        return out

    def work_memory(self, shape: tuple[int, ...]) -> int:
        return self._first.work_memory(shape[1:]) + (self.bytes_of(shape[1:]) if shape[0] > 1 else 0)

    def fingerprint(self) -> str:
        return f"{stamp(self._files)} {self._settings.image_choice}"


def _facts(frame: Stored) -> Metadata:
    """Small enough to hold for every frame, and comparable."""
    packed = {name: getattr(frame.metadata, name) for name in ("icc", "description")}
    digests: dict[str, Any] = {name: hashlib.sha256(data).digest() for name, data in packed.items() if data}
    return replace(frame.metadata, **digests) if digests else frame.metadata


def _kind(frame: Stored) -> str:
    facts = frame.metadata
    words = [
        frame.dtype.name,
        facts.colour if facts.colour != "gray" else "",
        facts.bits and f"{facts.bits}-bit",
    ]
    words.append("" if facts.nodata is None else f"with nodata {facts.nodata}")
    words.append(f"named {facts.name}" if frame.variables and len(frame.variables) > 1 else "")
    return " ".join([sides_of(frame.shape), *(word for word in words if word)])


def open_folder_of_frames(folder: str, settings: ReadSettings) -> Stored:
    if is_url(folder):
        filesystem, path = open_filesystem(folder)
        entries = [entry["name"] for entry in filesystem.ls(path, detail=True) if entry["type"] == "file"]
        files = [f"{folder}/{PurePosixPath(entry).name}" for entry in entries if entry.rstrip("/") != path]
    else:
        # A broken link is a missing frame, not a stray file.
        files = [str(path) for path in Path(folder).iterdir() if path.is_file() or not path.exists()]
    stored = _stack(redact(folder), files, settings)
    if isinstance(stored, Frames):
        stored.locations = (folder,)
    return stored


def open_glob(pattern: str, settings: ReadSettings) -> Stored:
    if not glob.has_magic(pattern) or pattern.startswith(("http://", "https://")):
        raise InputError(f"{redact(pattern)}: no such file or folder")
    if is_url(pattern):
        filesystem, path = open_filesystem(pattern)
        fixed = re.split(r"[*?[]", path)[0].rpartition("/")[0]
        root = pattern[: len(pattern) - len(path) + len(fixed)]
        found = filesystem.glob(path, detail=True)
        files = [root + name[len(fixed) :] for name, entry in found.items() if entry["type"] == "file"]
    else:
        # Brackets in the name of a folder that exists are not a pattern, and may not be in a file's either.
        base = next(parent for parent in Path(pattern).parents if parent.is_dir())
        rest = str(Path(pattern).relative_to(base))
        paths = list(base.glob(rest)) or list(base.glob(rest.replace("[", "[[]")))
        files = [str(path) for path in paths if path.is_file() or not path.exists()]
    if not files:
        raise InputError(f"{redact(pattern)}: no such file, and no file matches it as a pattern")
    return _stack(redact(pattern), files, settings)


def _hidden(location: str) -> bool:
    return location.rpartition("/")[2].startswith(".")


def _frame_format(location: str) -> Format | None:
    """None for a file that is no frame."""
    if _hidden(location) or location.lower().endswith((".ovr", ".msk", ".thm", ".hdr", ".hdr.gz", ".ome")):
        return None
    if _SUFFIXES.search(location):  # a damaged frame must be an error, not a stray file
        return PICTURES[0]
    if _OTHER_SUFFIXES.search(location):
        return OTHER
    try:
        found = format_of(file := unpacked(File(location)))
    except (OSError, InputError):
        return None
    return found if not isinstance(file, Unpacked) or (found and found.packs) else None


def _for_each(function: Callable[[str], T], files: list[str], label: str = "") -> list[T]:
    """Call a function on each file. With a `label`, many files get a bar."""
    progress = current_progress() if label and len(files) >= SHOWN_FILES else Progress()
    context, results = copy_context(), []
    with progress.bar(label, len(files)) as advance, ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
        if files and is_url(files[0]):
            outcomes = pool.map(lambda file: context.copy().run(function, file), files)
        else:
            outcomes = map(function, files)
        for outcome in outcomes:
            results.append(outcome)
            advance(1)
    return results


def _frames_among(candidates: list[str], settings: ReadSettings) -> tuple[list[str], Format | None]:
    """Pictures, unless a DICOM series outnumbers them; without either, files of the commonest format."""
    if settings.shape:
        return [file for file in candidates if not _hidden(file)], RAW
    with noting(None):  # what is no frame, such as a job's log, may change
        formats = [PICTURES[0] if one in PICTURES else one for one in _for_each(_frame_format, candidates)]
    counts = Counter(one for one in formats if one and (one != VIDEO or len(candidates) == 1))
    if not counts:
        return [], None
    pictures = counts[PICTURES[0]] >= max(counts[DICOM], 1)
    found = PICTURES[0] if pictures else DICOM if counts[DICOM] else counts.most_common(1)[0][0]
    files = {file for file, one in zip(candidates, formats, strict=True) if one == found}
    if not pictures:  # a file that is cut too short to be known is still named like its neighbours
        patterns = set(map(_pattern, files))
        files |= {file for file in candidates if _pattern(file) in patterns}
    return list(files), found


def _pattern(location: str) -> str:
    return re.sub("[0-9]+", "0", location)


def _stack(name: str, candidates: list[str], settings: ReadSettings) -> Stored:
    files, found = _frames_among(candidates, settings)
    if not files:
        raise InputError(
            f"{name} is not a Zarr and holds no frames in a format that stpdask knows; "
            "for files in folders within it, end the path with /**/*, in quotes"
        )
    files, order = _ordered(files)
    strays = sorted(redact(place).rpartition("/")[2] for place in set(candidates) - set(files))
    listed = ", ".join(strays[:3]) + (f" and {len(strays) - 3} more" if len(strays) > 3 else "")
    notes: tuple[str, ...] = (LeftOut(f"passed over {listed}: not frames"),) if strays else ()
    if found == DICOM:
        from stpdask.io.readers.science.dicom import open_series

        series = open_series(name, [File(file) for file in files], settings)
        series.notes += notes
        return series
    first = open_file(files[0], settings)
    if len(files) == 1 or set(files) <= set(first.locations):  # or the members of one OME-TIFF
        first.notes += notes
        return first
    frames = Frames(name, files, first, settings)
    each = _for_each(lambda file: _facts(frames.open_matching(file)), files, "opening the frames")
    frames.metadata, differences = stacked(frames, each)
    ends = [redact(file).rpartition("/")[2] for file in (files[0], files[-1])]
    order = (f"frames in natural order, from {ends[0]} to {ends[1]}", *order)
    frames.notes = (*order, *notes, *differences, *first.notes)
    return frames
