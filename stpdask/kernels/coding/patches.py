"""Squares that are spread evenly over planes, and stand for them in an estimate."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.streams import Numbers

_DOWN, _ACROSS = 0.7549, 0.5698
"""The strides of Roberts's R2 sequence, whose points avoid each other and line up with no grid."""


def patches(
    planes: Sequence[int] | Numbers, size: Sequence[int], most: int, side: int
) -> tuple[Numbers, tuple[int, int]]:
    """Return the corners of about `most` squares, as rows of plane, top and left; and their size.

    Where that would be over half of all that there are, all are returned.
    """
    box = (min(side, size[0]), min(side, size[1]))
    down, across = size[0] // box[0], size[1] // box[1]
    every = len(planes) * down * across
    if most > every // 2:
        plane, row, column = np.unravel_index(np.arange(every), (len(planes), down, across))
    else:
        turns = np.arange(most)
        plane = turns * len(planes) // most
        row = ((turns * _DOWN + 0.3) % 1 * down).astype(int)
        column = ((turns * _ACROSS + 0.5) % 1 * across).astype(int)
    corners = np.stack([np.asarray(planes)[plane], row * box[0], column * box[1]], axis=1)
    return corners.astype(np.int64), box


def cut_patches(planes: NDArray[Any], corners: Numbers, box: tuple[int, int]) -> list[NDArray[Any]]:
    """Return a view of each square through all the planes."""
    return [planes[:, top : top + box[0], left : left + box[1]] for _, top, left in corners.tolist()]
