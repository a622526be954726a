"""The tiles in which a raster is written to a file."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from stpdask.base.raster import Raster
from stpdask.base.raster.grid import Shape, clipped
from stpdask.io.writers.writer import Writer
from stpdask.plan.capacity import Capacity
from stpdask.plan.tiles import choose_tile, count_tiles

TILE_SAMPLES = 2**24
SMALL_TILE_SAMPLES = 2**14
LARGE_TILE_SAMPLES = 2**25
"""A deep stack or a strong downsampling gets file tiles down to 128 x 128 rather than larger tasks."""
CODEC_BYTES = 2**24


@dataclass(frozen=True)
class ExportPlan:
    unit: tuple[int, int]
    """Rows x columns of the file's own tiles or chunks."""
    tile: Shape
    """What is made and encoded at once, at every level of a pyramid."""
    tiles: int
    task_bytes: int
    scratch_bytes: int


def plan_export(raster: Raster, writer: Writer, capacity: Capacity, shrink: int = 1) -> ExportPlan:
    """Plan tiles as deep as the raster's chunks wherever memory allows, so that nothing is decoded twice.

    Each pixel of the raster is made from `shrink` x `shrink`, so a task takes fewer.
    """
    rows, columns, slices = shape = raster.layout.tensor_shape
    itemsize = raster.layout.dtype.itemsize
    shared_out = max(math.prod(shape) // (4 * capacity.slots), 2**21)
    samples = max(SMALL_TILE_SAMPLES, min(TILE_SAMPLES // shrink**2, shared_out))
    # Results wait for the client, which holds two while a third is on its way, in two copies.
    waiting = 1 + 4 / capacity.slots if writer.appends else 0

    def memory(tile: Shape) -> int:
        cut = (min(tile[0], rows), min(tile[1], columns), min(tile[2], slices))
        size = math.prod(cut) * itemsize
        reading = max(raster.read_memory(cut), size * 3 // 2)
        # The mask, its hole codes, and the pixels with their holes marked.
        masking = 3 * math.prod(cut) + size if raster.metadata.holes.masked else 0
        copies = writer.copies + waiting + writer.pyramid / 4
        return reading + masking + int(size * copies) + CODEC_BYTES

    def fits(tile: Shape) -> bool:
        return memory(tile) <= capacity.task_memory

    def pays(tile: Shape) -> bool:
        return tile[0] <= 128 or math.prod(tile) * max(1, shrink**2 // 64) <= LARGE_TILE_SAMPLES

    # The least tile is one of the writer's units, at the greatest depth that fits. Depths are halved in turn.
    chunks_deep = max(1, samples // (rows * columns * raster.chunks[2]))
    deepest = min(slices, raster.chunks[2] * chunks_deep)
    depths = [min(writer.depth(deepest >> n), slices) for n in range(deepest.bit_length())]
    choices = [(*unit, depth) for depth in depths for unit in writer.units()]
    least = next((tile for tile in choices if fits(tile) and pays(tile)), choices[-1])
    capacity.require(memory(least), f"writing {raster.name} as {writer.name}")
    area = (rows, columns, least[2])
    tile = _grown_to_chunks(least, clipped(raster.chunks, area), fits)
    uncut_columns = columns if writer.wide else 1
    tile = choose_tile(area, tile, (1, uncut_columns, 1), samples, fits)

    # The smaller levels of a pyramid wait in scratch, with a bit a sample for any mask.
    levels = writer.levels
    sample_bytes = itemsize + raster.metadata.holes.masked / 8
    return ExportPlan(
        unit=least[:2],
        tile=tile,
        tiles=sum(count_tiles(level, tile) for level in levels),
        task_bytes=memory(tile),
        scratch_bytes=int(sum(map(math.prod, levels[1:])) * sample_bytes),
    )


def _grown_to_chunks(tile: Shape, chunks: Shape, fits: Callable[[Shape], bool]) -> Shape:
    """Double a tile's width and then its height until they span a chunk, or no more fits.

    Whole chunks come first, however large the tile gets: each cut through one decodes it again.
    """
    rows, columns, slices = tile
    while columns < chunks[1] and fits((rows, 2 * columns, slices)):
        columns *= 2
    while rows < chunks[0] and fits((2 * rows, columns, slices)):
        rows *= 2
    return rows, columns, slices
