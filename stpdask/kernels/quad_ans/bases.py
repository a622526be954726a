"""Bases, as rows of a matrix: the DCT, and learnt ones stored as whole multiples of its rows."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.quad_ans.bits import Numbers

Matrix = NDArray[np.float64]

BLOCK_BITS = 7
"""Binary places of a learnt block basis."""


@cache
def dct(size: int) -> Matrix:
    """Return the orthonormal DCT-II."""
    basis = np.cos(np.pi / size * np.outer(np.arange(size), np.arange(size) + 0.5)) * np.sqrt(2 / size)
    basis[0] = np.sqrt(1 / size)
    basis.flags.writeable = False
    return basis


def from_numbers(numbers: Numbers, bits: Any) -> Matrix:
    """Return vectors from their DCT coefficients, each with its own number of binary places."""
    return np.asarray(np.ldexp(numbers, -np.reshape(bits, (-1, 1))) @ dct(numbers.shape[1]))


def block_basis(size: int, numbers: Numbers | None = None) -> Matrix:
    if numbers is None:
        return dct(size)
    mix = np.eye(size)
    mix[1:, 1:] += np.ldexp(numbers, -BLOCK_BITS)
    return mix @ dct(size)
