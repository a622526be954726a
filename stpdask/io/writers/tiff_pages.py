"""The tiles of one image of a TIFF, or of its mask, at every level."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Window
from stpdask.base.raster.grid import Grid, Shape, ceil_div
from stpdask.io.writers.jpeg import QUALITY
from stpdask.io.writers.tiff_directory import Field, Tag, numbers

COMPRESSIONS = {"none": 1, "jpeg": 7, "deflate": 8, "zstd": 50000}
_QUICKEST = 1
"""The level of deflate and Zstandard. Higher ones trade time for a smaller file."""
_PLANES_AT_ONCE = 32
"""Planes leave an interleaved tensor in batches, or each would read all its cache lines. Each is a copy."""

# The values of TIFF's tags.
_NO_PREDICTOR, _HORIZONTAL_PREDICTOR, _FLOAT_PREDICTOR = 1, 2, 3
_INTERLEAVED, _PLANAR = 1, 2
_SAMPLE_FORMATS = {"b": 1, "u": 1, "i": 2, "f": 3, "c": 6}
_YCBCR = 6

Encoded = tuple[bytearray, NDArray[np.int64]]
"""The file's tiles, joined, and their sizes as planes x rows x columns."""


@dataclass(frozen=True)
class Pages:
    """How the pages of one image are stored. Slices run through a page's samples, then through the pages."""

    dtype: np.dtype[Any]
    bits: int
    samples: int
    interleaved: int
    """Samples in one tile: all or one."""
    compression: str

    @property
    def predictor(self) -> int:
        if self.compression in ("none", "jpeg"):
            return _NO_PREDICTOR
        if self.dtype.kind == "f":
            return _FLOAT_PREDICTOR
        if self.dtype.kind in "ui" and 8 <= self.bits <= 32:
            return _HORIZONTAL_PREDICTOR
        return _NO_PREDICTOR

    def count(self, shape: Shape, unit: tuple[int, int]) -> int:
        """Return the number of tiles in a page."""
        return ceil_div(shape[0], unit[0]) * ceil_div(shape[1], unit[1]) * self.samples // self.interleaved

    def tags(self, shape: Shape, unit: tuple[int, int], offset: str) -> dict[int, Field]:
        """Return the tags that say how a page is stored, with empty tables of tiles."""
        table = Field(offset, self.count(shape, unit))
        configuration = _PLANAR if self.samples > self.interleaved else _INTERLEAVED
        tags: dict[int, Field] = {
            Tag.IMAGE_WIDTH: numbers("u4", shape[1]),
            Tag.IMAGE_LENGTH: numbers("u4", shape[0]),
            Tag.BITS_PER_SAMPLE: numbers("u2", *[self.bits] * self.samples),
            Tag.COMPRESSION: numbers("u2", COMPRESSIONS[self.compression]),
            Tag.SAMPLES_PER_PIXEL: numbers("u2", self.samples),
            Tag.PLANAR_CONFIGURATION: numbers("u2", configuration),
            Tag.TILE_WIDTH: numbers("u4", unit[1]),
            Tag.TILE_LENGTH: numbers("u4", unit[0]),
            Tag.TILE_OFFSETS: table,
            Tag.TILE_BYTE_COUNTS: table,
            Tag.SAMPLE_FORMAT: numbers("u2", *[_SAMPLE_FORMATS[self.dtype.kind]] * self.samples),
        }
        if self.predictor != _NO_PREDICTOR:
            tags[Tag.PREDICTOR] = numbers("u2", self.predictor)
        if self.compression == "jpeg" and self.interleaved == 3:  # YCbCr, as JPEG has it, not subsampled
            levels = [(value, 1) for value in (0, 255, 128, 255, 128, 255)]
            tags[Tag.PHOTOMETRIC] = numbers("u2", _YCBCR)
            tags[Tag.YCBCR_SUBSAMPLING] = numbers("u2", 1, 1)
            tags[Tag.REFERENCE_BLACK_WHITE] = numbers("rational", *levels)
        return tags

    def encode(self, pixels: NDArray[Any], unit: tuple[int, int]) -> Encoded:
        height, width = unit
        counts = Grid.over(pixels.shape, (*unit, self.interleaved)).counts  # type: ignore[arg-type]
        sizes = np.zeros(counts, np.int64).transpose(2, 0, 1)
        joined = bytearray()
        for number, plane in enumerate(self._planes(pixels)):
            for row, column in np.ndindex(sizes.shape[1:]):
                tile = plane[row * height : (row + 1) * height, column * width : (column + 1) * width]
                data = self._compressed(tile, unit)
                sizes[number, row, column] = len(data)
                joined += data
        return joined, sizes

    def _planes(self, pixels: NDArray[Any]) -> Iterator[NDArray[Any]]:
        """Yield the slices in the groups that share tiles, each as rows x columns x `interleaved`."""
        slices = pixels.shape[2]
        if self.interleaved > 1:
            for first in range(0, slices, self.interleaved):
                yield pixels[..., first : first + self.interleaved]
            return
        for first in range(0, slices, _PLANES_AT_ONCE):
            batch = pixels[..., first : first + _PLANES_AT_ONCE]
            yield from np.ascontiguousarray(batch.transpose(2, 0, 1))[..., None]

    def _compressed(self, pixels: NDArray[Any], unit: tuple[int, int]) -> Any:
        import imagecodecs

        if self.compression == "jpeg":
            return self._as_jpeg(pixels, unit)
        data = self._predicted(pixels, unit)
        if self.compression == "none":
            return data.tobytes()
        if self.compression == "zstd":
            return imagecodecs.zstd_encode(data, _QUICKEST)
        return imagecodecs.deflate_encode(data, _QUICKEST)

    def _as_jpeg(self, pixels: NDArray[Any], unit: tuple[int, int]) -> Any:
        from imagecodecs import jpeg8_encode

        # A part of a tile is padded with its edge, since a dark margin would ring into the picture.
        margins = [(0, unit[0] - len(pixels)), (0, unit[1] - pixels.shape[1]), (0, 0)]
        tile = np.pad(pixels, margins, "edge")
        if self.interleaved == 3:
            return jpeg8_encode(tile, QUALITY, colorspace="RGB", outcolorspace="YCbCr", subsampling=(1, 1))
        return jpeg8_encode(tile, QUALITY)

    def _predicted(self, pixels: NDArray[Any], unit: tuple[int, int]) -> Any:
        """Return one whole tile, packed or differenced, as the bytes that a lossless codec takes."""
        from imagecodecs import floatpred_encode

        tile = np.zeros((*unit, pixels.shape[2]), pixels.dtype.newbyteorder("<"))
        tile[: len(pixels), : pixels.shape[1]] = pixels
        rows = tile.reshape(len(tile), -1)
        if self.bits == 1:
            return np.packbits(rows, axis=1)
        if self.bits < 8:
            bits = np.unpackbits(rows.view(np.uint8)[..., None], axis=2)[..., -self.bits :]
            return np.packbits(bits.reshape(len(tile), -1), axis=1)
        if self.predictor == _FLOAT_PREDICTOR:
            return floatpred_encode(tile, axis=-2)
        if self.predictor == _HORIZONTAL_PREDICTOR:
            rows[:, self.interleaved :] = rows[:, self.interleaved :] - rows[:, : -self.interleaved]
        return tile


