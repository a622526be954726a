"""The Kronecker product, and the nearest one to a matrix."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from stpdask.algebra._arrays import Array, as_array, as_block, operands, wide_integers
from stpdask.algebra._chunks import can_rechunk, chunk_limit, fitting_shape, in_units, nested, scaled
from stpdask.algebra._terms import kronecker_terms
from stpdask.base.errors import InputError

if TYPE_CHECKING:
    import dask.array as da


def kron(a: Any, b: Any) -> Any:
    """Return the Kronecker product of arrays of any order (Definitions 2.3 and 3.2): each side is multiplied.

    The array of lower order is given trailing sides of 1, so a matrix acts as a tensor of one slice.

    Examples
    --------
    >>> kron(np.ones((2, 3, 4)), np.eye(5)).shape
    (10, 15, 4)
    """
    a, b = operands(a, b)
    order = max(a.ndim, b.ndim)
    a, b = (x[(..., *[None] * (order - x.ndim))] for x in (a, b))
    if order and can_rechunk(a) and can_rechunk(b):
        a, b = _chunked_for_kron(a, b)
    product = wide_integers(a)[(slice(None), None) * order] * wide_integers(b)[(None, slice(None)) * order]
    return product.reshape([left * right for left, right in zip(a.shape, b.shape, strict=True)])


def _chunked_for_kron(a: "da.Array", b: "da.Array") -> tuple["da.Array", "da.Array"]:
    """Rechunk so that the product of a chunk of each is one chunk of the result."""
    itemsize = np.result_type(wide_integers(a).dtype, wide_integers(b).dtype).itemsize
    tile = fitting_shape(
        start=np.multiply(a.chunksize, b.shape).tolist(),
        sides=np.multiply(a.shape, b.shape).tolist(),
        cost=lambda tile: math.prod(tile) * itemsize,
    )
    a_chunks, b_chunks = zip(*map(nested, a.chunks, b.chunks, tile), strict=True)
    return a.rechunk(a_chunks), b.rechunk(b_chunks)


def _sides(a: Array, block: Any) -> tuple[int, int, int, int]:
    m2, n2 = as_block(block)
    if not a.size or a.shape[0] % m2 or a.shape[1] % n2:
        raise InputError(f"block {m2}x{n2} does not divide a {a.shape[0]} x {a.shape[1]} matrix")
    return a.shape[0] // m2, m2, a.shape[1] // n2, n2


def rearrange(a: Any, block: Any) -> Any:
    """Return Ã of (4.1), (m1·n1, m2·n2): a row for each block, so that B ⊗ C becomes vec(B)·vec(C)ᵀ.

    Blocks and their entries are both taken column by column, as vec does.

    Examples
    --------
    >>> rearrange(np.kron([[1, 2]], [[1], [10]]), (2, 1)).tolist()
    [[1, 10], [2, 20]]
    """
    a = as_array(a, (2,))
    m1, m2, n1, n2 = _sides(a, block)
    if can_rechunk(a):
        # A chunk of Ã is some whole columns of blocks, or a part of one.
        blocks = max(1, chunk_limit() // (m2 * n2 * a.dtype.itemsize))
        columns, rows = nested(in_units(a.chunks[1], n2), in_units(a.chunks[0], m2), blocks)
        a = a.rechunk((scaled(rows, m2), scaled(columns, n2)))
    return a.reshape(m1, m2, n1, n2).transpose(2, 0, 3, 1).reshape(n1 * m1, n2 * m2)


def nearest_kronecker(a: Any, block: Any) -> tuple[Any, Any]:
    """Return B, (m1, n1), and C, (m2, n2), that minimise ‖A - B ⊗ C‖ (Lemma 4.1).

    ‖C‖ = 1, and its largest entry is real and positive.

    Notes
    -----
    vec(C) is the *conjugate* of Ã's first right singular vector; the paper leaves the conjugate out.

    A Dask array is read twice, for C and then for B. If a square matrix with a side of m2·n2 would not
    fit a chunk, C comes from a sketch of Ã, and is close to the best but need not be it.

    Examples
    --------
    >>> a = np.kron([[1, 2j], [3, 4]], [[1j, 1]])
    >>> bool(np.allclose(np.kron(*nearest_kronecker(a, (1, 2))), a))
    True
    """
    a = as_array(a, (2,))
    _, m2, _, n2 = _sides(a, block)
    dtype = a.dtype if a.dtype.kind in "fc" else np.float64
    b, c = kronecker_terms(a[:, :, None], (m2, n2))
    return b[:, :, 0].astype(dtype), c[:, :, 0].astype(dtype)
