"""The Frobenius norm, and tests of a tensor's structure."""

from typing import Any

import numpy as np

from stpdask.algebra._arrays import as_array, inexact
from stpdask.algebra.products import conj_transpose, identity, t_product


def norm(a: Any) -> Any:
    """The Frobenius norm (Definition 3.1), summed in float64.

    Examples
    --------
    >>> float(norm(np.array([[[3, 4j]]])))
    5.0
    """
    a = as_array(a)
    return np.sqrt((abs(a.astype(np.result_type(a.dtype, np.float64))) ** 2).sum())


def is_unitary(a: Any, transform: Any = "dft", tolerance: float | None = None) -> bool:
    """Whether A is square and Aᴴ * A is the identity, to within `tolerance` in every entry.

    The default tolerance is the square root of the dtype's precision.

    Examples
    --------
    >>> is_unitary(identity(3, 4)), is_unitary(2 * identity(3, 4))
    (True, False)
    """
    a = inexact(as_array(a, (2, 3)))
    if a.shape[0] != a.shape[1]:
        return False
    unit = np.eye(a.shape[0]) if a.ndim == 2 else identity(a.shape[0], a.shape[2], transform)
    error = abs(t_product(conj_transpose(a, transform), a, transform) - unit).max()
    return bool(error <= (np.sqrt(np.finfo(a.dtype).eps) if tolerance is None else tolerance))


def is_f_diagonal(a: Any, block: tuple[int, int] = (1, 1), tolerance: float | None = None) -> bool:
    """Whether every frontal slice is diagonal (Definition 2.5), or block-diagonal with blocks of this size.

    Other entries may be `tolerance` times the largest: by default, a hundred times the dtype's precision.

    Examples
    --------
    >>> s = np.kron(np.eye(2), np.ones((2, 3)))[:, :, None]
    >>> is_f_diagonal(s), is_f_diagonal(s, block=(2, 3))
    (False, True)
    """
    a = abs(inexact(as_array(a, (2, 3))))
    rows, columns = (np.arange(side, like=a) // size for side, size in zip(a.shape, block, strict=False))
    outside = (a if a.ndim == 2 else a.max(axis=2)) * (rows[:, None] != columns)
    return bool(outside.max() <= a.max() * (100 * np.finfo(a.dtype).eps if tolerance is None else tolerance))
