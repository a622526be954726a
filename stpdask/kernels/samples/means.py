"""Downsampling: the mean of the valid samples in each square cell."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Metadata
from stpdask.kernels.samples.holes import MASKED, restore_holes
from stpdask.kernels.samples.pixels import to_pixels


def _run_sums(array: NDArray[Any], axis: int, size: int, skipped: int) -> NDArray[Any]:
    """Sums of runs of `size` along an axis, where the first run began `skipped` entries before the array."""
    if size == 1:
        return array
    lines = np.moveaxis(array, axis, 0)
    head = min(-skipped % size, len(lines))
    body = lines[head : head + (len(lines) - head) // size * size]
    tail = lines[head + len(body) :]
    sums = [lines[:head].sum(0, keepdims=True)] if head else []
    depth = array.shape[2]
    if len(body) and axis == 1 and size * depth * depth <= 512 and array.strides[2] == array.itemsize:
        # NumPy would loop over the few samples of one pixel at a time; a product is many times faster.
        runs = np.moveaxis(body, 0, 1).reshape(len(array), -1, size * depth)
        sums.append(np.moveaxis(runs @ np.tile(np.eye(depth, dtype=array.dtype), (size, 1)), 1, 0))
    elif len(body):
        sums.append(body.reshape(-1, size, *body.shape[1:]).sum(1))
    if len(tail):
        sums.append(tail.sum(0, keepdims=True))
    return np.moveaxis(sums[0] if len(sums) == 1 else np.concatenate(sums), 0, axis)


def cell_reduce(
    reduction: np.ufunc, values: NDArray[Any], corner: tuple[int, int, int], size: int
) -> tuple[tuple[slice, ...], NDArray[Any]]:
    """The cells that a piece at `corner` touches, and its values reduced over each."""
    for axis in (0, 1):
        starts = np.arange(-(corner[axis] % size), values.shape[axis], size)
        values = reduction.reduceat(values, starts.clip(0), axis)
    firsts = (corner[0] // size, corner[1] // size, corner[2])
    return tuple(slice(first, first + side) for first, side in zip(firsts, values.shape, strict=True)), values


class CellMeans:
    """Means over `size` x `size` cells of an area that arrives in pieces. The last cells may be smaller."""

    def __init__(self, area: tuple[int, int, int], size: int, dtype: np.dtype[Any]) -> None:
        self._size, self._dtype = size, dtype
        rows, columns = (np.minimum(size, side - np.arange(0, side, size)) for side in area[:2])
        # Sums of a few small integers are exact in float32.
        narrow = dtype.kind in "bui" and 256**dtype.itemsize * size * size <= 2**22
        self._real = np.dtype("float32" if narrow else "float64")
        work = np.dtype("complex128") if dtype.kind == "c" else self._real
        self._sums = np.zeros((len(rows), len(columns), area[2]), work)
        self._counts = np.outer(rows, columns).astype(self._real)[..., None]
        self._codes: NDArray[np.uint8] | None = None

    def add(
        self,
        corner: tuple[int, int, int],
        values: NDArray[Any],
        step: tuple[int, int] = (1, 1),
        codes: NDArray[np.uint8] | None = None,
    ) -> None:
        """A piece whose first sample lies at `corner` of the area.

        Each value stands for `step` pixels, which divides the cell and the corner. Hole `codes` need step 1.
        """
        if codes is not None:
            values = np.where(codes == 0, values, 0)
        sums = self._cell_sums(values.astype(self._sums.dtype, copy=False), corner, step)
        starts = (corner[0] // self._size, corner[1] // self._size, corner[2])
        place = tuple(slice(start, start + side) for start, side in zip(starts, sums.shape, strict=True))
        self._sums[place] += sums if step == (1, 1) else sums * (step[0] * step[1])
        if codes is None:
            return
        if self._codes is None:
            self._codes = np.zeros(self._sums.shape, np.uint8)
            self._counts = np.broadcast_to(self._counts, self._sums.shape).copy()
        self._counts[place] -= self._cell_sums((codes != 0).astype(self._real), corner, step)
        # A cell of nothing but holes becomes the kind of hole that its first sample is.
        first = codes[-corner[0] % self._size :: self._size, -corner[1] % self._size :: self._size]
        self._codes[place][len(sums) - len(first) :, sums.shape[1] - first.shape[1] :] = first
        if (bare := self._codes[place] == MASKED).any():  # the mask may not hide the cell's other holes
            kinds = cell_reduce(np.maximum, codes % MASKED, corner, self._size)[1]
            self._codes[place][bare] |= kinds[bare]

    def _cell_sums(
        self, values: NDArray[Any], corner: tuple[int, ...], step: tuple[int, int]
    ) -> NDArray[Any]:
        for axis in (0, 1):
            values = _run_sums(values, axis, self._size // step[axis], corner[axis] // step[axis])
        return values

    def shades(self) -> NDArray[Any]:
        """Return the means as real numbers for a picture, with NaN where a cell had no valid sample."""
        sums = np.abs(self._sums) if self._sums.dtype.kind == "c" else self._sums
        return sums / np.where(self._counts > 0, self._counts, np.nan)

    def pixels(self, metadata: Metadata) -> NDArray[Any]:
        """The means in the dtype, with holes where a cell had no valid sample and nowhere else."""
        if self._codes is not None:
            self._codes[self._counts > 0] = 0
        self._sums /= np.maximum(self._counts, 1, out=self._counts)
        pixels = to_pixels(self._sums, self._dtype, metadata.values.bits)
        restore_holes(pixels, self._codes, metadata)
        return pixels
