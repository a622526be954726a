"""Which pages make up the image that was asked for, and whether the file still has them all."""

import math
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import tifffile

from stpdask.base.errors import InputError
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.files import File
from stpdask.io.readers.quiet import quietly
from stpdask.io.readers.slides.vendors import PHOTOS_NOT_COPIED
from stpdask.io.readers.stored import choice_note, choose, truncated
from stpdask.io.readers.tiff.ome_sets import parse_set
from stpdask.io.source import LeftOut

MAX_PAGES = 1_000_000
_PIXEL_TAGS = {256, 257, 258, 259, 262, 274, 277, 278, 284, 317, 322, 323, 338, 339}
_NEEDED_TAGS = _PIXEL_TAGS | {270, 273, 279, 320, 324, 325, 330, 347, 33550, 33922, 34675, 34735, 42113}
BY_LIKENESS = ("generic", "geotiff")
"""The kinds of series that tifffile makes by grouping like pages, with no description to go by."""
_MASK = 4
_ORIENTATION, _NODATA = 274, 42113


@dataclass(frozen=True)
class Choice:
    """One level of one series. Valid while its file is open."""

    named: File
    file: File
    """The TIFF that is open: the one `named`, or another of its OME set."""
    tiff: Any
    base: Any
    """The series at full resolution."""
    parts: list[Any]
    """The level; several series where each page was written as its own."""
    level: int
    mask: list[Any]
    """A mask page for each page, or none."""
    notes: tuple[str, ...]
    joined: bool = False
    """Whether the pages of its parts make one axis, whatever shapes the parts have."""

    @property
    def pages(self) -> list[Any]:
        pages = [page for part in self.parts for page in part]
        if len(self.parts) > 1 and self.base.kind in BY_LIKENESS:  # tifffile has grouped them by compression
            pages.sort(key=lambda page: page.treeindex)
        return pages


@contextmanager
def chosen(named: File, settings: ReadSettings) -> Iterator[Choice]:
    with parsed(named) as (_, choose_image):
        yield choose_image(settings)


@contextmanager
def parsed(named: File) -> Iterator[tuple[Any, Callable[[ReadSettings], Choice]]]:
    """Give tifffile's open file, and a function that finds the image which the settings ask for."""
    with quietly("tifffile"), ExitStack() as stack:

        def parse(file: File, **flags: Any) -> Any:
            if file.remote:
                flags |= {"name": "remote", "_multifile": False}
            handle = stack.enter_context(file.open()) if file.remote else file.location
            tiff = stack.enter_context(tifffile.TiffFile(handle, **flags))
            _check_directories(file, tiff)
            return tiff

        file, first_parse, notes = parse_set(named, parse)

        def choose_image(settings: ReadSettings) -> Choice:
            tiff = first_parse
            if not tiff.series:
                raise InputError(f"{file.name} is empty: it has no image")
            if tiff.series[0].kind == "uniform" and not _alike(tiff):
                tiff = parse(file, is_uniform=False)
            return _choose(named, file, tiff, settings, notes)

        yield first_parse, choose_image


def _is_photo(series: Any) -> bool:
    """Return whether a series is a photograph of a whole slide or of its label."""
    return bool(re.fullmatch("(label|macro|overview)( image)?", (series.name or "").lower()))


def _is_preview(series: Any) -> bool:
    """Return whether a series is a thumbnail, or a photograph of a slide or of its label."""
    return (
        series.keyframe.is_reduced or _is_photo(series) or (series.name or "").lower() in ("thumbnail", "map")
    )


