"""Tiles that were stored without loss."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster.grid import Shape
from stpdask.kernels.zstandard import inflate


def decode_exact(data: bytes, shape: Shape, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return the samples of an exact tile.

    The first byte has a bit for each axis along which differences were taken. The rest is compressed: the
    lowest byte of every sample, then the next, and so on.
    """
    axes = data[0]
    size = dtype.itemsize
    split = np.frombuffer(inflate(data[1:], math.prod(shape) * size), np.uint8).reshape(size, -1)
    samples = split.T.copy().view(f"<u{size}").astype(f"u{size}", copy=False)
    planes = samples.reshape(shape[2], *shape[:2])
    if axes:  # differences are zigzag coded: 0, -1, 1, -2, ...
        planes = (planes >> 1) ^ -(planes & 1)
    for axis in range(3):
        if axes >> axis & 1:
            np.cumsum(planes, axis=axis, dtype=planes.dtype, out=planes)
    return planes.view(dtype).transpose(1, 2, 0)
