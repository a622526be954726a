"""The decoder's inner loop: from symbols to a list of the non-zero terms."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.bits import Numbers, Words, get_golomb, peek_bits
from stpdask.kernels.coding.compiled import helper, kernel
from stpdask.kernels.coding.contexts import (
    MAX_ACTIVITY,
    OVERFLOW,
    QUAD_SYMBOLS,
    TABLES,
    activity,
    excess_table,
    extent_table,
    neighbours,
    quad_table,
)

_DIGITS = np.arange(128)[:, None] % QUAD_SYMBOLS // 3 ** np.arange(3, -1, -1) % 3
_NONZERO = (_DIGITS > 0).sum(axis=1)
_LARGE = (_DIGITS > 1).sum(axis=1)


@helper
def _pull(symbols: NDArray[np.int32], places: Numbers, stream: int) -> Any:
    place = places[np.uint64(stream)]
    places[np.uint64(stream)] = place + 1
    return np.int64(symbols[np.uint64(min(place, len(symbols) - 1))])


@kernel
def parse(
    symbols: NDArray[np.int32],
    places: Numbers,
    raw: Words,
    cursors: Numbers,
    block: int,
    columns: int,
    earlier: Numbers,
    weights: Numbers,
    layers: Numbers,
    starts: Numbers,
    where: NDArray[np.int32],
    values: NDArray[np.float64],
) -> bool:
    """List the non-zero terms of a plane of blocks. False if they do not fit the list.

    Parameters
    ----------
    symbols, places, raw, cursors
        The streams and raw bits, and how far each has been read.
    layers : array
        The layer of each diagonal to decode. Later diagonals are left out.
    starts : (block rows · components + 1,) array
        Gets where the terms of each component of each row of blocks start in the list.
    where, values : arrays
        Get 1024 · block column + 32·u + v, and the value in steps.
    """
    half = block // 2
    side = half + 1
    cell = side * side + 1
    sums = np.zeros((2 * len(earlier) * columns + 1) * cell, np.int32)
    extents = np.full((len(earlier), columns), -1, np.int64)
    count = 0
    for strip in range(len(starts) - 1):
        row, k = strip // len(earlier), strip % len(earlier)
        for column in range(columns):
            table = extent_table(
                extents[k, column - 1] if column else -1,
                extents[k, column],
                extents[earlier[k], column] if earlier[k] >= 0 else -1,
            )
            extent = min(_pull(symbols, places, layers[0] * TABLES + table), block - 1)
            extents[k, column] = extent
            if count + block * block > len(where):
                return False
            here, left, above, before = neighbours(row, k, column, earlier, columns, cell)
            for q in range(cell):
                sums[np.uint64(here + q)] = 0
            for d in range(min(extent, len(layers))):
                base, at = TABLES * layers[d], cursors[layers[d]]
                for i in range(max(0, d - half + 1), min(d + 1, half)):
                    j = d - i
                    q = (i + 1) * side + j + 1
                    busy = activity(sums, here + q, left + q, above + q, before + q, i, j, side, weights)
                    symbol = np.uint64(_pull(symbols, places, base + quad_table(busy, d, extent)))
                    signs = peek_bits(raw, at)
                    at += _NONZERO[symbol]
                    first, total = count, _NONZERO[symbol] + _LARGE[symbol]
                    # Zeros are written too and then written over: a branch here could not be predicted.
                    for n in range(4):
                        size = _DIGITS[symbol, n]
                        where[np.uint64(count)] = 1024 * column + 64 * i + 2 * j + 32 * (n >> 1) + (n & 1)
                        values[np.uint64(count)] = size * (1 - 2 * (signs & 1))
                        signs >>= size > 0
                        count += size > 0
                    if _LARGE[symbol]:
                        table, shift = excess_table(busy, _LARGE[symbol])
                        for n in range(first, count):
                            if abs(values[np.uint64(n)]) > 1:
                                excess = _pull(symbols, places, base + table)
                                if excess == OVERFLOW:
                                    rest, at = get_golomb(raw, at, shift + 3)
                                else:
                                    rest, at = peek_bits(raw, at) & ((1 << shift) - 1), at + shift
                                excess = (excess << shift) + rest
                                values[np.uint64(n)] *= 1 + 0.5 * excess
                                total += min(excess, MAX_ACTIVITY)
                    sums[np.uint64(here + q)] = max(min(total, MAX_ACTIVITY), 0)
                cursors[layers[d]] = at
        starts[strip + 1] = count
    return True
