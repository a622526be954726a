"""The decoder's inner loop: from symbols to a list of the non-zero terms."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.jit.compiled import helper, kernel
from stpdask.kernels.quad_ans.bits import Numbers, Words, get_golomb, peek_bits
from stpdask.kernels.quad_ans.contexts import (
    DIAGONAL,
    LAYER,
    MAX_ACTIVITY,
    OVERFLOW,
    PLACE,
    QUAD_SYMBOLS,
    TABLES,
    activity,
    excess_table,
    extent_table,
    neighbours,
    quad_table,
    quads_in,
)

_DIGITS = np.arange(QUAD_SYMBOLS)[:, None] // 3 ** np.arange(3, -1, -1) % 3
_NONZERO = (_DIGITS > 0).sum(axis=1)
_LARGE = (_DIGITS > 1).sum(axis=1)
# For each quad symbol: its non-zero terms first, and which of those are large.
_ORDER = np.argsort(_DIGITS == 0, axis=1, kind="stable")
_PLACES = np.array([0, 1, 32, 33], np.int32)[_ORDER]
_SIZES = np.take_along_axis(_DIGITS, _ORDER, axis=1).astype(np.float64)
_LARGE_ONES = np.argsort(_SIZES < 2, axis=1, kind="stable")
_SIGNS = 1.0 - 2 * (np.arange(16)[:, None] >> np.arange(4) & 1)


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
    scan: NDArray[np.uint32],
    starts: Numbers,
    where: NDArray[np.int32],
    values: NDArray[np.float64],
) -> bool:
    """List the non-zero terms of a plane of blocks. False if they do not fit the list.

    Parameters
    ----------
    symbols, places, raw, cursors
        The streams and raw bits, and how far each has been read.
    scan : array
        The leading rows of `scan_order`. Later quads are left out.
    starts : (block rows · components + 1,) array
        Gets where the terms of each component of each row of blocks start in the list.
    where, values : arrays
        Get 1024 · block column + 32·u + v, and the value in steps.
    """
    cell, at = block * block // 4 + 1, np.uint64
    sums = np.zeros((2 * len(earlier) * columns + 1) * cell, np.int32)
    extents = np.full((len(earlier), columns), -1, np.int64)
    count, w = 0, (weights[0], weights[1], weights[2], weights[3])
    for strip in range(len(starts) - 1):
        row, k = strip // len(earlier), strip % len(earlier)
        for column in range(columns):
            table = extent_table(extents, k, column, earlier[k])
            extent = min(_pull(symbols, places, scan[0, LAYER] * TABLES + table), block - 1)
            extents[k, column] = extent
            if count + block * block + 4 > len(where):
                return False
            blocks = neighbours(row, k, column, earlier, columns, cell)
            for quad in range(at(cell)):
                sums[blocks[0] + quad] = 0
            for quad in range(at(min(quads_in(extent, block), len(scan)))):
                layer, busy = scan[quad, LAYER], activity(sums, blocks, scan, quad, w)
                table = quad_table(busy, scan[quad, DIAGONAL], extent)
                symbol = at(_pull(symbols, places, TABLES * layer + table))
                signs, place = at(peek_bits(raw, cursors[layer]) & 15), 1024 * column + scan[quad, PLACE]
                # All four are written and the zeros then written over: a branch could not be predicted.
                for n in range(4):
                    where[at(count + n)] = place + _PLACES[symbol, n]
                    values[at(count + n)] = _SIZES[symbol, n] * _SIGNS[signs, n]
                bit, total = cursors[layer] + _NONZERO[symbol], _NONZERO[symbol] + _LARGE[symbol]
                if _LARGE[symbol]:
                    table, shift = excess_table(busy, _LARGE[symbol])
                    for n in range(_LARGE[symbol]):
                        excess = _pull(symbols, places, TABLES * layer + table)
                        if excess == OVERFLOW:
                            rest, bit = get_golomb(raw, bit, shift + 3)
                        else:
                            rest, bit = peek_bits(raw, bit) & ((1 << shift) - 1), bit + shift
                        excess = (excess << shift) + rest
                        values[at(count + _LARGE_ONES[symbol, n])] *= 1 + 0.5 * excess
                        total = min(total + max(excess, 0), MAX_ACTIVITY)
                sums[blocks[0] + quad] = total
                cursors[layer] = bit
                count += _NONZERO[symbol]
        starts[strip + 1] = count
    return True
