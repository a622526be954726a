"""Which table codes which symbol. Encoder and decoder share this, and it uses whole numbers only.

A block's terms are taken in quads of 2 x 2, along anti-diagonals. Its *extent* is how many of those
diagonals are coded. A *quad* symbol says which of four terms are 0, 1 or larger; an *excess* says how large.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.bits import bit_length
from stpdask.kernels.coding.compiled import helper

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
    """The number of symbols of each table."""
    return (
        [QUAD_SYMBOLS] * EXCESS_TABLE
        + [OVERFLOW + 1] * EXCESS_LEVELS
        + [max(block, 8)] * (TABLES - EXTENT_TABLE)
    )


@cache
def diagonal_layers(block: int, leading: bool) -> NDArray[np.int64]:
    """The layer of each diagonal. Extents go with diagonal 0, and all of the leading B in layer 0."""
    diagonals = np.arange(block - 1)
    layers = 1 + (diagonals >= max(block // 8, 1)).astype(np.int64) + (diagonals >= block // 4)
    return layers * (not leading)


@helper
def extent_table(left: int, above: int, earlier: int) -> Any:
    """From the extents of two neighbours and of the component before, each -1 where there is none."""
    around = max(left, above, 0) * 2 if min(left, above) < 0 else left + above
    kind = 0 if earlier < 0 else 1 if earlier == 0 else 2 if 2 * earlier <= around + 2 else 3
    return EXTENT_TABLE + 8 * kind + _NEIGHBOURS[around]


@helper
def activity(
    sums: NDArray[np.int32], here: int, left: int, above: int, earlier: int, i: int, j: int, side: int, w: Any
) -> Any:
    """A weighted sum of the magnitudes of quads already coded. Its first arguments index quad (i, j)."""
    at = np.uint64
    beside = np.int64(sums[at(here - 1)]) + sums[at(here - side)]
    corners = np.int64(sums[at(here - side - 1)]) + sums[at(here - side + 1)]
    around = np.int64(sums[at(left)]) + sums[at(above)]
    inner = w[0] * beside + w[1] * corners
    total = inner + w[2] * around + w[3] * sums[at(earlier)]
    if i == 0 or j == 0:
        total += total if i == j else inner >> 1
    return total


@helper
def quad_table(busy: int, diagonal: int, extent: int) -> Any:
    kind = 1 if diagonal == extent - 1 else 2 if diagonal == 0 else 0
    return LEVELS * kind + _LEVEL[np.uint64(min(busy, 127))]


@helper
def excess_table(busy: int, large: int) -> tuple[Any, int]:
    """The table of a quad's excesses, and how many of their low bits are stored raw."""
    busy += 16 * (large - 1)
    shift = bit_length(busy // 320)
    return EXCESS_TABLE + _EXCESS_LEVEL[np.uint64(busy >> shift)], shift


@helper
def neighbours(row: int, k: int, column: int, earlier: Any, columns: int, cell: int) -> tuple[int, ...]:
    """Where the sums of a block start, then those of the blocks to its left, above it and before it.

    Two rows of blocks are kept, after one cell of zeros. A missing neighbour is replaced by another.
    """
    here = (1 + ((row & 1) * len(earlier) + k) * columns + column) * cell
    above = (1 + ((~row & 1) * len(earlier) + k) * columns + column) * cell
    left = here - cell if column else above if row else 0
    above = above if row else left
    return here, left, above, here - (k - earlier[k]) * columns * cell if earlier[k] >= 0 else left
