"""Tiled TIFF, BigTIFF and GeoTIFF, with a mask and a pyramid where wanted.

It holds any dtype and shape, and is BigTIFF wherever it could pass 4 GiB. Scale, offset, units, attributes
and the bands' names and coordinates are written as GDAL's tags. Evenly spaced longitudes and latitudes, or
projected coordinates, place the image; no CRS is assumed where the source has none.

The source's order of axes is kept if it ends in YX, or in YX and one more axis, which becomes the samples of
a pixel. Otherwise the other axes come first, as pages. With georeferencing, leading axes become the bands of
one page, which is what GDAL reads; several such axes stay pages unless the source was a GeoTIFF.

JPEG compression has quality 95 and no subsampling. It takes 8-bit gray, RGB or separate planes without alpha,
and turns nodata into a mask.
"""

import json
import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.cuts import level_cuts
from stpdask.base.meaning.fields import BANDS, to_json
from stpdask.base.meaning.metadata import GDAL_DOMAINS, GLOBALS
from stpdask.base.messages import Flag
from stpdask.base.raster import Layout, Metadata, Window
from stpdask.base.raster.grid import Shape, ceil_div, round_up
from stpdask.io.gdal_items import band_axis
from stpdask.io.output import MARK
from stpdask.io.writers.crs import crs_tags
from stpdask.io.writers.losses import VALUES
from stpdask.io.writers.tiff_directory import Directories, Field, Tag, numbers, text
from stpdask.io.writers.tiff_pages import Encoded, Pages, Tables
from stpdask.io.writers.tiff_tags import (
    PHOTOMETRIC,
    colour_tags,
    gdal_tags,
    geo_tags,
    palette_tags,
    resolution_tags,
)
from stpdask.io.writers.writer import Mask, UnsuitableError, Writer, stored_bits

CLASSIC_BYTES = 2**32
"""A file that might grow to this size is written as BigTIFF, whose offsets have 64 bits."""
TILE_BYTES = 2**22
"""The most in a tile before compression. Larger tiles are fewer, but a reader must decode a whole one."""
MAX_SAMPLES = 2**16 - 1
_REDUCED, _MASK = 1, 4
"""The bits of NewSubfileType."""
_MASK_PHOTOMETRIC = 4
_IN_TAGS = ("colour", "alpha", "nodata", "icc", "geo", "masked", "palette")
"""The fields of metadata that TIFF's own tags hold."""


class Arrangement(NamedTuple):
    """How an array's axes become pages and samples."""

    axes: str
    """In the order in which they are stored."""
    samples: int
    """Of one pixel of a page."""
    planar: bool
    """Whether each sample has tiles of its own, and is not interleaved with the others."""


