"""From planes to their terms: every B of Σ B ⊗ C."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster.grid import ceil_div, round_up
from stpdask.kernels.coding.bases import Basis, duals
from stpdask.kernels.coding.products import add_product, four_zeros, store_four
from stpdask.kernels.coding.streams import aligned
from stpdask.kernels.jit.compiled import helper, kernel
from stpdask.kernels.jit.vectors import (
    Pointer,
    advance,
    int64,
    lane_sum,
    load,
    pointer,
    prefetch,
    store,
    zeros,
)

Floats = NDArray[np.float32]


class Terms(NamedTuple):
    """Of planes cut into blocks."""

    values: Floats
    """(planes, rows, columns, block, block). Only the `live` rows of a block are set."""
    live: NDArray[np.int32]
    leading: Floats
    """Term (0, 0) of every block, as planes of their own. It is 0 in `values`."""


def analyse(planes: Floats, corners: NDArray[np.int64], size: Any, basis: Basis, faint: float = 0) -> Terms:
    """The terms of boxes of one size, whose corners are rows of plane, top and left. `planes` are `aligned`.

    High frequencies are left out where the mean of their squares is less than `faint`.
    """
    block = basis.block
    shape = _, rows, columns = len(corners), ceil_div(size[0], block), ceil_div(size[1], block)
    values, leading = aligned(shape[0] * rows * columns * block * block), aligned(shape[0] * rows * columns)
    terms = Terms(values.reshape(*shape, block, block), np.empty(shape, np.int32), leading.reshape(shape))
    stride = round_up((columns + 1) * block, 32) + 48  # an odd number of cache lines
    lines = aligned((max(block, 8) + 2 * block) * stride).reshape(-1, stride)
    _analyse(
        planes,
        corners,
        *basis,
        *duals(basis),
        np.float32(faint),
        lines,
        np.empty(2 * block, np.int64),
        *terms,
    )
    return terms


def whole(planes: Any) -> NDArray[np.int64]:
    """The corners of these whole planes."""
    return np.outer(planes, (1, 0, 0)).astype(np.int64)


@helper
def _inside(place: int, size: int, block: int) -> int:
    """Return the row or column that stands for one which may lie outside the plane.

    A plane's edge is repeated up to whole blocks, and that is mirrored for terms that reach past it.
    """
    padded = -(-size // block) * block
    if place < 0:
        place = -1 - place
    elif place >= padded:
        place = 2 * padded - 1 - place
    return min(place, size - 1)


@helper(strict=True)
def _needed(
    start: Pointer, pitch: int, length: int, apart: int, runs: int, count: int, least: int, faint: float
) -> int:
    """Return how many of `count` frequencies are worth finding, but at least `least`.

    The upper half is faint if the second differences are, along some runs of `length` values that lie
    `pitch` apart. At twice the lag, the same holds of the next half. With a pitch of 1, every value along a
    line is looked at; with 16, every second of the folded rows, which have twice a row's energy.
    """
    lag, step = pitch, 16 if pitch == 1 else 32
    while count > least:
        energy, seen = zeros(), 0
        for run in range(runs):
            for at in range(run * apart, run * apart + (length - 1) * pitch - 2 * lag * (pitch > 1), step):
                bend = load(start, at) + load(start, at + 2 * lag) - load(start, at + lag) * 2
                energy, seen = energy + bend * bend, seen + 16
        if not lane_sum(energy) < 6 * faint * seen:  # a second difference has six times the energy
            break
        count, lag = count // 2, 2 * lag
    return count


@helper(strict=True)
def _fold_rows(planes: Floats, starts: Pointer, x: int, block: int, skip: int, folded: Pointer) -> None:
    """For 16 columns, write the sums of opposite rows, and after them their differences.

    Even atoms see only the sums and odd ones the differences, which halves the work.
    """
    for y in range(skip, block):
        upper, lower = starts[y] + x, starts[2 * block - 1 - y] + x
        near, far = load(pointer(planes), upper), load(pointer(planes), lower)
        # The processor does not look ahead along so many rows at once.
        prefetch(planes, upper + 32)
        prefetch(planes, lower + 32)
        store(folded, 16 * y, near + far)
        store(folded, 16 * (block + y), near - far)


@helper(strict=True)
def _transform_down(
    folded: Pointer, down: Floats, skip: int, count: int, lines: Pointer, stride: int
) -> None:
    """For 16 columns, write vertical frequency u to line u. From `count` on they are 0."""
    half, block = len(down) // 2, down.shape[1]
    for row in range(0, 2 * half, 4):
        odd = int64(row >= half)
        weights = advance(pointer(down), row * block + skip)
        sources = advance(folded, 16 * (odd * block + skip))
        u = 2 * (row - odd * half) + odd
        sums = add_product(four_zeros(), weights, block, 1, sources, 16, (block - skip) * (u < count))
        store_four(advance(lines, u * stride), 2 * stride, sums)


@helper(strict=True)
def _extend_lines(lines: Pointer, stride: int, block: int, left: int, length: int, width: int) -> None:
    """Fill in the columns that lie outside the plane. The lines start at column `left` of it."""
    first, last = max(left, 0), min(left + length, width)
    for gap in range(length - (last - first)):
        x = gap if gap < first - left else gap + last - first
        source = max(_inside(left + x, width, block) - left, 0)
        for u in range(block):
            lines[u * stride + x] = lines[u * stride + source]


@helper(strict=True)
def _live_lines(lines: Pointer, stride: int, block: int, faint: float) -> int:
    """Return how many of a block's lines are left when its faint last ones are dropped, four at a time."""
    live, half = block, block // 2
    while live > 4 and block >= 16:
        energy = zeros()
        for u in range(live - 4, live):
            for x in range(half - 8, half + block + 8, 16):
                energy = energy + load(lines, u * stride + x) * load(lines, u * stride + x)
        if lane_sum(energy) >= faint * 4 * (block + 16):
            break
        live -= 4
    return live


