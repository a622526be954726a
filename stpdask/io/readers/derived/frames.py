"""Which files of a folder or a glob are the frames of one stack, and in which order.

Frames must share their format, shape and type. They go in natural order, so 9 comes before 10. Decimals of
unequal length go by value (z0.5, z0.75, z1.0) where only that number differs, and a dash is never a minus
sign. Hidden files, folders and files that are no image are passed over, with a warning.
"""

import glob
import re
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from decimal import Decimal
from itertools import zip_longest
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

from stpdask.base.errors import InputError
from stpdask.base.files.locations import is_url, open_filesystem, redact
from stpdask.base.progress import Progress, current_progress
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.arrays.variables import listed
from stpdask.io.readers.derived.stacks import Frames, Joined, Members
from stpdask.io.readers.files import File
from stpdask.io.readers.formats import (
    DICOM,
    ENVI,
    NIFTI,
    OTHER,
    PICTURES,
    RAW,
    VIDEO,
    Format,
    format_of,
    open_file,
    rehearse_hdf5,
    unpacked,
)
from stpdask.io.readers.meaning.times import in_order_of_time
from stpdask.io.readers.slides.vendors import MIRAX_INDEX
from stpdask.io.readers.stored import Stored
from stpdask.io.readers.unpacked import Unpacked
from stpdask.io.source import LeftOut
from stpdask.io.versions import noting

T = TypeVar("T")

SHOWN_FILES = 2000
"""So many files get a progress bar. Fewer are opened in a moment, and a refusal stays the only line."""
REQUESTS_AT_ONCE = 16
"""The threads for frames behind a URL. On disk threads gain nothing, since headers are parsed in Python."""
_SUFFIXES = re.compile(r"\.(tiff?|btf|tf[28]|svs|npy|a?png|jpe?g|jpe|jfif|bmp|gif|webp)$", re.IGNORECASE)
_SIDE_FILES = {
    PICTURES[0]: r"\.(aux\.xml|msk|ovr|wld|tfw|pgw|jgw|tiff?w|pngw|jpe?gw)",
    NIFTI: r"\.(hdr|hdr\.gz|json|bval|bvec)",
    ENVI: r"\.(hdr|aux\.xml)",
}
"""How the names of each format's side files end, after a frame's name or in place of its suffix."""
_OURS = re.compile(r"\.stp\.zarr$|^\..*stpdask")
_OTHER_SUFFIXES = re.compile(r"\.(p[bfgnp]m|tga|pcx|qoi|avif|sgi|ras|dds|spe)$", re.IGNORECASE)


def natural_key(name: str) -> tuple[list[Any], str]:
    """Return a key that sorts names with their runs of digits compared as numbers.

    >>> sorted(["z10.png", "Z9.png", "z1.png"], key=natural_key)
    ['z1.png', 'Z9.png', 'z10.png']
    """
    return _split_numbers(name, "[0-9]+", int), name


def _split_numbers(name: str, number: str, parse: Callable[[str], Any]) -> list[Any]:
    """Split a name into text and parsed numbers, which alternate. `number` is the pattern of one."""
    parts: list[Any] = re.split(f"({number})", name.casefold())
    parts[1::2] = map(parse, parts[1::2])
    return parts


def _by_value(files: list[str], number: str) -> list[str]:
    """Sort files in natural order, with what matches the pattern `number` read as one number."""
    return sorted(files, key=lambda file: _split_numbers(file, number, Decimal))


def _ordered(files: list[str]) -> tuple[list[str], tuple[str, ...]]:
    """Return the frames in order, and a note where their names allow another."""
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


def open_folder_of_frames(folder: str, settings: ReadSettings) -> Stored:
    if is_url(folder):
        filesystem, path = open_filesystem(folder)
        entries = [one for one in filesystem.ls(path, detail=True) if one["name"].rstrip("/") != path]
        is_file = {PurePosixPath(entry["name"]).name: entry["type"] == "file" for entry in entries}
    else:
        # A broken link is a missing frame, not a stray file.
        is_file = {path.name: path.is_file() or not path.exists() for path in Path(folder).iterdir()}
    if MIRAX_INDEX in is_file:
        raise InputError(f"{redact(folder)} holds the data of a MIRAX slide; name the .mrxs file beside it")
    stored = _stack(redact(folder), [f"{folder}/{name}" for name in is_file if is_file[name]], settings)
    if isinstance(stored, Frames):
        stored.locations = (folder,)
    # A store or a job's work may be written beside the frames.
    inner = sorted(name for name in is_file if not is_file[name] and not _OURS.search(name))
    if inner:
        stored.notes += (LeftOut(f"passed over the folders {listed(inner)}"),)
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
    """Return the format of a file, or None if it is no frame."""
    if _hidden(location) or location.lower().endswith((".ovr", ".msk", ".thm", ".hdr", ".hdr.gz", ".ome")):
        return None
    if _SUFFIXES.search(location):  # a damaged frame must be an error, not a stray file
        return PICTURES[0]
    if _OTHER_SUFFIXES.search(location):
        return OTHER
    try:
        file = unpacked(File(location))
        found = format_of(file)
    except (OSError, InputError):
        return None
    if isinstance(file, Unpacked) and not (found and found.packs):
        return None
    return found


