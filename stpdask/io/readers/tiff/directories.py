"""Checks of a TIFF's directories for what tifffile passes over: cut files, loops and pages that differ."""

import math
import re
import struct
from contextlib import suppress
from typing import Any, NamedTuple

from stpdask.base.errors import InputError
from stpdask.io.readers.files import File
from stpdask.io.readers.stored import truncated

MAX_PAGES = 1_000_000
"""The most pages that are followed, so that a loop of links in a large file ends."""
BY_LIKENESS = ("generic", "geotiff")
"""The kinds of series that tifffile makes by grouping like pages, with no description to go by."""
_PIXEL_TAGS = {256, 257, 258, 259, 262, 274, 277, 278, 284, 317, 322, 323, 338, 339}
"""The tags of a page's size, sample type, compression, colour model, orientation and layout."""
_NEEDED_TAGS = _PIXEL_TAGS | {270, 273, 279, 320, 324, 325, 330, 347, 33550, 33922, 34675, 34735, 42113}
"""With them, the description, offsets and byte counts, palette, levels, JPEG tables, place, ICC, nodata."""


class _Entry(NamedTuple):
    """A tag as its directory lists it."""

    code: int
    datatype: int
    length: int
    value_or_offset: bytes


def _entries(tiff: Any, offset: int) -> list[_Entry]:
    form, handle = tiff.tiff, tiff.filehandle
    handle.seek(offset)
    (count,) = struct.unpack(form.tagnoformat, handle.read(form.tagnosize))
    fields = "HHQ8s" if form.tagsize == 20 else "HHI4s"  # BigTIFF's, or classic TIFF's
    return list(
        map(_Entry._make, struct.iter_unpack(form.byteorder + fields, handle.read(count * form.tagsize)))
    )


def pages_are_alike(tiff: Any) -> bool:
    """Return whether all pages of the first series have the same tags for their pixels.

    tifffile calls a file uniform after comparing four pages, and would misread any other that differs.
    """
    pages = [page for page in tiff.series[0] if page.offset]
    first = _pixel_entries(tiff, pages[0])
    return all(_pixel_entries(tiff, page) == first for page in pages[1:])


def _pixel_entries(tiff: Any, page: Any) -> list[tuple[Any, ...]]:
    found: list[tuple[Any, ...]] = []
    for entry in _entries(tiff, page.offset):
        if entry.code not in _PIXEL_TAGS:
            continue
        if entry.length == 1:
            found.append(entry)
        else:  # several values may lie at an offset, which differs from page to page
            found.append((entry.code, entry.datatype, entry.length))
    return found


def check_directories(file: File, tiff: Any) -> None:
    """Refuse a file whose chain of pages loops or breaks off, or that has lost a tag's value.

    tifffile stops at a broken link, and would give a cut stack as a shorter one.
    """
    limit = min(tiff.filehandle.size // 32 + 1, MAX_PAGES)
    with suppress(IndexError):  # more pages than bytes can hold are a loop of links
        tiff.pages.get(limit)
        raise InputError(f"{file.name}: its pages link in a loop, or number more than {limit}")
    if not len(tiff.pages):
        raise truncated(file.name, "it has no readable page")
    if not (tiff.is_scanimage or tiff.is_ndpi):  # their links wrap at 2 and 4 GB
        tiff.filehandle.seek(tiff.pages.next_page_offset)
        if tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize):
            raise truncated(file.name, f"the pages break off after number {len(tiff.pages)}")
    for page in (tiff.pages.first, tiff.pages.get(len(tiff.pages) - 1)):
        if page.is_frame:
            continue
        listed = {entry.code for entry in _entries(tiff, page.offset)}
        lost = (listed & _NEEDED_TAGS) - set(page.tags.keys())
        if lost:
            raise truncated(file.name, f"the value of tag {min(lost)} is not in the file")


def check_promises(file: File, tiff: Any, series: Any) -> None:
    """Refuse a file whose description promises more than it has. tifffile would use the pages it sees."""
    promised = 0
    if tiff.is_imagej and series.kind != "ome":
        promised = int(tiff.imagej_metadata.get("images", 1)) * math.prod(series.keyframe.shaped[1:4])
    if series.kind in BY_LIKENESS and series.size < promised:
        raise truncated(file.name, f"its description promises {tiff.imagej_metadata['images']} images")
    if tiff.is_shaped and tiff.pages.first.is_final and not tiff.is_ome:
        shape = _promised_shape(tiff.pages.first.shaped_description or "")
        samples = math.prod(shape)
        if shape and samples > series.size and samples % series.keyframe.size == 0:
            raise truncated(file.name, f"its description promises {' x '.join(map(str, shape))} samples")


def _promised_shape(description: str) -> list[int]:
    found = re.search(r'shape(?:": \[|=\()([0-9, ]+)', description)
    if not found:
        return []
    return [int(side) for side in re.findall("[0-9]+", found[1])]
