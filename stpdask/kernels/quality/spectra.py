"""The figures of hyperspectral work: the spectral angle (SAM) and the mean PSNR of the bands (MPSNR)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.quality.metrics import psnr

PIECE_SAMPLES = 2**16
"""Spectra are converted to floats this many samples at a time, which stay in the processor's cache."""


@dataclass(frozen=True)
class Bands:
    """Says which slices make a pixel's spectrum, and how their stored numbers become its values."""

    counted: NDArray[np.bool_]
    scale: NDArray[np.float64]
    offset: NDArray[np.float64]


def spectral_angles(
    x: NDArray[Any], y: NDArray[Any], valid: NDArray[np.bool_] | None, bands: Bands
) -> tuple[float, int]:
    """Return the sum of the angles between the spectra of x and y, in degrees, and how many there are.

    All three arrays are (h, w, l). A pixel whose spectrum in x is zero has no direction, and is left out.

    >>> x, y = np.array([[[1, 0], [0, 0]]]), np.array([[[3, 3], [1, 1]]])
    >>> total, count = spectral_angles(x, y, None, Bands(np.ones(2, bool), np.ones(2), np.zeros(2)))
    >>> round(total, 9), count
    (45.0, 1)
    """
    height, width, depth = x.shape
    columns = max(1, PIECE_SAMPLES // depth)
    rows = max(1, columns // width)
    total, count = 0.0, 0
    for top in range(0, height, rows):
        for left in range(0, width, columns):
            box = np.s_[top : top + rows, left : left + columns]
            counted = bands.counted if valid is None else bands.counted & valid[box]
            u = _directions(x[box], counted, bands)
            v = _directions(y[box], counted, bands)
            # Kahan's formula. The arc cosine of u·v would lose small angles. A zero v gives 90 degrees.
            angles = 2 * np.arctan2(np.linalg.norm(u - v, axis=2), np.linalg.norm(u + v, axis=2))
            defined = u.any(axis=2)
            total += float(angles[defined].sum())
            count += int(defined.sum())
    return math.degrees(total), count


def _directions(pixels: NDArray[Any], counted: NDArray[np.bool_], bands: Bands) -> NDArray[Any]:
    """Return each spectrum with length 1, or as zeros where it has none."""
    with np.errstate(all="ignore"):  # holes may hold anything
        values = np.where(counted, pixels * bands.scale + bands.offset, 0)
    # Dividing by the largest value first keeps the squares within the range of float64.
    largest = np.abs(values).max(axis=2, keepdims=True)
    values /= np.where(largest > 0, largest, 1)
    lengths = np.linalg.norm(values, axis=2, keepdims=True)
    values /= np.where(lengths > 0, lengths, 1)
    return values


def mean_psnr(error_norms: Sequence[float], counts: Sequence[int], peaks: Sequence[float]) -> float:
    """Return the mean of the bands' PSNR. A band without a valid sample or without a range is left out.

    >>> mean_psnr([10.0, 10.0, 0.0], [100, 100, 100], [1000.0, 100.0, 0.0])
    50.0
    """
    bands = zip(error_norms, counts, peaks, strict=True)
    figures = [psnr(error, count, peak) for error, count, peak in bands if count and peak]
    if not figures:
        return psnr(math.hypot(*error_norms), int(sum(counts)), 0)
    return math.fsum(figures) / len(figures)