@helper(strict=True)
def _transform_across(
    lines: Pointer, stride: int, live: int, across: Floats, skip: int, faint: float, out: Pointer
) -> None:
    """Write the terms of one block from its `live` lines."""
    block, wide = len(across) // 2, across.shape[1]
    for u in range(0, live, 4):
        count = wide
        if block >= 32:
            middle = advance(lines, u * stride + block // 2 - 8)
            count = _needed(middle, 1, block + 16, stride, 4, block, 16, faint)
        for v in range(0, wide, 16):
            line, weights = advance(lines, u * stride + skip), advance(pointer(across), skip * wide + v)
            sums = add_product(four_zeros(), line, stride, 1, weights, wide, 2 * (block - skip) * (v < count))
            store_four(advance(out, u * block + v), block, sums)


@kernel(strict=True)
def _analyse(
    planes: Floats,
    corners: NDArray[np.int64],
    block: int,
    lap: int,
    down: Floats,
    across: Floats,
    faint: float,
    work: Floats,
    starts: NDArray[np.int64],
    values: Floats,
    live: NDArray[np.int32],
    leading: Floats,
) -> None:
    """Take a separable lapped transform, one row of blocks at a time.

    An atom reaches half a block beyond its own. First the columns of those 2 · block rows become *lines*, one
    for each vertical frequency. Then each block's stretch of every line is transformed across.
    """
    _, height, width = planes.shape
    parts, rows, columns = live.shape
    half, stride, length = block // 2, work.shape[1], (columns + 1) * block
    skip = half - lap  # an atom with a narrow lap is 0 for so many places at each end
    lines, folded = pointer(work), advance(pointer(work), len(down) * stride)
    for part in range(parts):
        plane, top, left = corners[part, 0], corners[part, 1] - half, corners[part, 2] - half
        for row in range(rows):
            for y in range(2 * block):
                pointer(starts)[y] = width * (plane * height + _inside(top + row * block + y, height, block))
            for x in range(max(left, 0), min(left + length, width), 16):
                _fold_rows(planes, pointer(starts), x, block, skip, folded)
                count = len(down)
                if block >= 16 and x + 16 <= width:
                    middle = advance(folded, 16 * half)
                    count = _needed(middle, 16, block - half, 16 * block, 2, block, 8, 2 * faint)
                _transform_down(folded, down, skip, count, advance(lines, x - left), stride)
            _extend_lines(lines, stride, block, left, length, width)
            for column in range(columns):
                number = (part * rows + row) * columns + column
                own, out = advance(lines, column * block), advance(pointer(values), number * block * block)
                used = _live_lines(own, stride, block, faint)
                _transform_across(own, stride, used, across, skip, faint, out)
                pointer(live)[number], pointer(leading)[number] = used, out[0]
                out[0] = 0
