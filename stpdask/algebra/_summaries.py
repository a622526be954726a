"""Small stand-ins for the rows of a tall matrix, which merge, and give its first right singular vector."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from stpdask.algebra._arrays import real_if_possible
from stpdask.algebra._chunks import chunk_limit
from stpdask.base.errors import InputError
from stpdask.kernels.stp.linalg import adjoint, leading_eigenvectors, svd

MERGE_COPIES = 4
"""A merge holds two summaries and their concatenation."""
EXACT_COLUMNS = 1024
"""So many columns have their Gram matrix summed however small chunks are set. It takes 16 MiB at most."""
LEAST_SKETCH_ROWS = 8
"""Fewer rows would take less memory where blocks are huge, but the bound on a sketch's loss would be weak."""


def first_right_vector(matrix: NDArray[Any]) -> NDArray[Any]:
    """Return the first right singular vector, as a column."""
    # R has the matrix's right singular vectors, and spares the SVD a U as large as the matrix.
    _, _, v = svd(np.asarray(np.linalg.qr(real_if_possible(matrix), mode="r")))
    return v[:, :1].astype(matrix.dtype)


@dataclass(frozen=True)
class Gram:
    """The Gram matrix AᴴA, which loses nothing."""

    height: int

    def of(self, rows: NDArray[Any]) -> NDArray[Any]:
        plain = np.ascontiguousarray(real_if_possible(rows))
        return np.asarray(adjoint(plain) @ plain, rows.dtype)

    def merged(self, summaries: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(summaries.sum(axis=0))

    def first_right_vector(self, summary: NDArray[Any]) -> NDArray[Any]:
        return _eigenvectors(summary, 1)


@dataclass(frozen=True)
class Sketch:
    """The first `height` rows of ΣVᴴ, for A = UΣVᴴ, with zeros where there are fewer.

    What one cut drops has a squared 2-norm of at most 1/height of the squared error of the best rank 1.
    So each level of a tree of merges adds at most that share to the squared error.
    """

    height: int

    def of(self, rows: NDArray[Any]) -> NDArray[Any]:
        # The rows are few, so U is cheap from AAᴴ, and ΣVᴴ = UᴴA.
        u = _eigenvectors(rows @ adjoint(rows), self.height)
        return np.pad(adjoint(u) @ rows, ((0, self.height - u.shape[1]), (0, 0)))

    def merged(self, summaries: NDArray[Any]) -> NDArray[Any]:
        return self.of(summaries.reshape(-1, summaries.shape[2]))

    def first_right_vector(self, summary: NDArray[Any]) -> NDArray[Any]:
        return first_right_vector(summary[:1])


Summary: TypeAlias = Gram | Sketch


def summary_for(rows: int, columns: int, itemsize: int) -> Summary:
    """Choose an exact summary if one fits a chunk, and otherwise the largest sketch that does."""
    row_bytes = columns * itemsize
    height = max(chunk_limit() // MERGE_COPIES // row_bytes, LEAST_SKETCH_ROWS)
    if rows <= height and rows < columns:
        # A sketch with room for every row is exact too, and here it is the smaller.
        return Sketch(rows)
    if columns <= EXACT_COLUMNS or columns * row_bytes <= chunk_limit():
        return Gram(columns)
    return Sketch(height)


def _eigenvectors(gram: NDArray[Any], count: int) -> NDArray[Any]:
    if not np.isfinite(gram).all():
        raise InputError("the squares of these values overflow; scale the array down")
    _, vectors = leading_eigenvectors(real_if_possible(gram), count)
    return vectors.astype(gram.dtype)
