"""The encoder's inner loop: quantise the terms of a plane of blocks and turn them into symbols."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.bits import Numbers, Words, put_bits, put_golomb
from stpdask.kernels.coding.compiled import kernel
from stpdask.kernels.coding.contexts import (
    MAX_ACTIVITY,
    OVERFLOW,
    TABLES,
    activity,
    excess_table,
    extent_table,
    neighbours,
    quad_table,
)

# These are the encoder's alone. Sizes are in steps, and prices in squared steps.
QUIET, BUSY = 0.78, 0.56
"""The least term that is kept, where its neighbours are all zero and where they are large."""
ROUNDING = 0.44
TERM_PRICE, QUAD_PRICE, BLOCK_PRICE = 0.4, 0.1, 0.2
"""What the bits of a small term, of any coded quad, and of a block that is not empty are worth."""


@kernel
def gains(terms: NDArray[Any]) -> NDArray[np.float64]:
    """For each component, roughly the squared error that coding it saves beyond the price of its bits."""
    total = np.zeros(terms.shape[1])
    zero, price = terms.dtype.type(0), terms.dtype.type(0.7)
    for row in range(terms.shape[0]):
        for component in range(terms.shape[1]):
            values = terms[row, component]
            part = zero
            for index in range(len(values)):
                excess = values[index] * values[index] - price
                part += excess if excess > zero else zero
            total[component] += part
    return total


@kernel
def _weigh_diagonals(strip: NDArray[Any], block: int, worth: NDArray[np.float64]) -> None:
    """What coding each diagonal of each block of one strip would gain."""
    worth[:] = 0
    width = len(strip) // block
    floor = strip.dtype.type(TERM_PRICE**0.5)
    for u in range(block):
        line = strip[u * width : (u + 1) * width]
        for start in range(0, width, 32):
            part = line[start : start + 32]
            # Most runs hold nothing, and this test of one is vectorised.
            found = np.int32(0)
            for x in range(len(part)):
                found |= np.int32(abs(part[x]) > floor)
            if found:
                for column in range(start // block, (start + len(part)) // block):
                    for v in range(0, block, 2):
                        first = line[np.uint64(column * block + v)]
                        second = line[np.uint64(column * block + v + 1)]
                        gain = max(first * first - TERM_PRICE, 0.0) + max(second * second - TERM_PRICE, 0.0)
                        worth[np.uint64(column), np.uint64((u >> 1) + (v >> 1))] += gain


@kernel
def symbolise(
    terms: NDArray[Any],
    block: int,
    kept: Numbers,
    earlier: Numbers,
    weights: Numbers,
    layers: Numbers,
    out: NDArray[np.uint16],
    raw: Words,
    cursors: Numbers,
) -> int:
    """Quantise to whole steps, giving up small terms that are not worth their bits.

    Parameters
    ----------
    terms : (block rows, components, block · width) array
        In steps, each block in its place in the picture, with zero for its leading term.
    kept, earlier : (k,) arrays
        The components to code; for each, the one of them that serves as its context, or -1.
    out : array
        Gets 128 · (layer · TABLES + table) + symbol for each symbol. Their count is returned.
    raw, cursors
        Get the bits that are stored raw, at each layer's cursor.
    """
    width = terms.shape[2] // block
    columns, half = width // block, block // 2
    side = half + 1
    cell = side * side + 1
    sums = np.zeros((2 * len(kept) * columns + 1) * cell, np.int32)
    extents = np.full((len(kept), columns), -1, np.int64)
    worth = np.empty((columns, block - 1))
    sizes = np.empty(4, np.int64)
    count = 0
    for row in range(terms.shape[0]):
        for k in range(len(kept)):
            strip = terms[row, kept[k]]
            _weigh_diagonals(strip, block, worth)
            for column in range(columns):
                extent, best, gain = 0, 0.0, -BLOCK_PRICE
                for d in range(block - 1):
                    gain += worth[column, d] - QUAD_PRICE * min(d + 1, block - 1 - d)
                    if gain > best:
                        extent, best = d + 1, gain
                table = extent_table(
                    extents[k, column - 1] if column else -1,
                    extents[k, column],
                    extents[earlier[k], column] if earlier[k] >= 0 else -1,
                )
                extents[k, column] = extent
                out[count] = 128 * (layers[0] * TABLES + table) + extent
                count += 1
                here, left, above, before = neighbours(row, k, column, earlier, columns, cell)
                sums[here : here + cell] = 0
                for d in range(extent):
                    base, at = 128 * TABLES * layers[d], cursors[layers[d]]
                    for i in range(max(0, d - half + 1), min(d + 1, half)):
                        j = d - i
                        q = (i + 1) * side + j + 1
                        busy = activity(sums, here + q, left + q, above + q, before + q, i, j, side, weights)
                        least = BUSY + (QUIET - BUSY) * 12 / (12 + busy)
                        symbol = signs = nonzero = large = total = np.int64(0)
                        for n in range(4):
                            value = strip[
                                np.uint64((2 * i + (n >> 1)) * width + column * block + 2 * j + (n & 1))
                            ]
                            size = np.int64(abs(value) + ROUNDING) * (abs(value) > least)
                            symbol = 3 * symbol + min(size, 2)
                            signs |= np.int64((value < 0) & (size > 0)) << nonzero
                            nonzero += size > 0
                            sizes[large] = size - 2
                            large += size > 1
                            total += size
                        sums[np.uint64(here + q)] = min(total, MAX_ACTIVITY)
                        out[count] = base + 128 * quad_table(busy, d, extent) + symbol
                        count += 1
                        at = put_bits(raw, at, signs, nonzero)
                        if large:
                            table, shift = excess_table(busy, large)
                            for n in range(large):
                                symbol = min(sizes[n] >> shift, OVERFLOW)
                                out[count] = base + 128 * table + symbol
                                count += 1
                                if symbol == OVERFLOW:
                                    at = put_golomb(raw, at, sizes[n] - (OVERFLOW << shift), shift + 3)
                                else:
                                    at = put_bits(raw, at, sizes[n] & ((1 << shift) - 1), shift)
                    cursors[layers[d]] = at
    return count


@kernel
def sort_by_stream(tagged: NDArray[np.uint16], histogram: Numbers) -> NDArray[np.int32]:
    """The symbols of each stream in turn, in their own order. Counts each in a (streams, 128) histogram."""
    for tag in tagged:
        histogram[tag >> 7, tag & 127] += 1
    places = np.zeros(len(histogram), np.int64)
    for stream in range(1, len(histogram)):
        places[stream] = places[stream - 1]
        for count in histogram[stream - 1]:
            places[stream] += count
    symbols = np.empty(len(tagged), np.int32)
    for tag in tagged:
        symbols[np.uint64(places[tag >> 7])] = tag & 127
        places[tag >> 7] += 1
    return symbols
