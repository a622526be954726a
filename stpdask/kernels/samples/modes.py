"""Downsampling of codes: the commonest valid value in each square cell. Ties go to the lowest bits."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster.grid import Shape, ceil_div

Keys = NDArray[np.uint64]
HOLE_WEIGHT = 2.0**-80
"""A hole's vote. It decides only a cell that has nothing else, which so keeps a hole's own value."""


def to_keys(pixels: NDArray[Any], samples: int) -> Keys:
    """Return the bits of each run of `samples` slices as one number, so that a colour counts as a whole."""
    height, width, _ = pixels.shape
    bits = np.ascontiguousarray(pixels).view(f"u{pixels.itemsize}").reshape(height, width, -1, samples)
    keys = bits[..., 0].astype(np.uint64)
    for sample in range(1, samples):
        keys |= bits[..., sample].astype(np.uint64) << np.uint64(8 * pixels.itemsize * sample)
    return keys


def from_keys(keys: Keys, samples: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    shifts = np.arange(samples, dtype=np.uint64) * np.uint64(8 * dtype.itemsize)
    bits = (keys[..., None] >> shifts).astype(f"u{dtype.itemsize}")
    return bits.view(dtype).reshape(*keys.shape[:2], -1)


def modes_of_four(keys: Keys, holes: NDArray[np.bool_] | None) -> Keys:
    """Return the mode of each 2 x 2 cell. This is many times faster than `CellModes`.

    >>> modes_of_four(np.array([[4, 9, 7], [9, 5, 3]], np.uint64)[..., None], None).ravel().tolist()
    [9, 3]
    """
    # An odd side repeats its last line, which doubles the votes of all a cell's samples alike.
    padding = ((0, len(keys) % 2), (0, keys.shape[1] % 2), (0, 0))
    keys = np.pad(keys, padding, "edge")
    valid = np.ones(keys.shape, bool) if holes is None else np.pad(~holes, padding, "edge")
    corners = [np.s_[y::2, x::2] for y in (0, 1) for x in (0, 1)]
    best = keys[corners[0]].copy()
    most = np.full(best.shape, -1, np.int8)
    for corner in corners:
        votes = np.zeros_like(most)
        for other in corners:
            votes += (keys[other] == keys[corner]) & valid[other]
        wins = (votes > most) | ((votes == most) & (keys[corner] < best))
        np.copyto(best, keys[corner], where=wins)
        np.copyto(most, votes, where=wins)
    return best


class CellModes:
    """Modes over `size` x `size` cells of an area that arrives in pieces.

    It holds a count for each different value of each cell.
    """

    def __init__(self, area: Shape, size: int) -> None:
        self._size = size
        self._shape = (ceil_div(area[0], size), ceil_div(area[1], size), area[2])
        # One entry for each value of each cell, sorted by cell and then by key.
        self._cells = np.zeros(0, np.int64)
        self._keys = np.zeros(0, np.uint64)
        self._votes = np.zeros(0)

    @property
    def begun(self) -> bool:
        return len(self._cells) > 0

    def add(self, corner: Shape, keys: Keys, holes: NDArray[np.bool_] | None) -> None:
        """Count a piece whose first sample lies at `corner` of the area."""
        planes = keys.transpose(2, 0, 1)
        hidden = np.zeros(planes.shape, bool) if holes is None else holes.transpose(2, 0, 1)
        # Labels come in long runs, so each run within a cell's row is counted at once.
        starts = np.ones(planes.shape, bool)
        starts[..., 1:] = (planes[..., 1:] != planes[..., :-1]) | (hidden[..., 1:] != hidden[..., :-1])
        starts[..., -corner[1] % self._size :: self._size] = True
        places = np.flatnonzero(starts)
        z, y, x = np.unravel_index(places, planes.shape)
        cell = ((y + corner[0]) // self._size, (x + corner[1]) // self._size, z + corner[2])
        votes = np.diff(places, append=starts.size) * np.where(hidden[z, y, x], HOLE_WEIGHT, 1)
        self._merge(np.ravel_multi_index(cell, self._shape), planes[z, y, x], votes)

    def _merge(self, cells: NDArray[Any], keys: Keys, votes: NDArray[np.float64]) -> None:
        """Add votes to the counts, summing those for the same key of the same cell."""
        cells = np.r_[self._cells, cells]
        keys = np.r_[self._keys, keys]
        votes = np.r_[self._votes, votes]
        order = np.lexsort((keys, cells))
        cells, keys = cells[order], keys[order]
        firsts = np.flatnonzero(np.r_[True, (cells[1:] != cells[:-1]) | (keys[1:] != keys[:-1])])
        self._cells, self._keys = cells[firsts], keys[firsts]
        self._votes = np.add.reduceat(votes[order], firsts)

    def modes(self) -> Keys:
        order = np.lexsort((-self._votes, self._cells))  # which keeps equal votes in the order of their keys
        winners = order[np.flatnonzero(np.diff(self._cells[order], prepend=-1))]
        return self._keys[winners].reshape(self._shape)
