"""Predicting whole numbers from their neighbours in three planes, with weights fitted by least squares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.residuals import Whole
from stpdask.kernels.coding.streams import Numbers
from stpdask.kernels.jit.compiled import helper, kernel
from stpdask.kernels.jit.vectors import Pointer, advance, int64, pointer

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
OWN_WEIGHTS = 4096
"""Planes of at least this many samples have weights of their own."""


def weight_count(shape: Any) -> int:
    return shape[0] if shape[1] * shape[2] >= OWN_WEIGHTS else 1


def fit_weights(planes: Whole, holes: NDArray[np.bool_] | None) -> Numbers:
    """(planes or 1, taps - 1) whole numbers."""
    slices, height, width = planes.shape
    sets = weight_count(planes.shape)
    count = min(max(2**17 // sets, 1024), 8192, planes.size // sets)
    offsets = np.r_[0, TAPS @ (height * width, width, 1)]
    spread = ((np.arange(count) * 0.6180339887 + 0.3) % 1 * (planes.size // sets)).astype(np.int64)
    found = np.zeros((sets, len(TAPS) - 1))
    for number in range(sets):
        places = (np.sort(spread) + number * (planes.size // sets))[:, None] + offsets
        # As in `_tap`, a plane before the first stands for the sample to the left.
        places = np.where(places < 0, np.maximum(places[:, 1:2], 0), places)
        places = places.clip(max=planes.size - 1)
        if holes is not None:
            places = places[~holes.ravel()[places].any(axis=1)]
        values = planes.ravel()[places].astype(np.float64)
        wanted, taps = values[:, 0] - values[:, 1], (values[:, 1:] - values[:, 1 + BASES])[:, 1:]
        if sets > 1 or slices == 1:
            taps[:, TAPS[1:, 0] < -number] = 0
        # Bits follow the logarithm of an error, so busy places must count for less.
        scale = np.abs(taps[:, :4]).mean(axis=1)
        for power in (1.5, 1):
            weighted = taps.T / (scale + 0.3 * scale.sum() / max(len(scale), 1) + 0.5) ** power
            gram = weighted @ taps
            found[number] = np.linalg.solve(gram + np.diag(1e-6 * np.diag(gram) + 0.1), weighted @ wanted)
            scale = np.abs(wanted - taps @ found[number])
    return np.rint(np.ldexp(found, PLACES)).clip(-(2**14), 2**14).astype(np.int64)


def _per_tap(weights: Numbers) -> Numbers:
    spread = np.eye(len(TAPS), dtype=np.int64) - np.eye(len(TAPS), dtype=np.int64)[BASES]
    return np.asarray(weights @ spread[1:] + (np.arange(len(TAPS)) == 0) * 2**PLACES)


def subtract_prediction(
    planes: Whole, holes: NDArray[np.bool_] | None, weights: Numbers, low: int, high: int
) -> Whole:
    """What the prediction misses. Holes take the predicted value, in `planes` too, and so miss by 0."""
    misses = np.zeros_like(planes) if holes is None else holes.astype(np.int32)
    _predict(planes, _per_tap(weights), low, high, np.empty(planes.shape[2], np.int64), misses, True)
    return misses


def add_prediction(misses: Whole, weights: Numbers, low: int, high: int) -> Whole:
    """In place."""
    _predict(misses, _per_tap(weights), low, high, np.empty(misses.shape[2], np.int64), misses, False)
    return misses


@helper
def _tap(values: Pointer, shape: Any, plane: int, y: int, x: int, tap: int) -> int:
    """Near an edge a tap moves inside. If it is then not yet known, the last sample that is stands in."""
    _, height, width = shape
    here = (plane * height + y) * width + x
    row, column = min(max(y + TAPS[tap, 1], 0), height - 1), min(max(x + TAPS[tap, 2], 0), width - 1)
    there = ((plane + TAPS[tap, 0]) * height + row) * width + column
    if not 0 <= there < here:
        there = here - (1 if x else width if y else height * width)
    return int64(values[there]) if there >= 0 else 0


@kernel(strict=True)
def _predict(
    planes: Whole, weights: Numbers, low: int, high: int, row: Numbers, misses: Whole, forward: bool
) -> None:
    """Going forward, `misses` starts as 1 at holes."""
    slices, height, width = planes.shape
    values, sums = pointer(planes), pointer(row)
    for line in range(slices * height):
        plane, y = line // height, line % height
        own = advance(pointer(weights), min(plane, len(weights) - 1) * len(TAPS))
        here, missed = advance(values, line * width), advance(pointer(misses), line * width)
        inner = 2 <= y < height - 1
        first = own[0]
        for x in range(width):
            sums[x] = 0
        for tap in range(2, len(TAPS) if inner else 0):
            weight = int64(np.int32(own[tap]))
            if plane + TAPS[tap, 0] < 0:
                first += weight
            elif weight:
                source = advance(here, (TAPS[tap, 0] * height + TAPS[tap, 1]) * width + TAPS[tap, 2])
                for x in range(2, width - 2):
                    sums[x] += weight * int64(source[x])
        left = further = int64(0)
        for x in range(width):
            if inner and 2 <= x < width - 2:
                total = sums[x] + first * left + own[1] * further
            else:
                total = 0
                for tap in range(len(TAPS)):
                    total += own[tap] * _tap(values, planes.shape, plane, y, x, tap)
            guess = min(max((total + (1 << PLACES - 1)) >> PLACES, low), high)
            if not forward:
                here[x] = guess + missed[x]
            elif missed[x]:
                here[x], missed[x] = guess, 0
            else:
                missed[x] = here[x] - guess
            further, left = left, int64(here[x])
