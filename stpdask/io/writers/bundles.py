"""Files of several named arrays: NumPy's .npz, and MATLAB's .mat.

Each is packed from .npy files a piece at a time, since SciPy's and NumPy's own writers hold every array in
memory. All are compressed, as a factor tensor is mostly zeros.
"""

import io
import itertools
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import import_extra

PIECE_NUMBERS = 2**18
"""The most numbers that are packed at once. Larger pieces take fewer calls, and more memory."""
DEFLATE_LEVEL = 1
"""The quickest level removes the zeros, and no level does much for the other floats."""
CLASSIC_BYTES = 2**31 - 2**20
"""A variable of 2 GB needs MATLAB's version 7.3. Smaller ones get version 7, which SciPy reads too."""

# The data types and array classes of MathWorks' "MAT-File Format", tables 1-1 and 1-3.
_INT8, _INT32, _UINT32, _MATRIX, _COMPRESSED, _UTF16 = 1, 5, 6, 14, 15, 17
_COMPLEX_FLAG = 0x800


class _Kind(NamedTuple):
    data_type: int
    array_class: int
    name: str


_KINDS = {2: _Kind(_UTF16, 4, "char"), 4: _Kind(7, 7, "single"), 8: _Kind(9, 6, "double")}
"""By the bytes of a real number. The only arrays of 16 bits are text, from `as_matlab`."""


class Bundle(NamedTuple):
    name: str
    reversed_axes: bool
    """Whether the .npy files must hold the arrays transposed, which is the arrays in Fortran's order."""
    pack: Callable[[Mapping[str, Path], Path], None]
    """Writes the arrays of some .npy files, by name, to one file."""


def bundle_for(name: str, largest_bytes: int) -> Bundle | None:
    """Return the format that a name's suffix asks for, in any letter case. None if it is neither."""
    if name.lower().endswith(".npz"):
        return Bundle("NPZ", False, _pack_npz)
    if not name.lower().endswith(".mat"):
        return None
    if largest_bytes < CLASSIC_BYTES:
        return Bundle("MATLAB 7", True, _pack_classic)
    import_extra("h5py", "netcdf", f"{name}: an array of 2 GB or more in a .mat")
    return Bundle("MATLAB 7.3", True, _pack_hdf5)


def as_matlab(array: NDArray[Any]) -> NDArray[Any]:
    """Return a small array, transposed, as MATLAB has it: a matrix of floats, or a row of UTF-16."""
    if array.dtype.kind == "U":
        return np.frombuffer(array.item().encode("utf-16-le", "replace"), "<u2")[:, None]
    return np.atleast_2d(array).T.astype(np.result_type(array, np.float32))


def _pack_npz(arrays: Mapping[str, Path], out: Path) -> None:
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED, compresslevel=DEFLATE_LEVEL) as archive:
        for name, path in arrays.items():
            archive.write(path, f"{name}.npy")


def _mat_header(text: str, version: int) -> bytes:
    """Return the first 128 bytes of a little-endian file."""
    return f"{text}, written by stpdask".encode().ljust(116) + bytes(8) + struct.pack("<H2s", version, b"IM")


def _pack_classic(arrays: Mapping[str, Path], out: Path) -> None:
    with out.open("wb") as file:
        file.write(_mat_header("MATLAB 5.0 MAT-file", 0x0100))
        for name, path in arrays.items():
            _write_compressed(file, _matrix_element(name, path))


def _write_compressed(file: BinaryIO, pieces: Iterator[bytes]) -> None:
    """Write a compressed element. Its tag comes first but holds its length, so is filled in last."""
    start = file.tell()
    deflater = zlib.compressobj(DEFLATE_LEVEL)
    file.write(bytes(8))
    for piece in pieces:
        file.write(deflater.compress(piece))
    file.write(deflater.flush())
    length = file.tell() - start - 8
    file.seek(start)
    file.write(struct.pack("<II", _COMPRESSED, length))
    file.seek(0, io.SEEK_END)


def _matrix_element(name: str, path: Path) -> Iterator[bytes]:
    """Yield a variable's flags, sides and name, then all its real parts, then all its imaginary parts."""
    array = np.load(path, mmap_mode="r")
    real = array.real.dtype.newbyteorder("<")
    kind = _KINDS[real.itemsize]
    flags = kind.array_class
    parts: list[Callable[[Any], Any]] = [np.real]
    if array.dtype.kind == "c":
        flags |= _COMPLEX_FLAG
        parts.append(np.imag)
    part_bytes = array.size * real.itemsize
    padding = bytes(-part_bytes % 8)
    head = (
        _element(_UINT32, struct.pack("<II", flags, 0))
        + _element(_INT32, np.array(array.shape[::-1], "<i4").tobytes())
        + _element(_INT8, name.encode())
    )
    yield struct.pack("<II", _MATRIX, len(head) + len(parts) * (8 + part_bytes + len(padding))) + head
    for part in parts:
        yield struct.pack("<II", kind.data_type, part_bytes)
        for _, piece in _pieces(path):
            yield part(piece).astype(real).tobytes()
        yield padding


def _element(data_type: int, data: bytes) -> bytes:
    return struct.pack("<II", data_type, len(data)) + data + bytes(-len(data) % 8)


def _pack_hdf5(arrays: Mapping[str, Path], out: Path) -> None:
    import h5py

    with h5py.File(out, "w", userblock_size=512) as root:
        for name, path in arrays.items():
            array = np.load(path, mmap_mode="r")
            real = dtype = array.real.dtype
            if array.dtype.kind == "c":
                dtype = np.dtype([("real", real), ("imag", real)])
            filters = {"compression": "gzip", "compression_opts": DEFLATE_LEVEL}
            dataset = root.create_dataset(name, array.shape, dtype, chunks=_run_shape(array.shape), **filters)
            dataset.attrs["MATLAB_class"] = np.bytes_(_KINDS[real.itemsize].name)
            if real.kind == "u":
                dataset.attrs["MATLAB_int_decode"] = np.int32(real.itemsize)
            for box, piece in _pieces(path):
                dataset[box] = piece.view(dtype)
    with out.open("rb+") as file:
        file.write(_mat_header("MATLAB 7.3 MAT-file, HDF5 schema 1.00", 0x0200))


def _run_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the largest box of up to PIECE_NUMBERS that is one run in C order.

    >>> _run_shape((3, 2000, 1024))
    (1, 256, 1024)
    """
    return tuple(
        min(side, max(1, PIECE_NUMBERS // math.prod(shape[axis + 1 :]))) for axis, side in enumerate(shape)
    )


def _pieces(path: Path) -> Iterator[tuple[tuple[slice, ...], NDArray[Any]]]:
    """Yield the boxes of a .npy file in order. They are read, as mapped pages would count as memory."""
    array = np.load(path, mmap_mode="r")
    runs = (
        [slice(start, min(start + size, side)) for start in range(0, side, size)]
        for side, size in zip(array.shape, _run_shape(array.shape), strict=True)
    )
    with path.open("rb") as file:
        file.seek(array.offset)
        for box in itertools.product(*runs):
            shape = [part.stop - part.start for part in box]
            yield box, np.fromfile(file, array.dtype, math.prod(shape)).reshape(shape)
