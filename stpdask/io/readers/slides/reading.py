"""The scanned area of a slide, at one of its levels, through OpenSlide.

Unscanned parts are holes. `decompose` fits them as the gray of the slide's background and does not refit for
them, and outputs give them that gray. The origin is the scanned area's place in OpenSlide's level 0. Where a
level is not a whole number of times smaller than the first, OpenSlide interpolates its pixels.

The ICC profile is kept but not applied. Neither the photos nor the lower levels count as left out for `verify
--source`.
"""

import itertools
import math
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError, cause_of, import_extra
from stpdask.base.meaning.cuts import Cut
from stpdask.base.meaning.metadata import Colour, Holes, Metadata
from stpdask.base.messages import Flag
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.adapter import Adapter, stepped
from stpdask.io.readers.files import File, stamp
from stpdask.io.readers.meaning.description import describe
from stpdask.io.readers.meaning.nodata import parse_nodata
from stpdask.io.readers.rehearsal import STUCK_SECONDS, rehearse
from stpdask.io.readers.slides.vendors import BY_SUFFIX, MIRAX_INDEX, PHOTOS_NOT_COPIED, Slide
from stpdask.io.readers.stored import (
    Box,
    Once,
    PerThread,
    Stored,
    choice_note,
    choose,
    extent,
    overlaps,
    sides_of,
)
from stpdask.io.source import LeftOut

CELL = 512
"""OpenSlide is asked for squares of about this side. They are fixed, so that a pixel never depends on the
window that it is read in, as it would where OpenSlide interpolates."""
CACHE_BYTES = 16 << 20
"""OpenSlide's decoded tiles, in each process. A tile that several squares share is then decoded once."""
LONGEST_PROPERTY = 4096
"""A longer property is a vendor's whole XML, which OpenSlide has taken apart, or a photo in base64."""
_INDEXED_A_SECOND = 20e6
"""For so many bytes of a slide, opening it may take one more second before it counts as stuck.
OpenSlide indexes all its tiles in one call, and is far quicker than this."""


def _opened(path: str) -> Any:
    import openslide

    slide = openslide.OpenSlide(path)
    slide.set_cache(openslide.OpenSlideCache(CACHE_BYTES))
    return slide


class ScannedArea(Adapter):
    """The box around a slide's scanned regions, in RGB. Unscanned pixels have the background's gray."""

    axes = "YXS"
    threaded = True

    def __init__(self, file: File, slide: Any, kind: Slide, level: int) -> None:
        self._level = level
        self._factor = slide.level_downsamples[level]
        self._top, self._left, rows, columns = _bounds(slide, level)
        super().__init__(file, f"{kind.vendor} slide", (rows, columns, 3), np.uint8, level)
        self.locations = tuple(dict.fromkeys([file.location, *kind.files]))
        tile = (_number(slide.properties, f"level[{level}].tile-{side}") for side in ("height", "width"))
        self.chunks = (*map(_cell_side, tile), 3)
        background = bytes.fromhex(slide.properties.get("openslide.background-color", "FF"))
        self.background = round(np.mean(list(background)))
        self._slide = Once[Any]()
        self._last = PerThread()

    def work_memory(self, shape: tuple[int, ...]) -> int:
        # OpenSlide's square, Pillow's copies of it, and which pixels of the window are unscanned.
        return CACHE_BYTES + 16 * math.prod(self.chunks[:2]) + math.prod(shape[:2])

    def read(self, box: Box) -> NDArray[Any]:
        pixels, unscanned = self._decode(box)
        self._last.value = (box[:2], unscanned)  # `mask` is asked next, and would decode it all again
        return pixels[..., box[2]]

    def mask(self, box: Box) -> NDArray[np.bool_] | None:
        area, unscanned = self._last.value or (None, None)
        if area != box[:2]:
            unscanned = self._decode(box)[1]
        return None if unscanned is None else unscanned[..., None]

    def _decode(self, box: Box) -> tuple[NDArray[np.uint8], NDArray[np.bool_] | None]:
        """Return the pixels of a box, and which of them are unscanned, or None if none is."""
        from PIL import Image

        pixels = np.empty((*extent(box[:2]), 3), np.uint8)
        unscanned = None
        for down, across in itertools.product(*map(overlaps, box[:2], self.chunks)):
            # Where the overlap lies inside the square, and its place in the box.
            inside = (down[1], across[1])
            place = (down[2], across[2])
            square = self._square(down[0], across[0])
            alpha = np.frombuffer(square.tobytes("raw", "A"), np.uint8).reshape(square.height, -1)
            if alpha[inside].min() == 0:
                if unscanned is None:
                    unscanned = np.zeros(pixels.shape[:2], bool)
                unscanned[place] = alpha[inside] == 0
                if alpha[inside].max() == 0:  # as most of a slide's box is
                    pixels[place] = self.background
                    continue
                square = square.copy()
                square.paste((self.background,) * 4, mask=Image.fromarray(alpha == 0))
            colours = np.frombuffer(square.tobytes("raw", "RGB"), np.uint8)
            pixels[place] = colours.reshape(square.height, square.width, 3)[inside]
        return pixels, unscanned

    def _square(self, row: int, column: int) -> Any:
        """Return one cell as Pillow's RGBA. OpenSlide takes its corner in the pixels of level 0."""
        top, left = row * self.chunks[0], column * self.chunks[1]
        size = (min(self.chunks[1], self.shape[1] - left), min(self.chunks[0], self.shape[0] - top))
        corner = (round((self._left + left) * self._factor), round((self._top + top) * self._factor))
        return self._slide.get(partial(_opened, self.file.location)).read_region(corner, self._level, size)

    def fingerprint(self) -> str:
        return f"{stamp(self.locations)} slide {self._level}"


