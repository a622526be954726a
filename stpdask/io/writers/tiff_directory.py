"""TIFF's header and directories.

tifffile takes a page's tiles in order, one page after another. A stack is decoded across all its pages at
once, so the directories are written first, with empty tables that are filled in as the tiles arrive.
"""

import struct
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, BinaryIO

import numpy as np

_TYPES = {"S1": 2, "u2": 3, "u4": 4, "rational": 5, "u1": 7, "f8": 12, "u8": 16}
_ITEM_BYTES = {"S1": 1, "u2": 2, "u4": 4, "rational": 8, "u1": 1, "f8": 8, "u8": 8}


class Tag(IntEnum):
    """The codes of TIFF's tags. `base/meaning/geotiff.py` has those of GeoTIFF."""

    NEW_SUBFILE_TYPE = 254
    IMAGE_WIDTH = 256
    IMAGE_LENGTH = 257
    BITS_PER_SAMPLE = 258
    COMPRESSION = 259
    PHOTOMETRIC = 262
    IMAGE_DESCRIPTION = 270
    SAMPLES_PER_PIXEL = 277
    MAX_SAMPLE_VALUE = 281
    X_RESOLUTION = 282
    Y_RESOLUTION = 283
    PLANAR_CONFIGURATION = 284
    RESOLUTION_UNIT = 296
    SOFTWARE = 305
    PREDICTOR = 317
    COLOUR_MAP = 320
    TILE_WIDTH = 322
    TILE_LENGTH = 323
    TILE_OFFSETS = 324
    TILE_BYTE_COUNTS = 325
    SUB_IFDS = 330
    EXTRA_SAMPLES = 338
    SAMPLE_FORMAT = 339
    YCBCR_SUBSAMPLING = 530
    REFERENCE_BLACK_WHITE = 532
    ICC_PROFILE = 34675
    GDAL_METADATA = 42112
    GDAL_NODATA = 42113


@dataclass(frozen=True)
class Field:
    """The values of one tag."""

    kind: str
    count: int
    data: bytes | None = None
    """None for a table of zeros, to be filled in later."""


def numbers(kind: str, *values: Any) -> Field:
    """Return a field of numbers. A rational is given as a numerator and a denominator."""
    dtype = "<u4" if kind == "rational" else f"<{kind}"
    return Field(kind, len(values), np.array(values, dtype).tobytes())


def text(value: str, encoding: str = "utf-8") -> Field:
    data = value.encode(encoding, "replace") + b"\0"
    return Field("S1", len(data), data)


class Directories:
    """Appends directories to a new little-endian file."""

    def __init__(self, file: BinaryIO, big: bool) -> None:
        self._file = file
        if big:
            header = b"II+\0\x08\0\0\0"
            self._offset, self._count = "<Q", "<Q"
        else:
            header = b"II*\0"
            self._offset, self._count = "<I", "<H"
        self._width = struct.calcsize(self._offset)
        self._shared: dict[bytes, int] = {}
        """Where each value that has been stored is, so that all pages can point at one copy."""
        self._link = len(header)
        """Where the offset of the next page is to be written."""
        self._end = 0
        self._append(header + bytes(self._width))

    def add(self, tags: dict[int, Field], page: bool) -> tuple[int, dict[int, int]]:
        """Append a directory, and return where it and each tag's values are. Only a `page` is chained."""
        start = self._end
        count = struct.pack(self._count, len(tags))
        entries_at = start + len(count)
        entry_bytes = 4 + 2 * self._width  # its code and type, then its count, then its value or an offset
        link = entries_at + len(tags) * entry_bytes
        # The values follow the directory, since a COG must have its first one at the very start.
        self._end = link + self._width
        places = {}
        entries = []
        for number, (code, field) in enumerate(sorted(tags.items()), 1):
            size = field.count * _ITEM_BYTES[field.kind]
            if size <= self._width:
                places[code] = entries_at + number * entry_bytes - self._width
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
            self._link = link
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