def with_colour_samples(layout: Layout, metadata: Metadata) -> tuple[Layout, Metadata]:
    """Rename the axis C to S where it holds colours, as it does when they came from OME-Zarr."""
    if layout.colour_axis != "C" or not layout.slice_axes.endswith("C"):
        return layout, metadata
    if metadata.colour.model in (None, "gray") and not metadata.colour.alpha:
        return layout, metadata
    letters = {axis: axis for axis in layout.axes}
    letters["C"] = "S"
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
        self.pyramid = pyramid
        self._placed = metadata.place.has_geotiff_tags or metadata.place.is_georeferenced
        # A source that GDAL wrote, or that has its bands, keeps them as the bands of one page.
        self._has_bands = metadata.place.has_geotiff_tags or bool(metadata.bands.each)
        self.axes, samples, planar = self._arrange()
        if samples > MAX_SAMPLES:
            raise UnsuitableError(f"{samples} samples a pixel")
        if max(layout.shape) >= 2**32:
            raise UnsuitableError("this size")
        interleaved = 1 if planar else samples
        self.colour = self._colour_model(samples, interleaved)
        if self.colour == "lab":  # `encode` changes the sign of a copy
            self.copies += 1
        may_pack = layout.dtype == np.uint8 and samples == 1 and compression != "jpeg"
        bits = stored_bits(layout.dtype, metadata.values.bits, may_pack)
        self.pages = Pages(layout.dtype, bits, samples, interleaved, compression)
        self._holes: list[int | float] = []
        """The nodata values that `encode` turns into a mask."""
        if compression == "jpeg":
            self._require_fit_for_jpeg()
            self._mask_nodata()
        self._masks = self._mask_pages()

    def _colour_model(self, samples: int, interleaved: int) -> str:
        """Return the source's colour model, or a guess at it. It is gray if a page has too few samples."""
        model = self.metadata.colour.model
        if not model:
            looks_like_rgb = interleaved == 3 and self.layout.dtype.kind == "u"
            if looks_like_rgb and not self._has_bands and not self._placed:
                return "rgb"
            return "gray"
        _, colours = PHOTOMETRIC[model]
        if samples < colours:
            return "gray"
        return model

    def _mask_pages(self) -> Pages | None:
        """Return how the mask is stored, if there is one. A shared mask needs just one sample to a page."""
        if not self.metadata.holes.masked:
            return None
        if self.metadata.holes.shared_mask:
            return Pages(np.dtype(bool), bits=1, samples=1, interleaved=1, compression="deflate")
        return replace(self.pages, dtype=np.dtype(bool), bits=1, compression="deflate")

    def _arrange(self) -> Arrangement:
        """Decide which axes run through the pages, and which through the samples of a page."""
        layout = self.layout
        before, found, after = layout.axes.partition("YX")
        if not found or len(after) > 1:  # TIFF has no such order, so all but a last S go before Y and X
            before, after = layout.slice_axes, ""
            if layout.axes.endswith("S"):
                before, after = layout.slice_axes[:-1], "S"
        if after:
            return Arrangement(f"{before}YX{after}", layout.size_of(after), planar=False)
        # GDAL sees the bands of the first page only, but tifffile cannot tell several axes of bands apart.
        has_several_axes = math.prod(layout.slice_shape[:-1]) > 1
        wants_one_page = self._has_bands or (self._placed and not has_several_axes)
        slices = layout.tensor_shape[2]
        if wants_one_page and slices <= MAX_SAMPLES:
            self.marked = not has_several_axes
            return Arrangement(f"{before}YX", slices, planar=True)
        if before.endswith("S"):
            return Arrangement(f"{before}YX", layout.size_of("S"), planar=True)
        return Arrangement(f"{before}YX", 1, planar=True)

    def _require_fit_for_jpeg(self) -> None:
        """Refuse what JPEG cannot hold, or would ruin."""
        pages = self.pages
        if self.metadata.colour.alpha:
            what = "alpha"
        elif pages.dtype != np.uint8:
            what = f"{pages.dtype} pixels"
        elif self.colour == "lab":
            what = "LAB colour"
        elif self.metadata.colour.palette:
            what = "the codes of a palette"
        elif pages.interleaved > 1 and (pages.interleaved, self.colour) != (3, "rgb"):
            what = f"{pages.samples} samples other than RGB"
        else:
            return
        raise UnsuitableError(f"{what} under {Flag('compression', 'jpeg')}")

    def _mask_nodata(self) -> None:
        """Have a mask mark the holes in place of nodata values, which JPEG would blur."""
        holes = self.metadata.holes
        if holes.nodata is None:
            return
        self._holes = [holes.nodata, *holes.other_nodata]
        self.metadata = self.metadata.with_holes(nodata=None, other_nodata=(), masked=True, shared_mask=False)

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
        axis = band_axis(self.layout, self.pages.samples)
        if self.layout.channel_axis in (axis, None):
            held.add("channel_names")
        # GDAL's items keep the coordinates along the bands, and a transform those along Y and X.
        said = [axis]
        if self.metadata.place.transform:
            said += ["Y", "X"]
        if all(one.axes in said and not one.vertices for one in self.metadata.axes.coordinates.values()):
            held.add("coordinates")
        if crs_tags(self.metadata.place):
            held.add("crs")
        return held

    def notes(self) -> list[str]:
        notes = super().notes()
        if self._holes:
            notes.append("JPEG would blur the nodata value, so a mask marks the holes")
        return notes

    def _beyond_tags(self) -> dict[str, Any]:
        """Return the metadata that no tag can say, or that cannot be told apart again from GDAL's items."""
        fields = to_json(self.metadata)
        rest = {name: value for name, value in fields.items() if name not in _IN_TAGS}
        if self.metadata.place.geotiff.placed_by:
            rest.pop("affine", None)
        if "palette" in fields and not self._has_palette:
            rest["palette"] = fields["palette"]
        if self.metadata.bands.each:
            rest["geo"] = {BANDS: fields["geo"][BANDS]}
        return rest

    def _shaped(self, level: int) -> dict[str, Any]:
        """Return a level's shape and axes, as tifffile reads them from a description."""
        sides = dict(zip("YX", self._levels[level], strict=False))
        shape = [sides.get(axis) or self.layout.size_of(axis) for axis in self.axes]
        return {"shape": shape, "axes": self.axes}

    def _mask_description(self, level: int) -> str | None:
        """Return the mask's description. Beside a plain image, tifffile wants one for every series."""
        if not self.plain:
            return None
        if not self.metadata.holes.shared_mask:
            return json.dumps(self._shaped(level))
        rows, columns, _ = self._levels[level]
        return json.dumps({"shape": [self._page_count, rows, columns], "axes": "IYX"})

    def _description(self, level: int) -> str | None:
        description = self._shaped(level)
        if level == 0 and (rest := self._beyond_tags()):
            description[MARK] = {"metadata": rest}
        return json.dumps(description)

    @property
    def _page_count(self) -> int:
        return self.layout.tensor_shape[2] // self.pages.samples

    def units(self) -> list[tuple[int, int]]:
        units = super().units()
        size = self.pages.interleaved * self.layout.dtype.itemsize
        return [unit for unit in units if math.prod(unit) * size <= TILE_BYTES] or units[-1:]

    def depth(self, wanted: int) -> int:
        return round_up(wanted, self.pages.interleaved)

    def _tags(self, level: int, mask: bool) -> dict[int, Field]:
        """Return the tags that all pages of one level of the image, or of its mask, share."""
        subfile_type = 0
        if level > 0:
            subfile_type |= _REDUCED
        if mask:
            assert self._masks
            subfile_type |= _MASK
            pages = self._masks
            tags: dict[int, Field] = {Tag.PHOTOMETRIC: numbers("u2", _MASK_PHOTOMETRIC)}
            if pages.samples > 1:
                tags[Tag.EXTRA_SAMPLES] = numbers("u2", *[0] * (pages.samples - 1))
        else:
            pages = self.pages
            tags = self._meaning_tags(level)
        tags[Tag.NEW_SUBFILE_TYPE] = numbers("u4", subfile_type)
        tags[Tag.SOFTWARE] = text("stpdask")
        return tags | pages.tags(self._levels[level], self._unit, self._offset)

    def _meaning_tags(self, level: int) -> dict[int, Field]:
        """Return the tags that say what the image's samples mean. GDAL's are on the full resolution only."""
        pages, metadata = self.pages, self.metadata
        tags = colour_tags(metadata, self.colour, pages.samples)
        cuts = level_cuts(*self._levels[0][:2], 2**level, 2**level)
        tags |= resolution_tags(metadata.place.resampled(cuts))
        if self._has_palette:
            tags |= palette_tags(metadata.colour.palette, pages.bits)
        bits_in_use = metadata.values.bits or pages.bits
        if pages.dtype.kind == "u" and bits_in_use < pages.bits and bits_in_use <= 16:
            tags[Tag.MAX_SAMPLE_VALUE] = numbers("u2", *[2**bits_in_use - 1] * pages.samples)
        if level == 0:
            tags |= gdal_tags(self.layout, metadata, pages.samples)
            tags |= geo_tags(metadata.place)
        return tags

    def start(self, location: str, unit: tuple[int, int], tile: Shape) -> None:
        self._unit = unit
        self._levels = self.levels
        images = {False: self.pages}  # by whether it is the mask
        if self._masks:
            images[True] = self._masks
        is_big = self._largest_size(images.values()) >= CLASSIC_BYTES
        self._offset = "u8" if is_big else "u4"
        entry = np.dtype(f"<{self._offset}")
        self._tables: dict[tuple[int, bool], Tables] = {}
        with Path(location).open("wb") as file:
            directories = Directories(file, is_big)
            for mask, pages in images.items():
                places = self._add_pages(directories, mask)
                for level, shape in enumerate(self._levels):
                    self._tables[level, mask] = Tables(pages, shape, unit, entry, places[level])
            self._header_bytes = directories.end()

    def _largest_size(self, images: Iterable[Pages]) -> float:
        """Return the bytes that the file could reach if its pixels were noise."""
        # Noise grows by under 1%, but by half in JPEG. The 600 and the 2**24 are for tables and directories.
        growth = 2 if self.pages.compression == "jpeg" else 1.01
        page_bytes = 0.0
        for pages in images:
            plane_bytes = growth * math.prod(self._unit) * pages.bits / 8 + 600
            for shape in self._levels:
                page_bytes += pages.count(shape, self._unit) * pages.interleaved * plane_bytes
        return 2**24 + self._page_count * page_bytes

    def _has_levels_as_pages(self, mask: bool) -> bool:
        """Return whether the smaller levels are pages, where GDAL and OpenSlide look for them.

        Otherwise they are SubIFDs of the page that they are levels of.
        """
        if mask:  # OpenSlide would take the levels of a slide's mask for the slide's own
            return not self.plain or self.metadata.holes.background is None
        return self.plain and self._page_count == 1

    def _add_pages(self, directories: Directories, mask: bool) -> NDArray[np.int64]:
        """Write the directories of the image or of its mask.

        Return where the tables of tile offsets and sizes are, as levels x pages x 2.
        """
        pages = range(self._page_count)
        levels = range(len(self._levels))
        level_tags = [self._tags(level, mask) for level in levels]
        levels_are_pages = self._has_levels_as_pages(mask)
        if levels_are_pages:
            order = [(level, page) for level in levels for page in pages]
        else:  # a page lists its smaller levels, so they come first
            order = [(level, page) for page in pages for level in (*levels[1:], 0)]
        describe = self._mask_description if mask else self._description
        places = np.zeros((len(levels), len(pages), 2), np.int64)
        sub_ifds: list[int] = []
        for level, page in order:
            tags = dict(level_tags[level])
            if page == 0 and (description := describe(level)):
                tags[Tag.IMAGE_DESCRIPTION] = text(description)
            if level == 0 and sub_ifds:
                tags[Tag.SUB_IFDS] = numbers(self._offset, *sub_ifds)
                sub_ifds = []
            is_page = levels_are_pages or level == 0
            start, values_at = directories.add(tags, page=is_page)
            if not is_page:
                sub_ifds.append(start)
            places[level, page] = values_at[Tag.TILE_OFFSETS], values_at[Tag.TILE_BYTE_COUNTS]
        return places

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_tables": None}  # only the client needs them

    def _mask_window(self, window: Window) -> Window:
        """Return the window in the mask's own slices. A shared mask has one slice for each page."""
        assert self._masks
        step = self.pages.samples // self._masks.samples
        return window._replace(
            slices=slice(ceil_div(window.slices.start, step), ceil_div(window.slices.stop, step))
        )

    def encode(self, level: int, window: Window, pixels: NDArray[Any], mask: Mask) -> list[Encoded]:
        """Return the image's tiles, and then the mask's if the window has any."""
        if self._holes:
            is_nodata = np.isin(pixels, self._holes)
            mask = is_nodata if mask is None else is_nodata | mask
        mask_tiles = []
        if self._masks and mask is not None:
            step = self.pages.samples // self._masks.samples  # a shared mask is that of a page's first slice
            hidden = mask[..., -window.slices.start % step :: step]
            if hidden.size:
                mask_tiles.append(self._masks.encode(~hidden, self._unit))
        if self.colour == "lab" and pixels.dtype.kind == "u":
            pixels = self._with_signed_chroma(pixels, window.slices)
        return [self.pages.encode(pixels, self._unit), *mask_tiles]

    def _with_signed_chroma(self, pixels: NDArray[Any], slices: slice) -> NDArray[Any]:
        """Flip the top bit of a* and b*, which are offset in a raster but signed in the file."""
        samples = np.arange(slices.start, slices.stop) % self.pages.samples
        is_chroma = np.isin(samples, (1, 2))
        top_bit = (self.metadata.values.bits or self.pages.bits) - 1
        return pixels ^ (is_chroma.astype(pixels.dtype) << top_bit)

    def append(self, file: BinaryIO, level: int, window: Window, encoded: Any) -> None:
        image_tiles, *mask_tiles = encoded
        self._tables[level, False].append(file, window, image_tiles)
        for tiles in mask_tiles:
            self._tables[level, True].append(file, self._mask_window(window), tiles)

    def finish(self, location: str) -> None:
        """Rewrite a map's pyramid as a cloud-optimised GeoTIFF.

        That has its tiles in order and the smallest level first, though that level is made last.
        """
        if not (self.plain and self.pyramid and self._placed):
            return
        ordered = Path(f"{location}.ordered")
        with Path(location).open("rb") as source, ordered.open("wb") as target:
            target.write(source.read(self._header_bytes))
            for level, mask in sorted(self._tables, key=lambda key: -key[0]):
                self._tables[level, mask].copy(source, target)
        ordered.replace(location)
