"""Whether a source must be rechunked through disk before its tiles are cheap to read, and how."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stpdask.base.errors import InputError
from stpdask.base.messages import Flag
from stpdask.base.raster.grid import Shape, ceil_div, clipped, round_up
from stpdask.io.source import MANY_FILES, Source
from stpdask.plan.capacity import Capacity
from stpdask.plan.tiles import MAX_TASKS, count_tiles

MAX_DECODES = 2.5
"""Staging pays once a pass would decode the source more often than this."""
MAX_FETCHES = 8
"""The same for chunks in memory, which are several times as quick to fetch as to write and read back."""
BATCH_BYTES = 64 << 20
WHOLE_BYTES = 256 << 20
"""Past this, streaming a chunk is about as quick as decoding it whole."""
SMALL_FILES_BYTES = 256 << 20
"""Many files of no more than this in all cost more to open than to decode, so they are opened only once."""
BRICK_BYTES = 1 << 20
RUN_BYTES = 512
"""Pieces of a frame's row that are shorter than this are copied at the speed of cache misses."""
_SMALL_BRICK = 128 << 10
Halo = tuple[int, int]
"""The pixels that are read with a tile: before its rows and its columns, and after them."""


@dataclass(frozen=True)
class Staging:
    """The source is read a batch at a time. Each batch becomes a file of bricks that can be read alone."""

    batch: Shape
    parcel: Shape
    """Whole batches that one task must read in order."""
    brick: Shape
    itemsize: int
    """The bytes of a sample, with a byte for its mask if the source has one."""
    tasks: int
    task_bytes: int
    scratch_bytes: int

    def read_memory(self, shape: Shape) -> int:
        """Return the peak bytes of one read of the staged source."""
        return (math.prod(shape) + 2 * math.prod(map(min, self.brick, self.batch))) * self.itemsize


def decodes_per_pass(shape: Shape, chunks: Shape, tile: Shape) -> float:
    """Return how often a pass over the tiles decodes each sample: a chunk once more for each cut in it.

    >>> decodes_per_pass((1024, 1024, 50), (1024, 1024, 1), (512, 256, 50))
    8.0
    """
    total = 1.0
    for side, chunk, size in zip(shape, chunks, tile, strict=True):
        cuts = (side - 1) // size - (side - 1) // math.lcm(size, chunk)
        total *= 1 + cuts * min(chunk, side) / side
    return total


def source_reads(
    source: Source, staging: Staging | None, tile: Shape, passes: float = 1, halo: Halo | None = None
) -> float:
    """Estimate how often the source itself is read by `passes` over its tiles, and one more with a `halo`."""
    if staging:
        return 1.0
    shape = source.layout.tensor_shape
    reads = passes * decodes_per_pass(shape, source.chunks, tile)
    if halo:
        reads += _decodes_with_halo(shape, source.chunks, tile, halo)
    if source.graph() is not None and source.metadata.holes.masked:
        reads *= 2  # the values and the mask are computed apart
    return round(reads * source.rework(), 1)


