"""Between a tensor and the block matrices that define its products."""

from typing import TYPE_CHECKING, Any

import numpy as np

from stpdask.algebra._arrays import Array, as_array, is_labelled
from stpdask.algebra._chunks import can_rechunk, chunk_limit, in_units, nested, regrouped, scaled
from stpdask.base.errors import InputError

if TYPE_CHECKING:
    import dask.array as da


def _rows_in_a_chunk(array: "da.Array") -> int:
    """Count the rows that fit a chunk, at the width that the array's chunks have."""
    return max(1, chunk_limit() // (max(array.chunks[1]) * array.dtype.itemsize))


def _block_size(length: int, slices: int) -> int:
    if slices < 1 or length % slices:
        raise InputError(f"a side of {length} cannot be cut into {slices} slices")
    return length // slices


def unfold(a: Any) -> Any:
    """Return the frontal slices of an (m, n, l) tensor, stacked into an (l·m, n) matrix.

    Examples
    --------
    >>> unfold(np.arange(4).reshape(1, 2, 2)).tolist()
    [[0, 2], [1, 3]]
    """
    a = as_array(a, (3,))
    if can_rechunk(a):
        slices, rows = nested(a.chunks[2], a.chunks[0], _rows_in_a_chunk(a))
        a = a.rechunk({0: rows, 2: slices})
    return a.transpose(2, 0, 1).reshape(a.shape[2] * a.shape[0], a.shape[1])


def fold(matrix: Any, slices: int) -> Any:
    """Undo `unfold`.

    Examples
    --------
    >>> fold(np.zeros((6, 5)), 3).shape
    (2, 5, 3)
    """
    matrix = as_array(matrix, (2,))
    rows = _block_size(matrix.shape[0], slices)
    if can_rechunk(matrix):
        most = _rows_in_a_chunk(matrix)
        group = most // rows
        if not group:
            # Dask's reshape would join all the rows of a slice in one chunk.
            parts = [matrix[k * rows : (k + 1) * rows] for k in range(slices)]
            chunks = regrouped(parts[0].chunks[0], most)
            return np.stack([part.rechunk({0: chunks}) for part in parts], axis=2)
        matrix = matrix.rechunk({0: scaled(regrouped(in_units(matrix.chunks[0], rows), group), rows)})
    return matrix.reshape(slices, rows, matrix.shape[1]).transpose(1, 2, 0)


def circ(a: Any, slices: int | None = None) -> Any:
    """Return the block-circulant matrix, (l·m, l·n), whose first block column is ``unfold(a)``.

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
        column = a[:, None] if a.ndim == 1 else unfold(a)
        slices = a.shape[-1]
    rows = _block_size(column.shape[0], slices)
    shifts = [k * rows for k in range(slices)]
    if can_rechunk(column):
        return _lazy_circ(column, shifts)
    return _side_by_side(column, shifts)


def _side_by_side(column: Array, shifts: list[int]) -> Array:
    return np.concatenate([np.roll(column, shift, axis=0) for shift in shifts], axis=1)


def _lazy_circ(column: "da.Array", shifts: list[int]) -> "da.Array":
    """Give every block column the same chunks. Each roll has its own edges, and Dask would cut all at all."""
    import dask.array as da

    group = chunk_limit() // int(column.nbytes)
    if not group:
        column = column.rechunk({0: _rows_in_a_chunk(column)})
        return da.concatenate([da.roll(column, shift, 0).rechunk(column.chunks) for shift in shifts], axis=1)
    whole = column.rechunk(-1)
    height, width = whole.shape
    groups = [shifts[start : start + group] for start in range(0, len(shifts), group)]
    parts = [
        whole.map_blocks(_side_by_side, shifts=some, chunks=(height, width * len(some)), meta=whole)
        for some in groups
    ]
    return da.concatenate(parts, axis=1)


def circ_inverse(matrix: Any, slices: int) -> Any:
    """Return the first block column of a block-circulant matrix: the unfolding that `circ` made it from.

    Examples
    --------
    >>> a = np.arange(12).reshape(2, 2, 3)
    >>> bool((fold(circ_inverse(circ(a), 3), 3) == a).all())
    True
    """
    array = as_array(matrix, (2,))
    _block_size(array.shape[0], slices)
    width = _block_size(array.shape[1], slices)
    if is_labelled(matrix):
        return matrix[:, :width]
    return array[:, :width]
