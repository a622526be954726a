"""One step of restoration: shrink the Kronecker terms of a shifted grid."""

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.blocks import CACHE_SAMPLES

# In noise variances. Tuned on photographs and a hyperspectral cube.
THRESHOLD = 1.5
"""Where the entries of B about an entry have less energy than this, it is taken for noise."""
FAINT = 0.15
"""A principal component with less variance is not worth the work of shrinking it."""
WEAK = 1.3
"""One with less is little but noise, and gets twice the threshold. Dropping it would lose a rare feature."""

Planes = NDArray[np.float32]
"""Slices x rows x columns."""


def shrink(x: Planes, sigma: float, block: int, shift: tuple[int, int]) -> Planes:
    """An estimate of x without white noise of level sigma.

    Notes
    -----
    After a PCA along mode 3, each slice is exactly Σ_j B_j ⊗ C_j, on a grid of blocks that starts `shift`
    before the corner. Each entry of a B_j is scaled by max(0, 1 - THRESHOLD·σ²/e), where e is the mean square
    of the 3 x 3 entries about it.
    """
    tubes = x.reshape(len(x), -1)
    mean = tubes.mean(axis=1, keepdims=True)
    tubes = tubes - mean
    variances, basis = np.linalg.eigh(tubes @ tubes.T / tubes.shape[1])
    kept = variances >= min(FAINT * sigma**2, variances[-1])
    limits = THRESHOLD * sigma**2 * (1 + (variances[kept] < WEAK * sigma**2))
    components = (basis[:, kept].T @ tubes).reshape(-1, *x.shape[1:])
    step = max(1, CACHE_SAMPLES // x[0].size)
    for part in (slice(start, start + step) for start in range(0, len(components), step)):
        components[part] = _shrink_terms(components[part], limits[part], block, shift)
    np.dot(basis[:, kept], components.reshape(len(components), -1), out=tubes)
    tubes += mean
    return tubes.reshape(x.shape)


def _shrink_terms(x: Planes, limits: NDArray[np.float64], block: int, shift: tuple[int, int]) -> Planes:
    (slices, rows, columns), (top, left) = x.shape, shift
    x = np.pad(x, ((0, 0), (top, -(rows + top) % block), (left, -(columns + left) % block)), "symmetric")
    m1, n1 = x.shape[1] // block, x.shape[2] // block
    blocks = x.reshape(slices, m1, block, n1, block).transpose(0, 2, 4, 1, 3).reshape(slices, block**2, -1)
    c = np.linalg.eigh(blocks @ blocks.mT)[1]
    b = c.mT @ blocks
    energy = sum_neighbours(np.square(b).reshape(-1, m1, n1)).reshape(b.shape)
    limit = 9 * limits.astype(np.float32)[:, None, None]
    b *= np.subtract(1, np.divide(limit, np.maximum(energy, limit, out=energy), out=energy), out=energy)
    x = (c @ b).reshape(slices, block, block, m1, n1).transpose(0, 3, 1, 4, 2).reshape(x.shape)
    return x[:, top : top + rows, left : left + columns]


def sum_neighbours(x: Planes) -> Planes:
    """The sum of the 3 x 3 entries about each."""
    x = np.pad(x, ((0, 0), (1, 1), (1, 1)), "edge")
    x = x[:, :-2] + x[:, 1:-1] + x[:, 2:]
    return x[..., :-2] + x[..., 1:-1] + x[..., 2:]