def _number(properties: Mapping[str, str], name: str) -> float | None:
    number = parse_nodata(properties.get(f"openslide.{name}"))
    if number is None or not math.isfinite(number):
        return None
    return number


def _cell_side(tile: float | None) -> int:
    """Return a whole number of the slide's own tiles, where those are of a usual size."""
    if not tile or not 16 <= tile <= 4 * CELL:
        return CELL
    return max(1, round(CELL / tile)) * int(tile)


def _bounds(slide: Any, level: int) -> tuple[int, int, int, int]:
    """Return the top, left, rows and columns of the scanned area, in the level's pixels."""
    factor = slide.level_downsamples[level]
    columns, rows = slide.level_dimensions[level]
    x, y, width, height = (
        _number(slide.properties, f"bounds-{key}") for key in ("x", "y", "width", "height")
    )
    if x is None or y is None or not width or not height:
        return 0, 0, rows, columns
    # OpenSlide has no pixels at negative places.
    top, left = (max(0, round(start / factor)) for start in (y, x))
    bottom = min(round((y + height) / factor), rows)
    right = min(round((x + width) / factor), columns)
    return top, left, max(1, bottom - top), max(1, right - left)


def open_slide(file: File, settings: ReadSettings, kind: Slide) -> Stored:
    library = import_extra("openslide", "slides", f"reading the {kind.vendor} slide {file.name}")
    path = file.on_disk(f"this {kind.vendor} slide")
    size = sum(File(one).size() for one in {path, *kind.files})
    rehearse([path], library.OpenSlide, "OpenSlide", STUCK_SECONDS + size / _INDEXED_A_SECOND)
    try:
        with library.OpenSlide(path) as slide:
            if slide.properties["openslide.vendor"] == "generic-tiff":
                raise library.OpenSlideError("its headers are not that vendor's")
            return _scanned_area(file, slide, kind, settings.level)
    except library.OpenSlideError as error:
        other_way = f", and {Flag('series', 'N')} reads one of its images" if kind.has_series else ""
        raise InputError(
            f"OpenSlide cannot read the {kind.vendor} slide {file.name}: {cause_of(error)}; it is damaged, "
            f"incomplete, or of a kind that OpenSlide does not support{other_way}"
        ) from None


