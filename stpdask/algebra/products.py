"""The semi-tensor product, the t-product, and the transposes and identity that go with them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.algebra._arrays import (
    Array,
    along_tubes,
    as_array,
    check_transform,
    is_fourier,
    is_labelled,
    operands,
    wide_integers,
)
from stpdask.algebra._chunks import can_rechunk, scaled, tiled, tiled_for_product
from stpdask.base.errors import InputError
from stpdask.kernels.stp.transforms import OverAxes, Spectrum

Product = Callable[[Array, Array], Array]


def stp(a: Any, b: Any, transform: Any = "dft") -> Any:
    """Return the left semi-tensor product a ⋉ b of vectors, matrices or tensors (Definitions 2.1, 2.2, 3.4).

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
        return _of_vectors_or_matrices(a, b)
    if a.ndim != b.ndim or a.shape[2] != b.shape[2]:
        raise InputError(
            f"a product of tensors needs the same number of slices, not shapes {a.shape} and {b.shape}"
        )
    transform = check_transform(transform, a.shape[2])
    multiply = partial(_of_tensors, transform=transform)
    slice_by_slice = isinstance(transform, str) and transform == "identity"
    return _multiply(multiply, a, b, whole_tubes=not slice_by_slice)


def _of_vectors_or_matrices(a: Array, b: Array) -> Array:
    """Multiply with a vector as a row on the left, or as a column on the right."""
    left = a[None] if a.ndim == 1 else a
    right = b[:, None] if b.ndim == 1 else b
    product = _multiply(_of_matrices, left[:, :, None], right[:, :, None])[:, :, 0]
    still_a_row = a.ndim == 1 and product.shape[0] == 1
    still_a_column = b.ndim == 1 and product.shape[1] == 1
    if still_a_row or still_a_column:
        return product.reshape(-1)
    return product


def _multiply(multiply: Product, a: Array, b: Array, whole_tubes: bool = True) -> Array:
    """Apply a semi-tensor product of tensors, to Dask arrays a pair of tiles at a time."""
    n, p = a.shape[1], b.shape[0]
    if not (n and p):
        raise InputError(f"a semi-tensor product needs some columns and rows, not {n} and {p}")
    if not (can_rechunk(a) and can_rechunk(b)):
        return multiply(a, b)
    import dask.array as da

    groups = math.gcd(n, p)
    down, across = p // groups, n // groups
    slices = a.shape[2]
    dtype = multiply(np.zeros((1, 1, slices), a.dtype), np.zeros((1, 1, slices), b.dtype)).dtype
    a, b = tiled_for_product(a, b, dtype.itemsize, whole_tubes)
    # The product is a sum over a's columns and b's rows. Axis g has a term for each chunk of them.
    terms = da.blockwise(
        partial(_term, multiply),
        "gijk",
        *(a, "igk"),
        *(b, "gjk"),
        align_arrays=False,
        adjust_chunks={"g": 1, "i": scaled(a.chunks[0], down), "j": scaled(b.chunks[1], across)},
        meta=np.empty((0, 0, 0, 0), dtype),
        token="stpdask-stp",
    )
    if terms.shape[0] == 1:
        return terms[0]
    return terms.sum(axis=0, dtype=dtype, split_every=2)


def _term(multiply: Product, a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(multiply(a, b))[None]


def _of_matrices(a: Array, b: Array) -> Array:
    """Multiply matrices that are held as tensors of one slice. Integers stay integers."""
    left, right = (wide_integers(x).transpose(2, 0, 1) for x in (a, b))
    return _facewise(left, right).transpose(1, 2, 0)


def _of_tensors(a: Array, b: Array, transform: Any) -> Array:
    real_slices = None if "c" in (a.dtype.kind, b.dtype.kind) else a.shape[2]
    left, right = (along_tubes(wide_integers(x), transform, False, real_slices) for x in (a, b))
    return along_tubes(_of_matrices(left, right), transform, True, real_slices)


def _facewise(a: Array, b: Array) -> Array:
    """Return the product of each pair of matrices in (l, m, n) and (l, p, q)."""
    slices, m, n = a.shape
    _, p, q = b.shape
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
    """Return the t-product of (m, n, l) and (n, q, l) tensors (Definition 2.4), or of two matrices.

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
    """Return Aᵀ, the conjugate of Aᴴ. For the DFT: transpose every slice, and reverse slices 2 to l.

    Examples
    --------
    >>> transpose(np.arange(4).reshape(1, 1, 4)).ravel().tolist()
    [0, 3, 2, 1]
    """
    return conj_transpose(a, transform).conj()


def conj_transpose(a: Any, transform: Any = "dft") -> Any:
    """Return Aᴴ, (n, m, l): the tensor whose transformed slices are the conjugate transposes of A's.

    Examples
    --------
    >>> conj_transpose(np.array([[[1j, 2, 3]]])).ravel().tolist()
    [-1j, (3-0j), (2-0j)]
    """
    given = a
    a = as_array(given, (2, 3))
    if a.ndim == 2 and is_labelled(given):  # it keeps its labels
        return given.T.conj()
    if a.ndim == 2:
        return a.T.conj()
    transform = check_transform(transform, a.shape[2])
    swapped = a.transpose(1, 0, 2)
    if isinstance(transform, str) and transform == "dft":
        return np.concatenate([swapped[..., :1], swapped[..., :0:-1]], axis=2).conj()
    if isinstance(transform, OverAxes) and transform == "dftn":
        return swapped[..., Spectrum.of(transform, transform.lengths, False).mirrors].conj()
    if not np.iscomplexobj(transform):
        return swapped.conj()
    if can_rechunk(swapped):
        swapped = tiled(swapped, (1, 1, a.shape[2]), np.dtype(complex).itemsize)
    return along_tubes(along_tubes(swapped, transform).conj(), transform, inverse=True)


def identity(n: int, slices: int = 1, transform: Any = "dft") -> Any:
    """Return the (n, n, slices) identity tensor (Definition 2.6), whose transformed slices are all I.

    Examples
    --------
    >>> identity(1, 3).ravel().tolist()
    [1.0, 0.0, 0.0]
    """
    if n < 1 or slices < 1:
        raise InputError(f"an identity tensor needs sides of at least 1, not {n} and {slices}")
    transform = check_transform(transform, slices)
    if is_fourier(transform):
        tube = np.eye(1, slices)
    else:
        tube = along_tubes(np.ones((1, 1, slices)), transform, inverse=True)
    return np.eye(n)[:, :, None] * tube
