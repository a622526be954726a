"""Which pages make up the image that was asked for."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import tifffile

from stpdask.base.errors import InputError
from stpdask.base.messages import Flag
from stpdask.base.raster.grid import ceil_div
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.files import File
from stpdask.io.readers.quiet import quietly
from stpdask.io.readers.slides.vendors import PHOTOS_NOT_COPIED
from stpdask.io.readers.stored import choice_note, choose
from stpdask.io.readers.tiff import codes
from stpdask.io.readers.tiff.directories import (
    BY_LIKENESS,
    check_directories,
    check_promises,
    pages_are_alike,
)
from stpdask.io.readers.tiff.ome_sets import parse_set
from stpdask.io.source import LeftOut

_MASK = 4
"""The bit of a page's subfile type that marks it as a mask."""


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
            handle: Any = file.location
            if file.remote:
                flags |= {"name": "remote", "_multifile": False}
                handle = stack.enter_context(file.open())
            tiff = stack.enter_context(tifffile.TiffFile(handle, **flags))
            check_directories(file, tiff)
            return tiff

        file, first_parse, notes = parse_set(named, parse)

        def choose_image(settings: ReadSettings) -> Choice:
            tiff = first_parse
            if not tiff.series:
                raise InputError(f"{file.name} is empty: it has no image")
            if tiff.series[0].kind == "uniform" and not pages_are_alike(tiff):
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
    """Join all series, stack those that are alike, or take one level of one, as the settings ask."""
    images, masks = _images_and_masks(tiff)
    first = images[0]
    check_promises(file, tiff, first)
    stackable = first.kind == "shaped" or (first.kind in BY_LIKENESS and not masks)
    obstacle = _obstacle_to_joining(images)
    joinable = stackable and len(images) > 1 and not obstacle

    if settings.series == "all" and joinable:
        choose(file.name, "level", settings.level, 1)
        return Choice(named, file, tiff, first, images, level=0, mask=[], notes=notes, joined=True)
    if settings.series == "all" and stackable and len(images) > 1:
        raise InputError(
            f"{file.name}: {Flag('series', 'all')} needs pages that are alike, and its series {obstacle}"
        )

    is_one_shape = first.kind != "shaped" or all(series.shape == first.shape for series in images)
    if settings.series is None and joinable and is_one_shape:
        choose(file.name, "level", settings.level, 1)
        notes += (f"its {len(images)} series are alike and were stacked; --series takes one alone",)
        return Choice(named, file, tiff, first, images, level=0, mask=[], notes=notes)

    index = choose(file.name, "series", settings.series, len(images))
    base = images[index]
    level = choose(file.name, "level", settings.level, len(base.levels))
    notes += _notes_on_the_rest(images, index, level, joinable)
    part = base.levels[level]
    mask = _mask_pages(tiff, masks, part, level)
    mask_sizes = [series.keyframe.shaped[2:4] for series in masks if series is not base]
    if not mask and part.keyframe.shaped[2:4] in mask_sizes:
        notes += (LeftOut("its mask pages do not match its pages, and are not read"),)
    return Choice(named, file, tiff, base, [part], level, mask, notes)


def _images_and_masks(tiff: Any) -> tuple[list[Any], list[Any]]:
    """Return the series of images and those of masks. In a file of only masks, they are its images too."""
    found = _with_levels(tiff.series)
    masks = [series for series in found if series.keyframe.subfiletype & _MASK]
    images = [series for series in found if not series.keyframe.subfiletype & _MASK] or masks
    if images[0].kind in BY_LIKENESS:  # a thumbnail may come first
        images.sort(key=lambda series: series.keyframe.is_reduced)
    return images, masks


def _notes_on_the_rest(images: list[Any], index: int, level: int, joinable: bool) -> tuple[str, ...]:
    """Return notes on the series and the levels that were not chosen."""
    base = images[index]
    labels = [f"{series.name} {_sides(series)}".strip() for series in images]
    others = [series for series in images if series is not base]
    notes = choice_note("series", index, labels, lossless=all(map(_is_preview, others)))
    if joinable:
        notes += ("its series have equal pages, which --series all joins",)
    notes += choice_note("level", level, [_sides(series) for series in base.levels])
    if any(map(_is_photo, others)):
        notes += (PHOTOS_NOT_COPIED,)
    if base.kind in BY_LIKENESS and (unmarked := [one for one in base.levels[1:] if not _is_level(one)]):
        sizes = " and ".join(map(_sides, unmarked))
        notes += (
            LeftOut(f"its pages of {sizes} are not marked as smaller copies; {Flag('level')} reads one"),
        )
    return notes


def _is_level(series: Any) -> bool:
    """Return whether a series is marked as a smaller copy.

    tifffile takes any smaller page of the right proportions for a level, marked as one or not.
    """
    return bool(series.keyframe.is_reduced or series.keyframe.is_subifd)


def _with_levels(listed: list[Any]) -> list[Any]:
    """Return the series, with each that halves the one before it made a level of that one.

    tifffile finds the levels of its own kind of series only if Z shrinks too, and no side gets to 1.
    """
    found: list[Any] = []
    for series in listed:
        may_be_level = series.kind == "shaped" and series.keyframe.is_reduced
        if found and may_be_level and _is_half_of(series, found[-1].levels[-1]):
            found[-1].levels += series.levels
        else:
            found.append(series)
    return found


def _is_half_of(series: Any, larger: Any) -> bool:
    halved = list(larger.shape)
    for index, axis in enumerate(larger.axes):
        if axis in "YX":
            halved[index] = ceil_div(halved[index], 2)
    return series.shape == tuple(halved)


def _mask_pages(tiff: Any, masks: list[Any], part: Any, level: int) -> list[Any]:
    """Return a mask page for each page of `part`, or nothing if no series of masks matches it."""
    candidates = [list(mask) for series in masks for mask in series.levels if mask is not part]
    first, stop = len(part) * (level + 1), len(part) * (level + 2)
    # No OME series lists masks. stpdask puts them after the planes, a level at a time.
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
    if len({series.keyframe.tags.valueof(codes.GDAL_NODATA) for series in images} - {None}) > 1:
        return "differ in their nodata value"
    return None


def _page_form(series: Any) -> dict[str, Any]:
    """Return what pages must share to be one stack: all but their compression."""
    page = series.keyframe
    is_shaped = series.kind == "shaped"
    orientation = page.tags.valueof(codes.ORIENTATION, 1) if is_shaped else None
    # Whether YCbCr comes out as RGB depends on the decoder.
    decoder = page.compression if page.photometric == tifffile.PHOTOMETRIC.YCBCR else None
    segment = page.tiledepth, page.tilelength, page.tilewidth, min(page.rowsperstrip, page.imagelength)
    return {
        "kind": (series.kind, page.is_reduced and not is_shaped),
        "size": page.shaped,
        "type": (page.dtype, page.bitspersample),
        "colours": (page.photometric, page.extrasamples, decoder),
        "strips or tiles": segment,
        "orientation": orientation,
    }


def _sides(series: Any) -> str:
    return " x ".join(map(str, series.shape))
