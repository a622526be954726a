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
def _inside(place: int, size: int, padded: int) -> int:
    """A plane's edge is repeated up to whole blocks, and that is mirrored for terms that reach past it."""
    place = -1 - place if place < 0 else 2 * padded - 1 - place if place >= padded else place
    return min(place, size - 1)


@helper(strict=True)
def _needed(
    start: Pointer, pitch: int, length: int, apart: int, runs: int, count: int, least: int, faint: float
) -> int:
    """How many of `count` frequencies to find. Second differences along runs tell if half are faint."""
    lag, step = pitch, 16 if pitch == 1 else 32
    while count > least:
        energy, seen = zeros(), 0
        for run in range(runs):
            for at in range(run * apart, run * apart + (length - 1) * pitch - 2 * lag * (pitch > 1), step):
                bend = load(start, at) + load(start, at + 2 * lag) - load(start, at + lag) * 2
                energy, seen = energy + bend * bend, seen + 16
        if not lane_sum(energy) < 6 * faint * seen:
            break
        count, lag = count // 2, 2 * lag
    return count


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
    _, height, width = planes.shape
    parts, rows, columns = live.shape
    half, stride, tall = block // 2, work.shape[1], len(down) // 2
    skip, wide = half - lap, across.shape[1]
    lines, folded = pointer(work), advance(pointer(work), 2 * tall * stride)
    for part in range(parts):
        origin = corners[part, 0] * height * width
        plane = advance(pointer(planes), origin)
        top, left = corners[part, 1] - half, corners[part, 2] - half
        first, last = max(left, 0), min(left + (columns + 1) * block, width)
        for row in range(rows):
            for y in range(2 * block):
                pointer(starts)[y] = width * _inside(
                    top + row * block + y, height, -(-height // block) * block
                )
            for x in range(first, last, 16):
                # Even terms see only the sums of opposite rows, and odd terms their differences.
                for y in range(skip, block):
                    near = load(plane, pointer(starts)[y] + x)
                    far = load(plane, pointer(starts)[2 * block - 1 - y] + x)
                    # The processor does not look ahead along so many rows at once.
                    prefetch(planes, origin + pointer(starts)[y] + x + 32)
                    prefetch(planes, origin + pointer(starts)[2 * block - 1 - y] + x + 32)
                    store(folded, 16 * y, near + far)
                    store(folded, 16 * (block + y), near - far)
                count = 2 * tall
                if block >= 16 and x + 16 <= width:
                    count = _needed(
                        advance(folded, 16 * half), 16, block - half, 16 * block, 2, block, 8, 2 * faint
                    )
                for u in range(0, 2 * tall, 4):
                    odd = int64(u >= tall)
                    weights, sources = (
                        advance(pointer(down), u * block + skip),
                        advance(folded, 16 * (odd * block + skip)),
                    )
                    line = 2 * (u - odd * tall) + odd
                    sums = add_product(
                        four_zeros(), weights, block, 1, sources, 16, (block - skip) * (line < count)
                    )
                    store_four(advance(lines, line * stride + x - left), 2 * stride, sums)
            for gap in range((columns + 1) * block - (last - first)):
                x = gap if gap < first - left else gap + last - first
                source = max(_inside(left + x, width, -(-width // block) * block) - left, 0)
                u = 0
                while u < block * stride:
                    lines[u + x], u = lines[u + source], u + stride
            for column in range(columns):
                number = (part * rows + row) * columns + column
                here, out = advance(lines, column * block), advance(pointer(values), number * block * block)
                used = block
                while used > 4 and block >= 16:
                    energy = zeros()
                    for u in range(used - 4, used):
                        for x in range(half - 8, half + block + 8, 16):
                            energy = energy + load(here, u * stride + x) * load(here, u * stride + x)
                    if lane_sum(energy) >= faint * 4 * (block + 16):
                        break
                    used -= 4
                for u in range(0, used, 4):
                    count = wide
                    if block >= 32:
                        middle = advance(here, u * stride + half - 8)
                        count = _needed(middle, 1, block + 16, stride, 4, block, 16, faint)
                    for v in range(0, wide, 16):
                        line, weights = (
                            advance(here, u * stride + skip),
                            advance(pointer(across), skip * wide + v),
                        )
                        sums = add_product(
                            four_zeros(), line, stride, 1, weights, wide, 2 * (block - skip) * (v < count)
                        )
                        store_four(advance(out, u * block + v), block, sums)
                pointer(live)[number], pointer(leading)[number] = used, out[0]
                out[0] = 0
