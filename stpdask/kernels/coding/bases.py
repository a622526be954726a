"""Bases, as rows of a matrix: the DCT, and learnt ones stored as whole multiples of its rows."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.bits import Numbers
from stpdask.kernels.linalg import leading_eigenvectors

Matrix = NDArray[np.float64]

BLOCK_BITS = 7
"""Binary places of a learnt block basis."""


@cache
def dct(size: int) -> Matrix:
    """The orthonormal DCT-II."""
    basis = np.cos(np.pi / size * np.outer(np.arange(size), np.arange(size) + 0.5)) * np.sqrt(2 / size)
    basis[0] = np.sqrt(1 / size)
    basis.flags.writeable = False
    return basis


def from_numbers(numbers: Numbers, bits: Any) -> Matrix:
    """Vectors from their DCT coefficients, each with its own number of binary places."""
    return np.asarray(np.ldexp(numbers, -np.reshape(bits, (-1, 1))) @ dct(numbers.shape[1]))


def learn_components(pixels: Matrix, details: Matrix, count: int) -> tuple[Numbers, Numbers]:
    """A complete basis along mode 3, as `from_numbers` takes it.

    Parameters
    ----------
    pixels, details : (n, slices) arrays
        In steps: a sample of a tile's centred pixels, and of differences between near ones. Bits are
        spent on detail, so that is what the basis decorrelates.
    count : int
        The tile's number of pixels.

    Notes
    -----
    Rounding a vector moves its component's energy into the others, so the stronger it is the more places
    it gets. The weakest still get enough for the basis to stay close to orthonormal.
    """
    size = pixels.shape[1]
    spread = dct(size) @ (pixels.T @ pixels) @ dct(size).T
    detail = dct(size) @ (details.T @ details) @ dct(size).T
    # The last term settles on the DCT wherever the sample shows nothing.
    gram = detail + 0.03 * spread + np.diag(np.linspace(2e-3, 1e-3, size) * len(pixels))
    vectors = leading_eigenvectors(gram, size)[1].T
    energies = np.maximum(((vectors @ spread) * vectors).sum(axis=1), 0) * count / len(pixels)
    bits = np.ceil(0.5 * np.log2(np.maximum(0.2 * energies, 12 * size))).clip(max=40).astype(np.int64)
    return np.rint(np.ldexp(vectors, bits[:, None])).astype(np.int64), bits


def learn_block(lines: Matrix) -> Numbers:
    """A basis for one side of a block, from (n, block) lines: the constant, then the rest by energy.

    It is returned as its difference from the DCT, without the constant's row and column.
    """
    size = lines.shape[1] - 1
    terms = lines @ dct(size + 1)[1:].T
    # Each line counts alike, so that a few strong edges do not decide.
    terms /= np.sqrt((terms**2).sum(axis=1, keepdims=True) + size)
    gram = terms.T @ terms + np.diag(np.linspace(2e-3, 1e-3, size))
    vectors = leading_eigenvectors(gram, size)[1].T
    return np.asarray(np.rint(np.ldexp(vectors - np.eye(size), BLOCK_BITS)), np.int64)


def block_basis(size: int, numbers: Numbers | None = None) -> Matrix:
    if numbers is None:
        return dct(size)
    mix = np.eye(size)
    mix[1:, 1:] += np.ldexp(numbers, -BLOCK_BITS)
    return mix @ dct(size)
