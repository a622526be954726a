"""Between slices and their components along mode 3, with the filter that takes ringing out of a picture."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.analysis import Floats
from stpdask.kernels.coding.products import add_product, four_zeros, store_four
from stpdask.kernels.coding.streams import aligned
from stpdask.kernels.coding.synthesis import Rows
from stpdask.kernels.jit.compiled import helper, kernel
from stpdask.kernels.jit.vectors import Pointer, advance, least, load, most, pointer, store, zeros

RUN = 256
"""Pixels that are mixed at a time."""
_STRIDE = RUN + 16
FEATURES = 12
REACH = 2
_PAIRS = np.array([(0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0)])
"""Each neighbour and the one opposite give two features: their differences from the pixel, under two caps."""
EDGE, RINGING = 4.0, 0.375
"""In steps. The first keeps the filter from spreading a hot pixel."""


def _in_fours(matrix: NDArray[Any]) -> Floats:
    padded = np.zeros((-(-len(matrix) // 4) * 4, matrix.shape[1]), np.float32)
    padded[: len(matrix)] = matrix
    return padded


def mix(slices: NDArray[Any], means: Floats, matrix: NDArray[Any], out: Floats) -> None:
    """out = matrix · (slices - means), over the first axis. `out` may be `slices`."""
    work = aligned((len(slices) + 4) * _STRIDE)
    _mix(slices.reshape(len(slices), -1), means, _in_fours(matrix), work, out.reshape(len(out), -1))


@kernel(strict=True)
def _mix(slices: NDArray[Any], means: Floats, matrix: Floats, space: Floats, out: Floats) -> None:
    count, area = slices.shape
    work, sums = pointer(space), advance(pointer(space), count * _STRIDE)
    for start in range(0, area, RUN):
        run = min(RUN, area - start)
        for row in range(count):
            source, into, mean = (
                advance(pointer(slices), row * area + start),
                advance(work, row * _STRIDE),
                means[row],
            )
            for x in range(run):
                into[x] = np.float32(source[x]) - mean
        for row in range(0, count, 4):
            weights = advance(pointer(matrix), row * count)
            for x in range(0, run, 16):
                four = add_product(four_zeros(), weights, count, 1, advance(work, x), _STRIDE, count)
                store_four(advance(sums, x), _STRIDE, four)
            for k in range(min(4, count - row)):
                into = advance(pointer(out), (row + k) * area + start)
                for x in range(run):
                    into[x] = sums[k * _STRIDE + x]


@helper(strict=True)
def _capped(values: Any, cap: float) -> Any:
    return most(least(values, cap), -cap)


@helper(strict=True)
def _features(plane: Pointer, stride: int, place: Any, size: Any, run: int, out: Pointer) -> None:
    """Of a run of pixels from (row, column) `place`, to which `plane` points. Near the edges they are 0."""
    inside = REACH <= place[0] < size[0] - REACH
    for pair in range(FEATURES // 2):
        apart, plain = _PAIRS[pair, 0] * stride + _PAIRS[pair, 1], advance(out, 2 * pair * _STRIDE)
        for x in range(0, run, 16):
            a = b = zeros()
            if inside:
                a, b = load(plane, x + apart) - load(plane, x), load(plane, x - apart) - load(plane, x)
            store(plain, x, _capped(a, EDGE) + _capped(b, EDGE))
            store(plain, _STRIDE + x, _capped(a, RINGING) + _capped(b, RINGING))
        for edge in range(REACH):
            for x in (edge - place[1], size[1] - 1 - edge - place[1]):
                if 0 <= x < run:
                    plain[x] = plain[_STRIDE + x] = 0


@kernel(strict=True)
def features(
    plane: Floats, first: int, size: tuple[int, int], places: NDArray[np.int64], out: Floats
) -> None:
    """For a run from each (row, column), into out[run, feature, :RUN]."""
    for number in range(len(places)):
        y, x = places[number, 0], places[number, 1]
        here = advance(pointer(plane), (first + y) * plane.shape[1] + x)
        _features(
            here,
            plane.shape[1],
            (y, x),
            size,
            min(RUN, size[1] - x),
            advance(pointer(out), number * FEATURES * _STRIDE),
        )


def feature_space(runs: int) -> Floats:
    return np.zeros((runs, FEATURES, _STRIDE), np.float32)


def unmix(
    leader: Rows,
    followers: Rows,
    matrix: NDArray[Any],
    scales: Floats,
    size: Any,
    corner: Any,
    out: NDArray[Any],
    top: int,
    rows: int,
) -> None:
    """Slices from the components of one group, into `rows` rows of `out` from row `top` on.

    Parameters
    ----------
    matrix : (slices, components) array
        If it has `FEATURES` more columns, they weigh the leader's features.
    scales : (slices, 4) array
        Each slice's step, mean, lowest value and highest.
    size, corner : (int, int)
        Of the planes, and the row and column of the first pixel wanted.
    """
    work = aligned((matrix.shape[1] + 4) * _STRIDE)
    whole = out.dtype.kind != "f"
    _unmix(
        *leader, *followers, _in_fours(matrix), scales.copy("C"), whole, size, corner, work, out, top, rows
    )


@kernel(strict=True)
def _unmix(
    leader: Floats,
    leader_first: int,
    followers: Floats,
    first: int,
    matrix: Floats,
    scales: Floats,
    whole: bool,
    size: tuple[int, int],
    corner: tuple[int, int],
    space: Floats,
    out: NDArray[Any],
    top: int,
    rows: int,
) -> None:
    (slices, height, width), depth = out.shape, matrix.shape[1]
    lead, follow = len(leader), len(followers)
    area = followers.shape[1] * followers.shape[2]
    work, sums = pointer(space), advance(pointer(space), depth * _STRIDE)
    extra = advance(work, follow * _STRIDE)
    for y in range(corner[0], corner[0] + rows):
        for start in range(0, width, RUN):
            run, left = min(RUN, width - start), corner[1] + start
            leading = advance(pointer(leader), (leader_first + y) * leader.shape[2] + left)
            following = advance(pointer(followers), (first + y) * followers.shape[2] + left)
            for k in range(follow):
                for x in range(0, run, 16):
                    store(work, k * _STRIDE + x, load(following, k * area + x))
            if depth > lead + follow:
                _features(leading, leader.shape[2], (y, left), size, run, extra)
            for row in range(0, slices, 4):
                weights = advance(pointer(matrix), row * depth)
                for x in range(0, run, 16):
                    four = add_product(four_zeros(), weights, depth, 1, advance(leading, x), 0, lead)
                    four = add_product(
                        four, advance(weights, lead), depth, 1, advance(work, x), _STRIDE, depth - lead
                    )
                    store_four(advance(sums, x), _STRIDE, four)
                for k in range(row, min(row + 4, slices)):
                    step, mean, low, high = scales[k, 0], scales[k, 1], scales[k, 2], scales[k, 3]
                    values = advance(sums, (k - row) * _STRIDE)
                    for x in range(0, run, 16):
                        store(values, x, least(most(load(values, x) * step + mean, low), high))
                    into = advance(pointer(out), (k * height + top + y - corner[0]) * width + start)
                    for x in range(run):
                        into[x] = np.int32(np.rint(values[x])) if whole else values[x]
