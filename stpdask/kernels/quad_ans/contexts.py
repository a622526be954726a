"""Which table codes which symbol. It uses whole numbers only.

A block's terms are taken in quads of 2 x 2, along anti-diagonals. Its *extent* is how many of those
diagonals are coded. A *quad* symbol says which of four terms are 0, 1 or larger; an *excess* says how large.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.jit.compiled import helper
from stpdask.kernels.quad_ans.bits import bit_length

LAYERS = 4
LEVELS = 10
EXCESS_LEVELS = 6
EXCESS_TABLE = 3 * LEVELS
EXTENT_TABLE = EXCESS_TABLE + EXCESS_LEVELS
TABLES = EXTENT_TABLE + 8 * 4
QUAD_SYMBOLS = 81
OVERFLOW = 15
"""The excess symbol after which an Exp-Golomb number follows."""
MAX_ACTIVITY = 2**24

_LEVEL = np.searchsorted([1, 4, 8, 13, 20, 30, 46, 72, 120], np.arange(128), "right").astype(np.uint8)
_EXCESS_LEVEL = np.searchsorted([32, 56, 88, 136, 200], np.arange(320), "right").astype(np.uint8)
_NEIGHBOURS = np.searchsorted([1, 2, 3, 5, 8, 13, 21], np.arange(64), "right").astype(np.uint8)


def alphabets(block: int) -> list[int]:
    """Return the number of symbols of each table."""
    return (
        [QUAD_SYMBOLS] * EXCESS_TABLE
        + [OVERFLOW + 1] * EXCESS_LEVELS
        + [max(block, 8)] * (TABLES - EXTENT_TABLE)
    )


LEFT, TOP, CORNER, DIAGONAL, LAYER, PLACE = range(6)


@cache
def scan_order(block: int, leading: bool) -> NDArray[np.uint32]:
    """Return a row for each quad of a block, in the order of coding.

    Its columns are the rows of the quads LEFT of it, on TOP of it and at its CORNER (the row past the last
    if there are none), its DIAGONAL and LAYER, and the PLACE 32·u + v of its first term. Everything of the
    `leading` B is in layer 0.
    """
    half = block // 2
    quads = sorted(np.ndindex(half, half), key=sum)
    number = {quad: index for index, quad in enumerate(quads)}
    rows = []
    for i, j in quads:
        # A missing neighbour is replaced by another.
        left = number.get((i, j - 1), number.get((i - 1, j), len(quads)))
        top = number.get((i - 1, j), left)
        corner = number.get((i - 1, j - 1), left)
        diagonal = i + j
        layer = 0
        if not leading:
            first_diagonals = (0, max(block // 8, 1), block // 4)  # of layers 1, 2 and 3
            layer = sum(diagonal >= first for first in first_diagonals)
        rows.append((left, top, corner, diagonal, layer, 64 * i + 2 * j))
    return np.array(rows, np.uint32)


@helper
def quads_in(extent: int, block: int) -> int:
    """Count the quads on the first `extent` diagonals."""
    beyond = max(extent - block // 2, 0)
    return extent * (extent + 1) // 2 - beyond * (beyond + 1)


@helper
def extent_table(extents: NDArray[np.int64], k: int, column: int, before: int) -> Any:
    """Return the table of a block's extent, from those to its left, above it and in the component `before`.

    `extents` has the latest extent in each column of each component, which is -1 before the first row.
    """
    left, above = extents[k, column - 1] if column else -1, extents[k, column]
    earlier = extents[before, column] if before >= 0 else -1
    around = max(left, above, 0) * 2 if min(left, above) < 0 else left + above
    # The earlier component's block is 0: missing, 1: empty, 2: about as busy as those around, 3: busier.
    kind = 0 if earlier < 0 else 1 if earlier == 0 else 2 if 2 * earlier <= around + 2 else 3
    return EXTENT_TABLE + 8 * kind + _NEIGHBOURS[around]


@helper
def activity(sums: NDArray[np.int32], blocks: Any, scan: NDArray[np.uint32], quad: Any, weights: Any) -> Any:
    """Return a weighted sum of the magnitudes of quads already coded, in this block and its `neighbours`."""
    here, left, above, earlier = blocks
    total = weights[0] * (np.int64(sums[here + scan[quad, LEFT]]) + sums[here + scan[quad, TOP]])
    total += weights[1] * sums[here + scan[quad, CORNER]]
    total += (
        weights[2] * (np.int64(sums[left + quad]) + sums[above + quad]) + weights[3] * sums[earlier + quad]
    )
    return total if quad else 2 * total


@helper
def quad_table(busy: int, diagonal: int, extent: int) -> Any:
    """Return the table of a quad, from its activity and its diagonal: 1 the last, 2 the first, 0 another."""
    kind = 1 if diagonal == extent - 1 else 2 if diagonal == 0 else 0
    return LEVELS * kind + _LEVEL[np.uint64(min(busy, 127))]


@helper
def excess_table(busy: int, large: int) -> tuple[Any, int]:
    """Return the table of a quad's excesses, and how many of their low bits are stored raw."""
    busy += 16 * (large - 1)
    shift = bit_length(busy // 320)
    return EXCESS_TABLE + _EXCESS_LEVEL[np.uint64(busy >> shift)], shift


@helper
def neighbours(row: int, k: int, column: int, earlier: Any, columns: int, cell: int) -> Any:
    """Return where the sums of a block start, then those of the blocks to its left, above it and before it.

    Two rows of blocks are kept, after one cell of zeros. A missing neighbour is replaced by another.
    """
    here = (1 + ((row & 1) * len(earlier) + k) * columns + column) * cell
    above = (1 + ((~row & 1) * len(earlier) + k) * columns + column) * cell
    left = here - cell if column else above if row else 0
    above = above if row else left
    before = here - (k - earlier[k]) * columns * cell if earlier[k] >= 0 else left
    return np.uint64(here), np.uint64(left), np.uint64(above), np.uint64(before)
