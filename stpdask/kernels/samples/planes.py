"""A tile as real planes, slices x rows x columns. A complex slice is two: real, then imaginary."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.jit.compiled import kernel
from stpdask.kernels.jit.vectors import advance, bytes_at, pointer

SQUARABLE = (1e-140, 1e140)
"""Sums of the squares of such numbers neither vanish nor overflow."""


def is_small(dtype: np.dtype[Any]) -> bool:
    """Whether kernels take such samples as they are. float32 holds them with room to spare."""
    return dtype.kind in "ui" and dtype.itemsize <= 2


def batches(planes: NDArray[Any], samples: int = 2**16) -> Iterator[slice]:
    """Give runs of planes with about so many samples, so that temporaries stay small."""
    count = max(1, samples // planes[0].size)
    return (slice(start, start + count) for start in range(0, len(planes), count))


def parts_of(dtype: np.dtype[Any]) -> int:
    """Return how many planes a slice of this type takes."""
    return 2 if dtype.kind == "c" else 1


def plane_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype("uint8") if dtype.kind == "b" else np.empty(0, dtype).real.dtype


def to_planes(pixels: NDArray[Any]) -> NDArray[Any]:
    """From rows x columns x slices. The result is in C order, and may be the same memory."""
    height, width = pixels.shape[:2]
    if pixels.dtype.kind == "c":
        return np.stack([pixels.real, pixels.imag]).transpose(3, 0, 1, 2).reshape(-1, height, width).copy()
    pixels = pixels.view(plane_dtype(pixels.dtype))
    if _is_rgb(pixels):
        planes = np.empty((3, height, width), np.uint8)
        _separate(pixels.__array_interface__["data"][0], pixels.strides[0], planes)
        return planes.view(pixels.dtype)
    planes = np.require(pixels.transpose(2, 0, 1), requirements=["C", "A"])
    # Numba compiles a kernel again for arrays that are read-only.
    return planes if planes.flags.writeable else planes.copy()


def from_planes(planes: NDArray[Any], out: NDArray[Any]) -> None:
    if out.dtype.kind == "c":
        out.real, out.imag = planes[::2].transpose(1, 2, 0), planes[1::2].transpose(1, 2, 0)
    elif _is_rgb(out) and planes.flags.c_contiguous and planes.dtype == out.dtype:
        _interleave(planes.view(np.uint8), out.__array_interface__["data"][0], out.strides[0])
    else:
        out[...] = planes.transpose(1, 2, 0)


def _is_rgb(pixels: NDArray[Any]) -> bool:
    """NumPy is ten times slower at taking these apart."""
    return pixels.shape[2] == 3 and pixels.itemsize == 1 and pixels.strides[1:] == (3, 1)


@kernel
def _separate(address: int, stride: int, planes: NDArray[np.uint8]) -> None:
    _, height, width = planes.shape
    for y in range(height):
        row, out = bytes_at(address + y * stride), advance(pointer(planes), y * width)
        for x in range(width):
            out[x], out[height * width + x], out[2 * height * width + x] = (
                row[3 * x],
                row[3 * x + 1],
                row[3 * x + 2],
            )


@kernel
def _interleave(planes: NDArray[np.uint8], address: int, stride: int) -> None:
    _, height, width = planes.shape
    for y in range(height):
        row, source = bytes_at(address + y * stride), advance(pointer(planes), y * width)
        for x in range(width):
            row[3 * x], row[3 * x + 1], row[3 * x + 2] = (
                source[x],
                source[height * width + x],
                source[2 * height * width + x],
            )


def difference(a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
    """a - b as floats, rounded only after the subtraction."""
    if a.dtype.kind in "ui" and a.itemsize == 8:
        sizes = (np.maximum(a, b) - np.minimum(a, b)).view(np.uint64).astype(np.float64)
        return np.where(a < b, -sizes, sizes)
    with np.errstate(over="ignore"):
        return np.subtract(a, b, dtype=np.float32 if is_small(a.dtype) else np.float64)


def norms(planes: NDArray[Any], other: NDArray[Any] | None = None) -> NDArray[np.float64]:
    """For each plane, or its difference from another: the root mean square and the largest magnitude."""
    count, area = len(planes), planes[0].size
    found = np.empty((count, 2))
    is_float = planes.dtype in (np.float32, np.float64)
    if is_float or is_small(planes.dtype):
        # Without another, one plane of zeros stands for all.
        second, stride = np.zeros(area, planes.dtype), 0
        if other is not None:
            second, stride = other.reshape(-1), area
        (_float_norms if is_float else _small_norms)(planes.reshape(count, area), second, stride, found)
        if all(largest == 0 or SQUARABLE[0] < largest < SQUARABLE[1] for largest in found[:, 1].tolist()):
            return found
    for part in batches(planes):
        values = planes[part].astype(np.float64) if other is None else difference(planes[part], other[part])
        values = values.reshape(-1, area)
        largest = np.maximum(values.max(axis=1), -values.min(axis=1))
        # In units of the largest, no square overflows or vanishes.
        with np.errstate(invalid="ignore"):
            values /= np.where(largest > 0, largest, 1)[:, None]
        rms = largest * np.sqrt(np.einsum("ij,ij->i", values, values) / area)
        found[part] = np.c_[np.where(np.isfinite(largest), rms, np.inf), largest]
    return found


@kernel
def _small_norms(planes: NDArray[Any], other: NDArray[Any], stride: int, found: NDArray[np.float64]) -> None:
    for number in range(len(planes)):
        a, b = advance(pointer(planes), number * planes.shape[1]), advance(pointer(other), number * stride)
        total, largest = np.uint64(0), np.uint32(0)
        for x in range(planes.shape[1]):
            gap = np.uint32(abs(np.int32(np.int32(a[x]) - np.int32(b[x]))))
            total, largest = total + np.uint32(gap * gap), max(largest, gap)
        found[number, 0], found[number, 1] = np.sqrt(total / planes.shape[1]), largest


@kernel
def _float_norms(planes: NDArray[Any], other: NDArray[Any], stride: int, found: NDArray[np.float64]) -> None:
    for number in range(len(planes)):
        a, b = advance(pointer(planes), number * planes.shape[1]), advance(pointer(other), number * stride)
        total, largest = 0.0, np.int64(0)
        for x in range(planes.shape[1]):
            gap = abs(np.float64(a[x]) - np.float64(b[x]))
            # As bits, NaN is the largest, and the loop is vectorised.
            total, largest = total + gap * gap, max(largest, np.float64(gap).view(np.int64))
        found[number, 0] = np.sqrt(total / planes.shape[1])
        found[number, 1] = np.int64(largest).view(np.float64)
