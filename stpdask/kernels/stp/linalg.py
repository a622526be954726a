"""Small dense factorizations, with one sign convention. NumPy's are used because they release the GIL."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

Triple = tuple[NDArray[Any], NDArray[np.float64], NDArray[Any]]
"""U, σ and V of a matrix U·diag(σ)·Vᴴ."""
WIDENED_NUMBERS = 2**18
"""A matrix that meets vectors of higher precision is copied this many entries at a time."""
GRAM_RANGE = 1e-9
"""Eigenvalues above this share of the largest are right to single precision."""


def adjoint(matrices: NDArray[Any]) -> NDArray[Any]:
    return matrices.conj().swapaxes(-1, -2)


def widened(array: NDArray[Any]) -> NDArray[Any]:
    return array.astype(np.result_type(array, np.float64), copy=False)


def energy(array: NDArray[Any]) -> float:
    """Return the squared Frobenius norm, summed in float64."""
    flat = widened(array).ravel(order="K")
    return float(np.vdot(flat, flat).real)


def phases(vectors: NDArray[Any]) -> NDArray[Any]:
    """Return the unit factor, (..., 1, k), that makes the largest entry of each column real and positive."""
    largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=-2, keepdims=True), axis=-2)
    return np.where(largest == 0, 1, np.sign(largest).conj())


def leading_eigenvectors(gram: NDArray[Any], count: int) -> tuple[NDArray[np.float64], NDArray[Any]]:
    """Return the largest eigenvalues (..., count) and their vectors (..., p, count) of Hermitian matrices."""
    values, vectors = np.linalg.eigh(gram)
    vectors = vectors[..., ::-1][..., :count]
    return np.maximum(values[..., ::-1][..., :count], 0), vectors * phases(vectors)


def graded_eigenvectors(gram: NDArray[Any], dtype: Any) -> tuple[NDArray[np.float64], NDArray[Any]]:
    """Return all eigenvalues, largest first, and their vectors, where the diagonal falls over many decades.

    `eigh` would be accurate only to a rounding error of the largest eigenvalue. Scaled to a unit diagonal,
    the matrix gives up a square root F without that loss, and the SVD of F resolves twice the digits.
    Only the upper triangle is read, whose entries come from the products in `dtype` of the fainter vectors.
    """
    if (trace := np.trace(gram).real) <= 0:
        return np.zeros(len(gram)), np.eye(len(gram))
    # A shift moves no eigenvector, and keeps rounding errors from making the matrix indefinite.
    shift = len(gram) * (4 * np.finfo(dtype).eps) ** 2 * trace
    lengths = np.sqrt(np.maximum(np.diagonal(gram).real, 0) + shift)
    scaled = gram / lengths / lengths[:, None]
    np.fill_diagonal(scaled, 1)
    values, vectors = np.linalg.eigh(scaled, UPLO="U")
    u, sigma, _ = svd(lengths[:, None] * vectors * np.sqrt(np.maximum(values, 0)))
    return np.maximum(sigma**2 - shift, 0), u


def svd(matrix: NDArray[Any]) -> Triple:
    """Return the thin SVD in double precision."""
    matrix = widened(matrix)
    try:
        u, sigma, vh = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        # Divide and conquer fails now and then on finite input; QR iteration does not.
        import scipy.linalg

        u, sigma, vh = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return u, sigma, adjoint(vh)


def singular_values(matrix: NDArray[Any], dtype: Any) -> tuple[NDArray[np.float64]]:
    """Return the singular values of a small matrix, as accurately as numbers of `dtype` have them."""
    if np.finfo(dtype).bits == 32:
        values = np.linalg.eigvalsh(gram(matrix))
        if values[len(values) // 2] > GRAM_RANGE * values[-1] and values[0] > 0:
            return (np.sqrt(values[::-1]),)
    return (np.linalg.svd(matrix, compute_uv=False),)


def leading_triples(matrix: NDArray[Any], count: int, dtype: Any) -> Triple:
    """Return `count` triples of a small matrix that is not wide, as accurately as `dtype` has them.

    A double-precision Gram matrix has all that single precision holds, unless σ spans too wide a range.
    Its eigenvectors take half the time of an SVD.
    """
    if np.finfo(dtype).bits == 32:
        values, v = leading_eigenvectors(gram(matrix), count)
        if values[-1] > GRAM_RANGE * values[0]:
            sigma = np.sqrt(values)
            return matrix @ v / sigma, sigma, v
    u, sigma, v = svd(matrix)
    return u[:, :count].copy(), sigma[:count], v[:, :count].copy()


def gram(rows: NDArray[Any]) -> NDArray[Any]:
    """Return Aᴴ A in double precision. As a product of a real matrix with itself, BLAS does half the work."""
    wide = np.ascontiguousarray(widened(rows))
    real = wide.view(np.float64)
    sums = real.T @ real
    if wide.dtype.kind == "f":
        return sums
    return sums[::2, ::2] + sums[1::2, 1::2] + 1j * (sums[::2, 1::2] - sums[1::2, ::2])


def product(matrix: NDArray[Any], vectors: NDArray[Any], conjugated: bool) -> NDArray[Any]:
    """Return the matrix, or its conjugate, times some vectors, without a copy of the whole matrix."""
    if conjugated and matrix.dtype.kind == "c":
        result = product(matrix, vectors.conj(), conjugated=False)
        return np.conjugate(result, out=result)
    if matrix.dtype.kind == "c" and vectors.dtype.kind == "f" and matrix.strides[0] == matrix.itemsize:
        # Real and imaginary parts alternate down the columns, so one real product gives both.
        both = product(matrix.T.view(matrix.real.dtype).T, vectors, conjugated=False)
        return both[::2] + 1j * both[1::2]
    dtype = np.result_type(matrix, vectors)
    if matrix.dtype == dtype:
        return np.asarray(matrix @ vectors)
    result = np.zeros((len(matrix), vectors.shape[1]), dtype)
    step = max(1, WIDENED_NUMBERS // len(matrix))
    for start in range(0, len(vectors), step):
        result += matrix[:, start : start + step].astype(dtype) @ vectors[start : start + step]
    return result


def whitening(products: NDArray[Any], dtype: Any) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any], float]:
    """Do one round of Cholesky QR of Y against an orthonormal basis P, from [P, Y]ᴴ Y.

    Returns
    -------
    weights
        Q = [P, Y] weights.
    upper
        Triangular, with Y = P Pᴴ Y + Q upper.
    refill
        For each column of Q that may be nothing but rounding errors, the length of a random vector that
        can be added to it without changing Y by more than those. Zero for the others.
    growth
        By how much the rounding errors of `dtype` are magnified in Q.
    """
    width = products.shape[1]
    limits = np.finfo(dtype)
    along, own = products[:-width], products[-width:]
    lengths = np.sqrt(np.diagonal(own).real)
    empty = lengths < np.sqrt(limits.tiny)
    scales = np.where(empty, 0, 1 / np.where(empty, 1, lengths))
    across = (own - adjoint(along) @ along) * scales * scales[:, None]
    upper, shift = _shifted_cholesky(across, float(limits.eps))
    inverse = _triangular_inverse(upper)
    growth = float(np.linalg.norm(inverse, axis=0).max())
    weak = np.diagonal(upper).real ** 2 < 4 * shift
    inverse *= scales[:, None]
    refill = weak * limits.eps / np.sqrt(shift or 1)
    # What cancels against P is taken from the Gram matrix, where its errors count squared.
    cancelled = along @ inverse
    growth = max(growth, 4 * float(np.linalg.norm(cancelled, axis=0).max()) ** 2)
    return np.vstack([-cancelled, inverse]), upper * lengths, refill, growth


def _shifted_cholesky(matrix: NDArray[Any], eps: float) -> tuple[NDArray[Any], float]:
    """Return the upper factor of matrix + shift·I, with about the least shift to be safely definite."""
    shift = 0.0
    while shift < len(matrix):
        with suppress(np.linalg.LinAlgError):
            upper = np.linalg.cholesky(matrix + shift * np.eye(len(matrix)), upper=True)
            if np.diagonal(upper).real.min() ** 2 > max(shift / 2, 1e-14):
                return upper, shift
        shift = 100 * (shift or eps)
    raise np.linalg.LinAlgError("the matrix is not finite")


def _triangular_inverse(upper: NDArray[Any]) -> NDArray[Any]:
    """Invert a triangular matrix by halves. NumPy's general inverse does eight times the work."""
    if len(upper) <= 32:
        return np.linalg.inv(upper)
    half = len(upper) // 2
    inverse = np.zeros_like(upper)
    first = inverse[:half, :half] = _triangular_inverse(upper[:half, :half])
    second = inverse[half:, half:] = _triangular_inverse(upper[half:, half:])
    inverse[:half, half:] = -first @ upper[:half, half:] @ second
    return inverse


def complement(
    top: NDArray[Any], rows: NDArray[Any], others: NDArray[Any], at: tuple[int, int]
) -> NDArray[Any]:
    """Return a piece of the columns that complete an (m, r) orthonormal U to a unitary matrix.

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
