"""A tile against its copy, as a row of sums for each slice."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster.grid import Grid
from stpdask.kernels.quality.metrics import HALO
from stpdask.kernels.quality.ssim import WEIGHTS, WIDTH, scaled_norms, ssim_sums

Sums = NDArray[np.float64]
"""(l, 8), with the columns below. Norms, since sums of squares could leave the range of float64."""
COUNT, NORM, ERROR, MAX_ERROR, LOW, HIGH, SIMILARITY, WINDOWS = range(8)
_MERGES = (np.add, np.hypot, np.hypot, np.maximum, np.minimum, np.maximum, np.add, np.add)
PIECE_SAMPLES = 2**17
"""Pieces are converted to floats one at a time, and stay in the processor's cache."""
PIECE_SLICES = 16
"""Where a pixel's slices lie side by side, fewer would waste most of each cache line that is read."""
_ALL_VALID = np.empty((0, 0, 0), bool)


def no_sums(slices: int) -> Sums:
    sums = np.zeros((slices, len(_MERGES)))
    sums[:, LOW], sums[:, HIGH] = np.inf, -np.inf
    return sums


def merge_sums(into: Sums, other: Sums) -> None:
    for column, merge in enumerate(_MERGES):
        merge(into[:, column], other[:, column], out=into[:, column])


def total_of(sums: Sums) -> list[float]:
    """Return each column merged over all these slices."""
    rows = np.concatenate([no_sums(1), sums])
    return [float(merge.reduce(rows[:, column])) for column, merge in enumerate(_MERGES)]


