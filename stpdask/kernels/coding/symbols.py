"""The encoder's inner loop: quantise the terms of a plane of blocks and turn them into symbols."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.bits import Numbers, Words, put_bits, put_golomb
from stpdask.kernels.coding.contexts import (
    DIAGONAL,
    LAYER,
    MAX_ACTIVITY,
    OVERFLOW,
    PLACE,
    TABLES,
    activity,
    excess_table,
    extent_table,
    neighbours,
    quad_table,
    quads_in,
)
from stpdask.kernels.compiled import helper, kernel

# These are the encoder's alone. Sizes are in steps, and prices in squared steps.
QUIET, BUSY = 0.78, 0.56
"""The least term that is kept, where its neighbours are all zero and where they are large."""
ROUNDING = 0.44
TERM_PRICE, QUAD_PRICE, BLOCK_PRICE = 0.4, 0.12, 0.2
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


@helper
def _choose_extents(strip: NDArray[Any], block: int, worth: NDArray[Any], out: Numbers) -> None:
    """For each block of one strip, the extent that gains the most error for the price of its bits."""
    half, width, at = block // 2, len(strip) // block, np.uint64
    columns, zero, price = width // block, strip.dtype.type(0), strip.dtype.type(TERM_PRICE)
    for i in range(half):
        top, bottom, to = at(2 * i * width), at((2 * i + 1) * width), at(i * width // 2)
        for x in range(at(width // 2)):
            total = zero
            for place in (top + x + x, top + x + x + at(1), bottom + x + x, bottom + x + x + at(1)):
                gain = strip[place] * strip[place] - price
                total += gain if gain > zero else zero
            worth[to + x] = total
    diagonals = worth[half * width // 2 :]
    for column in range(columns):
        diagonals[:] = 0
        for i in range(half):
            for j in range(at(half)):
                diagonals[at(i) + j] += worth[at(i * width // 2 + column * half) + j]
        extent, best, gained = 0, 0.0, -BLOCK_PRICE
        for d in range(block - 1):
            gained += diagonals[d] - QUAD_PRICE * min(d + 1, block - 1 - d)
            extent, best = (d + 1, gained) if gained > best else (extent, best)
        out[column] = extent


@kernel
def symbolise(
    terms: NDArray[Any],
    block: int,
    kept: Numbers,
    earlier: Numbers,
    weights: Numbers,
    scan: NDArray[np.uint32],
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
    columns, cell, at = width // block, block * block // 4 + 1, np.uint64
    sums = np.zeros((2 * len(kept) * columns + 1) * cell, np.int32)
    extents, chosen = np.full((len(kept), columns), -1, np.int64), np.empty(columns, np.int64)
    worth, sizes = np.empty(terms.shape[2] // 4 + block, terms.dtype), np.empty(4, np.int64)
    count, w = 0, (weights[0], weights[1], weights[2], weights[3])
    for row in range(terms.shape[0]):
        for k in range(len(kept)):
            strip = terms[row, kept[k]]
            _choose_extents(strip, block, worth, chosen)
            for column in range(columns):
                extent, table = chosen[column], extent_table(extents, k, column, earlier[k])
                extents[k, column] = extent
                out[count] = 128 * (scan[0, LAYER] * TABLES + table) + extent
                count += 1
                blocks = neighbours(row, k, column, earlier, columns, cell)
                for quad in range(at(cell)):
                    sums[blocks[0] + quad] = 0
                for quad in range(at(quads_in(extent, block))):
                    layer, busy = scan[quad, LAYER], activity(sums, blocks, scan, quad, w)
                    least = BUSY + (QUIET - BUSY) * 12 / (12 + busy)
                    first = (scan[quad, PLACE] >> 5) * width + column * block + (scan[quad, PLACE] & 31)
                    symbol = signs = nonzero = large = total = np.int64(0)
                    for n in range(4):
                        value = strip[at(first + (n >> 1) * width + (n & 1))]
                        size = np.int64(abs(value) + ROUNDING) * (abs(value) > least)
                        symbol = 3 * symbol + min(size, np.int64(2))
                        signs |= np.int64((value < 0) & (size > 0)) << nonzero
                        nonzero += size > 0
                        sizes[at(large)] = size - 2
                        large += size > 1
                        total += size
                    sums[blocks[0] + quad] = min(total, MAX_ACTIVITY)
                    table = quad_table(busy, scan[quad, DIAGONAL], extent)
                    out[at(count)] = 128 * (layer * TABLES + table) + symbol
                    count += 1
                    bit = put_bits(raw, cursors[layer], signs, nonzero)
                    if large:
                        table, shift = excess_table(busy, large)
                        for n in range(large):
                            symbol = min(sizes[n] >> shift, np.int64(OVERFLOW))
                            out[at(count)] = 128 * (layer * TABLES + table) + symbol
                            count += 1
                            if symbol == OVERFLOW:
                                bit = put_golomb(raw, bit, sizes[n] - (OVERFLOW << shift), shift + 3)
                            else:
                                bit = put_bits(raw, bit, sizes[n] & ((1 << shift) - 1), shift)
                    cursors[layer] = bit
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
