"""The semi-tensor product, the t-product, and the transposes and identity that go with them."""

import math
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
        A vector is a column.
    transform : 'dft', 'dct', 'identity' or a unitary (l, l) array

    Returns
    -------
    (m·t/n, q·t/p, l) array, where t is the least common multiple of n and p
        Matrices give a matrix, and two vectors a vector if one's length divides the other's.

    Notes
    -----
    It is Cheng's (a ⊗ I_{t/n}) * (b ⊗ I_{t/p}), worked out without forming the Kronecker products.
    The paper defines the cases in which one of n and p divides the other.

    Examples
    --------
    >>> stp([1, 2, 3, 4], [10, 100]).tolist()
    [310, 420]
    >>> stp(np.ones((2, 6)), np.ones((4, 3))).shape
    (4, 9)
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
    if not (n and p):
        raise InputError(f"a semi-tensor product needs some columns and rows, not {n} and {p}")
    if n == p:
        return a @ b
    groups = math.gcd(n, p)
    down, across = p // groups, n // groups
    left = a.reshape(slices, m, groups, across).transpose(0, 1, 3, 2).reshape(slices, m * across, groups)
    right = b.reshape(slices, groups, down, q).reshape(slices, groups, down * q)
    pairs = (left @ right).reshape(slices, m, across, down, q)
    if 1 in (down, across):
        blocks = pairs.transpose(0, 1, 3, 4, 2)
    else:
        # Inner index v of a group pairs its column v // down with its row v // across, at the place
        # (v % down, v % across) of a block. Those sides are coprime, so each place has exactly one v.
        v = np.arange(down * across)
        v = v[np.lexsort((v % across, v % down))]
        chosen = pairs.reshape(slices, m, across * down, q)[:, :, v // down * down + v // across]
        blocks = chosen.reshape(slices, m, down, across, q).transpose(0, 1, 2, 4, 3)
    return blocks.reshape(slices, m * down, q * across)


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
