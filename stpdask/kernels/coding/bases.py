"""The lapped bases of a block and the DCT along mode 3, rounded so that all machines have the same."""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.streams import aligned

Matrix = NDArray[np.float64]

PLACES = 22
"""Binary places of what a decoder uses. Fewer than float32 has, so nothing is rounded twice."""
STRETCH = 1.41
"""How much the filter across an edge stretches a slope, so that the decoder's inverse smooths a step."""


class Basis(NamedTuple):
    """Blocks of this side, whose terms reach `lap` pixels into their neighbours."""

    block: int
    lap: int


def _cosines(size: int) -> Matrix:
    """The orthonormal DCT-II."""
    matrix = np.cos(np.pi / size * np.outer(np.arange(size), np.arange(size) + 0.5)) * np.sqrt(2 / size)
    matrix[0] = np.sqrt(1 / size)
    return matrix


def rounded(matrix: Matrix) -> Matrix:
    return np.ldexp(np.rint(np.ldexp(matrix, PLACES)), -PLACES)


@lru_cache(16)
def dct(size: int) -> Matrix:
    return rounded(_cosines(size))


def lapped(basis: Basis, stretch: float) -> Matrix:
    """The DCT of a block after a filter across both its edges (Tran, Liang and Tu), as block x 2·block.

    A `stretch` gives the analysis, and its reciprocal the synthesis.
    """
    block, lap = basis
    window, half = np.eye(2 * block), block // 2
    if lap:
        centres = np.arange(lap) + 0.5
        fourth = np.cos(np.pi / lap * np.outer(centres, centres)) * np.sqrt(2 / lap)
        fourth[0] *= stretch
        turn, one = (_cosines(lap).T @ fourth)[::-1, ::-1], np.eye(lap)
        same, crossed = (one + turn) / 2, (one - turn) / 2
        edge = np.block([[same[::-1, ::-1], crossed[::-1]], [crossed[:, ::-1], same]])
        for middle in (half, half + block):
            window[middle - lap : middle + lap, middle - lap : middle + lap] = edge
    return _cosines(block) @ window[half : half + block]


def _lengths(basis: Basis) -> Matrix:
    return np.asarray(np.linalg.norm(lapped(basis, 1 / STRETCH), axis=1, keepdims=True))


def exact_atoms(basis: Basis) -> Matrix:
    """Row u is what term u adds along one side, from half a block before its own to half a block after."""
    return lapped(basis, 1 / STRETCH) / _lengths(basis)


@cache
def atoms(basis: Basis, cell: int) -> NDArray[np.float32]:
    """Their means over cells of pixels, in rows of whole vectors."""
    means = rounded(exact_atoms(basis)).reshape(basis.block, -1, cell).mean(axis=2)
    return _padded(means, basis.block, max(means.shape[1], 16))


@cache
def duals(basis: Basis) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """What finds the terms: the left halves of the even rows and of the odd, and all of it transposed."""
    block, matrix = basis.block, lapped(basis, STRETCH) * _lengths(basis)
    halves = np.zeros((2, max(block // 2, 4), block))
    halves[:, : block // 2] = matrix[::2, :block], matrix[1::2, :block]
    return _padded(halves.reshape(-1, block), 0, block), _padded(matrix.T, 0, max(block, 16))


def _padded(matrix: Matrix, rows: int, columns: int) -> NDArray[np.float32]:
    out = aligned(max(rows, len(matrix)) * columns).reshape(-1, columns)
    out[...] = 0
    out[: len(matrix), : matrix.shape[1]] = matrix
    return out
