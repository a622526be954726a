"""Tiles that were stored without loss."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster.grid import Shape
from stpdask.kernels.zstandard import inflate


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
