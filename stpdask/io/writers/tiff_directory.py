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


def text(value: str) -> Field:
    data = value.encode() + b"\0"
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
        places, entries = {}, []
        for code, field in sorted(tags.items()):
            size = field.count * _ITEM_BYTES[field.kind]
            if size <= self._width:
                value = (field.data or b"").ljust(self._width, b"\0")
            else:
                places[code] = self._store(field.data, size)
                value = struct.pack(self._offset, places[code])
            head = struct.pack("<HH", code, _TYPES[field.kind]) + struct.pack(self._offset, field.count)
            entries.append(head + value)
        count = struct.pack(self._count, len(entries))
        start = self._append(b"".join([count, *entries, bytes(self._width)]))
        position = start + len(count)
        for code, entry in zip(sorted(tags), entries, strict=True):
            position += len(entry)
            places.setdefault(code, position - self._width)
        if page:
            self._file.seek(self._link)
            self._file.write(struct.pack(self._offset, start))
            self._link = position
        return start, places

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
