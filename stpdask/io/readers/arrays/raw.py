"""Uncompressed samples in one run of a file. A memory map would let resident memory grow with the file."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.io.readers.files import REQUEST_BYTES, File, stamp
from stpdask.io.readers.stored import Box, Stored, extent, sides_of, truncated

_LOCAL_RUN, _REMOTE_RUN = 2048, 1 << 20
"""Bytes that take about as long to read as one more call does."""
_BUFFER = 1 << 20
"""Bytes of a local file that are read at once with their gaps. More take fewer calls and more memory."""
_CALLS = 4096
"""Reads whose places are worked out together, which bounds the memory of those places."""


def require_size(file: File, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    size = file.size()
    needed = offset + math.prod(shape) * dtype.itemsize
    if size < needed:
        raise truncated(file.name, f"it has {size} bytes, and {sides_of(shape)} samples need {needed}")


class Raw(Stored):
    """An array in C order from byte `offset`, in either byte order."""

    def __init__(self, file: File, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self.name = file.name
        self.locations = (file.location,)
        self.shape = shape
        self.dtype = dtype.newbyteorder("=")
        self._file = file
        self._offset = offset
        self._swapped = not dtype.isnative
        self._run = _REMOTE_RUN if file.remote else _LOCAL_RUN
        # A chunk is about one run. From the last axis on, each side is whole or the power of two that fits.
        chunks = []
        room = self._run // dtype.itemsize
        for side in reversed(shape):
            chunks.append(min(side, 1 << (max(room, 1).bit_length() - 1)))
            room //= max(side, 1)
        self.chunks = tuple(reversed(chunks))

    def fingerprint(self) -> str:
        return f"{stamp(self.locations)}@{self._offset} {self.shape} {self.dtype} {self._swapped}"

    def work_memory(self, shape: tuple[int, ...]) -> int:
        if self._file.remote:
            return 3 * REQUEST_BYTES
        return 2 * _BUFFER

    def read(self, box: Box) -> NDArray[Any]:
        out = np.empty(extent(box), self.dtype)
        strides = [self.bytes_of(self.shape[axis + 1 :]) for axis in range(len(box))]
        # One call reads the axes from `axis` on, gaps included where skipping them would cost more.
        axis = len(box) - 1
        while axis:
            gap = strides[axis - 1] - self.bytes_of(out.shape[axis:])
            widest_gap = self._run if strides[axis - 1] <= _BUFFER else 0
            if gap > widest_gap:
                break
            axis -= 1
        rows = out.reshape(-1, *out.shape[axis:])
        corner = self._offset + sum(
            part.start * stride for part, stride in zip(box, strides[: axis + 1], strict=False)
        )
        for first in range(0, len(rows), _CALLS):
            places = np.unravel_index(
                np.arange(first, min(first + _CALLS, len(rows))), (1, *out.shape[:axis])
            )
            starts = corner + np.dot([0, *strides[:axis]], places)
            self._fill(rows[first : first + _CALLS], starts, box[axis + 1 :])
        if self._swapped:
            out.byteswap(inplace=True)
        return out

    def _fill(self, rows: NDArray[Any], starts: NDArray[Any], inner: Box) -> None:
        """Fill each row from its start in the file. `inner` is what is wanted of the last axes.

        Where that is not all of them, or the file is remote, they are read whole into a buffer and cut.
        """
        full = self.shape[len(self.shape) - len(inner) :]
        if rows.shape[2:] == full and not self._file.remote:
            self._file.read_into(starts.tolist(), rows.reshape(len(rows), -1).view(np.uint8))
            return
        stride = self.bytes_of(full)
        room = REQUEST_BYTES if self._file.remote else _BUFFER
        step = min(rows.shape[1], max(1, room // stride))
        together = max(1, room // (step * stride))
        for first in range(0, len(rows), together):
            for low in range(0, rows.shape[1], step):
                into = rows[first : first + together, low : low + step]
                buffer = np.empty((len(into), into.shape[1] * math.prod(full)), self.dtype)
                places = starts[first : first + together] + low * stride
                self._file.read_into(places.tolist(), buffer.view(np.uint8))
                into[...] = buffer.reshape(*into.shape[:2], *full)[(slice(None), slice(None), *inner)]
