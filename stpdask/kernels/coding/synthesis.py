"""From terms to planes: Σ B ⊗ C, in time that follows the terms that are not 0, alike on every processor."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster.grid import round_up
from stpdask.kernels.coding.analysis import Floats
from stpdask.kernels.coding.bases import Basis, atoms
from stpdask.kernels.coding.products import add_product, four_zeros, store_four
from stpdask.kernels.coding.streams import aligned
from stpdask.kernels.jit.compiled import helper, kernel
from stpdask.kernels.jit.vectors import Pointer, advance, bit_length, int64, load, pointer, store, zeros

MAX_BLOCK = 64


class Listed(NamedTuple):
    """The terms that are not 0, by row of blocks and then by plane."""

    starts: NDArray[np.int64]
    """Where those of each row of each plane start."""
    places: NDArray[np.int32]
    """Each term's `place_of`."""
    values: Floats


class Rows(NamedTuple):
    """Some rows of planes. They are longer than the planes' own, and the rest of each is not set."""

    values: Floats
    first: int
    """Where row 0 of the planes is, or would be, in `values`."""


def synthesise(terms: Listed, leading: Floats, basis: Basis, cell: int, rows: range, planes: range) -> Rows:
    """These rows of these planes, as means of cells of at most half a block."""
    side, columns = basis.block // cell, leading.shape[2]
    top, bottom = (rows.start + side // 2) // side, (rows.stop - 1 + side // 2) // side + 1
    width = round_up(columns * side, 32) + 16  # an odd number of cache lines
    height = (bottom - top) * side + 4
    out = aligned(len(planes) * height * width).reshape(-1, height, width)
    stride = round_up(width + 2 * max(side, 16), 32) + 16
    lines = aligned(2 * basis.block * stride).reshape(2, basis.block, stride)
    used = np.zeros((2, columns + 64 // side + 3), np.int64)
    first = side // 2 - top * side
    wanted = (top, bottom, first + rows.start - 3, first + rows.stop)
    _synthesise(*terms, leading, planes.start, atoms(basis, cell), side, *wanted, lines, used, out)
    return Rows(out, first)


@helper
def place_of(column: int, u: int, v: int) -> int:
    """Number term (u, v) of a row's block, alike for blocks of every size."""
    return (column * MAX_BLOCK + u) * MAX_BLOCK + v


@helper
def _term_at(place: int) -> tuple[int, int, int]:
    """Undo `place_of`."""
    return place >> 12, (place >> 6) & 63, place & 63


@helper(strict=True)
def _add_atom(line: Pointer, value: float, atom: Pointer, length: int) -> None:
    for x in range(0, length, 16):
        store(line, x, load(line, x) + load(atom, x) * value)


@helper
def _clear(lines: Pointer, stride: int, length: int, count: int) -> None:
    for u in range(count):
        for x in range(0, length, 16):
            store(lines, u * stride + x, zeros())


@helper(strict=True)
def _fold(line: Pointer, reach: int, width: int) -> None:
    """Add what lies beyond each end of a line to its mirror image."""
    for x in range(reach):
        line[x] += line[-1 - x]
        line[width - 1 - x] += line[width + x]


@helper
def _lines_needed(places: Pointer, first: int, stop: int) -> int:
    needed = 1
    for term in range(first, stop):
        needed = max(needed, _term_at(int64(places[term]))[1] + 1)
    return needed


@helper
def _most_used(used: Pointer, first: int, last: int) -> int:
    found = 0
    for column in range(first, last + 1):
        found = max(found, used[column])
    return found


@helper(strict=True)
def _sum_band(
    pair: Any, stride: int, shapes: Floats, side: int, columns: int, rows: range, out: Pointer, width: int
) -> None:
    """Write these rows of a band. `pair` has the lines above and below, with how many each block uses."""
    (above, used_above), (below, used_below) = pair
    shape, length, half, power = pointer(shapes), shapes.shape[1], side // 2, bit_length(side) - 1
    for x in range(0, columns * side, 16):
        first, last = (x - half) >> power, (x + 15 + half) >> power
        upper, lower = _most_used(used_above, first, last), _most_used(used_below, first, last)
        for y in rows:
            sums = four_zeros()
            sums = add_product(
                sums, advance(shape, side + y), 1, length, advance(above, half + x), stride, upper
            )
            sums = add_product(sums, advance(shape, y), 1, length, advance(below, half + x), stride, lower)
            store_four(advance(out, y * width + x), width, sums)


@kernel(strict=True)
def _synthesise(
    starts: NDArray[np.int64],
    places: NDArray[np.int32],
    values: Floats,
    leading: Floats,
    first: int,
    shapes: Floats,
    side: int,
    top: int,
    bottom: int,
    start: int,
    stop: int,
    work: Floats,
    counts: NDArray[np.int64],
    out: Floats,
) -> None:
    """Each term (u, v) adds atom v to line u of its row of blocks. A *band* of the result runs from the
    middle of one row of blocks to the middle of the next, and is a sum of the lines of both."""
    planes, rows, columns = leading.shape
    _, block, stride = work.shape
    length, half, width, shape = shapes.shape[1], side // 2, out.shape[2], pointer(shapes)
    cleared = 0
    for plane in range(first, first + len(out)):
        for band in range(top - 1, bottom):
            # Past an edge of the plane lies the mirror image of the row at the edge: its odd lines negated.
            row, is_mirrored = min(max(band, 0), rows - 1), not 0 <= band < rows
            lines = advance(pointer(work), (band & 1) * block * stride)
            used = advance(pointer(counts), (band & 1) * counts.shape[1] + 1)
            for column in range(columns):
                _clear(advance(lines, column * side), stride, length, used[column])
                used[column] = 1
            first_term, last_term = starts[row * planes + plane], starts[row * planes + plane + 1]
            if cleared < block:  # a line is emptied when it is first needed; most never are
                needed = _lines_needed(pointer(places), first_term, last_term)
                for u in range(cleared, needed):
                    _clear(advance(pointer(work), u * stride), block * stride, stride, 2)
                cleared = max(cleared, needed)
            heads = advance(pointer(leading), (plane * rows + row) * columns)
            for column in range(columns):
                _add_atom(advance(lines, column * side), heads[column], shape, length)
            for term in range(first_term, last_term):
                column, u, v = _term_at(int64(pointer(places)[term]))
                value = pointer(values)[term]
                if is_mirrored and u & 1:
                    value = -value
                line = advance(lines, u * stride + column * side)
                _add_atom(line, value, advance(shape, v * length), length)
                used[column] = max(used[column], u + 1)
            for u in range(max(used[0], used[columns - 1])):
                _fold(advance(lines, u * stride + half), half, columns * side)
            if band >= top:
                earlier = advance(pointer(work), (~band & 1) * block * stride)
                before = advance(pointer(counts), (~band & 1) * counts.shape[1] + 1)
                y = (band - top) * side
                into = advance(pointer(out), ((plane - first) * out.shape[1] + y) * width)
                wanted = range(max(start - y, 0) & -4, min(side, stop - y), 4)
                pair = ((earlier, before), (lines, used))
                _sum_band(pair, stride, shapes, side, columns, wanted, into, width)
