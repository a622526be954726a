"""Small dense factorizations, with one sign convention. NumPy's are used because they release the GIL."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Triple = tuple[NDArray[Any], NDArray[np.float64], NDArray[Any]]
"""U, σ and V of a matrix U·diag(σ)·Vᴴ."""
Spread = Callable[..., Iterable[Any]]
"""`map`, or a thread pool's. The bands that it is given are the same either way, and so is the result."""
BANDS, BAND_ROWS = 8, 200
"""A product is cut into this many bands for threads to share, if each has the rows that BLAS needs."""
MOST_GROWTH = 16
"""A product that cancels by less than this factor may be taken in the matrix's own precision."""
GRAM_RANGE = 1e-9
"""Eigenvalues above this share of the largest are right to single precision."""


def adjoint(matrices: NDArray[Any]) -> NDArray[Any]:
    return matrices.conj().swapaxes(-1, -2)


def widened(array: NDArray[Any]) -> NDArray[Any]:
    return array.astype(np.result_type(array, np.float64), copy=False)


def energy(array: NDArray[Any]) -> float:
    """The squared Frobenius norm, summed in float64."""
    flat = widened(array).ravel(order="K")
    return float(np.vdot(flat, flat).real)


def phases(vectors: NDArray[Any]) -> NDArray[Any]:
    """The unit factor, (..., 1, k), that makes the largest entry of each column real and positive."""
    largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=-2, keepdims=True), axis=-2)
    return np.where(largest == 0, 1, np.sign(largest).conj())


def leading_eigenvectors(gram: NDArray[Any], count: int) -> tuple[NDArray[np.float64], NDArray[Any]]:
    """The largest eigenvalues (..., count) and their vectors (..., p, count) of Hermitian matrices."""
    values, vectors = np.linalg.eigh(gram)
    vectors = vectors[..., ::-1][..., :count]
    return np.maximum(values[..., ::-1][..., :count], 0), vectors * phases(vectors)


def svd(matrix: NDArray[Any]) -> Triple:
    """The thin SVD in double precision."""
    matrix = widened(matrix)
    try:
        u, sigma, vh = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        # Divide and conquer fails now and then on finite input; QR iteration does not.
        import scipy.linalg

        u, sigma, vh = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return u, sigma, adjoint(vh)


def tall_svd(matrix: NDArray[Any], spread: Spread = map) -> Triple:
    """The thin SVD of a tall matrix, in its own precision, several times faster than `svd`.

    Notes
    -----
    Cholesky QR on columns scaled to unit length loses ε·κ² of orthogonality. In subspace iteration
    the columns are nearly orthogonal however their lengths differ, so κ is small. Where it is not,
    a second round mends it, and dependent columns go to LAPACK.
    """
    q, r = matrix, np.eye(matrix.shape[1])
    for _ in range(2):
        gram: Any = sum(spread(_gram, _bands(q)))
        if q is matrix and np.finfo(q.dtype).bits == 32 and (found := _from_gram(q, gram, spread)):
            return found
        lengths = np.sqrt(np.diagonal(gram).real)
        if lengths.min() <= 1e-140:
            break
        try:
            upper = np.linalg.cholesky(gram / np.outer(lengths, lengths), upper=True)
        except np.linalg.LinAlgError:
            break
        inverse = np.linalg.inv(upper)
        growth = np.abs(inverse).sum(axis=0).max()
        if growth > 1e7:
            break
        inverse, r = inverse / lengths[:, None], (upper * lengths) @ r
        if growth < MOST_GROWTH:
            w, sigma, v = svd(r)
            return banded_product(q, (inverse @ w).astype(q.dtype), spread), sigma, v.astype(q.dtype)
        q = np.concatenate([(widened(rows) @ inverse).astype(q.dtype) for rows in _bands(q)])
    u, sigma, v = svd(matrix)
    return u.astype(matrix.dtype), sigma, v.astype(matrix.dtype)


def _from_gram(matrix: NDArray[Any], gram: NDArray[Any], spread: Spread) -> Triple | None:
    """A double-precision Gram matrix has all that single precision holds, unless σ spans too wide a range."""
    values, v = np.linalg.eigh(gram)
    if values[0] <= GRAM_RANGE * values[-1]:
        return None
    sigma, v = np.sqrt(values[::-1]), v[:, ::-1]
    inverse = v / sigma
    if (np.sqrt(np.diagonal(gram).real) @ np.abs(inverse)).max() < MOST_GROWTH:
        inverse = inverse.astype(matrix.dtype)
    return banded_product(matrix, inverse, spread, matrix.dtype), sigma, v.astype(matrix.dtype)


def _bands(matrix: NDArray[Any], most: int = 2048) -> list[NDArray[Any]]:
    count = min(max(len(matrix) // BAND_ROWS, 1), BANDS)
    step = min(-(-len(matrix) // count), most)
    return [matrix[start : start + step] for start in range(0, len(matrix), step)]


def _gram(rows: NDArray[Any]) -> NDArray[Any]:
    """In double precision. As a product of a real matrix with itself, BLAS does half the work."""
    wide = np.ascontiguousarray(widened(rows))
    real = wide.view(np.float64)
    gram = real.T @ real
    if wide.dtype.kind == "f":
        return gram
    return gram[::2, ::2] + gram[1::2, 1::2] + 1j * (gram[::2, 1::2] - gram[1::2, ::2])


def banded_product(
    left: NDArray[Any], right: NDArray[Any], spread: Spread, dtype: Any = None
) -> NDArray[Any]:
    out = np.empty((len(left), right.shape[1]), dtype or np.result_type(left, right))
    # A band of another dtype is copied, so it must be small.
    most = 2048 if left.dtype == np.result_type(left, right) else max(1, 2**18 // left.shape[1])
    list(spread(lambda rows, into: np.matmul(rows, right, out=into), _bands(left, most), _bands(out, most)))
    return out


def complement(
    top: NDArray[Any], rows: NDArray[Any], others: NDArray[Any], at: tuple[int, int]
) -> NDArray[Any]:
    """A piece of the columns that complete an (m, r) orthonormal U to a unitary matrix.

    Parameters
    ----------
    top : (r, r) array
        The first r rows of U.
    rows, others : arrays of r columns
        The rows of U from ``at[0]`` and from ``at[1]``, which is at least r.

    Returns
    -------
    The rows and columns of the unitary matrix with those same indices.

    Notes
    -----
    With P the polar factor of the top, the block reflector I - (U + P)(I + Pᴴ·top)⁻¹(U + P)ᴴ maps the
    first r coordinates onto the span of U, and so the others onto its complement.
    """
    piece = np.eye(len(rows), len(others), at[0] - at[1], dtype=widened(rows).dtype)
    if len(top):
        w, sigma, z = svd(top)
        shifted = rows + np.eye(len(rows), len(top), at[0]) @ w @ adjoint(z)
        piece -= (shifted @ z / (1 + sigma)) @ adjoint(others @ z)
    return piece
