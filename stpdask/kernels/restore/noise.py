"""How noisy a slice is."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

MIN_SQUARES = 16
"""A slice with fewer usable 2 x 2 squares gets no estimate, which would be mostly chance."""
_MEDIAN_OF_NORMAL, _RMS_OF_CLIPPED_NORMAL = 0.6745, 0.9546
"""For a standard normal x: the median of |x|, and the RMS of the x within `_CLIP` of 0."""
_CLIP, _ROUNDS = 2.5, 4


def noise_levels(planes: NDArray[Any], missing: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Estimate the standard deviation of white noise in each of slices x rows x columns, or else give 0.

    It is that of the diagonal detail of whole 2 x 2 squares, without those that are flat, as padding and
    saturated areas are, and without the largest, which edges and outliers make.

    >>> planes = np.random.default_rng(0).normal(100, 3, (1, 200, 200))
    >>> noise_levels(planes, planes > 1000).round(1).tolist()
    [3.0]
    """
    levels = np.zeros(len(planes))
    corners = [
        (slice(y, planes.shape[1] - 1 + y), slice(x, planes.shape[2] - 1 + x)) for y, x in np.ndindex(2, 2)
    ]
    for k, (plane, gaps) in enumerate(zip(planes, missing, strict=True)):
        whole = ~np.logical_or.reduce([gaps[corner] for corner in corners])
        a, b, c, d = (plane[corner][whole].astype(np.float64) / 2 for corner in corners)
        varies = (a != b) | (a != c) | (a != d)
        detail = np.abs((a - b) - (c - d))[varies]
        if len(detail) >= MIN_SQUARES:
            levels[k] = _clipped_deviation(detail)
    return levels


def _clipped_deviation(magnitudes: NDArray[np.float64]) -> float:
    """Estimate a standard deviation from the median magnitude, and refine it by sigma clipping."""
    unit = np.median(magnitudes) / _MEDIAN_OF_NORMAL
    if not unit:
        return 0.0
    level = 1.0
    for _ in range(_ROUNDS):
        inliers = magnitudes[magnitudes <= _CLIP * level * unit]
        level = np.sqrt(np.mean((inliers / unit) ** 2))
        level /= _RMS_OF_CLIPPED_NORMAL
    return float(level * unit)
