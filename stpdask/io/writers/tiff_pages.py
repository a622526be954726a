"""The tiles of one image of a TIFF, or of its mask, at every level."""

from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Window
from stpdask.base.raster.grid import Grid, Shape, ceil_div
from stpdask.io.writers.jpeg import QUALITY
from stpdask.io.writers.tiff_directory import Field, numbers

COMPRESSIONS = {"none": 1, "jpeg": 7, "deflate": 8, "zstd": 50000}
OFFSETS, BYTE_COUNTS = 324, 325
_QUICKEST = 1

Encoded = tuple[bytearray, NDArray[np.int64]]
"""The file's tiles, joined, and their sizes as planes x rows x columns."""


@dataclass(frozen=True)
class Pages:
    """Slices run through the samples of a page, then through the pages."""

    dtype: np.dtype[Any]
    bits: int
    samples: int
    interleaved: int
    """Samples in one tile: all or one."""
    compression: str

    @property
    def predictor(self) -> int:
        if self.compression in ("none", "jpeg"):
            return 1
        return 3 if self.dtype.kind == "f" else 2 if self.dtype.kind in "ui" and 8 <= self.bits <= 32 else 1

    def count(self, shape: Shape, unit: tuple[int, int]) -> int:
        """Tiles in a page."""
        return ceil_div(shape[0], unit[0]) * ceil_div(shape[1], unit[1]) * self.samples // self.interleaved

    def tags(self, shape: Shape, unit: tuple[int, int], offset: str) -> dict[int, Field]:
        table = Field(offset, self.count(shape, unit))
        tags = {
            256: numbers("u4", shape[1]),
            257: numbers("u4", shape[0]),
            258: numbers("u2", *[self.bits] * self.samples),
            259: numbers("u2", COMPRESSIONS[self.compression]),
            277: numbers("u2", self.samples),
            284: numbers("u2", 2 if self.samples > self.interleaved else 1),
            322: numbers("u4", unit[1]),
            323: numbers("u4", unit[0]),
            OFFSETS: table,
            BYTE_COUNTS: table,
            339: numbers("u2", *[{"i": 2, "f": 3, "c": 6}.get(self.dtype.kind, 1)] * self.samples),
        }
        if self.predictor > 1:
            tags[317] = numbers("u2", self.predictor)
        if self.compression == "jpeg" and self.interleaved == 3:  # YCbCr, as JPEG has it, not subsampled
            levels = [(value, 1) for value in (0, 255, 128, 255, 128, 255)]
            tags |= {262: numbers("u2", 6), 530: numbers("u2", 1, 1), 532: numbers("rational", *levels)}
        return tags

    def encode(self, pixels: NDArray[Any], unit: tuple[int, int]) -> Encoded:
        (height, width), samples, joined = unit, self.interleaved, bytearray()
        counts = Grid.over(pixels.shape, (*unit, samples)).counts  # type: ignore[arg-type]
        sizes = np.zeros(counts, np.int64).transpose(2, 0, 1)
        # Planes leave an interleaved tensor a batch at a time, or each would read all of its cache lines.
        batch = samples if samples > 1 else 32
        for first in range(0, pixels.shape[2], batch):
            part = pixels[..., first : first + batch]
            planes = [part] if samples > 1 else np.ascontiguousarray(part.transpose(2, 0, 1))[..., None]
            for number, plane in enumerate(planes, first // samples):
                for row, column in np.ndindex(sizes.shape[1:]):
                    tile = plane[row * height : (row + 1) * height, column * width : (column + 1) * width]
                    data = self._compressed(tile, unit)
                    sizes[number, row, column] = len(data)
                    joined += data
        return joined, sizes

    def _compressed(self, pixels: NDArray[Any], unit: tuple[int, int]) -> Any:
        import imagecodecs

        if self.compression == "jpeg":  # a dark margin would ring into the picture
            tile = np.pad(
                pixels, [(0, unit[0] - len(pixels)), (0, unit[1] - pixels.shape[1]), (0, 0)], "edge"
            )
            colours: Any = {"colorspace": "RGB", "outcolorspace": "YCbCr", "subsampling": (1, 1)}
            return imagecodecs.jpeg8_encode(tile, QUALITY, **(colours if self.interleaved == 3 else {}))
        data = self._predicted(pixels, unit)
        if self.compression == "none":
            return data.tobytes()
        encode: Any = imagecodecs.zstd_encode if self.compression == "zstd" else imagecodecs.deflate_encode
        return encode(data, _QUICKEST)

    def _predicted(self, pixels: NDArray[Any], unit: tuple[int, int]) -> Any:
        """One whole tile, as the bytes that a lossless codec takes."""
        from imagecodecs import floatpred_encode

        tile = np.zeros((*unit, pixels.shape[2]), pixels.dtype.newbyteorder("<"))
        tile[: len(pixels), : pixels.shape[1]] = pixels
        rows = tile.reshape(len(tile), -1)
        if self.bits == 1:
            return np.packbits(rows, axis=1)
        if self.bits < 8:
            bits = np.unpackbits(rows.view(np.uint8)[..., None], axis=2)[..., -self.bits :]
            return np.packbits(bits.reshape(len(tile), -1), axis=1)
        if self.predictor == 3:
            return floatpred_encode(tile, axis=-2)
        if self.predictor == 2:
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
            start = target.seek(0, 2)
            for offset, size in zip(*tables, strict=True):
                source.seek(offset)
                target.write(source.read(size))
            target.seek(places[0])
            target.write((start + np.cumsum(tables[1]) - tables[1]).astype(self.entry).tobytes())
