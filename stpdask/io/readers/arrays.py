"""NumPy and Dask arrays."""

import hashlib
import math
import secrets
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.io.readers.stored import Box, Stored
from stpdask.io.readers.tensor import check_array


class InMemory(Stored):
    """Windows are views of the caller's array."""

    name, format = "the array", "NumPy array"

    def __init__(self, array: NDArray[Any]) -> None:
        check_array(self.name, array.shape, array.dtype)
        if np.ma.is_masked(array):
            raise InputError(
                "the array is masked; pass array.filled(value) with nodata=value, or fill with NaN"
            )
        self._array = np.asarray(array).view()
        self._array.flags.writeable = False
        self.shape, self.dtype, self.chunks = array.shape, array.dtype.newbyteorder("="), (1,) * array.ndim

    def read(self, box: Box) -> NDArray[Any]:
        return self._array[box].astype(self.dtype, copy=False)

    def fingerprint(self) -> str:
        digest = hashlib.sha256(f"{self.shape}{self._array.dtype.str}".encode())
        flags: Any = ["external_loop", "buffered"]
        for piece in np.nditer(self._array, flags, order="C", buffersize=1 << 18):
            digest.update(np.ascontiguousarray(piece).view(np.uint8).data)
        return digest.hexdigest()


class Computed(Stored):
    """A Dask array. Passes stage it first, so that each of its chunks is computed once."""

    name, format = "the array", "Dask array"
    advice = "rechunk it into smaller chunks"

    def __init__(self, array: Any) -> None:
        if any(math.isnan(side) for side in array.shape):
            raise InputError("the Dask array's shape is unknown; call compute_chunk_sizes() on it first")
        check_array(self.name, array.shape, array.dtype)
        if isinstance(array._meta, np.ma.MaskedArray):
            raise InputError("the array is masked; pass dask.array.ma.filled(array, value) with nodata=value")
        self.shape, self.dtype, self.chunks = array.shape, array.dtype.newbyteorder("="), array.chunksize
        self.graph = array.astype(self.dtype)
        self._token = secrets.token_hex(16)

    def read(self, box: Box) -> NDArray[Any]:
        return np.asarray(self.graph[box].compute(), self.dtype)

    def fingerprint(self) -> str:
        """New at each opening: a graph keeps its name when the files it reads change."""
        return self._token
