"""The semi-tensor product, the t-product, and the transposes and identity that go with them."""

from typing import Any

import numpy as np

from stpdask.algebra._arrays import along_tubes, as_array, check_transform, is_dft, operands
from stpdask.base.errors import InputError


def stp(a: Any, b: Any, transform: Any = "dft") -> Any:
    """The left semi-tensor product a ⋉ b of vectors, matrices or tensors (Definitions 2.1, 2.2 and 3.4).

    Parameters
    ----------
    a : (n,), (m, n) or (m, n, l) array
        A vector is a row.
    b : (p,), (p, q) or (p, q, l) array
        A vector is a column. One of n and p must divide the other.

    Returns
    -------
    (m, k·q, l) array if n = k·p, or (k·m, q, l) if p = k·n
        Matrices give a matrix, and two vectors a vector of k entries.

    Notes
    -----
    It equals a * (b ⊗ I_k) or (a ⊗ I_k) * b, which is worked out without forming the Kronecker product.

    Examples
    --------
    >>> stp([1, 2, 3, 4], [10, 100]).tolist()
    [310, 420]
    """
    a, b = operands(a, b, (1, 2, 3))
    if 3 not in (a.ndim, b.ndim):
        left, right = a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b
        product = _facewise(left[None], right[None])[0]
        flat = (a.ndim == 1 and product.shape[0] == 1) or (b.ndim == 1 and product.shape[1] == 1)
        return product.reshape(-1) if flat else product
    if a.ndim != b.ndim or a.shape[2] != b.shape[2]:
        raise InputError(
            f"a product of tensors needs the same number of slices, not shapes {a.shape} and {b.shape}"
        )
    transform = check_transform(transform, a.shape[2])
    real_slices = None if "c" in (a.dtype.kind, b.dtype.kind) else a.shape[2]
    left, right = (along_tubes(x, transform, False, real_slices).transpose(2, 0, 1) for x in (a, b))
    return along_tubes(_facewise(left, right).transpose(1, 2, 0), transform, True, real_slices)


def _facewise(a: Any, b: Any) -> Any:
    """The product of each pair of matrices in (l, m, n) and (l, p, q)."""
    (slices, m, n), (_, p, q) = a.shape, b.shape
    if not (n and p) or (n % p and p % n):
        raise InputError(f"a semi-tensor product needs one of {n} columns and {p} rows to divide the other")
    if n == p:
        return a @ b
    if n > p:
        k = n // p
        product = a.reshape(slices, m, p, k).transpose(0, 1, 3, 2).reshape(slices, m * k, p) @ b
        return product.reshape(slices, m, k, q).transpose(0, 1, 3, 2).reshape(slices, m, q * k)
    k = p // n
    return (
        (a @ b.reshape(slices, n, k, q).reshape(slices, n, k * q))
        .reshape(slices, m, k, q)
        .reshape(slices, m * k, q)
    )


def t_product(a: Any, b: Any, transform: Any = "dft") -> Any:
    """The t-product of (m, n, l) and (n, q, l) tensors (Definition 2.4), or of two matrices.

    Examples
    --------
    >>> a = np.arange(12.0).reshape(2, 2, 3)
    >>> bool(np.allclose(t_product(a, identity(2, 3)), a))
    True
    """
    a, b = operands(a, b, (2, 3))
    if a.shape[1] != b.shape[0]:
        raise InputError(
            f"a t-product needs as many columns as rows, not shapes {a.shape} and {b.shape}; see stp"
        )
    return stp(a, b, transform)


def transpose(a: Any, transform: Any = "dft") -> Any:
    """Aᵀ, the conjugate of Aᴴ. For the DFT: transpose every slice, and reverse slices 2 to l.

    Examples
    --------
    >>> transpose(np.arange(4).reshape(1, 1, 4)).ravel().tolist()
    [0, 3, 2, 1]
    """
    return conj_transpose(a, transform).conj()


def conj_transpose(a: Any, transform: Any = "dft") -> Any:
    """Aᴴ, (n, m, l): the tensor whose transformed slices are the conjugate transposes of A's.

    Examples
    --------
    >>> conj_transpose(np.array([[[1j, 2, 3]]])).ravel().tolist()
    [-1j, (3-0j), (2-0j)]
    """
    a = as_array(a, (2, 3))
    if a.ndim == 2:
        return a.T.conj()
    transform, swapped = check_transform(transform, a.shape[2]), a.transpose(1, 0, 2)
    if is_dft(transform):
        return np.concatenate([swapped[..., :1], swapped[..., :0:-1]], axis=2).conj()
    if not np.iscomplexobj(transform):
        return swapped.conj()
    return along_tubes(along_tubes(swapped, transform).conj(), transform, inverse=True)


def identity(n: int, slices: int = 1, transform: Any = "dft") -> Any:
    """The (n, n, slices) identity tensor (Definition 2.6): every transformed slice is the identity matrix.

    Examples
    --------
    >>> identity(1, 3).ravel().tolist()
    [1.0, 0.0, 0.0]
    """
    if n < 1 or slices < 1:
        raise InputError(f"an identity tensor needs sides of at least 1, not {n} and {slices}")
    transform = check_transform(transform, slices)
    tube = (
        np.eye(1, slices)
        if is_dft(transform)
        else along_tubes(np.ones((1, 1, slices)), transform, inverse=True)
    )
    return np.eye(n)[:, :, None] * tube
