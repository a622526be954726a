"""Tiles: as large as pays, as small as the budget demands, and on the source's own grid where possible."""

import math
from collections.abc import Callable

from stpdask.base.raster.grid import Shape, ceil_div, round_up

MAX_TASKS = 4096
"""Past this many tiles a task takes several, which bounds the graph and the client's memory."""


def choose_tile(
    shape: Shape, unit: Shape, chunks: Shape, samples: int, fits: Callable[[Shape], bool]
) -> Shape:
    """Return a multiple of `unit` with about `samples` samples, or fewer if that is what `fits`.

    The tile grows from one unit by doubling, first along any axis where it cuts the source's `chunks`,
    then along the shorter side. It is one unit if nothing larger fits; the caller checks that one does.

    >>> choose_tile((5000, 5000, 3), (512, 512, 3), (16, 5000, 3), 8_000_000, lambda tile: True)
    (512, 5120, 3)
    """
    limit = [round_up(side, size) for side, size in zip(shape, unit, strict=True)]
    tile = list(unit)
    while growing := [axis for axis in range(3) if tile[axis] < limit[axis]]:
        cutting = [axis for axis in growing if tile[axis] < min(chunks[axis], shape[axis])]
        spatial = [axis for axis in growing if axis < 2]
        preferred = cutting or spatial or growing
        axis = min(preferred, key=lambda axis: (tile[axis], -axis))
        larger = list(tile)
        larger[axis] = min(2 * tile[axis], limit[axis])
        # Whole chunks are worth a tile several times the usual size: the alternative is staging.
        ceiling = samples
        if cutting and _could_hold(unit, chunks, 8 * samples):
            ceiling = 8 * samples
        if math.prod(larger) > ceiling or not fits((larger[0], larger[1], larger[2])):
            break
        tile = larger
    return tile[0], tile[1], tile[2]


def _could_hold(unit: Shape, chunks: Shape, samples: int) -> bool:
    return math.prod(round_up(chunk, size) for chunk, size in zip(chunks, unit, strict=True)) <= samples


def count_tiles(shape: Shape, tile: Shape) -> int:
    return math.prod(ceil_div(side, size) for side, size in zip(shape, tile, strict=True))
