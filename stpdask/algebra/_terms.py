"""Lemma 4.1 for every slice of a tensor: the nearest B ⊗ C, in memory or in two reads."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from stpdask.algebra._arrays import Array, is_lazy
from stpdask.algebra._chunks import chunk_limit, in_units, regrouped, tiled
from stpdask.algebra._summaries import MERGE_COPIES, Summary, first_right_vector, summary_for
from stpdask.base.errors import InputError
from stpdask.kernels.stp.linalg import phases, widened

if TYPE_CHECKING:
    import dask.array as da

Block = tuple[int, int]


def kronecker_terms(tensor: Array, block: Block) -> tuple[Array, Array]:
    """Return B, (m1, n1, l), and C, (m2, n2, l), in double precision. The block must divide the sides."""
    if is_lazy(tensor):
        return _lazy_terms(tensor, block)
    vectors = [first_right_vector(_rows(matrix, block)) for matrix in _slices(tensor)]
    c = np.stack([_as_block(vector, block) for vector in vectors], axis=2)
    return _project(tensor, c), c


def _slices(tensor: NDArray[Any]) -> NDArray[Any]:
    return np.moveaxis(tensor, 2, 0)


def _rows(matrix: NDArray[Any], block: Block) -> NDArray[Any]:
    """Return Ã of (4.1), with its rows in an order that C does not depend on."""
    if not np.isfinite(matrix).all():
        raise InputError("a matrix with NaN or an infinity has no nearest Kronecker product")
    (m, n), (m2, n2) = matrix.shape, block
    blocks = matrix.reshape(m // m2, m2, n // n2, n2).transpose(0, 2, 3, 1)
    return widened(blocks.reshape(-1, n2 * m2))


def _as_block(vector: NDArray[Any], block: Block) -> NDArray[Any]:
    # Ã ≈ σ·u·vᴴ = vec(B)·vec(C)ᵀ, so vec(C) is the conjugate of v.
    vec_c = vector.conj()
    return (vec_c * phases(vec_c)).reshape(block, order="F")


def _project(tensor: NDArray[Any], c: NDArray[Any]) -> NDArray[Any]:
    """Return B: each block's inner product with its slice's C, whose norm is 1."""
    (m, n, slices), (m2, n2, _) = tensor.shape, c.shape
    blocks = tensor.reshape(m // m2, m2, n // n2, n2, slices)
    return np.asarray(np.einsum("iajbk,abk->ijk", blocks, c.conj()))


def _lazy_terms(tensor: "da.Array", block: Block) -> tuple["da.Array", "da.Array"]:
    """Find C in one read and B in another. B needs C, so one read would have to be held whole."""
    import dask.array as da

    from stpdask.algebra._rereading import read_again

    dtype = np.result_type(tensor.dtype, np.float64)
    tiles = tiled(tensor, (*block, 1), dtype.itemsize)
    c = _lazy_blocks(tiles, block, dtype)
    again = read_again(tiles, after=c).rechunk({2: c.chunks[2]})
    b = da.map_blocks(
        _project,
        again,
        c,
        chunks=(in_units(tiles.chunks[0], block[0]), in_units(tiles.chunks[1], block[1]), c.chunks[2]),
        meta=np.empty((0, 0, 0), dtype),
        token="stpdask-B",
    )
    return b, c


def _lazy_blocks(tiles: "da.Array", block: Block, dtype: np.dtype[Any]) -> "da.Array":
    """Return C of every slice: summarise each tile's rows of Ã, and merge the summaries in pairs."""
    pixels = block[0] * block[1]
    summary = summary_for(tiles.shape[0] * tiles.shape[1] // pixels, pixels, dtype.itemsize)
    slice_bytes = summary.height * pixels * dtype.itemsize
    groups = regrouped(tiles.chunks[2], max(1, chunk_limit() // MERGE_COPIES // slice_bytes))
    # The axes are the row and column of tiles, the slice, and a summary's two.
    chunks = (1, 1, groups, summary.height, pixels)
    meta = np.empty((0,) * 5, dtype)
    summaries = tiles.rechunk({2: groups}).map_blocks(
        partial(_summarise, summary, block),
        new_axis=(3, 4),
        chunks=chunks,
        meta=meta,
        token="stpdask-summary",
    )
    for axis in (1, 0):
        while summaries.shape[axis] > 1:
            pairs = summaries.rechunk({axis: 2}, method="tasks")
            summaries = pairs.map_blocks(
                partial(_merge, summary), chunks=chunks, meta=meta, token="stpdask-merge"
            )
    c = summaries[0, 0].map_blocks(
        partial(_finish, summary, block),
        chunks=(groups, *block),
        meta=np.empty((0, 0, 0), dtype),
        token="stpdask-C",
    )
    return c.transpose(1, 2, 0)


def _summarise(summary: Summary, block: Block, tile: NDArray[Any]) -> NDArray[Any]:
    return np.stack([summary.of(_rows(matrix, block)) for matrix in _slices(tile)])[None, None]


def _merge(summary: Summary, pairs: NDArray[Any]) -> NDArray[Any]:
    merged = [summary.merged(pair.reshape(-1, *pair.shape[2:])) for pair in _slices(pairs)]
    return np.stack(merged)[None, None]


def _finish(summary: Summary, block: Block, totals: NDArray[Any]) -> NDArray[Any]:
    return np.stack([_as_block(summary.first_right_vector(total), block) for total in totals])
