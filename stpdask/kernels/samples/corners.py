"""A small picture of codes, such as a palette's. The mean of two classes would be a third."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster.grid import Shape, ceil_div


class CellCorners:
    """Keeps the first sample of each `size` x `size` cell of an area that arrives in pieces.

    That is enough for the eye, and unlike a vote it takes no more memory than the picture.

    >>> corners = CellCorners((2, 5, 1), 2)
    >>> corners.add((0, 1, 0), np.arange(1, 9).reshape(2, 4, 1))
    >>> corners.shades().ravel()
    array([nan,  2.,  4.])
    """

    def __init__(self, area: Shape, size: int) -> None:
        self._size = size
        self._shades = np.full((ceil_div(area[0], size), ceil_div(area[1], size), area[2]), np.nan)

    def add(self, corner: Shape, values: NDArray[Any], *, codes: NDArray[Any] | None = None) -> None:
        """Take a piece of all slices, whose first sample lies at `corner`. Non-zero `codes` mark holes."""
        size = self._size
        firsts = np.s_[-corner[0] % size :: size, -corner[1] % size :: size]
        taken = values[firsts].astype(float)
        if codes is not None:
            taken[codes[firsts] != 0] = np.nan
        top, left = ceil_div(corner[0], size), ceil_div(corner[1], size)
        self._shades[top : top + taken.shape[0], left : left + taken.shape[1]] = taken

    def shades(self) -> NDArray[np.float64]:
        """Return the samples as real numbers, with NaN for holes."""
        return self._shades