def compare_tile(
    x: NDArray[Any], y: NDArray[Any], valid: NDArray[np.bool_] | None, core: tuple[int, int], peak: float
) -> Sums:
    """Sum over the valid samples of the first `core` rows and columns, and the windows that start there.

    Parameters
    ----------
    x, y, valid : (h, w, l) arrays
        The source and its copy, with the halo that those windows reach into.
    peak : float
        The data range of SSIM. 0 leaves it out.

    Examples
    --------
    >>> x = np.arange(144.0).reshape(12, 12, 1)
    >>> compare_tile(x, x, None, (12, 12), 143.0)[0, [COUNT, ERROR, HIGH, SIMILARITY, WINDOWS]].tolist()
    [144.0, 0.0, 143.0, 4.0, 4.0]
    """
    sums = no_sums(x.shape[2])
    halo = HALO if peak else 0
    width = min(core[1], WIDTH)
    height = min(core[0], PIECE_SAMPLES // (width * min(x.shape[2], PIECE_SLICES)))
    depth = PIECE_SAMPLES // (height * width)
    is_complex = np.iscomplexobj(x) or np.iscomplexobj(y)
    compare = _compare_complex if is_complex else _compare_real
    with np.errstate(all="ignore"):  # holes may hold anything
        for piece in Grid.over((*core, x.shape[2]), (height, width, depth)):
            rows, columns, slices = piece
            box = np.s_[rows.start : rows.stop + halo, columns.start : columns.stop + halo, slices]
            known = None
            if valid is not None and not valid[box].all():
                known = valid[box].transpose(2, 0, 1).copy()
            a, b = x[box].transpose(2, 0, 1), y[box].transpose(2, 0, 1)
            merge_sums(sums[slices], compare(a, b, known, piece.shape[:2], peak))
    return sums


def _compare_complex(x: NDArray[Any], y: NDArray[Any], valid: Any, core: Any, peak: float) -> Sums:
    sums = _compare_real(x.real, y.real, valid, core, peak)
    merge_sums(sums, _compare_real(x.imag, y.imag, valid, core, peak))
    sums[:, COUNT] /= 2
    distances = np.abs(np.subtract(y, x, dtype=complex))
    counted = True if valid is None else valid
    sums[:, MAX_ERROR] = distances.max(axis=(1, 2), where=counted, initial=0)
    return sums


def _compare_real(x: NDArray[Any], y: NDArray[Any], valid: Any, core: Any, peak: float) -> Sums:
    """Return the sums of (l, h, w) arrays. The extremes take in the halo, which is of the same slices."""
    sums = no_sums(len(x))
    x, errors = _with_difference(x, y)
    if valid is None:
        sums[:, COUNT] = core[0] * core[1]
        low, high = _extremes(x)
    else:
        sums[:, COUNT] = valid[:, : core[0], : core[1]].sum((1, 2))
        holes = ~valid
        np.copyto(x, np.nan, where=holes)
        low, high = _extremes(x)
        np.copyto(x, 0, where=holes)
        np.copyto(errors, 0, where=holes)
    sums[:, LOW], sums[:, HIGH] = low, high
    sums[:, MAX_ERROR] = np.maximum(abs(errors.max((1, 2))), abs(errors.min((1, 2))))

    has_samples = low <= high
    low = np.where(has_samples, sums[:, LOW], 0)
    high = np.where(has_samples, sums[:, HIGH], 0)
    magnitude = np.maximum(-low, high)
    sums[:, NORM] = _norms(x, core, magnitude)
    sums[:, ERROR] = _norms(errors, core, sums[:, MAX_ERROR])
    if peak and min(x.shape[1:]) > HALO:
        # Single precision serves unless the values dwarf the range, or their squares would leave its own.
        spread = max((high - low).max(), sums[:, MAX_ERROR].max())
        single = spread <= 1.5 * peak and 1e-30 < peak < 1e30 and magnitude.max() < 1e9 * peak
        sums[:, SIMILARITY:] = _similarity(x, errors, valid, low / 2 + high / 2, peak, single)
    return sums


def _extremes(values: NDArray[Any]) -> tuple[Any, Any]:
    """Return the smallest and the largest value of each slice, leaving out NaN."""
    low = np.fmin.reduce(values, (1, 2), initial=np.inf)
    high = np.fmax.reduce(values, (1, 2), initial=-np.inf)
    return low, high


def _norms(values: NDArray[Any], core: Any, largest: NDArray[Any]) -> NDArray[np.float64]:
    """Return the norm of the core of each slice, given its `largest` magnitude.

    A power of two first scales that to about 1, so that no square overflows or vanishes.
    """
    _, exponents = np.frexp(largest)
    scales = np.ldexp(1.0, -np.maximum(exponents, -1000))
    norms = np.empty(len(values))
    scaled_norms(values, *core, scales, norms)
    return norms / scales


def _similarity(
    x: NDArray[Any], errors: NDArray[Any], valid: Any, middles: NDArray[Any], peak: float, single: bool
) -> NDArray[np.float64]:
    """Return the columns SIMILARITY and WINDOWS, worked out in `single` precision or in double."""
    if single:
        weights = WEIGHTS.astype(np.float32)
    else:
        weights = WEIGHTS.astype(float)
        x = x.astype(float, copy=False)
        errors = errors.astype(float, copy=False)
    if valid is None:
        valid = _ALL_VALID
    found = np.empty((len(x), 2))
    ssim_sums(x, errors, valid, middles, peak, weights, found)
    return found


def _with_difference(x: NDArray[Any], y: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return x and y - x as new floats in C order, wide enough for the difference of integers to be exact."""
    short = all(a.dtype.kind in "bui" and a.itemsize <= 2 for a in (x, y))
    values = x.astype(np.float32 if short else float, order="C")
    if x.dtype == y.dtype and x.dtype.kind in "ui" and x.itemsize == 8:
        # No float holds these integers, so they are subtracted first.
        sizes = (np.maximum(x, y) - np.minimum(x, y)).view(np.uint64).astype(float, order="C")
        return values, np.negative(sizes, out=sizes, where=y < x)
    difference = y.astype(values.dtype, order="C")
    difference -= values
    return values, difference
