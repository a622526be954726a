"""Between a source's dtype and the floats that kernels work in."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def limits(dtype: np.dtype[Any], bits: int | None = None) -> tuple[Any, Any]:
    """Return the smallest and largest pixel value. Floats stay finite, so that no new hole appears."""
    if dtype.kind == "b":
        return 0, 1
    if dtype.kind in "fc":
        return -float(np.finfo(dtype).max), float(np.finfo(dtype).max)
    bits = bits or 8 * dtype.itemsize
    if dtype.kind == "u":
        return 0, 2**bits - 1
    return -(2 ** (bits - 1)), 2 ** (bits - 1) - 1


def real_parts(values: NDArray[Any]) -> tuple[NDArray[Any], ...]:
    """Return views of the real and the imaginary part, or a real array alone."""
    if values.dtype.kind == "c":
        return values.real, values.imag
    return (values,)


def to_pixels(values: NDArray[Any], dtype: np.dtype[Any], bits: int | None = None) -> NDArray[Any]:
    """Round and clip; a bare cast would turn -2.3 into 254. May overwrite `values`.

    >>> to_pixels(np.array([-2.3, 7.6, 300.0]), np.dtype("uint8"))
    array([  0,   8, 255], dtype=uint8)
    """
    low, high = limits(dtype, bits)
    if dtype.kind in "fc":
        if dtype.itemsize < values.dtype.itemsize:
            for part in real_parts(values):
                np.clip(part, low, high, out=part)
        return values.astype(dtype, copy=False)
    top = values.dtype.type(high)
    if int(top) > high:  # 2**64 - 1 rounds up as a float, and would wrap
        top = np.nextafter(top, values.dtype.type(0))
    np.rint(values, out=values)
    np.clip(values, low, top, out=values)
    return values.astype(dtype)


def pad_to_blocks(tile: NDArray[Any], block: tuple[int, int]) -> NDArray[Any]:
    """Repeat the last row and column until the sides are whole blocks."""
    rows, columns = -tile.shape[0] % block[0], -tile.shape[1] % block[1]
    if not rows and not columns:
        return tile
    return np.pad(tile, ((0, rows), (0, columns), (0, 0)), mode="edge")
