"""The tiles in which a source and its reconstruction are compared."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from stpdask.base.raster import Raster
from stpdask.base.raster.grid import Shape, ceil_div, clipped
from stpdask.io.source import Source
from stpdask.kernels.quality.metrics import HALO
from stpdask.plan.capacity import Capacity
from stpdask.plan.staging import BRICK_BYTES, Staging, plan_staging
from stpdask.plan.tiles import MAX_TASKS, choose_tile, count_tiles

TILE_SAMPLES = 2**25
"""Large, because the halo reaches into a further row and column of chunks."""
KERNEL_BYTES = 2**24
"""A piece of both sides as floats, and what is made from them."""
SUMS_BYTES = 256
"""For each slice: its sums, four times over while they are merged."""
SMALLEST_SIDE = 16
STAGED_SIDE = 256
"""Stands for the chunks of a copy whose own are too large to decode beside a tile, as a large PNG's is."""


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


def plan_compare(
    source: Source, copy: Raster, capacity: Capacity, separate: bool, ssim: bool, spectra: bool
) -> ComparePlan:
    """Plan tiles of whole chunks of the copy, which is the dearer to decode.

    The source is staged to suit them. With `spectra`, every tile has all the slices.
    """
    shape = source.layout.tensor_shape
    itemsize = source.layout.dtype.itemsize
    chunks = clipped(copy.chunks, shape)
    bulky = isinstance(copy, Source) and copy.read_memory(chunks) > capacity.task_memory // 4
    if bulky:
        chunks = clipped((STAGED_SIDE, STAGED_SIDE, chunks[2]), shape)

    halo = HALO if ssim else 0

    def with_halo(tile: Shape) -> Shape:
        return clipped((tile[0] + halo, tile[1] + halo, tile[2]), shape)

    def own_memory(read: Shape) -> int:
        """Count the copy, or before it the source's valid values; and the holes."""
        samples = math.prod(read)
        fixed = KERNEL_BYTES + SUMS_BYTES * shape[2]
        from_bricks = samples * copy.layout.dtype.itemsize + 2 * BRICK_BYTES  # a bulky copy is staged
        decoded = from_bricks if bulky else copy.read_memory(read)
        return max(decoded, samples * itemsize) + 4 * samples + fixed

    def fits(tile: Shape) -> bool:
        read = with_halo(tile)
        # A source that needs more than this to decode a tile is staged.
        most = 2 * math.prod(read) * itemsize + capacity.task_memory // 2
        return own_memory(read) + min(source.read_memory(read), most) <= capacity.task_memory

    depth = shape[2] if spectra else chunks[2]
    unit = _shrunk((chunks[0], chunks[1], depth), fits, spectra)
    samples = min(TILE_SAMPLES, max(math.prod(shape) // (2 * capacity.slots), 2**21))
    tile = choose_tile(shape, unit, source.chunks, samples, fits)
    staging = plan_staging(source, tile, capacity, separate)
    read = with_halo(tile)
    task_bytes = own_memory(read) + (staging or source).read_memory(read)
    capacity.require(task_bytes, f"comparing {source.name} with {copy.name}")
    tasks = min(count_tiles(shape, tile), MAX_TASKS)
    copy_staging = None
    if isinstance(copy, Source):
        spare = 0 if bulky else task_bytes  # with none to spare, it is staged
        copy_staging = plan_staging(copy, tile, capacity, separate, spare)
    task_bytes = max([task_bytes, *(one.task_bytes for one in (staging, copy_staging) if one)])
    return ComparePlan(tile, staging, copy_staging, tasks, task_bytes)


def _shrunk(tile: Shape, fits: Callable[[Shape], bool], spectra: bool) -> Shape:
    """Halve the longer side until the tile fits. With `spectra` its slices stay, and a side may be 1."""
    rows, columns, slices = tile
    smallest = 1 if spectra else SMALLEST_SIDE
    while not fits((rows, columns, slices)):
        if rows >= columns and rows > smallest:
            rows = ceil_div(rows, 2)
        elif columns > smallest:
            columns = ceil_div(columns, 2)
        elif slices > 1 and not spectra:
            slices = ceil_div(slices, 2)
        else:
            break
    return rows, columns, slices
