"""Tiled TIFF, BigTIFF and GeoTIFF, losslessly compressed with Deflate."""

import json
import math
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from stpdask.base.grid import Grid, Shape, ceil_div, round_up
from stpdask.base.raster import Layout, Metadata, Window
from stpdask.io.output import MARK
from stpdask.io.writers.tiff_directory import Directories, Field, numbers, text
from stpdask.io.writers.tiff_tags import PHOTOMETRIC, band_tags, colour_tags, geo_tags, resolution_tags
from stpdask.io.writers.writer import UnsuitableError, Writer

CLASSIC_BYTES = 2**32
TILE_BYTES = 2**22
_OFFSETS, _BYTE_COUNTS = 324, 325


class TiffWriter(Writer):
    """Slices run through the samples of a page, then through the pages."""

    name = "TIFF"
    suffixes: tuple[str, ...] = (".tif", ".tiff", ".btf")
    copies = 0.25

    def __init__(self, layout: Layout, metadata: Metadata) -> None:
        super().__init__(layout, metadata)
        self.axes, self.samples, self.planar = self._arrange()
        if self.samples >= 2**16 or max(layout.shape) >= 2**32:
            raise UnsuitableError(f"{self.samples} samples a pixel" if self.samples >= 2**16 else "this size")
        self.interleaved = 1 if self.planar else self.samples
        picture = self.interleaved == 3 and layout.dtype.kind == "u" and not metadata.geo
        self.colour = metadata.colour or ("rgb" if picture else "gray")
        if self.samples < PHOTOMETRIC[self.colour][1]:
            self.colour = "gray"
        self.copies += self.colour == "lab"
        dtype = layout.dtype
        # Baseline TIFF has 2- and 4-bit gray. Other depths keep their dtype, since few viewers unpack them.
        packed = dtype == np.uint8 and metadata.bits in (2, 4) and self.samples == 1
        self.bits = (
            1 if dtype.kind == "b" else metadata.bits if packed and metadata.bits else 8 * dtype.itemsize
        )
        self.predictor = 3 if dtype.kind == "f" else 2 if dtype.kind in "ui" and 8 <= self.bits <= 32 else 1

    def _arrange(self) -> tuple[str, int, bool]:
        """The stored axis order, the samples a pixel, and whether each has planes of its own."""
        layout = self.layout
        before, found, after = layout.axes.partition("YX")
        if not found or len(after) > 1:
            last = layout.axes.endswith("S")
            before, after = (layout.slice_axes[:-1], "S") if last else (layout.slice_axes, "")
        if after:
            return f"{before}YX{after}", layout.size_of(after), False
        if self.metadata.geo:  # GDAL sees the bands of the first page only
            return f"{before}YX", layout.tensor_shape[2], True
        return f"{before}YX", layout.size_of("S") if before.endswith("S") else 1, True

    def _description(self) -> str:
        """tifffile takes shape and axes from it. The rest is what no tag can say."""
        known = self.metadata.to_json()
        rest = {name: known[name] for name in ("bits", "spacing", "channel_names") if name in known}
        shape = [self.layout.size_of(axis) for axis in self.axes]
        return json.dumps({"shape": shape, "axes": self.axes, **({MARK: {"metadata": rest}} if rest else {})})

    def units(self) -> list[tuple[int, int]]:
        units = super().units()
        size = self.interleaved * self.layout.dtype.itemsize
        return [unit for unit in units if math.prod(unit) * size <= TILE_BYTES] or units[-1:]

    def depth(self, wanted: int) -> int:
        return round_up(wanted, self.interleaved)

    def _tiles(self, level: int) -> tuple[int, int]:
        rows, columns, _ = self._levels[level]
        return ceil_div(rows, self._unit[0]), ceil_div(columns, self._unit[1])

    def _tags(self, level: int) -> dict[int, Field]:
        rows, columns, _ = self._levels[level]
        table = Field(self._offset, math.prod(self._tiles(level)) * self.samples // self.interleaved)
        sample_format = {"i": 2, "f": 3, "c": 6}.get(self.layout.dtype.kind, 1)
        tags = {
            254: numbers("u4", level > 0),
            256: numbers("u4", columns),
            257: numbers("u4", rows),
            258: numbers("u2", *[self.bits] * self.samples),
            259: numbers("u2", 8),
            277: numbers("u2", self.samples),
            284: numbers("u2", 2 if self.samples > self.interleaved else 1),
            305: text("stpdask"),
            322: numbers("u4", self._unit[1]),
            323: numbers("u4", self._unit[0]),
            _OFFSETS: table,
            _BYTE_COUNTS: table,
            339: numbers("u2", *[sample_format] * self.samples),
        }
        if self.predictor > 1:
            tags[317] = numbers("u2", self.predictor)
        if self.layout.dtype.kind == "u" and (bits := self.metadata.bits or self.bits) < min(self.bits, 17):
            tags[281] = numbers("u2", *[2**bits - 1] * self.samples)
        tags |= colour_tags(self.metadata, self.colour, self.samples)
        if not level:
            tags |= band_tags(self.metadata, self.samples)
        return tags | resolution_tags(self.metadata, 2**level) | ({} if level else geo_tags(self.metadata))

    def start(self, location: str, unit: tuple[int, int], tile: Shape) -> None:
        self._unit, self._levels = unit, self.levels
        slices, levels = self.layout.tensor_shape[2], range(len(self._levels))
        tiles = sum(math.prod(self._tiles(level)) for level in levels) * slices
        # Deflate enlarges noise by well under 1%. The rest is tables and directories.
        worst = tiles * (1.01 * math.prod(unit) * self.bits / 8 + 600) + 2**24
        self._offset = "u8" if worst >= CLASSIC_BYTES else "u4"
        tags = [self._tags(level) for level in levels]
        self._tables = np.zeros((len(levels), slices // self.samples, 2), np.int64)
        with Path(location).open("wb") as file:
            directories = Directories(file, big=self._offset == "u8")
            for page in range(slices // self.samples):
                own = {} if page else {270: text(self._description())}
                smaller: list[int] = []
                for level in (*levels[1:], 0):
                    if level == 0 and smaller:
                        own[330] = numbers(self._offset, *smaller)
                    start, places = directories.add(tags[level] | ({} if level else own), page=level == 0)
                    smaller.append(start)
                    self._tables[level, page] = places[_OFFSETS], places[_BYTE_COUNTS]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_tables": None}  # only the client needs them

    def encode(self, level: int, window: Window, pixels: NDArray[Any]) -> tuple[bytearray, NDArray[Any]]:
        """The file's tiles, joined, and their sizes as planes x rows x columns."""
        from imagecodecs import deflate_encode

        grid = Grid.over(window.shape, (*self._unit, self.interleaved))
        sizes = np.zeros(grid.counts, np.int64).transpose(2, 0, 1)
        if self.colour == "lab" and pixels.dtype.kind == "u":  # a* and b* are signed in the file, offset here
            chroma = np.isin(np.arange(window.slices.start, window.slices.stop) % self.samples, (1, 2))
            pixels = pixels ^ (chroma.astype(pixels.dtype) << ((self.metadata.bits or self.bits) - 1))
        joined = bytearray()
        (height, width), samples = self._unit, self.interleaved
        # Planes leave an interleaved tensor a batch at a time, or each would read all of its cache lines.
        batch = samples if samples > 1 else 32
        for first in range(0, pixels.shape[2], batch):
            part = pixels[..., first : first + batch]
            planes = [part] if samples > 1 else np.ascontiguousarray(part.transpose(2, 0, 1))[..., None]
            for number, plane in enumerate(planes, first // samples):
                for row, column in np.ndindex(sizes.shape[1:]):
                    tile = plane[row * height : (row + 1) * height, column * width : (column + 1) * width]
                    data = deflate_encode(self._predicted(tile), 1)
                    sizes[number, row, column] = len(data)
                    joined += data
        return joined, sizes

    def _predicted(self, pixels: NDArray[Any]) -> Any:
        """One whole tile, as the bytes that Deflate takes."""
        from imagecodecs import floatpred_encode

        tile = np.zeros((*self._unit, pixels.shape[2]), pixels.dtype.newbyteorder("<"))
        tile[: len(pixels), : pixels.shape[1]] = pixels
        rows = tile.reshape(len(tile), -1)
        if self.bits < 8:
            bits = np.unpackbits(rows.view(np.uint8)[..., None], axis=2)[..., -self.bits :]
            return np.packbits(bits.reshape(len(tile), -1), axis=1)
        if self.predictor == 3:
            return floatpred_encode(tile, axis=-2)
        if self.predictor == 2:
            rows[:, self.interleaved :] = rows[:, self.interleaved :] - rows[:, : -self.interleaved]
        return tile

    def append(self, file: BinaryIO, level: int, window: Window, encoded: Any) -> None:
        joined, sizes = encoded
        offsets = file.tell() + np.cumsum(sizes).reshape(sizes.shape) - sizes
        file.write(joined)
        entry = np.dtype(f"<{self._offset}")
        tables = offsets.astype(entry), sizes.astype(entry)
        down, across = self._tiles(level)
        top, left = window.rows.start // self._unit[0], window.columns.start // self._unit[1]
        for number, row in np.ndindex(sizes.shape[:2]):
            page, sample = divmod(window.slices.start + number * self.interleaved, self.samples)
            index = (sample * down + top + row) * across + left
            for start, table in zip(self._tables[level, page], tables, strict=True):
                file.seek(start + index * entry.itemsize)
                file.write(table[number, row].tobytes())
