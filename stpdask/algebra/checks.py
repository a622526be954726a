"""The Frobenius norm, and tests of a tensor's structure."""

from typing import Any

import numpy as np

from stpdask.algebra._arrays import Array, as_array, inexact, is_labelled
from stpdask.algebra._chunks import can_rechunk, tiled
from stpdask.algebra.products import conj_transpose, identity, t_product


def _ready_to_widen(a: Array) -> Array:
    """Rechunk a Dask array so that its chunks still fit in double precision."""
    if not can_rechunk(a):
        return a
    return tiled(a, (1,) * a.ndim, np.result_type(a.dtype, np.float64).itemsize)


def _on_diagonal(a: Array, block: tuple[int, int] = (1, 1)) -> Array:
    """Mark the diagonal blocks of a's slices, in an array that has its chunks and broadcasts with it."""
    if can_rechunk(a):
        import dask.array as da

        rows, columns = (da.arange(a.shape[axis], chunks=(a.chunks[axis],)) for axis in (0, 1))
    else:
        rows, columns = np.arange(a.shape[0]), np.arange(a.shape[1])
    mask = rows[:, None] // block[0] == columns // block[1]
    return mask if a.ndim == 2 else mask[:, :, None]


def norm(a: Any) -> Any:
    """Return the Frobenius norm (Definition 3.1), summed in float64.

    Examples
    --------
    >>> float(norm(np.array([[[3, 4j]]])))
    5.0
    """
    array = _ready_to_widen(as_array(a))
    if is_labelled(a):
        array = a.copy(deep=False, data=array)
    wide = array.astype(np.result_type(array.dtype, np.float64))
    return np.sqrt((abs(wide) ** 2).sum())


def is_unitary(a: Any, transform: Any = "dft", tolerance: float | None = None) -> bool:
    """Return whether A is square and Aᴴ * A is the identity, to within `tolerance` in every entry.

    The default tolerance is the square root of the dtype's precision.

    Examples
    --------
    >>> is_unitary(identity(3, 4)), is_unitary(2 * identity(3, 4))
    (True, False)
    """
    a = inexact(_ready_to_widen(as_array(a, (2, 3))))
    if a.shape[0] != a.shape[1]:
        return False
    product = t_product(conj_transpose(a, transform), a, transform)
    one = 1 if a.ndim == 2 else identity(1, a.shape[2], transform)
    error = abs(product - _on_diagonal(product) * one).max()
    if tolerance is None:
        tolerance = np.sqrt(np.finfo(a.dtype).eps)
    return bool(error <= tolerance)


def is_f_diagonal(a: Any, block: tuple[int, int] = (1, 1), tolerance: float | None = None) -> bool:
    """Return whether every frontal slice is diagonal (Definition 2.5), or block-diagonal in such blocks.

    Other entries may be `tolerance` times the largest: by default, a hundred times the dtype's precision.

    Examples
    --------
    >>> s = np.kron(np.eye(2), np.ones((2, 3)))[:, :, None]
    >>> is_f_diagonal(s), is_f_diagonal(s, block=(2, 3))
    (False, True)
    """
    a = abs(inexact(_ready_to_widen(as_array(a, (2, 3)))))
    if tolerance is None:
        tolerance = 100 * np.finfo(a.dtype).eps
    outside = a * ~_on_diagonal(a, block)
    return bool(outside.max() <= a.max() * tolerance)