def _choose(named: File, file: File, tiff: Any, settings: ReadSettings, notes: tuple[str, ...]) -> Choice:
    found = _with_levels(tiff.series)
    masks = [series for series in found if series.keyframe.subfiletype & _MASK]
    images = [series for series in found if not series.keyframe.subfiletype & _MASK] or masks
    # A thumbnail may come first.
    if images[0].kind in BY_LIKENESS:
        images.sort(key=lambda series: series.keyframe.is_reduced)
    first = images[0]
    _check_promises(file, tiff, first)
    stackable = first.kind == "shaped" or (first.kind in BY_LIKENESS and not masks)
    obstacle = _obstacle_to_joining(images)
    joinable = stackable and len(images) > 1 and not obstacle
    if settings.series == "all" and joinable:
        choose(file.name, "level", settings.level, 1)
        return Choice(named, file, tiff, first, images, 0, [], notes, joined=True)
    if settings.series == "all" and stackable and len(images) > 1:
        raise InputError(f"{file.name}: --series all needs pages that are alike, and its series {obstacle}")
    is_one_shape = first.kind != "shaped" or all(series.shape == first.shape for series in images)
    if settings.series is None and joinable and is_one_shape:
        choose(file.name, "level", settings.level, 1)
        note = f"its {len(images)} series are alike and were stacked; --series takes one alone"
        return Choice(named, file, tiff, first, images, 0, [], (*notes, note))
    index = choose(file.name, "series", settings.series, len(images))
    base = images[index]
    level = choose(file.name, "level", settings.level, len(base.levels))
    labels = [f"{series.name} {_sides(series)}".strip() for series in images]
    others = [series for series in images if series is not images[index]]
    notes += choice_note("series", index, labels, lossless=all(map(_is_preview, others)))
    if joinable:
        notes += ("its series have equal pages, which --series all joins",)
    notes += choice_note("level", level, [_sides(series) for series in base.levels])
    if any(map(_is_photo, others)):
        notes += (PHOTOS_NOT_COPIED,)
    if base.kind in BY_LIKENESS and (unmarked := [one for one in base.levels[1:] if not _is_level(one)]):
        sizes = " and ".join(map(_sides, unmarked))
        notes += (LeftOut(f"its pages of {sizes} are not marked as smaller copies; --level reads one"),)
    part = base.levels[level]
    mask = _mask_pages(tiff, masks, part, level)
    if not mask and any(
        series.keyframe.shaped[2:4] == part.keyframe.shaped[2:4] for series in masks if series is not base
    ):
        notes += (LeftOut("its mask pages do not match its pages, and are not read"),)
    return Choice(named, file, tiff, base, [part], level, mask, notes)


def _is_level(series: Any) -> bool:
    """tifffile takes any smaller page of the right proportions for a level, marked as one or not."""
    return bool(series.keyframe.is_reduced or series.keyframe.is_subifd)