@dataclass(frozen=True)
class Tables:
    """Where in the file one level's tables of tile offsets and sizes are, for each page."""

    pages: Pages
    shape: Shape
    unit: tuple[int, int]
    entry: np.dtype[Any]
    places: NDArray[np.int64]

    def append(self, file: BinaryIO, window: Window, encoded: Encoded) -> None:
        """Write the tiles at the end of the file, and enter their offsets and sizes in the tables."""
        joined, sizes = encoded
        offsets = file.seek(0, 2) + np.cumsum(sizes).reshape(sizes.shape) - sizes
        file.write(joined)
        tables = offsets.astype(self.entry), sizes.astype(self.entry)
        down, across = map(ceil_div, self.shape, self.unit)
        top, left = window.rows.start // self.unit[0], window.columns.start // self.unit[1]
        for number, row in np.ndindex(sizes.shape[:2]):
            page, sample = divmod(window.slices.start + number * self.pages.interleaved, self.pages.samples)
            index = (sample * down + top + row) * across + left
            for start, table in zip(self.places[page], tables, strict=True):
                file.seek(start + index * self.entry.itemsize)
                file.write(table[number, row].tobytes())

    def copy(self, source: BinaryIO, target: BinaryIO) -> None:
        """Append the tiles, in order, to a file that starts with the same directories."""
        length = self.pages.count(self.shape, self.unit) * self.entry.itemsize
        for places in self.places:
            tables = []
            for place in places:
                source.seek(place)
                tables.append(np.frombuffer(source.read(length), self.entry).astype(np.int64))
            offsets, sizes = tables
            start = target.seek(0, 2)
            for offset, size in zip(offsets, sizes, strict=True):
                source.seek(offset)
                target.write(source.read(size))
            target.seek(places[0])
            new_offsets = start + np.cumsum(sizes) - sizes
            target.write(new_offsets.astype(self.entry).tobytes())
