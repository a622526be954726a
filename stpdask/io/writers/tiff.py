"""Tiled TIFF, BigTIFF and GeoTIFF, with a mask and a pyramid where wanted."""

import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.cuts import level_cuts
from stpdask.base.meaning.fields import BANDS, to_json
from stpdask.base.meaning.metadata import GDAL_DOMAINS, GLOBALS
from stpdask.base.raster import Layout, Metadata, Window
from stpdask.base.raster.grid import Shape, ceil_div, round_up
from stpdask.io.gdal_items import band_axis
from stpdask.io.output import MARK
from stpdask.io.writers.crs import crs_tags
from stpdask.io.writers.losses import VALUES
from stpdask.io.writers.tiff_directory import Directories, Field, numbers, text
from stpdask.io.writers.tiff_pages import BYTE_COUNTS, OFFSETS, Encoded, Pages, Tables
from stpdask.io.writers.tiff_tags import (
    PHOTOMETRIC,
    colour_tags,
    gdal_tags,
    geo_tags,
    palette_tags,
    resolution_tags,
)
from stpdask.io.writers.writer import Mask, UnsuitableError, Writer

CLASSIC_BYTES = 2**32
TILE_BYTES = 2**22
MAX_SAMPLES = 2**16 - 1
_REDUCED, _MASK = 1, 4
_IN_TAGS = ("colour", "alpha", "nodata", "icc", "geo", "masked", "palette")


def with_colour_samples(layout: Layout, metadata: Metadata) -> tuple[Layout, Metadata]:
    """Colours that came from OME-Zarr as channels are samples again."""
    if layout.colour_axis != "C" or not layout.slice_axes.endswith("C"):
        return layout, metadata
    if metadata.colour.model in (None, "gray") and not metadata.colour.alpha:
        return layout, metadata
    letters = {axis: "S" if axis == "C" else axis for axis in layout.axes}
    return replace(layout, axes="".join(letters.values())), metadata.renamed(letters)