def _decodes_with_halo(shape: Shape, chunks: Shape, tile: Shape, halo: Halo) -> float:
    """Count as `decodes_per_pass` does, where each tile is read with a halo.

    >>> _decodes_with_halo((200, 100, 1), (100, 100, 1), (100, 100, 1), (0, 10))
    1.5
    """
    total = 1.0
    for side, chunk, size, (before, after) in zip(shape, chunks, tile, (halo, halo, (0, 0)), strict=True):
        starts = np.arange(0, side, size)
        first = np.maximum(starts - before, 0) // chunk * chunk
        last = np.minimum((starts + size + after + chunk - 1) // chunk * chunk, side)
        total *= int((last - first).sum()) / side
    return total


def plan_staging(
    source: Source, tile: Shape, capacity: Capacity, separate: bool, spare: int | None = None
) -> Staging | None:
    """Plan a copy of the source from which such tiles are cheap, or return None if they are already.

    `separate` workers cannot see this process's arrays. `spare` is the memory that a tile's task can give
    to reading it, if the caller knows; otherwise decoding may take half of a task's.
    """
    shape = source.layout.tensor_shape
    itemsize = source.layout.dtype.itemsize
    tile = clipped(tile, shape)
    chunk = clipped(source.chunks, shape)
    if spare is None:
        spare = 2 * math.prod(tile) * itemsize + max(capacity.task_memory // 2, 4 * BRICK_BYTES)
    reachable = bool(source.locations) or source.portable or not separate
    if source.never_staged and not reachable:
        raise InputError(
            f"{source.name} has its data in this process, so the workers can only read a copy; persist "
            f"it on the cluster, use {Flag('scheduler', 'threads')}, or leave out "
            f"{Flag('stage', 'never')}"
        )
    if source.never_staged:
        return None
    few_decodes = decodes_per_pass(shape, chunk, tile) <= _most_decodes(source)
    if reachable and few_decodes and source.read_memory(tile) <= spare:
        return None
    return _plan_copy(source, tile, chunk, capacity)


def _most_decodes(source: Source) -> float:
    """Return how often a pass may decode each sample before staging pays."""
    if source.file_count > MANY_FILES and source.layout.nbytes <= SMALL_FILES_BYTES:
        return 0
    # What the caller's graph costs is unknown, so it is computed only once.
    return {"fetches": MAX_FETCHES, "decodes": MAX_DECODES, "computes": 0}[source.rereading]


def _plan_copy(source: Source, tile: Shape, chunk: Shape, capacity: Capacity) -> Staging:
    """Choose the batches in which the source is read, and the bricks in which they are stored."""
    shape = source.layout.tensor_shape
    itemsize = source.layout.dtype.itemsize

    def memory(batch: Shape) -> int:
        return source.read_memory(batch) + 3 * min(BRICK_BYTES, math.prod(batch) * itemsize)

    def fits(batch: Shape) -> bool:
        return memory(batch) <= capacity.task_memory

    if source.stream and (math.prod(chunk) * itemsize > WHOLE_BYTES or not fits(chunk)):
        unit = clipped(source.stream, shape)
        limit = chunk
        what = f"{source.name}: streaming it"
    else:
        unit = chunk
        limit = (*shape[:2], _slices_a_batch(source))
        how = "can only be decoded whole" if chunk == shape else "has chunks that are each decoded whole"
        what = f"{source.name} {how}, which"
    capacity.require(memory(unit), what, source.advice)
    batch = _grow(unit, limit, tile, itemsize, fits)
    rows, columns, slices = map(round_up, chunk, batch)
    parcel = (rows, columns, slices)
    brick = _brick(shape, tile, batch, itemsize)
    bricks = math.prod(ceil_div(n, a) + ceil_div(n, b) for n, a, b in zip(shape, brick, batch, strict=True))
    tasks = min(count_tiles(shape, parcel), MAX_TASKS)
    masked = source.metadata.holes.masked
    scratch = math.prod(shape) * (itemsize + masked) + 4 * bricks * (1 + masked)
    return Staging(batch, parcel, brick, itemsize + masked, tasks, memory(batch), scratch)


def _slices_a_batch(source: Source) -> int:
    """Bound a batch by its files too. Thousands of small frames would otherwise make a single task."""
    slices = source.layout.tensor_shape[2]
    return min(round_up(ceil_div(slices * MANY_FILES, source.file_count), source.chunks[2]), slices)


def _grow(unit: Shape, limit: Shape, tile: Shape, itemsize: int, fits: Callable[[Shape], bool]) -> Shape:
    """Double along the axis where a tile spans the most batches, since each costs that tile a read."""
    batch = unit
    while growing := [axis for axis in range(3) if batch[axis] < limit[axis]]:
        axis = max(growing, key=lambda axis: (tile[axis] / batch[axis], axis))
        # A batch may pass its usual size while it would give each tile only a tiny brick.
        crumbs = batch[axis] < tile[axis] and math.prod(clipped(batch, tile)) * itemsize < _SMALL_BRICK
        doubled = list(batch)
        doubled[axis] *= 2
        larger = clipped((doubled[0], doubled[1], doubled[2]), limit)
        if not fits(larger) or (math.prod(larger) * itemsize > BATCH_BYTES and not crumbs):
            break
        batch = larger
    return batch


def _brick(shape: Shape, tile: Shape, batch: Shape, itemsize: int) -> Shape:
    """Return a part of a tile that stays in cache, dividing the tile where its sides allow."""
    brick = list(tile)
    for axis in (0, 1):
        if tile[axis] == shape[axis]:
            brick[axis] = 512
        elif (common := math.gcd(tile[axis], 512)) >= 128:
            brick[axis] = common
    while math.prod(sides := list(map(min, brick, batch))) * itemsize > BRICK_BYTES:
        axis = _axis_to_halve(sides[0], sides[1], itemsize)
        brick[axis] = ceil_div(brick[axis], 2)
    return brick[0], brick[1], brick[2]


def _axis_to_halve(rows: int, columns: int, itemsize: int) -> int:
    """Choose a brick's longer side, but spare its columns once they are a short run, and its slices last."""
    if max(rows, columns) <= 16:
        return 2
    narrow = columns * itemsize <= RUN_BYTES and rows > 16
    if narrow or rows >= columns:
        return 0
    return 1
