"""One step of restoration: shrink the Kronecker terms of a shifted grid."""

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.jit.compiled import kernel
from stpdask.kernels.stp.blocks import CACHE_SAMPLES

# In noise variances. Tuned on photographs and a hyperspectral cube.
THRESHOLD = 1.5
"""Where the entries of B about an entry have less energy than this, it is taken for noise."""
WEAK = 1.3
"""A principal component with less variance is little but noise, and gets twice the threshold."""
LEADING = 12
"""Past so many components, a fill drops the weak ones, which would be most of a deep stack's work."""
PIXELS_PER_SLICE = 2**6
"""The PCA skips up to three rows in four, while it has so many pixels for each slice."""

Planes = NDArray[np.float32]
"""Slices x rows x columns."""


def shrink(x: Planes, sigma: float, block: int, shift: tuple[int, int], drop_weak: bool = False) -> Planes:
    """Take white noise of level sigma out of x, in place. Its slices have a mean of about 0.

    Notes
    -----
    After a PCA along mode 3, each slice is exactly Σ_j B_j ⊗ C_j, on a grid of blocks that starts `shift`
    before the corner. Each entry of a B_j is scaled by max(0, 1 - THRESHOLD·σ²/e), where e is the mean square
    of the 3 x 3 entries about it.
    """
    slices, rows, columns = x.shape
    row_stride = min(4, 1 + rows * columns // (PIXELS_PER_SLICE * slices))
    sample = x[:, ::row_stride].reshape(slices, -1)
    variances, basis = np.linalg.eigh(sample @ sample.T / sample.shape[1])
    weak = variances < WEAK * sigma**2
    dropped = 0
    if drop_weak:  # the weakest components come first
        dropped = min(weak.sum(), max(slices - LEADING, 0))
    basis = basis[:, dropped:]
    limits = THRESHOLD * sigma**2 * (1 + weak[dropped:])
    components = (basis.T @ x.reshape(slices, -1)).reshape(-1, rows, columns)
    down = _mirrored(rows, shift[0], block)
    across = _mirrored(columns, shift[1], block)
    step = max(1, CACHE_SAMPLES // (rows * columns))
    for start in range(0, len(components), step):
        part = slice(start, start + step)
        blocks = _gather(components[part], down, across)
        flat = blocks.reshape(len(blocks), block**2, -1)
        c = np.linalg.eigh(flat @ flat.mT)[1]
        b = c.mT @ flat
        _shrink_entries(b.reshape(blocks.shape), limits[part].astype(np.float32))
        np.matmul(c, b, out=flat)
        _scatter(blocks, block, *shift, components[part])
    np.dot(basis, components.reshape(len(components), -1), out=x.reshape(slices, -1))
    return x


def _mirrored(side: int, start: int, block: int) -> NDArray[np.uint32]:
    """Return for each place in a block the index that it has in every block, mirrored beyond the ends."""
    indices = np.pad(np.arange(side, dtype=np.uint32), (start, -(side + start) % block), "symmetric")
    return indices.reshape(-1, block).T.copy()


@kernel
def _gather(x: Planes, down: NDArray[np.uint32], across: NDArray[np.uint32]) -> NDArray[np.float32]:
    """Return x rearranged as slices x places in a block x m1 x n1."""
    (block, m1), n1 = down.shape, across.shape[1]
    blocks = np.empty((len(x), block * block, m1, n1), np.float32)
    for k in range(len(x)):
        for i in range(m1):
            for place in range(block * block):
                row, columns, out = x[k, down[place // block, i]], across[place % block], blocks[k, place, i]
                for j in range(n1):
                    out[j] = row[columns[j]]
    return blocks


@kernel
def _scatter(blocks: NDArray[np.float32], block: int, top: int, left: int, x: Planes) -> None:
    """Undo `_gather`, into x."""
    for k in range(len(x)):
        for y in range(x.shape[1]):
            for first in range(block):
                place, skipped = (y + top) % block * block + (first + left) % block, (first + left) // block
                row, out = blocks[k, place, (y + top) // block, skipped:], x[k, y, first::block]
                for j in range(len(out)):
                    out[j] = row[j]


@kernel
def _shrink_entries(b: NDArray[np.float32], limits: NDArray[np.float32]) -> None:
    """Scale each entry as `shrink` describes. An entry at an edge stands in for its missing neighbours."""
    slices, terms, m1, n1 = b.shape
    sums = np.empty((m1, n1 + 2), np.float32)
    for k in range(slices):
        limit = np.float32(9) * limits[k]
        for term in range(terms):
            for i in range(m1):
                above, row, below = b[k, term, max(i - 1, 0)], b[k, term, i], b[k, term, min(i + 1, m1 - 1)]
                column = sums[i]
                for j in range(n1):
                    column[j + 1] = above[j] * above[j] + row[j] * row[j] + below[j] * below[j]
                column[0], column[n1 + 1] = column[1], column[n1]
            for i in range(m1):
                row, column = b[k, term, i], sums[i]
                for j in range(n1):
                    row[j] *= np.float32(1) - limit / max(column[j] + column[j + 1] + column[j + 2], limit)


@kernel
def put_back(y: Planes, data: Planes, estimated: NDArray[np.bool_], x: Planes, momentum: np.float32) -> None:
    """Set x to y with the trusted data put back, and y to the next step's input: x, with momentum."""
    for k in range(len(y)):
        for i in range(y.shape[1]):
            for j in range(y.shape[2]):
                guess, given = y[k, i, j], data[k, i, j]
                value = guess if estimated[k, i, j] else given
                y[k, i, j] = value + momentum * (value - x[k, i, j])
                x[k, i, j] = value
