"""Whether a source must be rechunked through disk before its tiles are cheap to read, and how."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from stpdask.base.raster.grid import Shape, ceil_div, clipped, round_up
from stpdask.io.source import Source
from stpdask.plan.capacity import Capacity
from stpdask.plan.tiles import MAX_TASKS, count_tiles

MAX_DECODES = 2.5
"""Staging pays once a pass would decode the source more often than this."""
BATCH_BYTES = 64 << 20
WHOLE_BYTES = 256 << 20
"""Past this, streaming a chunk is about as quick as decoding it whole."""
BRICK_BYTES = 1 << 20
RUN_BYTES = 512
"""Pieces of a frame's row that are shorter than this are copied at the speed of cache misses."""
_SMALL_BRICK = 128 << 10


@dataclass(frozen=True)
class Staging:
    """The source is read a batch at a time. Each batch becomes a file of bricks that can be read alone."""

    batch: Shape
    parcel: Shape
    """Whole batches that one task must read in order."""
    brick: Shape
    itemsize: int
    """Of a sample, with a byte for its mask if the source has one."""
    tasks: int
    task_bytes: int
    scratch_bytes: int

    def read_memory(self, shape: Shape) -> int:
        """Peak bytes of one read of the staged source."""
        return (math.prod(shape) + 2 * math.prod(map(min, self.brick, self.batch))) * self.itemsize


def decodes_per_pass(shape: Shape, chunks: Shape, tile: Shape) -> float:
    """How often each sample is decoded when every tile is read: a chunk once more for each cut through it.

    >>> decodes_per_pass((1024, 1024, 50), (1024, 1024, 1), (512, 256, 50))
    8.0
    """
    total = 1.0
    for side, chunk, size in zip(shape, chunks, tile, strict=True):
        cuts = (side - 1) // size - (side - 1) // math.lcm(size, chunk)
        total *= 1 + cuts * min(chunk, side) / side
    return total


def plan_staging(
    source: Source, tile: Shape, capacity: Capacity, separate: bool, spare: int | None = None
) -> Staging | None:
    """None where tiles are cheap as they are.

    `separate` workers cannot see this process's arrays. `spare` is the memory that a tile's task can give
    to reading it, if the caller knows; otherwise decoding may take half of a task's.
    """
    shape, itemsize = source.layout.tensor_shape, source.layout.dtype.itemsize
    tile, chunk = clipped(tile, shape), clipped(source.chunks, shape)
    if spare is None:
        spare = 2 * math.prod(tile) * itemsize + max(capacity.task_memory // 2, 4 * BRICK_BYTES)
    if (
        (source.locations or not separate)
        and source.graph() is None
        and decodes_per_pass(shape, chunk, tile) <= MAX_DECODES
        and source.read_memory(tile) <= spare
    ):
        return None

    def memory(batch: Shape) -> int:
        return source.read_memory(batch) + 3 * min(BRICK_BYTES, math.prod(batch) * itemsize)

    def fits(batch: Shape) -> bool:
        return memory(batch) <= capacity.task_memory

    if source.stream and (math.prod(chunk) * itemsize > WHOLE_BYTES or not fits(chunk)):
        unit, limit = clipped(source.stream, shape), chunk
        what = f"{source.name}: streaming it"
    else:
        unit, limit = chunk, shape
        how = "can only be decoded whole" if chunk == shape else "has chunks that are each decoded whole"
        what = f"{source.name} {how}, which"
    capacity.require(memory(unit), what, source.advice)
    batch = _grow(unit, limit, tile, itemsize, fits)
    rows, columns, slices = map(round_up, chunk, batch)
    parcel, brick = (rows, columns, slices), _brick(shape, tile, batch, itemsize)
    bricks = math.prod(ceil_div(n, a) + ceil_div(n, b) for n, a, b in zip(shape, brick, batch, strict=True))
    tasks, masked = min(count_tiles(shape, parcel), MAX_TASKS), source.metadata.masked
    scratch = math.prod(shape) * (itemsize + masked) + 4 * bricks * (1 + masked)
    return Staging(batch, parcel, brick, itemsize + masked, tasks, memory(batch), scratch)


def _grow(unit: Shape, limit: Shape, tile: Shape, itemsize: int, fits: Callable[[Shape], bool]) -> Shape:
    """Double along the axis where a tile spans the most batches, since each costs that tile a read."""
    batch = unit
    while growing := [axis for axis in range(3) if batch[axis] < limit[axis]]:
        axis = max(growing, key=lambda axis: (tile[axis] / batch[axis], axis))
        crumbs = batch[axis] < tile[axis] and math.prod(clipped(batch, tile)) * itemsize < _SMALL_BRICK
        rows, columns, slices = (size * (1 + (index == axis)) for index, size in enumerate(batch))
        larger = clipped((rows, columns, slices), limit)
        if not fits(larger) or (math.prod(larger) * itemsize > BATCH_BYTES and not crumbs):
            break
        batch = larger
    return batch


def _brick(shape: Shape, tile: Shape, batch: Shape, itemsize: int) -> Shape:
    """A part of a tile that stays in cache, dividing the tile where its sides allow."""
    brick = list(tile)
    for axis in (0, 1):
        if tile[axis] == shape[axis]:
            brick[axis] = 512
        elif (common := math.gcd(tile[axis], 512)) >= 128:
            brick[axis] = common
    while math.prod(sides := list(map(min, brick, batch))) * itemsize > BRICK_BYTES:
        narrow = sides[1] * itemsize <= RUN_BYTES and sides[0] > 16
        axis = 2 if max(sides[:2]) <= 16 else 0 if narrow or sides[0] >= sides[1] else 1
        brick[axis] = ceil_div(brick[axis], 2)
    return brick[0], brick[1], brick[2]
