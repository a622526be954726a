"""The plan of `compress`: coded tiles from the shape alone, and windows of them that fit the budget."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.raster.grid import Grid, Shape, ceil_div, clipped, round_up
from stpdask.io.source import Source
from stpdask.kernels.samples.holes import may_have_holes
from stpdask.plan.capacity import Capacity
from stpdask.plan.staging import Staging, plan_staging
from stpdask.plan.tiles import MAX_TASKS, choose_tile

TILE_SAMPLES = 5_200_000
WINDOW_SAMPLES = 2**24
COMPILER_BYTES = 60_000_000
"""Numba and the loaded kernels."""


@dataclass(frozen=True)
class CompressPlan:
    shape: Shape
    tile: Shape
    """Coded alone. It is part of the store, so neither the budget nor the source's chunks decide it."""
    window: Shape
    """Whole tiles that one task reads together."""
    staging: Staging | None
    task_bytes: int
    scratch_bytes: int

    @property
    def tiles(self) -> Grid:
        return Grid.over(self.shape, self.tile)

    @property
    def windows(self) -> Grid:
        return Grid.over(self.shape, self.window)

    @property
    def tasks(self) -> int:
        return min(len(self.windows), MAX_TASKS)

    def windows_of(self, tiles: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return the number of the window that holds each of these tiles."""
        places = np.unravel_index(tiles, self.tiles.counts)
        coarse = [place // (a // b) for place, a, b in zip(places, self.window, self.tile, strict=True)]
        return np.asarray(np.ravel_multi_index(coarse, self.windows.counts))


def coded_tile(shape: Shape) -> Shape:
    """Return the shape of the tiles that are coded alone.

    They have about four million samples: enough to carry a tile's own bases, and quick to decode for a
    small region.

    >>> coded_tile((32768, 32768, 3)), coded_tile((1024, 1024, 2000)), coded_tile((145, 145, 200))
    ((1024, 1024, 3), (256, 256, 64), (145, 145, 200))
    """
    if shape[2] <= 4:
        side = 1024
    elif shape[2] <= 16:
        side = 512
    else:
        side = 256
    rows, columns = min(side, shape[0]), min(side, shape[1])
    # A thin image gets long tiles.
    while 2 * _padded(rows, columns) <= side * side and (rows, columns) != shape[:2]:
        rows, columns = min(2 * rows, shape[0]), min(2 * columns, shape[1])
    deepest = min(TILE_SAMPLES // _padded(rows, columns), 256)
    if shape[2] <= deepest:
        return rows, columns, shape[2]
    # The slices are shared evenly among the fewest tiles, in multiples of 32.
    tiles_deep = ceil_div(shape[2], deepest // 32 * 32)
    return rows, columns, round_up(ceil_div(shape[2], tiles_deep), 32)


def _padded(rows: int, columns: int) -> int:
    return round_up(rows, 32) * round_up(columns, 32)


def coding_bytes(tile: Shape, dtype: np.dtype[Any], holes: bool) -> int:
    """Return the memory to code a tile at its worst, which is on noise.

    That is the terms and the events that they become, or the copy and its corrections.
    """
    parts = 2 if dtype.kind == "c" else 1
    sample_bytes = 27 * parts + 4 * dtype.itemsize
    if holes:
        sample_bytes += 10 * parts
    return _padded(*tile[:2]) * tile[2] * sample_bytes


def plan_compress(source: Source, capacity: Capacity, separate: bool) -> CompressPlan:
    layout = source.layout
    shape = layout.tensor_shape
    parts = 2 if layout.dtype.kind == "c" else 1
    if layout.dtype.itemsize > 8 * parts:
        raise InputError(
            f"{source.name}: compress cannot store {layout.dtype.name}; convert it to 64-bit floats"
        )
    tile = coded_tile(shape)
    holes = may_have_holes(layout.dtype, source.metadata)
    coding = coding_bytes(tile, layout.dtype, holes) + COMPILER_BYTES

    def memory(reading: int, window: Shape) -> int:
        mask = math.prod(window) if source.metadata.holes.masked else 0
        return reading + coding + mask

    def fits(window: Shape) -> bool:
        return memory(source.read_memory(clipped(window, shape)), window) <= capacity.task_memory

    samples = max(math.prod(tile), min(math.prod(shape) // 256, WINDOW_SAMPLES))
    window = choose_tile(shape, tile, source.chunks, samples, fits)
    staging = plan_staging(source, window, capacity, separate)
    if staging is not None:
        staging = plan_staging(source, tile, capacity, separate) or staging
        read = staging.read_memory
        window = choose_tile(shape, tile, tile, samples, lambda w: memory(read(w), w) <= capacity.task_memory)
    task_bytes = memory((staging or source).read_memory(clipped(window, shape)), window)
    capacity.require(task_bytes, f"{source.name}: coding a tile of {' x '.join(map(str, tile))}")
    # Coded tiles wait in scratch until they are packed. Their size is not known yet, so this is a guess.
    scratch_bytes = layout.nbytes // 20
    if staging:
        task_bytes = max(task_bytes, staging.task_bytes)
        scratch_bytes += staging.scratch_bytes
    return CompressPlan(shape, tile, window, staging, task_bytes, scratch_bytes)
