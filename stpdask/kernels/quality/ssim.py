"""Structural similarity (Wang, Bovik, Sheikh and Simoncelli, 2004), and norms, as compiled loops."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.jit.compiled import helper, kernel
from stpdask.kernels.quality.metrics import HALO, WINDOW

SIGMA = 1.5
C1, C2 = 0.01**2, 0.03**2
"""For values divided by the data range."""
WIDTH = 128
"""The most windows in a row: the 11 rows of each moment then stay in the first-level cache."""
_GAUSSIAN = np.exp(-0.5 * ((np.arange(WINDOW) - HALO / 2) / SIGMA) ** 2)
WEIGHTS = _GAUSSIAN / _GAUSSIAN.sum()
_LINE = WIDTH + 16
"""A row of samples with its halo, in whole vectors."""


@kernel
def scaled_norms(values: NDArray[Any], rows: int, columns: int, scales: NDArray[Any], out: Any) -> None:
    """Set `out` to the norm of the first rows and columns of each of (l, h, w) values, times its scale."""
    for k in range(len(values)):
        total, scale = 0.0, scales[k]
        for i in range(rows):
            row = values[k, i]
            for j in range(columns):
                total += (row[j] * scale) ** 2
        out[k] = np.sqrt(total)


@helper
def _filter(weights: Any, source: Any, step: int, out: Any, count: int) -> None:
    """Set `count` entries of `out` to weighted sums of WINDOW samples of `source` that lie `step` apart."""
    for j in range(count):
        total = weights[0] * source[np.uint64(j)]
        for tap in range(1, WINDOW):
            total += weights[tap] * source[np.uint64(j + tap * step)]
        out[j] = total


@helper
def _average_over_valid(means: Any, centres: Any, counted: Any, count: int) -> None:
    """Divide the four means of each window by the weight of its valid samples, which is in row 4.

    A window whose centre is a hole gets means of 0, and 0 in `counted`.
    """
    real = means.dtype.type
    for j in range(count):
        counted[j] = real(centres[j])
        share = counted[j] / (means[4, j] + real(1) - counted[j])
        for m in range(4):
            means[m, j] *= share


@kernel
def ssim_sums(x: Any, d: Any, valid: Any, shifts: Any, peak: float, weights: Any, out: Any) -> None:
    """Sum SSIM over each slice's whole windows whose centre is valid, and count them.

    Parameters
    ----------
    x, d : (l, h, w) float arrays, with w at most WIDTH + HALO
        The source, and the copy less the source. Both are 0 in holes.
    valid : (l, h, w) bool array, or an empty one if all are valid
        A window's moments are those of its valid samples.
    shifts : (l,) array
        About the middle of each slice's values. Variances are differences of squares, so values are centred.
    weights : WEIGHTS, in the precision to work in
    out : (l, 2) array

    Notes
    -----
    With p = (x + y) / 2 and q = (y - x) / 2, four window means give all five moments:

        SSIM = (1 - 2 μq² / (μp² + μq² + C1 / 2)) (1 - 2 σq² / (σp² + σq² + C2 / 2))
    """
    real, given = weights.dtype.type, x.dtype.type
    height, width = x.shape[1:]
    count, holed = width - HALO, len(valid) > 0
    # The five rows are for p, q, p², q² and validity. `ring` has the last WINDOW lines, filtered across.
    lines, means = np.empty((5, _LINE), weights.dtype), np.empty((5, WIDTH), weights.dtype)
    ring, turned = np.empty((5, WINDOW * WIDTH), weights.dtype), np.empty(WINDOW, weights.dtype)
    counted = np.ones(WIDTH, weights.dtype)
    scale, half_scale, c1, c2 = given(1 / peak), given(0.5 / peak), real(C1 / 2), real(C2 / 2)
    for k in range(len(x)):
        shift, offset = given(shifts[k]), real(given(shifts[k]) / peak)
        deficit = windows = 0.0
        for i in range(height):
            source, error = x[k, i], d[k, i]
            for j in range(width):
                q = real(error[j] * half_scale)
                p = real((source[j] - shift) * scale) + q
                lines[0, j], lines[1, j], lines[2, j], lines[3, j] = p, q, p * p, q * q
            if holed:
                for j in range(width):
                    lines[4, j] = real(valid[k, i, j])
                    lines[0, j] = lines[0, j] if valid[k, i, j] else real(0)
                    lines[2, j] = lines[0, j] * lines[0, j]
            for m in range(4 + holed):
                _filter(weights, lines[m], 1, ring[m, i % WINDOW * WIDTH :], count)
            if i < HALO:
                continue
            # The lines stay where they are in the ring, and the weights turn to meet them.
            for tap in range(WINDOW):
                turned[(i + 1 + tap) % WINDOW] = weights[tap]
            for m in range(4 + holed):
                _filter(turned, ring[m], WIDTH, means[m], count)
            if holed:
                centres = valid[k, i - HALO // 2, HALO // 2 :]
                _average_over_valid(means, centres, counted, count)
            # The deficit 1 - SSIM is small, so it sums more accurately. This is half of it.
            row = row_windows = real(0)
            for j in range(count):
                p, qq = means[0, j], means[1, j] * means[1, j]
                variance = means[3, j] - qq
                luminance = qq / ((p + offset) * (p + offset) + qq + c1)
                structure = variance / (means[2, j] - p * p + variance + c2)
                row += luminance + structure - real(2) * luminance * structure
                row_windows += counted[j]
            deficit += row
            windows += row_windows
        out[k, 0], out[k, 1] = windows - 2 * deficit, windows
