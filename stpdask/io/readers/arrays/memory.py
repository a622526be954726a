"""NumPy, Dask and xarray arrays."""

import hashlib
import math
import secrets
from copy import copy
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.meaning.metadata import GLOBALS, Metadata
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.arrays import graphs
from stpdask.io.readers.arrays.copies import copy_if_resident
from stpdask.io.readers.arrays.variables import Entry, offer, pick, ranked
from stpdask.io.readers.derived.tensor import check_array
from stpdask.io.readers.meaning.cf import apply_xarray
from stpdask.io.readers.meaning.description import describe
from stpdask.io.readers.stored import Box, Once, Stored, choose, single_image

PORTABLE_BYTES = 10_000_000
"""A graph that is read in place travels with every task, so it may hold no more data than Dask warns of."""
_MASKED = "the samples that its mask hides are holes"


class InMemory(Stored):
    """A NumPy array. Windows are views of the caller's array."""

    name = "the array"
    format = "NumPy array"
    _is_snapshot = False

    def __init__(self, array: NDArray[Any]) -> None:
        check_array(self.name, array.shape, array.dtype)
        self._hidden = None
        if np.ma.is_masked(array):
            self._hidden = np.ma.getmaskarray(array)
            self.metadata = Metadata().with_holes(masked=True)
            self.notes = (_MASKED,)
        self._array = np.asarray(array).view()
        self._array.flags.writeable = False
        self.shape = array.shape
        self.dtype = array.dtype.newbyteorder("=")
        self.chunks = (1,) * array.ndim

    def read(self, box: Box) -> NDArray[Any]:
        return self._array[box].astype(self.dtype, copy=False)

    def mask(self, box: Box) -> NDArray[np.bool_] | None:
        return None if self._hidden is None else self._hidden[box]

    def snapshot(self) -> Stored:
        other = copy(self)
        array = copy_if_resident(self._array)
        if self._hidden is not None:
            other._hidden = copy_if_resident(self._hidden)
        if array is None or (other._hidden is None and self._hidden is not None):
            # A mapped file stays where it is, and only reading all of it would show whether it has changed.
            other._hidden = self._hidden
            other.provable = False
            return other
        array.flags.writeable = False
        other._array = array
        other._is_snapshot = True
        return other

    def fingerprint(self) -> str:
        digest = hashlib.sha256(f"{self.shape}{self._array.dtype.str}".encode())
        flags: Any = ["external_loop", "buffered"]
        arrays = [self._array]
        if self._hidden is not None:
            arrays.append(self._hidden)
        for array in arrays:
            for piece in np.nditer(array, flags, order="C", buffersize=1 << 18):
                data = np.ascontiguousarray(piece).view(np.uint8)
                # A checksum is several times as quick as the digest, but too weak to name a lazy array by.
                if self._is_snapshot:
                    digest.update(data.data)
                else:
                    digest.update(google_crc32c.value(data).to_bytes(4))
        return digest.hexdigest()


class Computed(Stored):
    """A Dask array. Staging computes each of its chunks once; a read computes those that it touches."""

    name = "the array"
    format = "Dask array"
    advice = "rechunk it into smaller chunks"
    provable = False

    def __init__(self, array: Any) -> None:
        if any(math.isnan(side) for side in array.shape):
            raise InputError("the Dask array's shape is unknown; call compute_chunk_sizes() on it first")
        check_array(self.name, array.shape, array.dtype)
        if isinstance(array._meta, np.ma.MaskedArray):
            self.metadata = Metadata().with_holes(masked=True)
            self.notes = (_MASKED,)
        self.shape = array.shape
        self.dtype = array.dtype.newbyteorder("=")
        self.chunks = array.chunksize
        self.graph = array.astype(self.dtype)
        self._token = secrets.token_hex(16)
        self._client = graphs.client_of(array)
        self._rework: Once[int] = Once()
        self._zarr = None
        if (bare := graphs.zarr_behind(array)) is not None:
            from stpdask.io.readers.zarr.opening import open_samples

            self._zarr = open_samples(bare, self.name)
        if self._zarr:
            self.portable = bool(self._zarr.locations)
            self.graph = None
            self.chunks = self._zarr.chunks  # whatever Dask's are, these are what is decoded
        else:
            self.rereading = "fetches" if graphs.is_persisted(array) else "computes"
            self.portable = graphs.held_bytes(array) <= PORTABLE_BYTES

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_client": None}  # a worker has its own

    def read(self, box: Box) -> NDArray[Any]:
        if self._zarr:
            return self._zarr.read(box).astype(self.dtype, copy=False)
        return self._compute(self.graph[box])

    def mask(self, box: Box) -> NDArray[np.bool_] | None:
        return self._compute(self.graph[box].map_blocks(np.ma.getmaskarray, meta=np.empty(0, bool)))

    def _compute(self, window: Any) -> NDArray[Any]:
        out = np.empty(window.shape, window.dtype)
        graphs.compute_into(out, window, self._client)
        return out

    def work_memory(self, shape: tuple[int, ...]) -> int:
        if self._zarr:
            return self._zarr.work_memory(shape)
        return super().work_memory(shape)

    def rework(self) -> int:
        if self.rereading != "computes":
            return 1
        return self._rework.get(lambda: graphs.rework(self.graph))

    def fingerprint(self) -> str:
        """Return a token that is new at each opening, since a graph keeps its name when its files change."""
        return self._token


def open_xarray(array: Any, settings: ReadSettings) -> Stored:
    """Open a DataArray, or one of a Dataset's. Its values are taken as they are, decoded or not."""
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
        chunked = array if array.chunks else array.chunk("auto")
        stored = Computed(chunked.data)
    else:
        stored = InMemory(np.asarray(array))
    stored.format = "xarray DataArray"
    apply_xarray(stored, array)
    _keep_plain_names(stored, tuple(map(str, array.dims)))
    return single_image(stored, settings)


def _keep_plain_names(stored: Stored, names: tuple[str, ...]) -> None:
    """Keep even names that only repeat the letters, so that other arrays can be matched by them."""
    metadata = stored.metadata
    # With names, a scale or an offset would turn a Zarr output from an array into a group.
    if metadata.axes.names or metadata.values.scale or metadata.values.offset:
        return
    if stored.axes and len(set(names)) == len(names):
        stored.metadata = metadata.with_axes(names=dict(zip(stored.axes, names, strict=True)))
