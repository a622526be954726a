"""The `compress` kind of store: one stream of bytes that holds coded tiles. See docs/compress-format.md."""

import math
import threading
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.grid import Grid, Shape, ceil_div, within
from stpdask.base.raster import Window
from stpdask.store.arrays import ArraySpec, ModelArrays
from stpdask.store.manifest import Manifest
from stpdask.store.model import Model

if TYPE_CHECKING:
    from stpdask.kernels.coding.scheme import Scheme

CODER = "quad-ans"
FEATURES = frozenset({CODER})
STREAM = "stream"

CHUNK_BYTES = (2**15, 2**18)
MAX_FILES = 200
SHARD_BYTES = 2**25


def stream_spec(size: int) -> ArraySpec:
    """Chunks small enough that a region costs little to read, in few files. Equal ones need no padding."""
    count = max(min(ceil_div(size, CHUNK_BYTES[0]), 32), ceil_div(size, CHUNK_BYTES[1]))
    chunk = ceil_div(size, count)
    shard = chunk * min(ceil_div(count, MAX_FILES), SHARD_BYTES // chunk)
    return ArraySpec((size,), "uint8", (chunk,), (shard,) if shard > chunk else None)


def stream_bytes(spec: ArraySpec) -> int:
    """The size of the stream's files: chunks with their checksums, and the index of each shard."""
    files = ceil_div(spec.shape[0], (spec.shards or spec.chunks)[0])
    index = 16 * (spec.shards[0] // spec.chunks[0]) + 4 if spec.shards else 0
    return ceil_div(spec.shape[0], spec.chunks[0]) * (spec.chunks[0] + 4) + files * index


def make_prologue(scheme: "Scheme", lengths: NDArray[np.int64]) -> bytes:
    """What comes before the tiles, given the (tiles, layers) lengths."""
    from stpdask.kernels.coding.bits import pack

    return scheme.to_bytes() + pack(lengths.T)


def describe_model(scheme: "Scheme", tile: Shape, prologue: int, size: int) -> dict[str, Any]:
    spec = stream_spec(size)
    return {
        "coder": CODER,
        "tile": tile,
        **scheme.describe(),
        "prologue": prologue,
        "size": size,
        "chunk": spec.chunks[0],
    }


class _Stream:
    """Ranges of the stream. Neighbouring tiles share chunks, so the last few are kept."""

    def __init__(self, arrays: ModelArrays, model: dict[str, Any], tiles: int) -> None:
        from stpdask.kernels.coding.bits import Reader
        from stpdask.kernels.coding.contexts import LAYERS
        from stpdask.kernels.coding.scheme import Scheme

        self._size = model["chunk"]
        self._chunk = lru_cache(24)(partial(_read_chunk, arrays, self._size, model["size"]))
        reader = Reader(self._read(0, model["prologue"]))
        self.scheme = Scheme.read(model, reader)
        self._tiles = tiles
        if LAYERS * tiles > 8 * model["prologue"]:
            raise ValueError("the index is too short")
        self._offsets = np.cumsum(np.r_[model["prologue"], reader.numbers(LAYERS * tiles)])
        if self._offsets[-1] != model["size"]:
            raise ValueError("the index does not add up")

    def layers(self, tile: int, count: int) -> list[bytes]:
        places = (layer * self._tiles + tile for layer in range(count))
        return [self._read(*self._offsets[place : place + 2].tolist()) for place in places]

    def _read(self, start: int, stop: int) -> bytes:
        chunks = range(start // self._size, ceil_div(stop, self._size) if stop > start else 0)
        return b"".join(
            self._chunk(n)[max(start - n * self._size, 0) : stop - n * self._size] for n in chunks
        )


def _read_chunk(arrays: ModelArrays, chunk: int, size: int, index: int) -> bytes:
    return arrays.read(STREAM, (slice(index * chunk, min((index + 1) * chunk, size)),)).tobytes()


_opening = threading.Lock()


class CompressedModel(Model):
    def __init__(self, name: str, manifest: Manifest, arrays: ModelArrays) -> None:
        super().__init__(name, manifest, arrays)
        self.chunks = tuple(manifest.model["tile"])
        self.block = (manifest.model["block"],) * 2
        self._stream: _Stream | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_stream": None}

    def decode(self, window: Window, step: tuple[int, int] = (1, 1), shrink: int = 1) -> NDArray[Any]:
        dtype = self.layout.dtype
        return self._assemble(
            window, np.dtype("f4") if dtype.itemsize <= 1 else np.result_type(dtype, "f8"), step, shrink
        )

    def rounded(self, window: Window) -> NDArray[Any]:
        """Rounding a few rows at a time is quicker, and the values of exact tiles never become floats."""
        return self._assemble(window, self.layout.dtype, None, 1)

    def read_memory(self, shape: Shape) -> int:
        size, parts = self.layout.dtype.itemsize, 2 if self.layout.dtype.kind == "c" else 1
        # A store that is small for its pixels can still have one tile of noise.
        tile = min(
            math.prod(self.chunks) * (22 * parts + 3 * size), 400 * self.manifest.model["size"] + 2**22
        )
        return (
            math.prod(shape) * (size + 2) + max(tile, 4 * size * math.prod(self.chunks)) + 24 * CHUNK_BYTES[1]
        )

    def _assemble(
        self, window: Window, dtype: np.dtype[Any], step: tuple[int, int] | None, shrink: int
    ) -> NDArray[Any]:
        from stpdask.kernels.coding.synthesis import layers_for
        from stpdask.kernels.coding.tiles import decode_tile

        cell = (*(step or (1, 1)), 1)
        out = np.empty(list(map(ceil_div, window.shape, cell)), dtype)
        tiles = Grid.over(self.layout.tensor_shape, self.chunks)
        try:
            with _opening:
                stream = self._stream = self._stream or _Stream(self.arrays, self.manifest.model, len(tiles))
            for part in Grid(window, self.chunks):
                place = [span.start // size for span, size in zip(part, self.chunks, strict=True)]
                number = int(np.ravel_multi_index(place, tiles.counts))
                top, left, front = (
                    span.start // n for span, n in zip(within(part, window), cell, strict=True)
                )
                layers, tile = (
                    stream.layers(number, layers_for(self.block[0], cell[:2], shrink)),
                    tiles[number],
                )
                decode_tile(
                    layers,
                    stream.scheme,
                    tile.shape,
                    self.layout.dtype,
                    within(part, tile),
                    out,
                    (top, left, front),
                    step,
                    self.metadata.bits,
                )
        except InputError:
            raise
        except ValueError as error:
            raise InputError(
                f"{self.name}: its coded tiles are malformed ({error}); make the store again"
            ) from None
        return out
