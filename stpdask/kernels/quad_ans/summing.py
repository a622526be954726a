"""The decoder's dense loops: Σ B ⊗ C in time that follows the non-zeros, and rounding to small integers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.jit.compiled import helper, kernel
from stpdask.kernels.quad_ans.bits import Numbers

RUN = 384
"""Blocks are summed side by side, about this many numbers wide: long enough for vectors, and in the cache."""


@kernel
def sum_terms(
    starts: Numbers,
    where: NDArray[np.int32],
    values: NDArray[np.float64],
    leading: NDArray[Any],
    first_column: int,
    atoms: NDArray[Any],
    down: NDArray[Any],
    offset: NDArray[Any],
    out: NDArray[Any],
) -> None:
    """Sum the terms of each block into `out`.

    Each term (u, v) adds its multiple of atom v to line u of its block; the lines in use make the rows.

    Parameters
    ----------
    starts, where, values
        As `parse` gives them, with `starts` as (rows, components + 1).
    leading : (rows, columns, components) array
    atoms : (components, block, n) array
    down : (height, block + 3) array
        The weight of each line in each row, then zeros.
    offset : (n,) array
        What line 0 of each block starts from.
    out : (rows, planes, height, columns · n) array
        One plane for all the components, or one for each.
    """
    rows, planes, height, width = out.shape
    _, columns, components = leading.shape
    _, block, n = atoms.shape
    together, at = max(1, RUN // n), np.uint64
    run = at(together * n)
    lines, shapes, flat = (
        np.zeros((block + 3) * together * n + 16, out.dtype),
        atoms.reshape(-1),
        out.reshape(-1),
    )
    # Start on a cache line, since vectors that straddle two are slow.
    lines = lines[-np.int64(lines.ctypes.data) % 64 // lines.itemsize :]
    for row in range(rows):
        next_term = starts[row].copy()
        for plane in range(planes):
            for left in range(0, columns, together):
                count, used = min(together, columns - left), 1
                _start_lines(lines, offset, count, n)
                for k in range(plane, components if planes == 1 else plane + 1):
                    for column in range(count):
                        _add(lines, column * n, leading[row, left + column, k], shapes, k * block * n, n)
                    # A term's place is 1024 · block column + 32·u + v.
                    term = next_term[k]
                    while term < starts[row, k + 1] and where[at(term)] >> 10 < first_column + left + count:
                        place, value = where[at(term)], out.dtype.type(values[at(term)])
                        column, u, v = (place >> 10) - first_column - left, (place >> 5) & 31, place & 31
                        if column >= 0:
                            _add(lines, (u * together + column) * n, value, shapes, (k * block + v) * n, n)
                            used = max(used, u + 1)
                        term += 1
                    next_term[k] = term
                # Each row is a weighted sum of the lines in use, taken four at a time.
                for y in range(height):
                    to = at(((row * planes + plane) * height + y) * width + left * n)
                    for u in range(0, used, 4):
                        a, b, c, d = down[y, u], down[y, u + 1], down[y, u + 2], down[y, u + 3]
                        first = at(u) * run
                        second, third, fourth = first + run, first + run + run, first + run + run + run
                        for x in range(at(count * n)):
                            total = a * lines[first + x] + b * lines[second + x]
                            total += c * lines[third + x] + d * lines[fourth + x]
                            flat[to + x] = total + flat[to + x] if u else total
                for x in range(run, at(used) * run):
                    lines[x] = 0


@helper
def _start_lines(lines: NDArray[Any], offset: NDArray[Any], count: int, n: int) -> None:
    """Set line 0 of each of `count` blocks to the offset."""
    for column in range(count):
        for x in range(np.uint64(n)):
            lines[np.uint64(column * n) + x] = offset[x]


@helper
def _add(lines: NDArray[Any], to: int, value: float, shapes: NDArray[Any], source: int, n: int) -> None:
    for x in range(np.uint64(n)):
        lines[np.uint64(to) + x] += value * shapes[np.uint64(source) + x]


@kernel
def round_into(
    values: NDArray[Any], low: float, high: float, out: NDArray[Any], start: int, stride: int
) -> None:
    """Do `to_pixels` in one sweep, for small integers. Row y goes to ``out[start + y · stride:]``."""
    least, most = values.dtype.type(low), values.dtype.type(high)
    for y in range(len(values)):
        at = np.uint64(start + y * stride)
        for x in range(np.uint64(values.shape[1])):
            value = values[y, x]
            value = value if value > least else least
            out[at + x] = np.int32(np.rint(value if value < most else most))
