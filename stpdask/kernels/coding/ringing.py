"""Fitting the filter that takes ringing out of a picture."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.analysis import Floats
from stpdask.kernels.coding.lapped import FILTER_PLACES, LappedPlanes
from stpdask.kernels.coding.mixing import FEATURES, REACH, RUN, feature_space, features
from stpdask.kernels.coding.prices import BIT_PRICE

BANDS, BAND_ROWS, MOST_COLUMNS = 4, 20, 4096
"""The part of a picture that is fitted. Each band must be decoded for it."""
LEAST_PIXELS = 4096
"""On fewer, a filter cannot earn its bytes."""


def fit_filter(decoder: LappedPlanes, components: Floats, gain: float) -> NDArray[np.int8] | None:
    """Return the least-squares weights of the features in each component, or None if they do not pay.

    `components` are the picture's own, in units that are the decoder's steps over `gain`.
    """
    slices, height, width = components.shape
    if min(height, width) <= 2 * REACH or height * width < LEAST_PIXELS:
        return None
    gram, pull, seen = np.zeros((FEATURES, FEATURES)), np.zeros((FEATURES, slices)), 0
    bands = max(1, min(BANDS, height // BAND_ROWS))
    for number in range(bands):
        top = (2 * number + 1) * max(height - BAND_ROWS, 0) // (2 * bands)
        found, errors = _band(decoder, components, gain, range(top, min(top + BAND_ROWS, height)))
        gram += found @ found.T
        pull += found @ errors.T
        seen += errors.shape[1]
    ridge = np.diag(1e-4 * np.diag(gram) + 1e-3 * seen / FILTER_PLACES + 1e-9)
    numbers = np.rint(np.linalg.solve(gram + ridge, pull) * FILTER_PLACES).clip(-127, 127)
    weights = numbers / FILTER_PLACES
    error_saved = ((2 * pull - gram @ weights) * weights).sum() * height * width / seen
    # It must earn its bytes twice over, since a fit flatters its own sample.
    if error_saved > 2 * 8 * numbers.size * BIT_PRICE:
        return numbers.T.astype(np.int8, order="C")
    return None


def _band(decoder: LappedPlanes, components: Floats, gain: float, rows: range) -> tuple[Any, Any]:
    """Return the features of every third of these rows, and each component's errors there."""
    slices, height, width = components.shape
    leader, followers = decoder.components(slice(0, slices), rows)
    lines, span = np.array(rows[REACH:-REACH:3]), min(width, MOST_COLUMNS)
    places = np.array([(y, x) for y in lines for x in range(0, span, RUN)])
    runs = feature_space(len(places))
    features(leader.values[0], leader.first, (height, width), places, runs)
    found = runs[..., :RUN].transpose(1, 0, 2).reshape(FEATURES, len(lines), -1)[..., :span]
    decoded = [part.values[:, part.first + lines, :span] for part in (leader, followers)[:slices]]
    errors = components[:, lines, :span] / np.float32(gain) - np.concatenate(decoded)
    return found.reshape(FEATURES, -1), errors.reshape(slices, -1)