def _scanned_area(file: File, slide: Any, kind: Slide, wanted: int | None) -> Stored:
    level = choose(file.name, "level", wanted, slide.level_count)
    stored = ScannedArea(file, slide, kind, level)
    properties = dict(slide.properties)
    metadata = Metadata(colour=Colour("rgb", icc=slide.color_profile and slide.color_profile.tobytes()))
    if kind.may_have_gaps:
        metadata = replace(metadata, holes=Holes(masked=True, shared_mask=True, background=stored.background))
    for axis in "YX":
        metadata = stepped(metadata, axis, _number(properties, f"mpp-{axis.lower()}"), "micrometer")
    metadata = metadata.with_place(objective_power=_number(properties, "objective-power") or None)
    # Positions count from the corner of OpenSlide's whole level 0, as annotations do.
    factor = slide.level_downsamples[level]
    columns, rows = slide.dimensions
    top, left = (round(start * factor) for start in _bounds(slide, level)[:2])
    cuts = {"Y": Cut(top, rows, factor), "X": Cut(left, columns, factor)}
    stored.metadata = metadata.resampled({"Y": rows, "X": columns}, cuts)
    sizes = [sides_of(_bounds(slide, one)[2:]) for one in range(slide.level_count)]
    stored.notes = choice_note("level", level, sizes)
    if factor != round(factor):
        stored.notes += (f"this level is {factor:.6g} times smaller, so OpenSlide interpolates its pixels",)
    if {"label", "macro"} & set(slide.associated_images):
        stored.notes += (PHOTOS_NOT_COPIED,)
    stored.notes += tuple(LeftOut(f"OpenSlide does not read {part}") for part in kind.left_out)
    if _regions_overlap(properties):
        stored.notes += (LeftOut("its scanned regions overlap, and a later one hides what lies under it"),)
    kept = {key: text for key, text in properties.items() if _is_kept(key, text)}
    describe(stored, {"slide properties": kept})
    return stored


def _regions_overlap(properties: Mapping[str, str]) -> bool:
    """Return whether two regions, each a scan of its own, overlap.

    The margins of the tiles within one region do not count: the scanner stitched by them.
    """
    boxes: list[list[int]] = []
    while f"openslide.region[{len(boxes)}].x" in properties:
        keys = (f"openslide.region[{len(boxes)}].{key}" for key in ("x", "y", "width", "height"))
        boxes.append([int(properties[key]) for key in keys])
    return any(
        all(a[side] < b[side] + b[side + 2] and b[side] < a[side] + a[side + 2] for side in (0, 1))
        for a, b in itertools.combinations(boxes, 2)
    )


def _is_kept(name: str, text: str) -> bool:
    """Return whether a property goes into the description.

    OpenSlide's own properties repeat the vendor's, and change with its version.
    """
    is_photo = name.endswith("PIM_DP_IMAGE_DATA") or "PIM_DP_IMAGE_DATA" in text
    return not (name.startswith("openslide.") or is_photo or len(text) > LONGEST_PROPERTY)


def open_by_suffix(file: File, settings: ReadSettings) -> Stored:
    """Open a slide whose named file is only an index or a preview of those beside it."""
    vendor = BY_SUFFIX[file.suffix]
    choose(file.name, "series", settings.series, 1)
    path = Path(file.on_disk(f"this {vendor} slide"))
    left_out: list[str] = []
    files: list[Path] = []
    if vendor == "MIRAX":
        files = sorted(path.with_suffix("").glob("*"))
        if not files:
            raise InputError(
                f"{file.name} is only the preview of a MIRAX slide; put its folder {path.stem} beside it"
            )
        index = b"".join(File(str(one)).read(0, 1 << 24) for one in files if one.name == MIRAX_INDEX)
        if re.search(rb"SLIDE_TYPE\s*=\s*\w*FLUOR", index):
            left_out.append("any of its fluorescence channels past the third")
    elif vendor.startswith("Hamamatsu"):
        index = file.read(0, 1 << 20)
        names = re.findall(rb"(?m)^(?:ImageFile|MapFile|OptimisationFile)[^=]*=(.*?)\s*$", index)
        files = [path.parent / os.fsdecode(name) for name in names]
        if re.search(rb"(?m)^NoLayers=(?!1\s)", index):
            left_out.append("its other focal planes")
    beside = tuple(str(one) for one in files if one.is_file())
    return open_slide(file, settings, Slide(vendor, left_out=tuple(left_out), files=beside))
