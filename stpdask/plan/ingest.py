"""The chunks of an ingested Zarr, and the tiles in which it is written."""

import math
from dataclasses import dataclass

from stpdask.base.raster import Layout
from stpdask.base.raster.boxes import box_depth
from stpdask.base.raster.grid import Shape
from stpdask.io.source import Source
from stpdask.plan.capacity import Capacity
from stpdask.plan.staging import Staging, plan_staging
from stpdask.plan.tiles import MAX_TASKS, choose_tile, count_tiles

CHUNK_BYTES = 1 << 21
CHUNK_DEPTH = 32
COLUMN_SAMPLES = 1 << 24
"""`decompose` reads all slices under a chunk at once, so deep stacks get narrow chunks."""
SHARD_BYTES = 1 << 25


@dataclass(frozen=True)
class IngestPlan:
    chunk: Shape
    shard: Shape
    """One file, read and written at once."""
    staging: Staging | None
    tasks: int
    task_bytes: int

    @property
    def scratch_bytes(self) -> int:
        return self.staging.scratch_bytes if self.staging else 0


def choose_chunk(layout: Layout) -> Shape:
    """Choose the chunks from the shape alone, so that they do not depend on the budget.

    >>> import numpy as np
    >>> choose_chunk(Layout((2000, 1024, 1024), "ZYX", np.dtype("uint16")))
    (64, 64, 32)
    """
    rows, columns, slices = layout.tensor_shape
    depth = box_depth(layout, min(slices, CHUNK_DEPTH))
    side = 512
    while side > 32 and (
        side**2 * slices > COLUMN_SAMPLES or side**2 * depth * layout.dtype.itemsize > CHUNK_BYTES
    ):
        side //= 2
    return min(side, rows), min(side, columns), depth


def plan_ingest(source: Source, capacity: Capacity, separate: bool) -> IngestPlan:
    layout = source.layout
    shape = layout.tensor_shape
    itemsize = layout.dtype.itemsize
    chunk = choose_chunk(layout)

    def writing(tile: Shape) -> int:
        # zarr-python holds the encoded chunks, and the shard that it joins them into.
        return (2 * math.prod(tile) + 4 * math.prod(chunk)) * (itemsize + 2 * source.metadata.holes.masked)

    def fits(tile: Shape) -> bool:
        return writing(tile) + 2 * math.prod(tile) * itemsize <= capacity.task_memory

    rows, columns, depth = choose_tile(shape, chunk, source.chunks, SHARD_BYTES // itemsize, fits)
    while depth < shape[2] and box_depth(layout, depth) != depth:
        depth -= chunk[2]
    shard = min(rows, shape[0]), min(columns, shape[1]), min(depth, shape[2])
    staging = plan_staging(source, shard, capacity, separate, spare=capacity.task_memory - writing(shard))
    copying = (staging or source).read_memory(shard) + writing(shard)
    capacity.require(copying, f"ingesting {source.name}")
    tasks = min(count_tiles(shape, shard), MAX_TASKS)
    task_bytes = copying
    if staging:
        task_bytes = max(copying, staging.task_bytes)
    return IngestPlan(chunk, shard, staging, tasks, task_bytes)
