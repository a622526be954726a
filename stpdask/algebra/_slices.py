"""The truncated SVD of every slice, and the block diagonal that Algorithm 4 makes of its values."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.algebra._arrays import Array, is_lazy, real_if_possible
from stpdask.algebra._chunks import chunk_limit, fitting_shape, regrouped, scaled
from stpdask.kernels.stp.linalg import phases, svd

SVD_COPIES = 8
"""LAPACK's SVD holds about this many arrays of its matrix's size."""


def truncated_svds(b: Array, ranks: NDArray[np.intp]) -> tuple[Array, Array, Array]:
    """Return U, (m1, R, l), σ, (R, l), and V, (n1, R, l), where R is the largest of the slices' ranks.

    Columns beyond a slice's own rank are zero. The largest entry of each other column of U is positive.
    """
    m1, n1, slices = b.shape
    width = int(ranks.max())
    if is_lazy(b):
        import dask.array as da

        group = max(1, chunk_limit() // (SVD_COPIES * m1 * n1 * b.dtype.itemsize))
        whole = b.rechunk((-1, -1, regrouped((slices,), group)))
        stacked = da.map_blocks(
            partial(_stacked_svds, width=width),
            whole,
            da.from_array(ranks, chunks=(whole.chunks[2],)),
            chunks=(m1 + 1 + n1, width, whole.chunks[2]),
            meta=np.empty((0, 0, 0), b.dtype),
            token="stpdask-svd",
        )
    else:
        stacked = _stacked_svds(b, ranks, width)
    return stacked[:m1], stacked[m1].real, stacked[m1 + 1 :]


def _stacked_svds(b: NDArray[Any], ranks: NDArray[np.intp], width: int) -> NDArray[Any]:
    """Return U above σ above V, since a task gives one array."""
    m1, n1, slices = b.shape
    stacked = np.zeros((m1 + 1 + n1, width, slices), b.dtype)
    for i in np.flatnonzero(ranks):
        r = ranks[i]
        u, sigma, v = svd(real_if_possible(b[:, :, i]))
        phase = phases(u[:, :r])
        stacked[:, :r, i] = np.vstack([u[:, :r] * phase, sigma[:r], v[:, :r] * phase])
    return stacked


def diagonal_kron(sigma: Array, c: Array) -> Array:
    """Return diag(σ) ⊗ C of every slice, (R·m2, R·n2, l), from σ, (R, l), and C, (m2, n2, l)."""
    rank = sigma.shape[0]
    if not is_lazy(sigma):
        return _diagonal_tile(np.arange(rank), np.arange(rank), sigma, c)
    import dask.array as da

    tile = fitting_shape((rank, rank), (rank, rank), lambda tile: tile[0] * tile[1] * c.nbytes)
    rows, columns = (da.arange(rank, chunks=side) for side in tile)
    return da.blockwise(
        _diagonal_tile,
        "ijk",
        *(rows, "i"),
        *(columns, "j"),
        *(sigma.rechunk(-1), "rk"),
        *(c.rechunk(-1), "abk"),
        adjust_chunks={"i": scaled(rows.chunks[0], c.shape[0]), "j": scaled(columns.chunks[0], c.shape[1])},
        concatenate=True,
        meta=np.empty((0, 0, 0), c.dtype),
        token="stpdask-S",
    )


def _diagonal_tile(
    rows: NDArray[np.intp], columns: NDArray[np.intp], sigma: NDArray[np.float64], c: NDArray[Any]
) -> NDArray[Any]:
    """Return the part of diag(σ) ⊗ C that these rows and columns of diag(σ) make."""
    m2, n2, slices = c.shape
    tile = np.zeros((len(rows), m2, len(columns), n2, slices), c.dtype)
    for index, row, column in zip(*np.intersect1d(rows, columns, return_indices=True), strict=True):
        tile[row, :, column] = sigma[index] * c
    return tile.reshape(len(rows) * m2, len(columns) * n2, slices)
