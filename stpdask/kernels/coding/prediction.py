"""Predicting whole numbers from their neighbours in three planes, with weights fitted by least squares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.residuals import Whole
from stpdask.kernels.coding.streams import Numbers
from stpdask.kernels.jit.compiled import helper, kernel
from stpdask.kernels.jit.vectors import (
    LANES,
    Pointer,
    add_product,
    advance,
    int64,
    pointer,
    read,
    repeat,
    write,
)

TAPS = np.array(
    [
        *(
            (0, 0, -1),
            (0, 0, -2),
            (0, -1, 0),
            (0, -1, -1),
            (0, -1, 1),
            (0, -2, 0),
            (0, -2, 1),
            (0, -1, -2),
            (0, -1, 2),
        ),
        *(
            (-1, 0, 0),
            (-1, 0, -1),
            (-1, -1, 0),
            (-1, 0, 1),
            (-1, 1, 0),
            (-1, -1, -1),
            (-1, -1, 1),
            (-1, 0, -2),
            (-1, -2, 0),
        ),
        *((-2, 0, 0), (-2, 0, -1), (-2, -1, 0), (-2, -1, -1), (-2, -1, 1)),
    ]
)
"""Planes, rows and columns from the sample. The first two lie in its own row."""
BASES = np.array([0] * 9 + [0] + [9] * 8 + [9] + [18] * 4)
"""A stored weight is for the difference between a tap and this one, so that weights add up to 1."""
PLACES = 10
REACH = 2
"""Columns that a tap may lie to either side."""
_SUBTRACT, _SUBTRACT_AND_FILL, _ADD = range(3)
FITTED_SHARE, FITTED = 32, (512, 8192)
"""One sample in so many is fitted, within these limits for a set. Half as many cost 0.5% more bytes."""
OWN_WEIGHTS = 4096
"""Planes of at least this many samples have weights of their own."""


def weight_count(shape: Any) -> int:
    return shape[0] if shape[1] * shape[2] >= OWN_WEIGHTS else 1


def fit_weights(planes: Whole, holes: NDArray[np.bool_] | None) -> Numbers:
    """Return (planes or 1, taps - 1) whole numbers, by reweighted least squares on a sample of places.

    Bits follow the logarithm of an error, so busy places must count for less. A rough fit finds them.
    """
    sets = weight_count(planes.shape)
    area = planes.size // sets
    count = min(max(area // FITTED_SHARE, FITTED[0]), FITTED[1], area)
    places = np.sort(((np.arange(count) * 0.6180339887 + 0.3) % 1 * area).astype(np.int64))
    hidden = np.zeros(0, np.uint8) if holes is None else holes.astype(np.uint8).ravel()
    found, sums = np.zeros((sets, len(TAPS))), np.empty((sets, len(TAPS), len(TAPS)))
    work = np.empty((len(TAPS) + 2, count + len(TAPS)))
    for is_rough, chosen in ((True, places[:: max(count // 1024, 1)].copy()), (False, places)):
        _normal_equations(planes, hidden, chosen, found, is_rough, work, sums)
        gram, pull = sums[:, 1:, 1:], sums[:, 1:, :1]
        ridge = np.eye(len(TAPS) - 1) * (1e-6 * gram + 0.1)
        found[:, 1:] = np.linalg.solve(gram + ridge, pull)[..., 0]
    return np.rint(np.ldexp(found[:, 1:], PLACES)).clip(-(2**14), 2**14).astype(np.int64)


@kernel
def _normal_equations(
    planes: Whole,
    hidden: NDArray[np.uint8],
    places: Numbers,
    weights: NDArray[np.float64],
    is_rough: bool,
    work: NDArray[np.float64],
    sums: NDArray[np.float64],
) -> None:
    """For each set, the weighted Gram matrix of the differences. That of tap 0 is the one to be predicted."""
    rows, pitch = pointer(work), work.shape[1]
    trust, weighted = advance(rows, len(TAPS) * pitch), advance(rows, (len(TAPS) + 1) * pitch)
    for number in range(len(sums)):
        count = 0
        for place in places:
            here = number * (planes.size // len(sums)) + place
            count += _gather(planes, hidden, here, weighted, advance(rows, count), pitch)
        _weigh_places(rows, pitch, count, advance(pointer(weights), number * len(TAPS)), is_rough, trust)
        for tap in range(len(TAPS)):
            for at in range(count):
                weighted[at] = rows[tap * pitch + at] * trust[at]
            for other in range(tap + 1):
                total = 0.0
                for at in range(count):
                    total += weighted[at] * rows[other * pitch + at]
                sums[number, tap, other] = sums[number, other, tap] = total


@helper
def _gather(planes: Whole, hidden: Any, here: int, near: Pointer, out: Pointer, pitch: int) -> bool:
    """Write each tap less its base, and for tap 0 the sample less that. Return whether none is a hole."""
    _, height, width = planes.shape
    holes = pointer(hidden)[here] if len(hidden) else 0
    for tap in range(len(TAPS)):
        there = here + (TAPS[tap, 0] * height + TAPS[tap, 1]) * width + TAPS[tap, 2]
        # A plane before the first stands for the sample to the left.
        there = min(there if there >= 0 else max(here - 1, 0), planes.size - 1)
        near[tap] = pointer(planes)[there]
        if len(hidden):
            holes += pointer(hidden)[there]
    out[0] = pointer(planes)[here] - near[0]
    for tap in range(1, len(TAPS)):
        out[tap * pitch] = near[tap] - near[BASES[tap]]
    return holes == 0


@helper
def _weigh_places(
    rows: Pointer, pitch: int, count: int, weights: Pointer, is_rough: bool, out: Pointer
) -> None:
    """Weigh each place by its error: that of the `weights`, or roughly that of the nearest taps."""
    if is_rough:
        for at in range(count):
            out[at] = 0
            for tap in range(1, 5):
                out[at] += abs(rows[tap * pitch + at]) / 4
    else:
        for at in range(count):
            out[at] = rows[at]
        for tap in range(1, len(TAPS)):
            row, weight = advance(rows, tap * pitch), weights[tap]
            for at in range(count):
                out[at] -= weight * row[at]
    total = 0.0
    for at in range(count):
        total += abs(out[at])
    for at in range(count):
        scale = abs(out[at]) + 0.3 * total / count + 0.5
        out[at] = 1 / (scale * np.sqrt(scale) if is_rough else scale)


def _per_tap(weights: Numbers) -> Numbers:
    spread = np.eye(len(TAPS), dtype=np.int64) - np.eye(len(TAPS), dtype=np.int64)[BASES]
    return np.asarray(weights @ spread[1:] + (np.arange(len(TAPS)) == 0) * 2**PLACES)


def subtract_prediction(
    planes: Whole, holes: NDArray[np.bool_] | None, weights: Numbers, low: int, high: int
) -> Whole:
    """Return what the prediction misses. Holes take the predicted value, in `planes` too, and miss by 0."""
    if holes is None:
        misses, job = np.empty_like(planes), _SUBTRACT
    else:
        misses, job = holes.astype(np.int32, order="C"), _SUBTRACT_AND_FILL
    _predict(planes, _per_tap(weights), low, high, *_scratch(planes), misses, job)
    return misses


def add_prediction(misses: Whole, weights: Numbers, low: int, high: int) -> Whole:
    """Turn the misses back into the planes, in place."""
    _predict(misses, _per_tap(weights), low, high, *_scratch(misses), misses, _ADD)
    return misses


def _scratch(planes: Whole) -> tuple[NDArray[np.float64], Numbers, NDArray[np.float64]]:
    """Each sample's sum over the earlier rows; where the taps' rows start; and their weights."""
    return np.empty(planes.shape[2] + LANES), np.empty(len(TAPS), np.int64), np.empty(len(TAPS))


@helper
def _aim_taps(shape: Any, plane: int, y: int, own: Pointer, starts: Pointer, factors: Pointer) -> Any:
    """Find the row of each tap. Return the weights of the two samples to the left.

    Those two stand in for any tap that is not yet known: in this very row, or before the first plane.
    """
    _, height, width = shape
    nearest = second = int64(0)
    for tap in range(len(TAPS)):
        layer, row = plane + TAPS[tap, 0], min(max(y + TAPS[tap, 1], 0), height - 1)
        starts[tap], factors[tap] = (plane * height + y) * width, 0
        if layer >= 0 and (layer, row) != (plane, y):
            starts[tap], factors[tap] = (layer * height + row) * width, own[tap]
        elif layer == plane and TAPS[tap, 2] == -2:
            second += own[tap]
        else:
            nearest += own[tap]
    return nearest, second


@helper
def _sum_earlier_rows(planes: Whole, starts: Pointer, factors: Pointer, sums: NDArray[np.float64]) -> None:
    """Sum the weighted taps of a row. No sum reaches 2⁵³, so floats are exact in any order."""
    width = planes.shape[2]
    inner = width - 2 * REACH
    if inner < LANES:
        inner = 0
    for run in range(0, inner, LANES):
        x = REACH + min(run, inner - LANES)  # the last run may overlap the one before
        even = odd = repeat(0, sums)
        for tap in range(2, len(TAPS)):
            values = read(planes, starts[tap] + x + TAPS[tap, 2], sums)
            even, odd = odd, add_product(even, values, repeat(factors[tap], sums))
        write(sums, x, even + odd)
    # Near the ends of a row, taps move inside it.
    for edge in range(width - inner):
        x = edge + inner * (edge >= REACH)
        total = 0.0
        for tap in range(2, len(TAPS)):
            total += factors[tap] * pointer(planes)[starts[tap] + min(max(x + TAPS[tap, 2], 0), width - 1)]
        pointer(sums)[x] = total


@helper
def _guess(earlier: float, recent: int, low: int, high: int) -> int:
    return min(max((int64(earlier) + (1 << PLACES - 1) + recent) >> PLACES, low), high)


@kernel
def _predict(
    planes: Whole,
    weights: Numbers,
    low: int,
    high: int,
    row: NDArray[np.float64],
    starts: Numbers,
    factors: NDArray[np.float64],
    misses: Whole,
    job: int,
) -> None:
    """For `_SUBTRACT_AND_FILL`, `misses` starts as 1 at holes."""
    slices, height, width = planes.shape
    sums = pointer(row)
    for line in range(slices * height):
        plane, y = line // height, line % height
        own = advance(pointer(weights), min(plane, len(weights) - 1) * len(TAPS))
        here, missed = advance(pointer(planes), line * width), advance(pointer(misses), line * width)
        nearest, second = _aim_taps(planes.shape, plane, y, own, pointer(starts), pointer(factors))
        _sum_earlier_rows(planes, pointer(starts), pointer(factors), row)
        # The first sample of a row has the one above for its left, or the one in the plane before.
        left = int64(0)
        if line:
            left = int64(here[-width if y else -height * width])
        further = left
        in_turn = min(width, 2) if job == _SUBTRACT else width
        for x in range(in_turn):
            guess = _guess(sums[x], second * further + nearest * left, low, high)
            if job == _ADD:
                here[x] = guess + missed[x]
            elif job == _SUBTRACT_AND_FILL and missed[x]:
                here[x], missed[x] = guess, 0
            else:
                missed[x] = here[x] - guess
            further = left if x else int64(here[0])
            left = int64(here[x])
        # Where all samples are known, no guess waits for the last, and this loop is vectorised.
        for x in range(in_turn, width):
            missed[x] = here[x] - _guess(sums[x], second * here[x - 2] + nearest * here[x - 1], low, high)