class TiffWriter(Writer):
    name = "TIFF"
    suffixes: tuple[str, ...] = (".tif", ".tiff", ".btf")
    copies = 0.25
    marked = holds_mask = True
    plain = True
    """Whether it is described in tifffile's way, and not by OME-XML."""

    def __init__(
        self, layout: Layout, metadata: Metadata, pyramid: bool = False, compression: str = "deflate"
    ) -> None:
        super().__init__(*with_colour_samples(layout, metadata))
        self.pyramid, dtype = pyramid, layout.dtype
        self._placed = metadata.place.has_geotiff_tags or metadata.place.is_georeferenced
        # A source that GDAL wrote, or that has its bands, keeps them as the bands of one page.
        self._has_bands = metadata.place.has_geotiff_tags or bool(metadata.bands.each)
        self.axes, samples, planar = self._arrange()
        if samples > MAX_SAMPLES or max(layout.shape) >= 2**32:
            raise UnsuitableError(f"{samples} samples a pixel" if samples > MAX_SAMPLES else "this size")
        interleaved = 1 if planar else samples
        picture = interleaved == 3 and dtype.kind == "u" and not (self._has_bands or self._placed)
        self.colour = metadata.colour.model or ("rgb" if picture else "gray")
        if samples < PHOTOMETRIC[self.colour][1]:
            self.colour = "gray"
        self.copies += self.colour == "lab"
        # Baseline TIFF has 2- and 4-bit gray. Other depths keep their dtype, since few viewers unpack them.
        packed = (
            dtype == np.uint8 and metadata.values.bits in (2, 4) and samples == 1 and compression != "jpeg"
        )
        bits = (
            1
            if dtype.kind == "b"
            else metadata.values.bits
            if packed and metadata.values.bits
            else 8 * dtype.itemsize
        )
        self.pages = Pages(dtype, bits, samples, interleaved, compression)
        self._holes = self._jpeg_holes() if compression == "jpeg" else []
        self._masks = None
        if self.metadata.holes.masked:
            planes = (1, 1) if self.metadata.holes.shared_mask else (samples, interleaved)
            self._masks = Pages(np.dtype(bool), 1, *planes, "deflate")

    def _arrange(self) -> tuple[str, int, bool]:
        """The stored axis order, the samples a pixel, and whether each has planes of its own."""
        layout = self.layout
        before, found, after = layout.axes.partition("YX")
        if not found or len(after) > 1:
            last = layout.axes.endswith("S")
            before, after = (layout.slice_axes[:-1], "S") if last else (layout.slice_axes, "")
        if after:
            return f"{before}YX{after}", layout.size_of(after), False
        # GDAL sees the bands of the first page only, but tifffile cannot tell several axes of bands apart.
        several = math.prod(layout.slice_shape[:-1]) > 1
        if (self._has_bands or (self._placed and not several)) and layout.tensor_shape[2] <= MAX_SAMPLES:
            self.marked = not several
            return f"{before}YX", layout.tensor_shape[2], True
        return f"{before}YX", layout.size_of("S") if before.endswith("S") else 1, True

    def _jpeg_holes(self) -> list[int | float]:
        """Refuse what JPEG would ruin. It would blur nodata values, so those become a mask."""
        pages, metadata = self.pages, self.metadata
        if pages.dtype != np.uint8 or metadata.colour.alpha or self.colour == "lab":
            what = (
                "alpha"
                if metadata.colour.alpha
                else "LAB colour"
                if pages.dtype == np.uint8
                else f"{pages.dtype} pixels"
            )
            raise UnsuitableError(f"{what} under --compression jpeg")
        if metadata.colour.palette:
            raise UnsuitableError("the codes of a palette under --compression jpeg")
        if pages.interleaved > 1 and (pages.interleaved, self.colour) != (3, "rgb"):
            raise UnsuitableError(f"{pages.samples} samples other than RGB under --compression jpeg")
        if metadata.holes.nodata is None:
            return []
        self.metadata = metadata.with_holes(nodata=None, other_nodata=(), masked=True, shared_mask=False)
        return [metadata.holes.nodata, *metadata.holes.other_nodata]

    @property
    def _has_palette(self) -> bool:
        pages = self.pages
        fits = pages.samples == 1 and pages.dtype.kind == "u" and pages.bits <= 16
        return bool(self.metadata.colour.palette) and fits and self.plain

    def holds(self) -> set[str]:
        held = {"colour", "alpha", "icc", "nodata", GLOBALS, GDAL_DOMAINS, *VALUES}
        held |= {"spacing", "place", "control", "rpc", "objective"}
        if self._has_palette:
            held.add("palette")
        if self.pages.samples % max(len(self.metadata.bands.each), 1) == 0:
            held |= {"bands", "band_calibration"}
        axis, on_map = band_axis(self.layout, self.pages.samples), self.metadata.place.transform
        if self.layout.channel_axis in (axis, None):
            held.add("channel_names")
        said = (axis, "Y", "X") if on_map else (axis,)
        if all(one.axes in said and not one.vertices for one in self.metadata.axes.coordinates.values()):
            held.add("coordinates")
        return held | ({"crs"} if crs_tags(self.metadata.place) else set())

    def notes(self) -> list[str]:
        blurred = ["JPEG would blur the nodata value, so a mask marks the holes"] if self._holes else []
        return super().notes() + blurred

    def _beyond_tags(self) -> dict[str, Any]:
        """The metadata that no tag can say, or that cannot be told apart again from GDAL's items."""
        fields = to_json(self.metadata)
        rest = {name: value for name, value in fields.items() if name not in _IN_TAGS}
        if self.metadata.place.geotiff.placed_by:
            rest.pop("affine", None)
        if "palette" in fields and not self._has_palette:
            rest["palette"] = fields["palette"]
        return rest | ({"geo": {BANDS: fields["geo"][BANDS]}} if self.metadata.bands.each else {})

    def _shaped(self, level: int) -> dict[str, Any]:
        """tifffile takes shape and axes from it."""
        sides = dict(zip("YX", self._levels[level], strict=False))
        shape = [sides.get(axis) or self.layout.size_of(axis) for axis in self.axes]
        return {"shape": shape, "axes": self.axes}

    def _mask_description(self, level: int) -> str | None:
        """Beside a plain image, tifffile wants one for every series."""
        rows, columns, slices = self._levels[level]
        shared = {"shape": [slices // self.pages.samples, rows, columns], "axes": "IYX"}
        return (
            json.dumps(shared if self.metadata.holes.shared_mask else self._shaped(level))
            if self.plain
            else None
        )

    def _description(self, level: int) -> str | None:
        rest = {} if level else self._beyond_tags()
        return json.dumps(self._shaped(level) | ({MARK: {"metadata": rest}} if rest else {}))

    def units(self) -> list[tuple[int, int]]:
        units = super().units()
        size = self.pages.interleaved * self.layout.dtype.itemsize
        return [unit for unit in units if math.prod(unit) * size <= TILE_BYTES] or units[-1:]

    def depth(self, wanted: int) -> int:
        return round_up(wanted, self.pages.interleaved)

    def _tags(self, level: int, mask: bool) -> dict[int, Field]:
        pages, metadata = self._masks if mask and self._masks else self.pages, self.metadata
        tags = {254: numbers("u4", _REDUCED * (level > 0) + _MASK * mask), 305: text("stpdask")}
        if mask:
            tags[262] = numbers("u2", _MASK)
            if pages.samples > 1:
                tags[338] = numbers("u2", *[0] * (pages.samples - 1))
        else:
            tags |= colour_tags(metadata, self.colour, pages.samples)
            cuts = level_cuts(*self._levels[0][:2], 2**level, 2**level)
            tags |= resolution_tags(metadata.place.resampled(cuts))
            if self._has_palette:
                tags |= palette_tags(metadata.colour.palette, pages.bits)
            if pages.dtype.kind == "u" and (bits := metadata.values.bits or pages.bits) < min(pages.bits, 17):
                tags[281] = numbers("u2", *[2**bits - 1] * pages.samples)
            if not level:
                tags |= gdal_tags(self.layout, metadata, pages.samples) | geo_tags(metadata.place)
        return tags | pages.tags(self._levels[level], self._unit, self._offset)

    def start(self, location: str, unit: tuple[int, int], tile: Shape) -> None:
        self._unit, self._levels = unit, self.levels
        count = self.layout.tensor_shape[2] // self.pages.samples
        kinds = [self.pages, *([self._masks] if self._masks else [])]
        # Noise grows by under 1%, but by half in JPEG. The rest is tables and directories.
        growth = 2 if self.pages.compression == "jpeg" else 1.01
        worst = 2**24 + count * sum(
            pages.count(shape, unit) * pages.interleaved * (growth * math.prod(unit) * pages.bits / 8 + 600)
            for pages in kinds
            for shape in self._levels
        )
        self._offset = "u8" if worst >= CLASSIC_BYTES else "u4"
        self._tables = {}
        with Path(location).open("wb") as file:
            directories = Directories(file, big=self._offset == "u8")
            for mask, pages in enumerate(kinds):
                places = self._add_pages(
                    directories, bool(mask), self._has_levels_as_pages(bool(mask), count)
                )
                for level, shape in enumerate(self._levels):
                    self._tables[level, mask] = Tables(
                        pages, shape, unit, np.dtype(f"<{self._offset}"), places[level]
                    )
            self._header_bytes = directories.end()

    def _has_levels_as_pages(self, mask: bool, count: int) -> bool:
        """GDAL and OpenSlide look for levels among the pages. Others hang from the page that they are of."""
        if mask:  # OpenSlide would take the levels of a slide's mask for the slide's own
            return not self.plain or self.metadata.holes.background is None
        return self.plain and count == 1

    def _add_pages(self, directories: Directories, mask: bool, chained: bool) -> NDArray[np.int64]:
        """Returns where the two tables are, for each level and page."""
        pages, levels = range(self.layout.tensor_shape[2] // self.pages.samples), range(len(self._levels))
        tags = [self._tags(level, mask) for level in levels]
        places = np.zeros((len(levels), len(pages), 2), np.int64)
        if chained:
            order = [(level, page) for level in levels for page in pages]
        else:  # a page lists its smaller levels, so they come first
            order = [(level, page) for page in pages for level in (*levels[1:], 0)]
        describe = self._mask_description if mask else self._description
        smaller: list[int] = []
        for level, page in order:
            own = {270: text(words)} if not page and (words := describe(level)) else {}
            if smaller and not level:
                own[330], smaller = numbers(self._offset, *smaller), []
            start, found = directories.add(tags[level] | own, page=chained or not level)
            smaller += [start] * (level > 0 and not chained)
            places[level, page] = found[OFFSETS], found[BYTE_COUNTS]
        return places

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_tables": None}  # only the client needs them

    def _mask_window(self, window: Window) -> Window:
        """A shared mask has one slice for each page."""
        assert self._masks
        step = self.pages.samples // self._masks.samples
        return window._replace(
            slices=slice(ceil_div(window.slices.start, step), ceil_div(window.slices.stop, step))
        )

    def encode(self, level: int, window: Window, pixels: NDArray[Any], mask: Mask) -> list[Encoded]:
        samples, masks = self.pages.samples, []
        if self._holes:
            mask = np.isin(pixels, self._holes) | (False if mask is None else mask)
        if self._masks and mask is not None:
            step = samples // self._masks.samples
            if (hidden := mask[..., -window.slices.start % step :: step]).size:
                masks.append(self._masks.encode(~hidden, self._unit))
        if self.colour == "lab" and pixels.dtype.kind == "u":  # a* and b* are signed in the file, offset here
            chroma = np.isin(np.arange(window.slices.start, window.slices.stop) % samples, (1, 2))
            pixels = pixels ^ (
                chroma.astype(pixels.dtype) << ((self.metadata.values.bits or self.pages.bits) - 1)
            )
        return [self.pages.encode(pixels, self._unit), *masks]

    def append(self, file: BinaryIO, level: int, window: Window, encoded: Any) -> None:
        for mask, tiles in enumerate(encoded):
            self._tables[level, mask].append(file, self._mask_window(window) if mask else window, tiles)

    def finish(self, location: str) -> None:
        """A COG has its tiles in order, the smallest level first, though that one is made last."""
        if not (self.plain and self.pyramid and self._placed):
            return
        ordered = Path(f"{location}.ordered")
        with Path(location).open("rb") as source, ordered.open("wb") as target:
            target.write(source.read(self._header_bytes))
            for level, mask in sorted(self._tables, key=lambda key: -key[0]):
                self._tables[level, mask].copy(source, target)
        ordered.replace(location)
