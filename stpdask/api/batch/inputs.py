"""A batch's inputs: what the user named, and the images among what a glob or a folder gave.

Stores and hidden files are passed over. A match that is a folder is one input: a Zarr or a stack of frames. A
match that is no image is skipped. These are left to fail instead: a damaged image, a file that may hold
images that we cannot read, any file that the user or the shell named, and all the matches of a glob that has
no image among them.
"""

import os
import re
from itertools import compress, takewhile
from pathlib import Path, PurePosixPath
from typing import Any

from stpdask.api.batch.many import fixed_part, is_pattern, matches
from stpdask.api.batch.names import SUFFIX
from stpdask.base.errors import InputError, NoImageError, StpdaskError
from stpdask.base.files.folders import each_of, open_folder
from stpdask.base.files.locations import is_url, redact, resolve
from stpdask.base.messages import Flag
from stpdask.base.settings import ReadSettings
from stpdask.io.opening import open_source
from stpdask.io.readers.files import File, kind_of
from stpdask.io.readers.foreign import refuse_foreign
from stpdask.io.readers.formats import ENVI, format_of, is_zarr, unpacked

MAX_INPUTS = 1_000_000
_IMAGE_SUFFIXES = ".bif .czi .ims .lif .mat .mrc .mrxs .nc .nc4 .nd2 .npy .scn .vrt .zarr .zip"
"""Beside those that imageio knows. A file that has one is an image, however damaged its first bytes are."""
_ARRAY_SUFFIXES = (".h5", ".hdf5", ".mat", ".nc", ".nc4", ".npy", ".npz")
"""Of files that may be sound and hold no image, but only attributes or a list of times."""
_BARE_SUFFIXES = ("", ".bin", ".dat", ".hdr")
"""Of files that may hold samples without a signature, or may as well be text."""
_DOCUMENT_SUFFIXES = ".csv .tsv .pdf .ps .eps .svg .docx .xlsx .pptx .odt .ods .pkl .pickle .tar .tgz"
"""Of files that are no images, though a reader knows their suffix or their first bytes."""
_TEXT = re.compile(rb"[^\x00-\x08\x0e-\x1f]+")
_HEAD_BYTES = 512


def find_inputs(sources: Any, output: str, reading: ReadSettings) -> tuple[dict[str, str], list[str]]:
    """Return each input's location with its path below the folder that all share, and what is no image."""
    listed = isinstance(sources, list | tuple)
    places = [resolve(source) for source in (sources if listed else [sources])]
    found: list[str] = []
    roots, strays = [], []
    for place in places:
        place = place if is_url(place) else os.path.normpath(place)
        if len(places) == 1 and not listed and kind_of(place) == "directory" and not is_zarr(place):
            place = f"{place}/*"
        if not is_pattern(place):
            found.append(place)
            roots.append(redact(place).rpartition("/")[0])
            continue
        roots.append(redact(fixed_part(place)))
        matched = [name for name in matches(place, output, MAX_INPUTS) if f"{SUFFIX}/" not in f"{name}/"]
        if not matched:
            raise InputError(f"{redact(place)}: no file matches it")
        if len(matched) <= MAX_INPUTS:
            matched = _without_slide_data(matched)
            matched, others = _images_among(matched, reading)
            strays += others
        found += matched
    if not 0 < len(found) <= MAX_INPUTS:
        raise InputError(f"{Flag('each', True)} takes from 1 to {MAX_INPUTS:,} inputs")
    steps = zip(*(root.rstrip("/").split("/") for root in roots), strict=False)
    shared = len(list(takewhile(lambda names: len(set(names)) == 1, steps)))
    paths = {place: "/".join(filter(None, redact(place).split("/")[shared:])) for place in found}
    return paths, [redact(place) for place in dict.fromkeys(strays) if place not in paths]


def hidden_beside(sources: Any) -> list[str]:
    """List what a batch passes over in a folder on disk because its name starts with a dot."""
    if isinstance(sources, list | tuple) or is_url(folder := resolve(sources)) or is_zarr(folder):
        return []
    return sorted(map(str, Path(folder).glob(".*")))


def _without_slide_data(matched: list[str]) -> list[str]:
    """The folder beside a MIRAX file is a part of that slide, and no input of its own."""
    folders = {place[: -len(".mrxs")] for place in matched if _suffix(place) == ".mrxs"}
    return [place for place in matched if not {place, place.rpartition("/")[0]} & folders]


def _images_among(matched: list[str], reading: ReadSettings) -> tuple[list[str], list[str]]:
    """Part a pattern's matches into images and others. Where none is an image, all are left to fail."""
    doubtful = [place for place in matched if not _is_named_as_image(place)]
    verdicts = each_of(lambda place: _may_be_image(place, reading), doubtful)
    strays = {place for place, image in zip(doubtful, verdicts, strict=True) if not image}
    # A file that is too damaged to be known is still named like its neighbours.
    # Neither a lack of a suffix nor that of OME-XML shows such a likeness.
    suffixes = {_suffix(place) for place in matched if place not in strays} - {"", ".xml"}
    strays = {place for place in strays if _suffix(place) not in suffixes}
    arrays = [place for place in matched if _suffix(place) in _ARRAY_SUFFIXES]
    strays.update(compress(arrays, each_of(lambda place: _holds_no_image(place, reading), arrays)))
    if len(strays) == len(matched):
        return matched, []
    return [place for place in matched if place not in strays], [
        place for place in matched if place in strays
    ]


def _suffix(place: str) -> str:
    """Return the suffix in lower case, and of a packed file the one that it has unpacked."""
    return PurePosixPath(re.sub(r"\.(gz|bz2|xz)$", "", redact(place).lower())).suffix


def _is_named_as_image(place: str) -> bool:
    from imageio.config import known_extensions

    suffix = _suffix(place)
    if suffix in _BARE_SUFFIXES or suffix in _DOCUMENT_SUFFIXES.split():
        return False
    return suffix in known_extensions or suffix in _IMAGE_SUFFIXES.split()


def _holds_no_image(place: str, reading: ReadSettings) -> bool:
    try:
        open_source(place, reading)
    except (StpdaskError, OSError) as error:
        return isinstance(error, NoImageError)
    return False


def _may_be_image(place: str, reading: ReadSettings) -> bool:
    """Say no only of what neither looks like an image nor opens as one."""
    try:
        if _looks_like_image(place, reading):
            return True
    except (InputError, OSError):  # an image that has no reader, or a file that cannot be looked at
        return True
    try:
        open_source(place, reading)
    except InputError:
        return False
    return True


def _looks_like_image(place: str, reading: ReadSettings) -> bool:
    kind = kind_of(place)
    if kind == "directory":
        if is_zarr(place):
            return True
        inside = (f"{place}/{key}" for key in open_folder(place).sizes() if f"{SUFFIX}/" not in key)
        return any(_is_named_as_image(file) or _looks_like_image(file, reading) for file in inside)
    suffix = _suffix(place)
    if suffix in _DOCUMENT_SUFFIXES.split():
        return False
    if kind is None:  # a broken link, which only its name can speak for
        return suffix in _BARE_SUFFIXES
    file = unpacked(File(place))
    # Any file that has an ENVI header of its name beside it is taken for that header's samples.
    if format_of(file) not in (None, ENVI):
        return True
    refuse_foreign(file)
    is_text = _TEXT.fullmatch(file.read(0, _HEAD_BYTES))
    return not is_text and (suffix in _BARE_SUFFIXES or reading.shape is not None)
