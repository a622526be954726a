"""The rearrangement (4.1), transposed: a column per block, so that every long loop runs over blocks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Window
from stpdask.base.raster.grid import ceil_div

CACHE_SAMPLES = 400_000
"""Floats that a chain of array operations can pass over without leaving a core's cache."""


def blocks_under(window: Window, block: tuple[int, int]) -> tuple[slice, slice]:
    """Return the rows and columns of B that a window covers."""
    rows, columns = (
        slice(span.start // size, ceil_div(span.stop, size))
        for span, size in zip(window, block, strict=False)
    )
    return rows, columns


def gather(tile: NDArray[Any], block: tuple[int, int]) -> NDArray[Any]:
    """Rearrange (m1·m2, n1·n2, l) pixels as (l, m2·n2, m1·n1), each index pair in C order.

    Long tubes that lie together in memory stay so: the transform wants them that way.
    """
    m2, n2 = block
    m, n, slices = tile.shape
    blocks = tile.reshape(m // m2, m2, n // n2, n2, slices).transpose(4, 1, 3, 0, 2)
    if slices >= 16 and abs(tile.strides[2]) == tile.itemsize:
        return (
            np.ascontiguousarray(np.moveaxis(blocks, 0, -1)).reshape(m2 * n2, -1, slices).transpose(2, 0, 1)
        )
    return np.ascontiguousarray(blocks).reshape(slices, m2 * n2, -1)


def scatter(columns: NDArray[Any], block: tuple[int, int], out: NDArray[Any]) -> None:
    """Undo `gather`, into `out`."""
    m2, n2 = block
    m, n, slices = out.shape
    blocks = columns.reshape(slices, m2, n2, m // m2, n // n2).transpose(3, 1, 4, 2, 0)
    into = out.reshape(m // m2, m2, n // n2, n2, slices, copy=False)
    # NumPy loops along the output's shortest stride, which is slow where that axis is short.
    interleaved = slices <= 4 and out.strides[2] < out.strides[1]
    narrow = n2 < min(16, n // n2)
    block_columns = range(n2) if narrow else [slice(None)]
    parts = range(slices) if interleaved else [slice(None)]
    for column in block_columns:
        for part in parts:
            into[:, :, :, column, part] = blocks[:, :, :, column, part]


def combine(b: NDArray[Any], blocks: NDArray[Any], block: tuple[int, int], planar: bool) -> NDArray[Any]:
    """Return Σ_r b[r] ⊗ blocks[..., r] as pixels, for (R, m1, n1) b and (l, m2·n2, R) gathered blocks.

    Each row of pixels is one product, so nothing is scattered. `planar` lays them out a slice at a time.
    """
    m2, n2 = block
    count, m1, n1 = b.shape
    slices = len(blocks)
    left = b.transpose(1, 2, 0)[:, None]
    blocks = blocks.reshape(slices, m2, n2, count)
    if planar:
        right = np.ascontiguousarray(blocks.swapaxes(2, 3))[:, None]
        return (left @ right).reshape(slices, m1 * m2, n1 * n2).transpose(1, 2, 0)
    right = np.ascontiguousarray(blocks.transpose(1, 3, 2, 0)).reshape(m2, count, -1)
    return (left @ right).reshape(m1 * m2, n1 * n2, slices)
