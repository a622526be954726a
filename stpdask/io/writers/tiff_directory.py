"""TIFF's header and directories.

tifffile takes a page's tiles in order, one page after another. A stack is decoded across all its pages at
once, so the directories are written first, with empty tables that are filled in as the tiles arrive.
"""

import struct
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

_TYPES = {"S1": 2, "u2": 3, "u4": 4, "rational": 5, "u1": 7, "f8": 12, "u8": 16}
_ITEM_BYTES = {"S1": 1, "u2": 2, "u4": 4, "rational": 8, "u1": 1, "f8": 8, "u8": 8}


@dataclass(frozen=True)
class Field:
    kind: str
    count: int
    data: bytes | None = None
    """None for a table of zeros, to be filled in later."""


def numbers(kind: str, *values: Any) -> Field:
    return Field(kind, len(values), np.array(values, "<u4" if kind == "rational" else f"<{kind}").tobytes())


def text(value: str, encoding: str = "utf-8") -> Field:
    data = value.encode(encoding, "replace") + b"\0"
    return Field("S1", len(data), data)


class Directories:
    """Appends directories to a new little-endian file."""

    def __init__(self, file: BinaryIO, big: bool) -> None:
        self._file = file
        self._offset, self._count = ("<Q", "<Q") if big else ("<I", "<H")
        self._width = struct.calcsize(self._offset)
        self._shared: dict[bytes, int] = {}
        header = b"II+\0\x08\0\0\0" if big else b"II*\0"
        self._link = len(header)
        self._end = 0
        self._append(header + bytes(self._width))

    def add(self, tags: dict[int, Field], page: bool) -> tuple[int, dict[int, int]]:
        """Returns where the directory is, and where each tag's values are. Only a `page` joins the chain."""
        # The values follow the directory, since a COG must have its first one at the very start.
        start, count = self._end, struct.pack(self._count, len(tags))
        self._end = position = start + len(count) + len(tags) * (4 + 2 * self._width)
        self._end += self._width
        places, entries = {}, []
        for number, (code, field) in enumerate(sorted(tags.items()), 1):
            size = field.count * _ITEM_BYTES[field.kind]
            if size <= self._width:
                places[code] = start + len(count) + number * (4 + 2 * self._width) - self._width
                value = (field.data or b"").ljust(self._width, b"\0")
            else:
                places[code] = self._store(field.data, size)
                value = struct.pack(self._offset, places[code])
            head = struct.pack("<HH", code, _TYPES[field.kind]) + struct.pack(self._offset, field.count)
            entries.append(head + value)
        self._file.seek(start)
        self._file.write(b"".join([count, *entries, bytes(self._width)]))
        if page:
            self._file.seek(self._link)
            self._file.write(struct.pack(self._offset, start))
            self._link = position
        return start, places

    def end(self) -> int:
        """Make room for the last tables, and return where the tiles begin."""
        return self._file.truncate(self._end)

    def _store(self, data: bytes | None, size: int) -> int:
        if data is None:
            self._end += size
            return self._end - size
        if data not in self._shared:
            self._shared[data] = self._append(data)
        return self._shared[data]

    def _append(self, data: bytes) -> int:
        start = self._file.seek(self._end)
        self._end += self._file.write(data + bytes(len(data) % 2))
        return start
