"""Between a tensor and the block matrices that define its products."""

from typing import Any

import numpy as np

from stpdask.algebra._arrays import as_array
from stpdask.base.errors import InputError


def _block_size(length: int, slices: int) -> int:
    if slices < 1 or length % slices:
        raise InputError(f"a side of {length} cannot be cut into {slices} slices")
    return length // slices


def unfold(a: Any) -> Any:
    """The frontal slices of an (m, n, l) tensor, stacked into an (l·m, n) matrix.

    Examples
    --------
    >>> unfold(np.arange(4).reshape(1, 2, 2)).tolist()
    [[0, 2], [1, 3]]
    """
    a = as_array(a, (3,))
    return a.transpose(2, 0, 1).reshape(a.shape[2] * a.shape[0], a.shape[1])


def fold(matrix: Any, slices: int) -> Any:
    """The inverse of `unfold`.

    Examples
    --------
    >>> fold(np.zeros((6, 5)), 3).shape
    (2, 5, 3)
    """
    matrix = as_array(matrix, (2,))
    return matrix.reshape(slices, _block_size(matrix.shape[0], slices), matrix.shape[1]).transpose(1, 2, 0)


def circ(a: Any, slices: int | None = None) -> Any:
    """The block-circulant matrix, (l·m, l·n), whose first block column is ``unfold(a)``.

    Parameters
    ----------
    a : an (m, n, l) tensor; its unfolding, with `slices`; or a vector, which gives a circulant matrix

    Examples
    --------
    >>> circ([1, 2, 3]).tolist()
    [[1, 3, 2], [2, 1, 3], [3, 2, 1]]
    """
    a = as_array(a, (1, 2, 3))
    if a.ndim == 2:
        if slices is None:
            raise InputError("circ of an unfolded matrix needs the number of slices")
        column = a
    else:
        column, slices = (a[:, None] if a.ndim == 1 else unfold(a)), a.shape[-1]
    rows = _block_size(column.shape[0], slices)
    return np.concatenate([np.roll(column, shift * rows, axis=0) for shift in range(slices)], axis=1)


def circ_inverse(matrix: Any, slices: int) -> Any:
    """The first block column of a block-circulant matrix: the unfolding that `circ` made it from.

    Examples
    --------
    >>> a = np.arange(12).reshape(2, 2, 3)
    >>> bool((fold(circ_inverse(circ(a), 3), 3) == a).all())
    True
    """
    matrix = as_array(matrix, (2,))
    _block_size(matrix.shape[0], slices)
    return matrix[:, : _block_size(matrix.shape[1], slices)]
