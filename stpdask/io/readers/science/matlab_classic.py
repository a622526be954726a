"""The arrays of a .mat file before version 7.3, after MathWorks' "MAT-File Format".

SciPy's reader crashes on a damaged file, and fails on a whole file over one string in it. To guard it, every
tag would have to be walked, and that walk already finds each array's numbers.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.raster.limits import MAX_AXES
from stpdask.io.readers.arrays.variables import Entry
from stpdask.io.readers.files import File
from stpdask.io.readers.stored import truncated
from stpdask.io.readers.unpacked import MOST_DEFLATED

MAX_DEPTH = 16
MAX_ITEMS = 200_000
"""A cell or a struct with more is not looked into."""
SMALL_VALUES = 4096
"""A vector of so few values, such as the wavelengths of a cube, goes into the description."""
_MAX_NAME_BYTES = 1 << 24
"""The most that the names of a struct's fields may take together."""
_STEP = 1 << 20
"""Bytes that are skipped, or values that are read, at once. More take fewer calls and more memory."""
_TEXT_BYTES = 128
"""The header of a file of version 5."""
_MATRIX, _COMPRESSED = 14, 15
_LOGICAL, _COMPLEX = 0x200, 0x800
_STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_NUMBERS = dict(zip(range(6, 16), ("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), strict=True))
_CELL, _STRUCT, _OPAQUE = 1, 2, 17
_OTHERS = {_CELL: "cell", _STRUCT: "struct", 3: "object", 4: "char", 5: "sparse", 16: "function_handle"}
_VERSION_4_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")


class Run(NamedTuple):
    """The real or the imaginary numbers of an array. MATLAB stores them in the smallest type that fits."""

    offset: int
    dtype: str


class Array(NamedTuple):
    entry: Entry
    runs: tuple[Run, ...] = ()
    packed_at: int | None = None
    """Where its variable's compressed stream begins in the file. The runs' offsets are then within that."""
    values: NDArray[Any] | None = None
    """Its numbers, if it is a small vector."""


class _Stream:
    """The bytes of a file, or those that a compressed variable in it unpacks to. It only runs forwards."""

    def __init__(self, file: File, handle: IO[bytes], packed_at: int | None = None) -> None:
        self.file = file
        self.packed_at = packed_at
        self.place = 0
        self._handle = handle
        self._inflater = zlib.decompressobj()
        # The bytes that have been inflated, and how many of them were handed out.
        self._ready = b""
        self._used = 0
        handle.seek(packed_at or 0)

    def read(self, count: int) -> bytes:
        data = self._handle.read(count) if self.packed_at is None else self._inflate(count)
        if len(data) < count:
            raise truncated(self.file.name, "it ends within a variable")
        self.place += count
        return data

    def move_to(self, place: int) -> None:
        if self.packed_at is None:
            self.place = self._handle.seek(place)
        while self.place < place:
            self.read(min(place - self.place, _STEP))

    def finish(self) -> None:
        """Run to the end of a compressed variable, where its checksum is."""
        while self.packed_at is not None and self._inflate(_STEP):
            pass

    def _inflate(self, count: int) -> bytes:
        while len(self._ready) - self._used < count and not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._handle.read(1 << 14)
            try:
                more = self._inflater.decompress(packed, max(count, 1 << 14))
            except zlib.error as error:
                raise truncated(self.file.name, str(error)) from None
            if not (packed or more):
                raise truncated(self.file.name, "it ends within a variable")
            self._ready = self._ready[self._used :] + more
            self._used = 0
        data = self._ready[self._used : self._used + count]
        self._used += len(data)
        return data


class _Tag(NamedTuple):
    kind: int
    length: int
    end: int
    """Where the next element begins."""


class _Variable:
    """The walk through one variable of version 5."""

    def __init__(self, stream: _Stream, order: str) -> None:
        self._stream = stream
        self._order = order

    def _damaged(self, how: str) -> InputError:
        return truncated(self._stream.file.name, how)

    def tag(self, limit: float) -> _Tag:
        """Read the tag of the next element, whose body must end by byte `limit`."""
        start = self._stream.place
        (kind,) = struct.unpack(f"{self._order}I", self._stream.read(4))
        if kind >> 16:  # a small element has its length in the same word
            tag = _Tag(kind & 0xFFFF, kind >> 16, start + 8)
        else:
            (length,) = struct.unpack(f"{self._order}I", self._stream.read(4))
            tag = _Tag(kind, length, start + 8 + length + -length % 8)
        if self._stream.place + tag.length > min(limit, tag.end):
            raise self._damaged(f"an element of {tag.length} bytes does not fit where it is")
        return tag

    def _body(self, limit: int, most: int) -> bytes:
        tag = self.tag(limit)
        if tag.length > most:
            raise self._damaged(f"the header of a variable has a field of {tag.length} bytes")
        body = self._stream.read(tag.length)
        self._stream.move_to(tag.end)
        return body

    def _integers(self, limit: int) -> list[int]:
        body = self._body(limit, 4 * 2 * MAX_AXES)
        if len(body) < 4 or len(body) % 4:
            raise self._damaged("the header of a variable lacks a number")
        return list(map(int, np.frombuffer(body, f"{self._order}u4")))

    def _text(self, limit: int) -> str:
        return self._body(limit, _MAX_NAME_BYTES).decode("latin-1")

    def arrays(self, matrix: _Tag, path: str = "", depth: int = 0) -> Iterator[Array]:
        """Give the array whose tag has just been read, or what its fields and cells hold."""
        if matrix.kind != _MATRIX:
            raise self._damaged(f"it has an element of type {matrix.kind} where an array belongs")
        if not matrix.length:
            yield Array(Entry(path, (0, 0), "float64"))
            return
        flags = self._integers(matrix.end)[0]
        kind = flags & 0xFF
        shape: tuple[int, ...] = ()
        if kind != _OPAQUE:
            shape = tuple(self._integers(matrix.end))
        name = self._text(matrix.end)
        path = path or name
        if not path:
            return  # the data of objects, which only MATLAB reads
        if kind == _OPAQUE:
            self._text(matrix.end)
            yield Array(Entry(path, (), self._text(matrix.end), numeric=False))
        elif kind in _NUMBERS:
            yield self._numbers(path, shape, flags, matrix.end)
        elif kind in (_CELL, _STRUCT) and depth < MAX_DEPTH and 0 < math.prod(shape) <= MAX_ITEMS:
            fields = self._fields(matrix.end) if kind == _STRUCT else None
            for item in item_paths(path, math.prod(shape), fields):
                tag = self.tag(matrix.end)
                yield from self.arrays(tag, item, depth + 1)
                self._stream.move_to(tag.end)
        else:
            yield Array(Entry(path, shape, _OTHERS.get(kind, "unknown"), numeric=False))

    def _fields(self, limit: int) -> list[str]:
        """Read the names of a struct's fields, which are all padded to one width."""
        width = self._integers(limit)[0]
        names = self._text(limit)
        return [names[start : start + width].partition("\0")[0] for start in range(0, len(names), width or 1)]

    def _numbers(self, path: str, shape: tuple[int, ...], flags: int, limit: int) -> Array:
        """Find the runs of a numeric array, and read them only if it is a small vector."""
        entry = Entry(path, shape, _dtype_of(flags).name)
        parts = 2 if flags & _COMPLEX else 1
        runs = []
        small = []
        for part in range(parts):
            tag = self.tag(limit)
            if tag.kind not in _STORED:
                raise self._damaged(f"{path} has numbers of the unknown type {tag.kind}")
            run = Run(self._stream.place, self._order + _STORED[tag.kind])
            needed = math.prod(shape) * np.dtype(run.dtype).itemsize
            if tag.length != needed:
                raise self._damaged(f"{path} has {tag.length} bytes, and its shape needs {needed}")
            runs.append(run)
            if is_small(entry):
                small.append(np.frombuffer(self._stream.read(tag.length), run.dtype))
            if part + 1 < parts:
                self._stream.move_to(tag.end)
        values = _joined(small, entry) if small else None
        return Array(entry, tuple(runs), self._stream.packed_at, values)


def _dtype_of(flags: int) -> np.dtype[Any]:
    """Return the type that an array's flags give it in MATLAB, whatever type its numbers are stored in."""
    dtype: np.dtype[Any] = np.dtype(_NUMBERS[flags & 0xFF])
    if flags & _LOGICAL:
        dtype = np.dtype(bool)
    if flags & _COMPLEX:
        return np.result_type(dtype, np.complex64)
    return dtype


def is_small(entry: Entry) -> bool:
    """Return whether it is a vector of numbers that is short enough for the description."""
    count = math.prod(entry.shape)
    is_vector = count == max(entry.shape, default=0)
    return entry.numeric and is_vector and 0 < count <= SMALL_VALUES


def item_paths(path: str, count: int, fields: list[str] | None) -> Iterator[str]:
    """Name the items of a cell, or with `fields` those of a struct, in MATLAB's order and from 1."""
    for index in range(1, count + 1):
        if fields is None:
            yield f"{path}/{index}"
        elif count == 1:
            yield from (f"{path}/{field}" for field in fields)
        else:
            yield from (f"{path}/{index}/{field}" for field in fields)


def _joined(parts: list[NDArray[Any]], entry: Entry) -> NDArray[Any]:
    """Return the real part, with the imaginary one if there is one, in the entry's type."""
    values = parts[0]
    if len(parts) > 1:
        values = values + 1j * parts[1]
    return values.astype(entry.dtype)


def version_5_arrays(file: File) -> Iterator[Array]:
    order = "<" if file.read(126, 2) == b"IM" else ">"
    place = _TEXT_BYTES
    size = file.size()
    with file.open() as handle:
        while place < size:
            stream = _Stream(file, handle)
            stream.move_to(place)
            variable = _Variable(stream, order)
            tag = variable.tag(math.inf)
            end = place + 8 + tag.length
            if end > size:
                raise truncated(file.name, f"it has {size} of at least {end} bytes")
            if tag.kind == _COMPRESSED:
                variable = _Variable(_Stream(file, handle, packed_at=place + 8), order)
                tag = variable.tag(math.inf)
                if tag.length > MOST_DEFLATED * (end - place):
                    raise truncated(file.name, f"{end - place} bytes cannot unpack to {tag.length}")
            yield from variable.arrays(tag)
            place = end


def version_4_arrays(file: File) -> Iterator[Array]:
    place = 0
    size = file.size()
    while place < size:
        head = file.read(place, 20 + 256).ljust(20, b"\xff")
        order = "<" if int.from_bytes(head[:4], "little") < 1000 else ">"
        code, rows, columns, is_complex, name_bytes = struct.unpack_from(f"{order}5I", head)
        # The code's decimal digits tell the byte order, the type of the numbers, and the kind of array.
        machine = code // 100
        precision = code // 10 % 10
        kind = code % 10
        if machine not in (0, 10) or precision >= len(_VERSION_4_TYPES) or is_complex > 1 or name_bytes > 256:
            raise truncated(file.name, f"it has no header of a variable at byte {place}")
        name = head[20 : 20 + name_bytes].partition(b"\0")[0].decode("latin-1")
        stored = order + _VERSION_4_TYPES[precision]
        first = place + 20 + name_bytes
        length = rows * columns * np.dtype(stored).itemsize
        runs = tuple(Run(first + part * length, stored) for part in range(1 + is_complex))
        place = first + len(runs) * length
        if place > size:
            raise truncated(file.name, f"it has {size} of at least {place} bytes")
        word = _version_4_type(kind, stored, is_complex)
        array = Array(Entry(name, (rows, columns), word, numeric=kind == 0), runs)
        if is_small(array.entry):
            array = array._replace(values=load(file, array).ravel())
        yield array


def _version_4_type(kind: int, stored: str, is_complex: bool) -> str:
    """Return NumPy's name for the type of a numeric array, and MATLAB's word for any other."""
    if kind == 1:
        return "char"
    if kind != 0:
        return "sparse"
    if is_complex:
        return np.result_type(stored, np.complex64).name
    return np.dtype(stored).name


def load(file: File, array: Array) -> NDArray[Any]:
    """Read a whole array, with its axes in MATLAB's order."""
    out = np.zeros(math.prod(array.entry.shape), array.entry.dtype)
    with file.open(in_order=True) as handle:
        stream = _Stream(file, handle, array.packed_at)
        parts = (out.real, out.imag) if len(array.runs) > 1 else (out,)
        for run, part in zip(array.runs, parts, strict=True):
            stream.move_to(run.offset)
            for start in range(0, len(part), _STEP):
                piece = part[start : start + _STEP]
                piece[...] = np.frombuffer(stream.read(len(piece) * np.dtype(run.dtype).itemsize), run.dtype)
        stream.finish()
    return out.reshape(array.entry.shape, order="F")
