"""The tiles of `restore`. They follow from the shape alone, so the budget cannot change a result."""

import math
from dataclasses import dataclass

from stpdask.base.raster.grid import Shape, ceil_div, clipped
from stpdask.io.source import Source
from stpdask.plan.capacity import Capacity
from stpdask.plan.staging import Staging, plan_staging
from stpdask.plan.tiles import MAX_TASKS, count_tiles

HALO = 32
"""Pixels about a tile that are restored with it. A hole stays where it holds a square of HALO + 1."""
SIDES = (512, 256, 128)
TILE_SAMPLES = 2**22
"""The most samples in a tile with its halo. A deep stack takes the least side, and may still exceed it."""
MAX_DEPTH = 256
"""The PCA's work on a sample grows with the slices that it spans."""
SAMPLE_BYTES = 44
"""Eight float32 arrays and some masks, for each real number."""
PIXEL_BYTES = 200
"""The float64 work on one slice at a time, most of it the nine neighbours of a median."""


@dataclass(frozen=True)
class RestorePlan:
    tile: Shape
    tasks: int
    staging: Staging | None
    mask_staging: Staging | None
    task_bytes: int
    scratch_bytes: int


def plan_restore(source: Source, mask: Source | None, capacity: Capacity, separate: bool) -> RestorePlan:
    rows, columns, slices = shape = source.layout.tensor_shape
    itemsize = source.layout.dtype.itemsize
    parts = 2 if source.layout.dtype.kind == "c" else 1
    depth = ceil_div(slices, ceil_div(slices * parts, MAX_DEPTH))
    side = next((n for n in SIDES if (n + 2 * HALO) ** 2 * depth * parts <= TILE_SAMPLES), SIDES[-1])
    wide = clipped((side + 2 * HALO, side + 2 * HALO, depth), shape)
    # An axis that one tile and its halo would cover is not cut at all.
    tile_rows = rows if rows == wide[0] else side
    tile_columns = columns if columns == wide[1] else side
    tile = (tile_rows, tile_columns, depth)

    memory = math.prod(wide) * (SAMPLE_BYTES * parts + 2 * itemsize) + wide[0] * wide[1] * PIXEL_BYTES
    scratch = math.prod(shape) * itemsize + math.prod(shape) // 8
    stagings: list[Staging | None] = [None, None]
    for index, one in enumerate((source, mask)):
        if one is not None:
            # Reading is over before the work begins, so it may take as much.
            staging = stagings[index] = plan_staging(one, tile, capacity, separate)
            memory = max(memory, (staging or one).read_memory(clipped(wide, one.layout.tensor_shape)))
    capacity.require(memory, f"restoring {source.name}")

    for staging in stagings:
        if staging:
            memory = max(memory, staging.task_bytes)
            scratch += staging.scratch_bytes
    tasks = min(count_tiles(shape, tile), MAX_TASKS)
    return RestorePlan(tile, tasks, stagings[0], stagings[1], memory, scratch)
