"""A check of a classic NetCDF header against its file, after the NetCDF Classic Format Specification.

The C library believes a header, and crashes on a damaged one. It also reads zeros past the end of a file.
"""

import math
from typing import IO, NamedTuple

from stpdask.base.errors import InputError
from stpdask.io.readers.files import File
from stpdask.io.readers.stored import truncated

MAX_NAME_BYTES = 256
MAX_DIMENSIONS = 1024
"""The most that one variable may have. Both limits are the library's."""
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12
_TYPE_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8}
_WIDE_TYPE_SIZES = _TYPE_SIZES | {7: 1, 8: 2, 9: 4, 10: 8, 11: 8}
_VERSIONS = {1: (4, 4, _TYPE_SIZES), 2: (4, 8, _TYPE_SIZES), 5: (8, 8, _WIDE_TYPE_SIZES)}
"""For each version of the format: the bytes of a count, the bytes of an offset, and its types."""


class _Variable(NamedTuple):
    name: str
    begin: int
    size: int
    """Its bytes, or those of one record if it has records."""
    has_records: bool


class _Header:
    def __init__(self, file: File, handle: IO[bytes]) -> None:
        self._name = file.name
        self._size = file.size()
        self._handle = handle
        version = self._take(4)[3]
        self._count_bytes, self._offset_bytes, self._type_sizes = _VERSIONS.get(version, _VERSIONS[2])
        self.records = self._count()
        self.is_streamed = self.records == 256**self._count_bytes - 1
        self._sides = [self._dimension() for _ in self._list(_DIMENSIONS)]
        self._skip_attributes()
        self.variables = [self._variable() for _ in self._list(_VARIABLES)]

    def _damaged(self, how: str) -> InputError:
        return truncated(self._name, f"its header {how}")

    def _require(self, count: int) -> None:
        if count > self._size - self._handle.tell():
            raise self._damaged(f"needs {count} more bytes at byte {self._handle.tell()} of {self._size}")

    def _take(self, count: int) -> bytes:
        self._require(count)
        return self._handle.read(count)

    def _count(self) -> int:
        return int.from_bytes(self._take(self._count_bytes))

    def _list(self, tag: int) -> range:
        """Read the start of a list of dimensions, attributes or variables, and return its indices."""
        found = int.from_bytes(self._take(4))
        count = self._count()
        if count and found != tag:
            raise self._damaged(f"has a list of kind {found} where {tag} belongs")
        self._require(8 * count)  # no entry is shorter
        return range(count)

    def _text(self) -> str:
        if not 0 < (length := self._count()) <= MAX_NAME_BYTES:
            raise self._damaged(f"has a name of {length} bytes")
        return self._take(_padded(length))[:length].decode(errors="replace")

    def _type_size(self) -> int:
        if (kind := int.from_bytes(self._take(4))) not in self._type_sizes:
            raise self._damaged(f"has the unknown type {kind}")
        return self._type_sizes[kind]

    def _dimension(self) -> int:
        self._text()
        return self._count()

    def _skip_attributes(self) -> None:
        for _ in self._list(_ATTRIBUTES):
            self._text()
            length = _padded(self._type_size() * self._count())
            self._require(length)
            self._handle.seek(length, 1)

    def _variable(self) -> _Variable:
        name = self._text()
        if (count := self._count()) > MAX_DIMENSIONS:
            raise self._damaged(f"gives {name} {count} dimensions")
        dimensions = [self._count() for _ in range(count)]
        if any(dimension >= len(self._sides) for dimension in dimensions):
            raise self._damaged(f"gives {name} a dimension that the file does not have")
        self._skip_attributes()
        sides = [self._sides[dimension] for dimension in dimensions]
        has_records = sides[:1] == [0]  # the unlimited dimension has the length 0
        if has_records:
            sides = sides[1:]
        size = self._type_size() * math.prod(sides)
        self._count()  # the same size, unless it is too large for its field
        begin = int.from_bytes(self._take(self._offset_bytes))
        return _Variable(name, begin, size, has_records)


def _padded(count: int) -> int:
    return count + -count % 4


def require_whole(file: File) -> None:
    """Raise an InputError unless the header is sound and the file holds all that it lists."""
    with file.open() as handle:
        header = _Header(file, handle)
    sizes = [variable.size for variable in header.variables if variable.has_records]
    # A record has a piece of each such variable. The pieces are padded, unless there is only one.
    record = sum(map(_padded, sizes)) if len(sizes) > 1 else sum(sizes)
    if header.is_streamed and sizes:
        raise truncated(file.name, "its header does not say how many records it has")
    for variable in header.variables:
        if variable.has_records and not header.records:
            continue
        last = variable.begin
        if variable.has_records:
            last += record * (header.records - 1)
        if last + variable.size > file.size():
            raise truncated(file.name, f"it ends within its variable {variable.name}")
