"""The tiles in which a source and its reconstruction are compared."""

import math
from dataclasses import dataclass

from stpdask.base.raster import Raster
from stpdask.base.raster.grid import Shape, ceil_div
from stpdask.io.source import Source
from stpdask.kernels.quality.metrics import HALO
from stpdask.plan.capacity import Capacity
from stpdask.plan.staging import Staging, plan_staging
from stpdask.plan.tiles import MAX_TASKS, choose_tile, count_tiles

TILE_SAMPLES = 2**25
"""Large, because the halo reaches into a further row and column of chunks."""
KERNEL_BYTES = 2**24
"""A piece of both sides as floats, and what is made from them."""
SUMS_BYTES = 256
"""For each slice: its sums, four times over while they are merged."""
SMALLEST_SIDE = 16


@dataclass(frozen=True)
class ComparePlan:
    tile: Shape
    staging: Staging | None
    copy_staging: Staging | None
    tasks: int
    task_bytes: int

    @property
    def scratch_bytes(self) -> int:
        return sum(staging.scratch_bytes for staging in (self.staging, self.copy_staging) if staging)


def plan_compare(source: Source, copy: Raster, capacity: Capacity, separate: bool, ssim: bool) -> ComparePlan:
    """Tiles of whole chunks of the copy, which is the dearer to decode. The source is staged to suit them."""
    shape = source.layout.tensor_shape
    itemsize = source.layout.dtype.itemsize

    def with_halo(tile: Shape) -> Shape:
        rows, columns, slices = map(min, (tile[0] + HALO * ssim, tile[1] + HALO * ssim, tile[2]), shape)
        return rows, columns, slices

    def own_memory(read: Shape) -> int:
        """The copy, or before it the source's valid values; and the holes."""
        samples = math.prod(read)
        fixed = KERNEL_BYTES + SUMS_BYTES * shape[2]
        return max(copy.read_memory(read), samples * itemsize) + 4 * samples + fixed

    def fits(tile: Shape) -> bool:
        read = with_halo(tile)
        # A source that needs more than this to decode a tile is staged.
        most = 2 * math.prod(read) * itemsize + capacity.task_memory // 2
        return own_memory(read) + min(source.read_memory(read), most) <= capacity.task_memory

    rows, columns, slices = map(min, copy.chunks, shape)
    while not fits((rows, columns, slices)) and (max(rows, columns) > SMALLEST_SIDE or slices > 1):
        if max(rows, columns) <= SMALLEST_SIDE:
            slices = ceil_div(slices, 2)
        elif rows >= columns:
            rows = ceil_div(rows, 2)
        else:
            columns = ceil_div(columns, 2)
    samples = min(TILE_SAMPLES, max(math.prod(shape) // (2 * capacity.slots), 2**21))
    tile = choose_tile(shape, (rows, columns, slices), source.chunks, samples, fits)
    staging = plan_staging(source, tile, capacity, separate)
    read = with_halo(tile)
    task_bytes = own_memory(read) + (staging or source).read_memory(read)
    capacity.require(task_bytes, f"comparing {source.name} with {copy.name}")
    tasks = min(count_tiles(shape, tile), MAX_TASKS)
    copy_staging = None
    if isinstance(copy, Source) and not copy.locations:
        copy_staging = plan_staging(copy, tile, capacity, separate, spare=task_bytes)
    task_bytes = max([task_bytes, *(one.task_bytes for one in (staging, copy_staging) if one)])
    return ComparePlan(tile, staging, copy_staging, tasks, task_bytes)
