"""The Kronecker product, and the nearest one to a matrix."""

from typing import Any

import numpy as np

from stpdask.algebra._arrays import as_array, inexact, is_lazy, operands
from stpdask.base.errors import InputError
from stpdask.base.settings.spelling import parse_block
from stpdask.kernels.stp.linalg import phases, svd


def kron(a: Any, b: Any) -> Any:
    """The Kronecker product of arrays of any order (Definitions 2.3 and 3.2): each side is multiplied.

    The array of lower order is given trailing sides of 1, so a matrix acts as a tensor of one slice.

    Examples
    --------
    >>> kron(np.ones((2, 3, 4)), np.eye(5)).shape
    (10, 15, 4)
    """
    a, b = operands(a, b)
    order = max(a.ndim, b.ndim)
    a, b = (x[(..., *[None] * (order - x.ndim))] for x in (a, b))
    product = a[(slice(None), None) * order] * b[(None, slice(None)) * order]
    return product.reshape([left * right for left, right in zip(a.shape, b.shape, strict=True)])


def _sides(a: Any, block: Any) -> tuple[int, int, int, int]:
    try:
        m2, n2 = parse_block(block)
    except ValueError as error:
        raise InputError(f"block {block}: {error}") from None
    if not a.size or a.shape[0] % m2 or a.shape[1] % n2:
        raise InputError(f"block {m2}x{n2} does not divide a {a.shape[0]} x {a.shape[1]} matrix")
    return a.shape[0] // m2, m2, a.shape[1] // n2, n2


def rearrange(a: Any, block: Any) -> Any:
    """Ã of (4.1), (m1·n1, m2·n2): a row for each block, so that B ⊗ C becomes vec(B)·vec(C)ᵀ.

    Blocks and their entries are both taken column by column, as vec does.

    Examples
    --------
    >>> rearrange(np.kron([[1, 2]], [[1], [10]]), (2, 1)).tolist()
    [[1, 10], [2, 20]]
    """
    a = as_array(a, (2,))
    m1, m2, n1, n2 = _sides(a, block)
    return a.reshape(m1, m2, n1, n2).transpose(2, 0, 3, 1).reshape(n1 * m1, n2 * m2)


def nearest_kronecker(a: Any, block: Any) -> tuple[Any, Any]:
    """B, (m1, n1), and C, (m2, n2), that minimise ‖A - B ⊗ C‖ (Lemma 4.1).

    ‖C‖ = 1, and its largest entry is real and positive.

    Notes
    -----
    vec(C) is the *conjugate* of Ã's first right singular vector; the paper leaves the conjugate out.

    Examples
    --------
    >>> a = np.kron([[1, 2j], [3, 4]], [[1j, 1]])
    >>> bool(np.allclose(np.kron(*nearest_kronecker(a, (1, 2))), a))
    True
    """
    a = inexact(as_array(a, (2,)))
    m1, m2, n1, n2 = _sides(a, block)
    rows = rearrange(a, block)
    if is_lazy(rows):
        # The Gram matrix has the same right singular vectors, and is one small chunk.
        gram = (rows.T.conj() @ rows).rechunk(-1)
        c = gram.map_blocks(_leading_row, chunks=((m2 * n2,), (1,)), meta=np.empty((0, 0), a.dtype))
    else:
        c = _leading_row(rows)
    return (rows @ c.conj()).reshape(n1, m1).T, c.reshape(n2, m2).T


def _leading_row(matrix: Any) -> Any:
    if not np.isfinite(matrix).all():
        raise InputError("a matrix with NaN or an infinity has no nearest Kronecker product")
    vector = svd(matrix)[2][:, :1].conj()
    return (vector * phases(vector)).astype(matrix.dtype)
