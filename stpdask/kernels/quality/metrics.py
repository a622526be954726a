"""The figures that say how close a copy is."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.metadata import COLOUR_SAMPLES
from stpdask.base.raster import Layout, Metadata
from stpdask.kernels.samples.pixels import real_parts

WINDOW = 11
"""The side of SSIM's window."""
HALO = WINDOW - 1
_PIECE_SAMPLES = 2**16
"""This many samples are converted to floats at a time. More would save calls, and leave the cache."""


def alpha_slices(layout: Layout, metadata: Metadata) -> NDArray[np.bool_]:
    """Return for each slice whether it is alpha, which says nothing of a picture's range or quality."""
    alpha = np.zeros(layout.slice_shape, bool)
    if metadata.colour.alpha and metadata.colour.model and layout.colour_axis:
        colours = COLOUR_SAMPLES[metadata.colour.model]
        by_colour = np.moveaxis(alpha, layout.slice_axes.index(layout.colour_axis), 0)
        by_colour[colours : colours + 1] = True
    bands = [band.is_alpha for band in metadata.bands.each]
    return alpha.ravel() | np.resize(bands or [False], alpha.size)


def default_range(dtype: np.dtype[Any], bits: int | None, low: float, high: float) -> float:
    """Return the peak of PSNR and SSIM, from the smallest and largest valid value.

    It is 0 for constant data of more than a byte. For complex data, `low` and `high` span the real and
    imaginary parts together.

    >>> default_range(np.dtype("uint8"), None, 3, 9), default_range(np.dtype("uint16"), 12, 291, 694)
    (255.0, 403.0)
    """
    if dtype.kind == "b":
        return 1.0
    if dtype.itemsize == 1:
        return 2.0 ** min(bits or 8, 8) - 1
    return max(float(high) - float(low), 0.0)


def extremes(tile: NDArray[Any], valid: NDArray[Any] | None) -> tuple[float, float]:
    """Return the smallest and largest valid value for `default_range`, or (inf, -inf) if there is none."""
    values = tile if valid is None else tile[valid]
    if not values.size:
        return math.inf, -math.inf
    parts = real_parts(values)
    return min(float(part.min()) for part in parts), max(float(part.max()) for part in parts)


def error_norms(x: NDArray[Any], y: NDArray[Any], valid: NDArray[Any] | None) -> tuple[float, float, float]:
    """Return ‖x‖, ‖y - x‖ and the largest |y - x|, over the valid samples.

    >>> error_norms(np.array([3, 4], "uint8"), np.array([2, 4], "uint8"), None)
    (5.0, 1.0, 1.0)
    """
    norm = error = largest = 0.0
    operands = [x, y] if valid is None else [x, y, valid]
    for a, b, *mask in np.nditer(operands, ["external_loop", "buffered"], buffersize=_PIECE_SAMPLES):
        if mask:
            a, b = a[mask[0]], b[mask[0]]
        if not a.size:
            continue
        if a.dtype == b.dtype and a.dtype.kind in "ui":  # exact, where a float64 could not hold the values
            difference = (np.maximum(a, b) - np.minimum(a, b)).view(f"u{a.itemsize}")
        else:
            difference = np.abs(np.subtract(a, b, dtype=np.result_type(a, b, np.float64)))
        largest = float(np.maximum(largest, float(difference.max())))
        norm = math.hypot(norm, _norm(a))
        error = math.hypot(error, _norm(difference))
    return norm, error, largest


def _norm(values: NDArray[Any]) -> float:
    wide = values.astype(np.result_type(values, np.float64)).view(np.float64)
    with np.errstate(over="ignore"):
        squares = float(wide @ wide)
    if values.dtype.kind not in "fc" or 1e-280 < squares < math.inf:
        return math.sqrt(squares)
    top = float(np.abs(wide).max())  # the squares left the range of float64
    if 0 < top < math.inf:
        return top * float(np.linalg.norm(wide / top))
    return top


def psnr(error_norm: float, count: int, peak: float) -> float:
    """Return the PSNR in dB: infinite for a perfect copy, and NaN where there is no sample or no range.

    >>> psnr(10.0, 100, 100.0)
    40.0
    """
    if count and not error_norm:
        return math.inf
    if not (count and peak):
        return math.nan
    return 20 * (math.log10(peak) - math.log10(error_norm)) + 10 * math.log10(count)


def worst_slice(error_norms: Any, counts: Any, ranges: Any) -> tuple[int | None, float]:
    """Return the slice with the lowest PSNR against its own range, and that PSNR, or else (None, NaN).

    >>> worst_slice([10.0, 10.0, 0.0, 1.0], [100, 100, 100, 100], [1000.0, 100.0, 0.0, 0.0])
    (1, 40.0)
    """
    figures = np.array([psnr(*each) for each in zip(error_norms, counts, ranges, strict=True)])
    defined = np.flatnonzero(~np.isnan(figures))
    if not len(defined):
        return None, math.nan
    worst = int(defined[figures[defined].argmin()])
    return worst, float(figures[worst])
