"""Structural similarity (Wang, Bovik, Sheikh and Simoncelli, 2004) with its 11 x 11 Gaussian window."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

WINDOW = 11
HALO = WINDOW - 1
SIGMA = 1.5
C1, C2 = 0.01**2, 0.03**2
"""For values divided by the data range."""
_PIECE = (128, 128)
_BAND = 16


@cache
def _band_matrix(dtype: np.dtype[Any]) -> NDArray[Any]:
    weights = np.exp(-0.5 * ((np.arange(WINDOW) - HALO / 2) / SIGMA) ** 2)
    rows = [np.pad(weights / weights.sum(), (i, _BAND - 1 - i)) for i in range(_BAND)]
    return np.array(rows, dtype)


def _window_means(maps: NDArray[Any]) -> NDArray[Any]:
    """Of every whole window over the last two axes. As small matrix products this beats a filter loop."""
    band = _band_matrix(maps.dtype)
    *stack, height, width = maps.shape
    down = np.empty((*stack, height - HALO, width), maps.dtype)
    for top in range(0, height - HALO, _BAND):
        n = min(_BAND, height - HALO - top)
        np.matmul(band[:n, : n + HALO], maps[..., top : top + n + HALO, :], out=down[..., top : top + n, :])
    # The second product also transposes, so that it too writes whole rows.
    across = np.empty((*stack, width - HALO, height - HALO), maps.dtype)
    columns = down.swapaxes(-1, -2)
    for left in range(0, width - HALO, _BAND):
        n = min(_BAND, width - HALO - left)
        part = columns[..., left : left + n + HALO, :]
        np.matmul(band[:n, : n + HALO], part, out=across[..., left : left + n, :])
    return across


def _piece_sum(x: NDArray[Any], y: NDArray[Any], valid: NDArray[Any] | None, peak: float) -> float:
    """The sum of SSIM over the windows of slices x rows x columns whose centre is valid.

    Notes
    -----
    With p = (x + y) / 2 and q = (y - x) / 2, four window means give all five moments:

        SSIM = (1 - 2 μq² / (μp² + μq² + C1 / 2)) (1 - 2 σq² / (σp² + σq² + C2 / 2))
    """
    wide = np.result_type(x, y, np.float32)
    x, y = x.astype(wide, order="C"), y.astype(wide, order="C")
    if valid is not None:
        lowest = x.min(axis=(1, 2), keepdims=True, where=valid, initial=np.inf)
        lowest[np.isinf(lowest)] = 0
        x, y = np.where(valid, x, lowest), np.where(valid, y, lowest)
    low, high = (extreme(x, axis=(1, 2), keepdims=True).astype(float) for extreme in (np.min, np.max))
    spread = max(
        float((high - low).max()), float(y.max()) - float(high.max()), float(low.min()) - float(y.min())
    )
    # Variances are differences of squares, so values are centred, and widened if they dwarf the range.
    narrow = spread <= 1.5 * peak and 1e-30 < peak < 1e30 and max(-low.min(), high.max()) < 1e9 * peak
    if not narrow:
        x, y = x.astype(float, copy=False), y.astype(float, copy=False)
    shift = (low / 2 + high / 2).astype(x.dtype)
    x -= shift
    y -= shift
    maps = np.empty((4 + (valid is not None), *x.shape), np.float32 if narrow else np.float64)
    np.multiply(x + y, 0.5 / peak, out=maps[0])
    np.multiply(y - x, 0.5 / peak, out=maps[1])
    np.square(maps[:2], out=maps[2:4])
    if valid is not None:
        maps[4] = valid
        maps[:4] *= maps[4]
    means = _window_means(maps)
    if valid is not None:
        means[:4] /= np.maximum(means[4], 1e-3)
    p, q, pp, qq = means[:4]
    q *= q
    qq -= q
    pp -= p * p
    pp += qq
    pp += C2 / 2
    p += (shift / peak).astype(p.dtype)
    p *= p
    p += q
    p += C1 / 2
    q /= p
    qq /= pp
    # The deficit 1 - SSIM is small, so it sums more accurately. This is half of it.
    deficit = q + qq - 2 * q * qq
    if valid is None:
        return deficit.size - 2 * float(deficit.sum())
    centres = _centres(valid).swapaxes(1, 2)
    return np.count_nonzero(centres) - 2 * float(deficit[centres].sum())


def _centres(valid: NDArray[Any]) -> NDArray[Any]:
    return valid[:, HALO // 2 : -HALO // 2, HALO // 2 : -HALO // 2]


def ssim_sum(x: NDArray[Any], y: NDArray[Any], valid: NDArray[Any] | None, peak: float) -> tuple[float, int]:
    """The sum of SSIM over all whole windows of each slice, and their number.

    Parameters
    ----------
    x, y : (h, w, l) arrays
        Real and imaginary parts count as slices of their own.
    valid : (h, w, l) bool array or None
        Only windows around a valid sample count, and their moments are those of their valid samples.
    peak : float
        The data range, above 0.

    Examples
    --------
    >>> x = np.arange(144.0).reshape(12, 12, 1)
    >>> ssim_sum(x, x, None, 143.0)
    (4.0, 4)
    """
    if np.iscomplexobj(x) or np.iscomplexobj(y):
        real, imaginary = ssim_sum(x.real, y.real, valid, peak), ssim_sum(x.imag, y.imag, valid, peak)
        return real[0] + imaginary[0], real[1] + imaginary[1]
    height, width, slices = x.shape
    rows, columns = min(_PIECE[0], height - HALO), min(_PIECE[1], width - HALO)
    if rows < 1 or columns < 1:
        return 0.0, 0
    depth = max(1, _PIECE[0] * _PIECE[1] // ((rows + HALO) * (columns + HALO)))
    total, count = 0.0, 0
    for top in range(0, height - HALO, rows):
        for left in range(0, width - HALO, columns):
            for first in range(0, slices, depth):
                box = np.s_[top : top + rows + HALO, left : left + columns + HALO, first : first + depth]
                a, b = x[box].transpose(2, 0, 1), y[box].transpose(2, 0, 1)
                mask = None if valid is None or valid[box].all() else valid[box].transpose(2, 0, 1)
                windows = _centres(a).size if mask is None else int(np.count_nonzero(_centres(mask)))
                if windows:
                    total += _piece_sum(a, b, mask, peak)
                    count += windows
    return total, count