def _for_each(function: Callable[[str], T], files: list[str], label: str = "") -> list[T]:
    """Call a function on each file. With a `label`, many files get a bar."""
    is_shown = label and len(files) >= SHOWN_FILES
    progress = current_progress() if is_shown else Progress()
    context = copy_context()
    results = []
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
    """Return the files that are frames, and their format.

    They are the pictures, unless a DICOM series outnumbers them. Without either, they are the files of the
    commonest format.
    """
    if settings.shape:
        return [file for file in candidates if not _hidden(file)], RAW
    with noting(None):  # what is no frame, such as a job's log, may change
        formats = [_counted_as(one) for one in _for_each(_frame_format, candidates)]
    counts = Counter(one for one in formats if one and (one != VIDEO or len(candidates) == 1))
    if not counts:
        return [], None
    pictures = counts[PICTURES[0]] >= max(counts[DICOM], 1)
    if pictures:
        found = PICTURES[0]
    elif counts[DICOM]:
        found = DICOM
    else:
        found, _ = counts.most_common(1)[0]
    files = {file for file, one in zip(candidates, formats, strict=True) if one == found}
    if not pictures:  # a file that is cut too short to be known is still named like its neighbours
        patterns = set(map(_pattern, files))
        files |= {file for file in candidates if _pattern(file) in patterns}
    return list(files), found


def _counted_as(found: Format | None) -> Format | None:
    """Return one format for all pictures, since they may be frames of one stack, and any other as it is."""
    if found in PICTURES:
        return PICTURES[0]
    return found


def _pattern(location: str) -> str:
    return re.sub("[0-9]+", "0", location)


def _strays(candidates: list[str], frames: list[str], found: Format | None) -> list[str]:
    """List the candidates that are neither frames nor side files which are read with one."""
    others = set(candidates) - set(frames)
    if not others or found not in _SIDE_FILES:
        return list(others)
    names = {*frames, *(re.sub(r"\.[^./]*(\.gz)?$", "", frame) for frame in frames)}
    endings = re.compile(f"({_SIDE_FILES[found]})$", re.IGNORECASE)
    return [place for place in others if not (endings.search(place) and endings.sub("", place) in names)]


def _stack(name: str, candidates: list[str], settings: ReadSettings) -> Stored:
    files, found = _frames_among(candidates, settings)
    if not files:
        raise InputError(
            f"{name} is not a Zarr and holds no frames in a format that stpdask knows; "
            "for files in folders within it, end the path with /**/*, in quotes"
        )
    files, order = _ordered(files)
    strays = sorted(redact(place).rpartition("/")[2] for place in _strays(candidates, files, found))
    notes: tuple[str, ...] = ()
    if strays:
        notes = (LeftOut(f"passed over {listed(strays)}: not frames"),)
    if found == DICOM:
        from stpdask.io.readers.science.dicom import open_series

        series = open_series(name, [File(file) for file in files], settings)
        series.notes += notes
        return series
    rehearse_hdf5(files, settings)
    first = open_file(files[0], settings)
    if len(files) == 1 or set(files) <= set(first.locations):  # or the members of one OME-TIFF
        first.notes += notes
        return first
    members = Members(first, files, settings)
    headers = _for_each(members.header, files, "opening the frames")
    frames: Frames
    if along_time := in_order_of_time(headers, settings.axes):
        frames = Joined(name, members, along_time)
        how = "joined along their time axis"
        order = ()
    else:
        frames = Frames(name, members, headers)
        how = "frames in natural order"
    ends = [redact(file).rpartition("/")[2] for file in (frames.locations[0], frames.locations[-1])]
    frames.notes = (f"{how}, from {ends[0]} to {ends[1]}", *order, *notes, *frames.notes)
    return frames
