"""Tiles stored without loss: for masks and drawings, and for targets that nothing else meets."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.grid import Shape


def deflate(data: Any, level: int) -> bytes:
    from imagecodecs import zstd_encode

    return bytes(zstd_encode(data, level))


def inflate(data: bytes, size: int) -> bytes:
    from imagecodecs import ZstdError, zstd_decode

    try:
        plain = bytes(zstd_decode(data, out=size))
    except ZstdError as error:
        raise ValueError(str(error)) from None
    if len(plain) != size:
        raise ValueError("a Zstandard frame has the wrong size")
    return plain


def encode_exact(tile: NDArray[Any]) -> bytes:
    """A real tile's bit patterns, differenced along the axes where that pays, in planes of bytes."""
    planes = np.ascontiguousarray(tile.transpose(2, 0, 1)).view(f"u{tile.itemsize}")
    middle = planes[:8, max(0, planes.shape[1] // 2 - 32) :][:, :64]
    axes = min((0, 4, 6, 5, 7), key=lambda axes: len(_squeeze(middle, axes)))
    return bytes([axes]) + _squeeze(planes, axes)


def _squeeze(planes: NDArray[Any], axes: int) -> bytes:
    for axis in range(3):
        if axes >> axis & 1:
            planes = np.diff(planes, axis=axis, prepend=planes.dtype.type(0))
    if axes:  # small differences of either sign become small numbers
        planes = (planes << 1) ^ -(planes >> (8 * planes.itemsize - 1))
    little = np.ascontiguousarray(planes, planes.dtype.newbyteorder("<"))
    return deflate(np.ascontiguousarray(little.view(np.uint8).reshape(-1, planes.itemsize).T), 3)


def decode_exact(data: bytes, shape: Shape, dtype: np.dtype[Any]) -> NDArray[Any]:
    axes, size = data[0], dtype.itemsize
    split = np.frombuffer(inflate(data[1:], math.prod(shape) * size), np.uint8).reshape(size, -1)
    planes = split.T.copy().view(f"<u{size}").astype(f"u{size}", copy=False).reshape(shape[2], *shape[:2])
    if axes:
        planes = (planes >> 1) ^ -(planes & 1)
    for axis in range(3):
        if axes >> axis & 1:
            np.cumsum(planes, axis=axis, dtype=planes.dtype, out=planes)
    return planes.view(dtype).transpose(1, 2, 0)
