"""The array in which a `compress` store keeps its coded tiles: an index, then each layer of every tile."""

import math
import threading
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.files.shards import CRC_BYTES
from stpdask.base.raster import Window
from stpdask.base.raster.grid import Grid, Shape, ceil_div, round_up, within
from stpdask.store.array_format import ArraySpec
from stpdask.store.arrays import ModelArrays, ZarrArrays
from stpdask.store.checks import malformed
from stpdask.store.fields import StreamFields
from stpdask.store.manifest import Manifest
from stpdask.store.model import Model

STREAM = "stream"
CHUNK_BYTES = (2**16, 2**18)
HELD_CHUNKS = 24
MAX_FILES = 200
SHARD_BYTES = 2**25
MAX_TILE_SAMPLES = 2**24
"""Padded to whole blocks of 32. No release writes a larger tile."""


def stream_spec(size: int) -> ArraySpec:
    """Chunks small enough that a region costs little to read, in few files. Equal ones need no padding."""
    count = max(min(ceil_div(size, CHUNK_BYTES[0]), 32), ceil_div(size, CHUNK_BYTES[1]))
    chunk = ceil_div(size, count)
    shard = chunk * min(ceil_div(count, MAX_FILES), SHARD_BYTES // chunk)
    return ArraySpec((size,), "uint8", (chunk,), (shard,) if shard > chunk else None)


def stream_bytes(spec: ArraySpec) -> int:
    """The size of the stream's files: chunks with their checksums, and the index of each shard."""
    index = spec.file_counts[0] * spec.index_bytes if spec.shards else 0
    return ceil_div(spec.shape[0], spec.chunks[0]) * (spec.chunks[0] + CRC_BYTES) + index


def require(holds: object, field: str) -> None:
    if not holds:
        raise ValueError(f"'model.{field}' is missing, or has a value that it cannot have")


def is_whole(value: Any, least: int, most: float) -> bool:
    return type(value) is int and least <= value <= most


def _read_chunk(arrays: ModelArrays, chunk: int, size: int, index: int) -> bytes:
    return arrays.read(STREAM, (slice(index * chunk, min((index + 1) * chunk, size)),)).tobytes()


_opening = threading.Lock()


class StreamModel(Model):
    """What the coders share. Neighbouring tiles share chunks of the stream, so the last few are kept."""

    layers: int

    def __init__(self, name: str, manifest: Manifest, arrays: ModelArrays) -> None:
        super().__init__(name, manifest, arrays)
        try:
            self._check_fields(dict(manifest.model))
        except ValueError as error:
            raise malformed(f"{name}/zarr.json", str(error)) from None
        self.fields = cast(StreamFields, manifest.model)
        rows, columns, slices = self.fields["tile"]
        self.chunks = (rows, columns, slices)
        self.block = (self.fields["block"],) * 2
        self._tiles = Grid.over(self.layout.tensor_shape, self.chunks)
        self._opened: tuple[Any, NDArray[np.int64]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_opened": None}

    def _check_fields(self, model: dict[str, Any]) -> None:
        """Raises ValueError."""
        shape, tile = self.layout.tensor_shape, model.get("tile")
        require(model.get("coder") in self.manifest.features, "coder")
        require(
            isinstance(tile, list) and len(tile) == 3 and all(map(is_whole, tile, (1, 1, 1), shape)), "tile"
        )
        rows, columns, slices = model["tile"]
        require(round_up(rows, 32) * round_up(columns, 32) * slices <= MAX_TILE_SAMPLES, "tile")
        require(is_whole(model.get("block"), 4, 64) and model["block"].bit_count() == 1, "block")
        # Downsampled reads count on cells that no tile's edge cuts.
        require(
            all(a == b or a % model["block"] == 0 for a, b in zip((rows, columns), shape, strict=False)),
            "tile",
        )
        require(is_whole(model.get("size"), 1, math.inf) and STREAM in self.arrays, "size")
        require(is_whole(model.get("chunk"), 1, min(model["size"], SHARD_BYTES)), "chunk")
        tiles = math.prod(map(ceil_div, shape, model["tile"]))
        require(
            is_whole(
                model.get("prologue"), tiles * self.layers // 8 or 1, min(model["size"], 64 * tiles + 2**16)
            ),
            "prologue",
        )

    @abstractmethod
    def _read_prologue(self, prologue: bytes) -> NDArray[np.int64]:
        """The lengths of the layers, in the order of the stream. Raises ValueError."""

    def check(self) -> None:
        """Read the index of the tiles."""
        with self._decoding():
            self._open()

    def _open(self) -> tuple[Any, NDArray[np.int64]]:
        with _opening:
            if self._opened is None:
                model = self.fields
                if isinstance(self.arrays, ZarrArrays):
                    spec = self.arrays.spec(STREAM)
                else:
                    spec = stream_spec(model["size"])
                if (spec.shape, spec.dtype, spec.chunks) != ((model["size"],), "uint8", (model["chunk"],)):
                    raise ValueError("the stream is not the array that the manifest describes")
                chunk = lru_cache(HELD_CHUNKS)(
                    partial(_read_chunk, self.arrays, model["chunk"], model["size"])
                )
                lengths = self._read_prologue(self._range(chunk, 0, model["prologue"]))
                offsets = np.cumsum(np.r_[model["prologue"], lengths])
                sound = len(lengths) == self.layers * len(self._tiles) and offsets[-1] == model["size"]
                if not (sound and 0 <= lengths.min() <= lengths.max() <= 64 * MAX_TILE_SAMPLES):
                    raise ValueError("the index does not add up")
                self._opened = chunk, offsets
            return self._opened

    def _range(self, chunk: Any, start: int, stop: int) -> bytes:
        size = self.fields["chunk"]
        numbers = range(start // size, ceil_div(stop, size) if stop > start else 0)
        return b"".join(chunk(n)[max(start - n * size, 0) : stop - n * size] for n in numbers)

    def read_layers(self, tile: int, count: int) -> list[bytes]:
        chunk, offsets = self._open()
        places = (layer * len(self._tiles) + tile for layer in range(count))
        return [self._range(chunk, *offsets[place : place + 2].tolist()) for place in places]

    def _pieces(self, window: Window, count: int) -> Iterator[tuple[list[bytes], Shape, Window, Window]]:
        """Each tile's leading layers and shape, and where its part of the window lies in it and in that."""
        _, columns, depth = self._tiles.counts
        for part in Grid(window, self.chunks):
            row, column, slab = (span.start // size for span, size in zip(part, self.chunks, strict=True))
            tile = self._tiles[number := (row * columns + column) * depth + slab]
            yield self.read_layers(number, count), tile.shape, within(part, tile), within(part, window)

    @contextmanager
    def _decoding(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except ValueError as error:
            raise malformed(self.name, f"its coded tiles cannot be decoded ({error})") from None

    @property
    def floats(self) -> np.dtype[Any]:
        dtype = self.layout.dtype
        return np.dtype("f4") if dtype.itemsize <= 1 else np.result_type(dtype, "f8")

    def read_memory(self, shape: Shape) -> int:
        dtype = self.layout.dtype
        rows, columns, slices = self.chunks
        # At its worst, on noise, a tile has its bytes, its terms or its corrections, and its planes.
        work = 36 if dtype.kind == "c" else 18
        tile = round_up(rows, 32) * round_up(columns, 32) * slices * (work + 3 * dtype.itemsize)
        return (
            math.prod(shape) * (dtype.itemsize + 2)
            + tile
            + min(HELD_CHUNKS * CHUNK_BYTES[1], self.fields["size"])
        )