def _with_levels(listed: list[Any]) -> list[Any]:
    """tifffile finds the levels of its own kind of series only if Z shrinks too, and no side gets to 1."""
    found: list[Any] = []
    for series in listed:
        last = (
            found[-1].levels[-1] if found and series.kind == "shaped" and series.keyframe.is_reduced else None
        )
        sides = zip(last.axes, last.shape, strict=True) if last else ()
        if last and series.shape == tuple(-(-side // 2) if axis in "YX" else side for axis, side in sides):
            found[-1].levels += series.levels
        else:
            found.append(series)
    return found


def _mask_pages(tiff: Any, masks: list[Any], part: Any, level: int) -> list[Any]:
    candidates = [list(mask) for series in masks for mask in series.levels if mask is not part]
    first, stop = len(part) * (level + 1), len(part) * (level + 2)
    # No OME series has them. stpdask puts them after the planes, a level at a time.
    if part.kind == "ome" and stop <= len(tiff.pages) and tiff.pages.get(first).subfiletype & _MASK:
        candidates.append([tiff.pages.get(index) for index in range(first, stop)])
    key = part.keyframe
    for pages in candidates:
        own = pages[0].keyframe
        if (
            own.shaped[1:4] == key.shaped[1:4]
            and own.samplesperpixel in (1, key.samplesperpixel)
            and len(pages) == len(part)
        ):
            return pages
    return []


def _obstacle_to_joining(images: list[Any]) -> str | None:
    """Say why the pages of these series cannot be one stack, if they cannot."""
    first = _page_form(images[0])
    for series in images:
        for name, value in _page_form(series).items():
            if value != first[name]:
                return f"differ in their {name}"
        if len(series.levels) > 1:
            return "have pyramids"
        # A series that was written with `truncate` lists only its first page.
        if len(series) * series.keyframe.size != series.size:
            return "do not list all their pages"
    # Some writers state a nodata value on the first page only.
    if len({series.keyframe.tags.valueof(_NODATA) for series in images} - {None}) > 1:
        return "differ in their nodata value"
    return None


def _page_form(series: Any) -> dict[str, Any]:
    """What pages must share to be one stack: all but their compression."""
    page, is_shaped = series.keyframe, series.kind == "shaped"
    segment = page.tiledepth, page.tilelength, page.tilewidth, min(page.rowsperstrip, page.imagelength)
    return {
        "kind": (series.kind, page.is_reduced and not is_shaped),
        "size": page.shaped,
        "type": (page.dtype, page.bitspersample),
        # Whether YCbCr comes out as RGB depends on the decoder.
        "colours": (page.photometric, page.extrasamples, page.photometric == 6 and page.compression),
        "strips or tiles": segment,
        "orientation": page.tags.valueof(_ORIENTATION, 1) if is_shaped else None,
    }


def _sides(series: Any) -> str:
    return " x ".join(map(str, series.shape))


def _entries(tiff: Any, offset: int) -> list[tuple[int, int, int, bytes]]:
    """Code, type, count and value or offset of each tag of a page."""
    form, handle = tiff.tiff, tiff.filehandle
    handle.seek(offset)
    (count,) = struct.unpack(form.tagnoformat, handle.read(form.tagnosize))
    layout = f"{form.byteorder}{'HHQ8s' if form.tagsize == 20 else 'HHI4s'}"
    return list(struct.iter_unpack(layout, handle.read(count * form.tagsize)))


def _alike(tiff: Any) -> bool:
    """tifffile calls a file uniform after comparing four pages, and would misread any other that differs."""

    def key(page: Any) -> list[tuple[Any, ...]]:
        entries = (entry for entry in _entries(tiff, page.offset) if entry[0] in _PIXEL_TAGS)
        return [entry if entry[2] == 1 else entry[:3] for entry in entries]

    pages = [page for page in tiff.series[0] if page.offset]
    first = key(pages[0])
    return all(key(page) == first for page in pages[1:])


def _check_directories(file: File, tiff: Any) -> None:
    """tifffile stops at a broken link, and would give a cut stack as a shorter one."""
    with suppress(IndexError):  # more pages than bytes can hold are a loop of links
        tiff.pages.get(limit := min(tiff.filehandle.size // 32 + 1, MAX_PAGES))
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
        lost = {entry[0] for entry in _entries(tiff, page.offset)} & _NEEDED_TAGS - set(page.tags.keys())
        if lost:
            raise truncated(file.name, f"the value of tag {min(lost)} is not in the file")


def _check_promises(file: File, tiff: Any, series: Any) -> None:
    """Where a description promises more than the file has, tifffile falls back to the pages it sees."""
    promised = 0
    if tiff.is_imagej and series.kind != "ome":
        promised = int(tiff.imagej_metadata.get("images", 1)) * math.prod(series.keyframe.shaped[1:4])
    if series.kind in BY_LIKENESS and series.size < promised:
        raise truncated(file.name, f"its description promises {tiff.imagej_metadata['images']} images")
    if tiff.is_shaped and tiff.pages.first.is_final and not tiff.is_ome:
        shape = tiff.pages.first.shaped_description and _shaped(tiff.pages.first.shaped_description)
        if shape and math.prod(shape) > series.size and not math.prod(shape) % series.keyframe.size:
            raise truncated(file.name, f"its description promises {' x '.join(map(str, shape))} samples")


def _shaped(description: str) -> list[int]:
    found = re.search(r'shape(?:": \[|=\()([0-9, ]+)', description)
    return [int(side) for side in re.findall("[0-9]+", found[1])] if found else []
