"""Reading a local file at an offset, from any thread, on any system. Windows has no ``pread``."""

import os
import threading
from typing import IO, Any

_MOST = 1 << 30
"""Bytes to a call. Linux moves at most 2 GB at once, and macOS refuses more."""
_seeking = threading.Lock()


def read_into_at(file: IO[bytes], start: int, buffer: Any) -> int:
    """Fill a contiguous buffer from byte `start`. Returns the count, which is short only at the file's end.

    The file's own position is not to be relied on afterwards.
    """
    view = memoryview(buffer)
    view, done = view.cast("B") if view.nbytes else view[:0], 0
    while done < len(view):
        piece = view[done : done + _MOST]
        if hasattr(os, "preadv"):
            more = os.preadv(file.fileno(), [piece], start + done)
        else:
            with _seeking:
                file.seek(start + done)
                more = file.readinto(piece)  # type: ignore[attr-defined]
        if not more:
            break
        done += more
    return done


def read_at(file: IO[bytes], start: int, count: int) -> bytes:
    """As `read_into_at`, for `count` new bytes."""
    if hasattr(os, "pread") and count <= _MOST:
        data = os.pread(file.fileno(), count, start)
        return data + read_at(file, start + len(data), count - len(data)) if 0 < len(data) < count else data
    with _seeking:
        file.seek(start)
        data = file.read(count)
        while len(data) < count and (more := file.read(count - len(data))):
            data += more
    return data
