"""The samples of one HDF5 dataset, and their type. NetCDF 4 and MATLAB 7.3 are read the same way."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import import_extra
from stpdask.io.readers.adapter import Adapter
from stpdask.io.readers.arrays.raw import Raw
from stpdask.io.readers.arrays.variables import Entry
from stpdask.io.readers.files import File
from stpdask.io.readers.meaning.description import plain
from stpdask.io.readers.science.hdf5_files import LIBRARY_ERRORS, Walker, opened
from stpdask.io.readers.science.hdf5_parts import has_parts, reopened, whole_parts
from stpdask.io.readers.stored import Box, Stored, extent
from stpdask.io.readers.strips import read_in_strips, strip_memory


def numbers_of(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the type of the numbers that an HDF5 type holds, or the type itself if it holds none.

    A pair of floats named as MATLAB names them is a complex number. An enumeration is its integers.
    """
    if dtype.names == ("real", "imag"):
        return np.result_type(dtype[0], np.complex64)
    if dtype.kind in "buifc":
        return np.dtype(dtype.str)
    return dtype


class Dataset(Adapter):
    advice = "rechunk it into smaller chunks, with h5repack -l or nccopy -c"

    def __init__(self, walker: Walker, dataset: Any, shape: tuple[int, ...], dtype: Any) -> None:
        source = walker.links.source
        parts = whole_parts(walker, dataset)
        super().__init__(source, "HDF5", shape, dtype, plain(dataset.name).lstrip("/"))
        self._home = File(parts.files[0])
        self._path = dataset.name
        self._plugged = parts.plugged
        self._start = parts.start
        self.locations = tuple(dict.fromkeys([source.location, *parts.files]))
        self.chunks = dataset.chunks or (*(1,) * (len(shape) - 1), shape[-1])
        self.chunks += shape[len(self.chunks) :]
        # The chunks that a read touches: a virtual dataset's are those of its sources.
        finest: tuple[int, ...] = ()
        if parts.chunks:
            padded = (*(1,) * dataset.ndim, *parts.chunks)
            finest = padded[-dataset.ndim :]
        self._finest = finest + self.shape[len(finest) :]

    def work_memory(self, shape: tuple[int, ...]) -> int:
        return super().work_memory(shape) + strip_memory(shape, self._finest, self.dtype.itemsize)

    def read(self, box: Box) -> NDArray[Any]:
        if self._plugged:
            import_extra("hdf5plugin", "netcdf", f"the compression of {self.name}")
        with opened(self._home, chunks=True) as root:
            dataset = reopened(root, self._path, self._start)
            return read_in_strips(partial(self._read_from, dataset), box, self._finest)

    def _read_from(self, dataset: Any, box: Box) -> NDArray[Any]:
        # Each value may itself be an array, which HDF5 only gives whole.
        part: NDArray[Any] = dataset[box[: dataset.ndim]][(..., *box[dataset.ndim :])]
        if part.dtype.names:
            part = part["real"] + 1j * part["imag"]
        part = part.astype(self.dtype, copy=False)
        if part.shape == extent(box):
            return part
        # A NetCDF variable may be shorter than its unlimited dimension.
        out = np.full(extent(box), np.array(dataset.fillvalue).astype(self.dtype))
        out[tuple(map(slice, part.shape))] = part
        return out


def open_dataset(walker: Walker, dataset: Any, shape: tuple[int, ...], dtype: Any) -> Stored:
    """Open a dataset's samples. Plain ones are read without h5py, which serves one thread at a time."""
    import h5py

    file = walker.links.source
    stored: Stored = Dataset(walker, dataset, shape, dtype)
    if (
        len(stored.locations) == 1
        and not (dataset.chunks or dataset.dtype.kind == "V" or file.remote or has_parts(dataset))
        and dataset.id.get_storage_size() == stored.bytes_of(stored.shape)
        and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype, logical=True)
        and (offset := dataset.id.get_offset())
    ):
        stored = Raw(file, offset, stored.shape, stored.dtype.newbyteorder(dataset.dtype.byteorder))
    return stored


def entry_of(path: str, dataset: Any, shape: tuple[int, ...]) -> Entry:
    try:
        dtype, inner = dataset.dtype.subdtype or (dataset.dtype, ())
    except LIBRARY_ERRORS:
        return Entry(path, shape, "of a type that NumPy lacks", numeric=False)
    dtype = numbers_of(dtype)
    return Entry(path, (*shape, *inner), dtype.name, dtype.kind in "buifc")
