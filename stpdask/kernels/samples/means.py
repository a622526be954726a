"""Downsampling: the mean of the valid samples in each square cell."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Metadata
from stpdask.kernels.samples.holes import MASKED, restore_holes
from stpdask.kernels.samples.pixels import real_parts, to_pixels

MAX_PRODUCT_ENTRIES = 512
"""Runs are summed by a product with a matrix of up to this size. Most of a larger one's work is on zeros."""
HEADROOM = 2.0**64
"""No cell has more samples than this. As a power of two, it divides a float without rounding."""


def _could_overflow(values: NDArray[Any]) -> bool:
    """Return whether a sum of such values could pass float64, as with a fill of -1.8e308."""
    safe = np.finfo("float64").max / HEADROOM
    return any(part.min() < -safe or part.max() > safe for part in real_parts(values))


def _run_sums(array: NDArray[Any], axis: int, size: int, skipped: int) -> NDArray[Any]:
    """Sum runs of `size` along an axis. The first run began `skipped` entries before the array."""
    if size == 1:
        return array
    lines = np.moveaxis(array, axis, 0)
    # The body is whole runs. The head ends a run that began earlier, and the tail begins another.
    head = min(-skipped % size, len(lines))
    body = lines[head : head + (len(lines) - head) // size * size]
    tail = lines[head + len(body) :]
    depth = array.shape[2]
    is_interleaved = array.strides[2] == array.itemsize
    by_product = axis == 1 and is_interleaved and size * depth * depth <= MAX_PRODUCT_ENTRIES

    sums = []
    if head:
        sums.append(lines[:head].sum(0, keepdims=True))
    if len(body) and by_product:
        # NumPy would loop over the few samples of one pixel at a time; a product is many times faster.
        runs = np.moveaxis(body, 0, 1).reshape(len(array), -1, size * depth)
        identities = np.tile(np.eye(depth, dtype=array.dtype), (size, 1))
        sums.append(np.moveaxis(runs @ identities, 1, 0))
    elif len(body):
        sums.append(body.reshape(-1, size, *body.shape[1:]).sum(1))
    if len(tail):
        sums.append(tail.sum(0, keepdims=True))
    joined = sums[0] if len(sums) == 1 else np.concatenate(sums)
    return np.moveaxis(joined, 0, axis)


def _cells_from(corner: tuple[int, int, int], size: int, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """Return the index of a box of cells of this `shape`, the first of which holds the sample at `corner`."""
    firsts = (corner[0] // size, corner[1] // size, corner[2])
    return tuple(slice(first, first + side) for first, side in zip(firsts, shape, strict=True))


def cell_reduce(
    reduction: np.ufunc, values: NDArray[Any], corner: tuple[int, int, int], size: int
) -> tuple[tuple[slice, ...], NDArray[Any]]:
    """Return the cells that a piece at `corner` touches, and its values reduced over each."""
    for axis in (0, 1):
        starts = np.arange(-(corner[axis] % size), values.shape[axis], size)
        values = reduction.reduceat(values, starts.clip(0), axis)
    return _cells_from(corner, size, values.shape), values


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
        self._has_doubles = dtype.kind in "fc" and np.finfo(dtype).bits >= 64
        self._scale = 1.0
        """The factor that the sums hold. It falls when a piece has values that could overflow them."""

    def add(
        self,
        corner: tuple[int, int, int],
        values: NDArray[Any],
        step: tuple[int, int] = (1, 1),
        codes: NDArray[np.uint8] | None = None,
    ) -> None:
        """Take a piece whose first sample lies at `corner` of the area.

        Each value stands for `step` pixels, which divides the cell and the corner. Hole `codes` need step 1.
        """
        if codes is not None:
            values = np.where(codes == 0, values, 0)
        sums = self._cell_sums(self._summable(values), corner, step)
        place = _cells_from(corner, self._size, sums.shape)
        if step != (1, 1):
            sums = sums * (step[0] * step[1])
        self._sums[place] += sums
        if codes is not None:
            self._add_holes(corner, codes, step, place)

    def _summable(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return values in the dtype and at the scale of the sums."""
        values = values.astype(self._sums.dtype, copy=False)
        if self._has_doubles and self._scale == 1 and _could_overflow(values):
            self._scale = 1 / HEADROOM
            self._sums *= self._scale
        return values if self._scale == 1 else values * self._scale

    def _add_holes(
        self,
        corner: tuple[int, int, int],
        codes: NDArray[np.uint8],
        step: tuple[int, int],
        place: tuple[slice, ...],
    ) -> None:
        """Take a piece's holes out of the counts of the cells at `place`, and note each cell's kind."""
        if self._codes is None:
            self._codes = np.zeros(self._sums.shape, np.uint8)
            self._counts = np.broadcast_to(self._counts, self._sums.shape).copy()
        self._counts[place] -= self._cell_sums((codes != 0).astype(self._real), corner, step)
        # A cell of nothing but holes becomes the kind of hole that its first sample is.
        first = codes[-corner[0] % self._size :: self._size, -corner[1] % self._size :: self._size]
        cells = self._codes[place]
        cells[len(cells) - len(first) :, cells.shape[1] - first.shape[1] :] = first
        only_masked = cells == MASKED
        if only_masked.any():  # the mask may not hide the cell's other holes
            _, kinds = cell_reduce(np.maximum, codes % MASKED, corner, self._size)
            cells[only_masked] |= kinds[only_masked]

    def _cell_sums(
        self, values: NDArray[Any], corner: tuple[int, ...], step: tuple[int, int]
    ) -> NDArray[Any]:
        for axis in (0, 1):
            values = _run_sums(values, axis, self._size // step[axis], corner[axis] // step[axis])
        return values

    def shades(self) -> NDArray[Any]:
        """Return the means as real numbers for a picture, with NaN where a cell had no valid sample."""
        sums = np.abs(self._sums) if self._sums.dtype.kind == "c" else self._sums
        return sums / np.where(self._counts > 0, self._counts * self._scale, np.nan)

    def pixels(self, metadata: Metadata) -> NDArray[Any]:
        """Return the means in the dtype, with holes where a cell had no valid sample and nowhere else."""
        if self._codes is not None:
            self._codes[self._counts > 0] = 0
        np.maximum(self._counts, 1, out=self._counts)
        self._counts *= self._scale
        self._sums /= self._counts
        pixels = to_pixels(self._sums, self._dtype, metadata.values.bits)
        restore_holes(pixels, self._codes, metadata)
        return pixels
