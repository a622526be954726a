"""A folder or glob of files as one stack."""

import glob
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from decimal import Decimal
from itertools import zip_longest
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.locations import is_url, open_filesystem, redact
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.axes import distinct, unlabelled
from stpdask.io.readers.files import File, stamp
from stpdask.io.readers.formats import open_file, reader_for
from stpdask.io.readers.stored import Box, PerThread, Stored, extent, failed_read

_SUFFIXES = re.compile(r"\.(tiff?|btf|tf[28]|svs|npy|a?png|jpe?g|jpe|jfif|bmp|gif|webp)$", re.IGNORECASE)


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
    if (by_value := _by_value(files, decimal)) != files:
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


def _open_frame(location: str, settings: ReadSettings) -> Stored:
    """With its mask even if that hides nothing, since another frame's may."""
    frame = open_file(location, settings)
    return frame.masked or frame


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
        self.locations = tuple(files)

    def _frame(self, index: int) -> Stored:
        if self._last.value is None or self._last.value[0] != index:
            self._last.value = (index, self.open_matching(self._files[index]))
        frame: Stored = self._last.value[1]
        return frame

    def open_matching(self, location: str) -> Stored:
        frame = _open_frame(location, self._settings)
        if _kind(frame) != _kind(self._first):
            raise InputError(
                f"{frame.name} is {_kind(frame)}, unlike {self._first.name}, which is {_kind(self._first)}; "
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
        return f"{stamp(self._files)} {self._settings.series or 0} {self._settings.level or 0}"


def _kind(frame: Stored) -> str:
    facts = frame.metadata
    words = [
        frame.dtype.name,
        facts.colour if facts.colour != "gray" else "",
        facts.bits and f"{facts.bits}-bit",
    ]
    words.append("" if facts.nodata is None else f"with nodata {facts.nodata}")
    return " ".join([" x ".join(map(str, frame.shape)), *(word for word in words if word)])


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


def _is_frame(location: str) -> bool:
    name = location.rpartition("/")[2]
    if name.startswith(".") or name.lower().endswith((".ovr", ".msk", ".thm")):
        return False
    if _SUFFIXES.search(name):  # a damaged frame must be an error, not a stray file
        return True
    try:
        reader = reader_for(File(location))
    except OSError:
        return False
    return reader is not None and reader.__name__ != "open_video"


def _stack(name: str, candidates: list[str], settings: ReadSettings) -> Stored:
    files, order = _ordered(list(filter(_is_frame, candidates)))
    if not files and len(candidates) == 1 and reader_for(File(candidates[0])):  # a video
        files = candidates
    if not files:
        raise InputError(f"{name} is not a Zarr and holds no frames: TIFF, PNG, JPEG, BMP, WebP, GIF or .npy")
    strays = sorted(redact(place).rpartition("/")[2] for place in set(candidates) - set(files))
    listed = ", ".join(strays[:3]) + (f" and {len(strays) - 3} more" if len(strays) > 3 else "")
    notes: tuple[str, ...] = (f"passed over {listed}: not frames",) if strays else ()
    first = open_file(files[0], settings)
    if len(files) == 1 or set(files) <= set(first.locations):  # one file, or the members of one OME-TIFF
        first.notes += notes
        return first
    first = first.masked or first
    frames = Frames(name, files, first, settings)

    def compare(file: str) -> tuple[bool, bool]:
        metadata = frames.open_matching(file).metadata
        return replace(metadata, masked=first.metadata.masked) == first.metadata, metadata.masked

    with ThreadPoolExecutor(16 if is_url(files[0]) else 1) as pool:
        alike, masked = zip(*pool.map(compare, files[1:]), strict=True)
    frames.metadata = replace(first.metadata, masked=first.metadata.masked or any(masked))
    if not all(alike):
        frames.metadata = replace(frames.metadata, geo={})
        notes += (
            "the frames' metadata differ: the first one's is kept, without georeferencing or band scales",
        )
    ends = [redact(file).rpartition("/")[2] for file in (files[0], files[-1])]
    frames.notes = (f"frames in natural order, from {ends[0]} to {ends[1]}", *order, *notes, *first.notes)
    return frames
