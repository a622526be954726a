"""NumPy, Dask and xarray arrays."""

import hashlib
import math
import secrets
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.meaning.metadata import GLOBALS, Metadata
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.arrays.variables import Entry, offer, pick, ranked
from stpdask.io.readers.derived.tensor import check_array
from stpdask.io.readers.meaning.cf import apply_xarray
from stpdask.io.readers.meaning.description import describe
from stpdask.io.readers.stored import Box, Stored, choose, single_image

_MASKED = "the samples that its mask hides are holes"


class InMemory(Stored):
    """Windows are views of the caller's array."""

    name, format = "the array", "NumPy array"

    def __init__(self, array: NDArray[Any]) -> None:
        check_array(self.name, array.shape, array.dtype)
        self._hidden = np.ma.getmaskarray(array) if np.ma.is_masked(array) else None
        if self._hidden is not None:
            self.metadata, self.notes = Metadata(masked=True), (_MASKED,)
        self._array = np.asarray(array).view()
        self._array.flags.writeable = False
        self.shape, self.dtype, self.chunks = array.shape, array.dtype.newbyteorder("="), (1,) * array.ndim

    def read(self, box: Box) -> NDArray[Any]:
        return self._array[box].astype(self.dtype, copy=False)

    def mask(self, box: Box) -> NDArray[np.bool_] | None:
        return None if self._hidden is None else self._hidden[box]

    def fingerprint(self) -> str:
        digest = hashlib.sha256(f"{self.shape}{self._array.dtype.str}".encode())
        flags: Any = ["external_loop", "buffered"]
        for array in (self._array,) if self._hidden is None else (self._array, self._hidden):
            for piece in np.nditer(array, flags, order="C", buffersize=1 << 18):
                # A checksum is several times as quick as the digest.
                digest.update(google_crc32c.value(np.ascontiguousarray(piece).view(np.uint8)).to_bytes(4))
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
            self.metadata, self.notes = Metadata(masked=True), (_MASKED,)
        self.shape, self.dtype, self.chunks = array.shape, array.dtype.newbyteorder("="), array.chunksize
        self.graph = array.astype(self.dtype)
        self._token = secrets.token_hex(16)

    def read(self, box: Box) -> NDArray[Any]:
        return np.asarray(self.graph[box].compute(), self.dtype)

    def mask(self, box: Box) -> NDArray[np.bool_] | None:
        return np.ma.getmaskarray(self.graph[box].compute())

    def fingerprint(self) -> str:
        """New at each opening: a graph keeps its name when the files it reads change."""
        return self._token


def open_xarray(array: Any, settings: ReadSettings) -> Stored:
    """A DataArray, or one of a Dataset's. Its values are taken as they are, decoded or not."""
    if hasattr(type(array), "data_vars"):
        entries = ranked(
            Entry(str(name), one.shape, one.dtype.name, one.dtype.kind in "buifc")
            for name, one in array.data_vars.items()
        )
        entry = pick("the Dataset", entries, settings)
        choose("the Dataset", "level", settings.level, 1)
        stored = open_xarray({str(name): one for name, one in array.items()}[entry.name], ReadSettings())
        describe(stored, {GLOBALS: array.attrs})
        return offer(stored, entries, entry)
    check_array("the array", array.shape, array.dtype)
    # What xarray has not loaded from its file yet stays there. It has no public way to tell.
    lazy = array.chunks is not None or not array.variable._in_memory
    if lazy:
        stored = Computed((array if array.chunks else array.chunk("auto")).data)
    else:
        stored = InMemory(np.asarray(array))
    stored.format = "xarray DataArray"
    apply_xarray(stored, array)
    return single_image(stored, settings)
