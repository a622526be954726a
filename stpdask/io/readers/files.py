"""The bytes of a file on disk or behind a URL, by range."""

import hashlib
import io
import os
import secrets
import stat
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import IO, Any

from stpdask.base.errors import InputError
from stpdask.base.files.locations import is_url, open_filesystem, redact
from stpdask.base.files.retries import retrying_stale
from stpdask.io.readers.stored import truncated

REQUEST_BYTES = 8 << 20
"""Ranges of a URL are fetched together up to this size."""
_GAP = 64 << 10


class File:
    """Keeps nothing open: opening costs microseconds, and a stack may have more files than a process may."""

    def __init__(self, location: str) -> None:
        self.location = location
        self.remote = is_url(location)
        self.name = redact(location) if self.remote else location

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix.lower()

    def on_disk(self, what: str) -> str:
        """The path, for a library that takes nothing else."""
        if self.remote:
            raise InputError(f"{self.name}: {what} is only read from disk; download it first")
        return self.location

    @retrying_stale
    def size(self) -> int:
        if not self.remote:
            return Path(self.location).stat().st_size
        filesystem, path = open_filesystem(self.location)
        size = filesystem.size(path)
        if size is None:
            raise InputError(f"{self.name}: the server does not tell its size; download it first")
        return int(size)

    @retrying_stale
    def open(self, in_order: bool = False, chunks: bool = False) -> IO[bytes]:
        """For headers, which are small, scattered and read more than once, unless it is read `in_order`.

        With `chunks`, reads are large and scattered, and each becomes one request.
        """
        if not self.remote:
            return Path(self.location).open("rb")
        filesystem, path = open_filesystem(self.location)
        caching = {"block_size": _GAP // 2, "cache_type": "blockcache", "cache_options": {"maxblocks": 1024}}
        if in_order or chunks:
            caching = (
                {"block_size": REQUEST_BYTES} if in_order else {"block_size": _GAP, "cache_type": "readahead"}
            )
        file: IO[bytes] = filesystem.open(path, "rb", **caching)
        return file

    @retrying_stale
    def read(self, start: int = 0, count: int | None = None) -> bytes:
        """Up to `count` bytes, or all."""
        if self.remote:
            filesystem, path = open_filesystem(self.location)
            return bytes(filesystem.cat_file(path, start=start, end=None if count is None else start + count))
        with self.open() as file:
            file.seek(start)
            return file.read(-1 if count is None else count)

    def ranges(self, starts: Sequence[int], counts: Sequence[int]) -> Iterator[bytes]:
        """Each range in full, in the order given."""
        pieces = self._fetch(starts, counts) if self.remote else self._from_disk(starts, counts)
        for start, count, data in zip(starts, counts, pieces, strict=True):
            if len(data) < count:
                raise truncated(self.name, f"it ends before byte {start + count}")
            yield data

    @retrying_stale
    def read_into(self, starts: Sequence[int], rows: Any) -> None:
        """Fill each row of a two-dimensional byte array from its own place in the file."""
        if self.remote:
            for row, data in zip(rows, self.ranges(starts, [rows.shape[1]] * len(rows)), strict=True):
                row.data[:] = data
            return
        with self._unbuffered() as file:
            for start, row in zip(starts, rows, strict=True):
                file.seek(start)
                done = file.readinto(row)
                while done < len(row):  # one call moves at most 2 GB
                    if not (more := file.readinto(row[done:])):
                        raise truncated(self.name, f"it ends before byte {start + len(row)}")
                    done += more

    @retrying_stale
    def _unbuffered(self) -> io.FileIO:
        return io.FileIO(self.location)

    def _from_disk(self, starts: Sequence[int], counts: Sequence[int]) -> Iterator[bytes]:
        with self._unbuffered() as file:
            for start, count in zip(starts, counts, strict=True):
                file.seek(start)
                data = file.read(count)
                yield data if len(data) == count else self.read(start, count)

    def _fetch(self, starts: Sequence[int], counts: Sequence[int]) -> Iterator[bytes]:
        """Neighbouring ranges share a request, and several requests run at once."""
        filesystem, path = open_filesystem(self.location)
        index = 0
        while index < len(starts):
            spans: list[list[int]] = []
            wanted, total = [], 0
            while index < len(starts) and total < REQUEST_BYTES and len(spans) < 64:
                start, stop = starts[index], starts[index] + counts[index]
                if not spans or not 0 <= start - spans[-1][1] <= _GAP:
                    spans.append([start, start])
                total += stop - spans[-1][1]
                spans[-1][1] = stop
                wanted.append((len(spans) - 1, start - spans[-1][0], stop - spans[-1][0]))
                index += 1
            bodies = filesystem.cat_ranges([path] * len(spans), *map(list, zip(*spans, strict=True)))
            for body, (start, stop) in zip(bodies, spans, strict=True):
                if isinstance(body, BaseException):
                    raise body
                if len(body) > stop - start:
                    raise InputError(f"{self.name}: the server does not serve byte ranges; download it first")
            yield from (bodies[span][start:stop] for span, start, stop in wanted)


def kind_of(location: str) -> str | None:
    """'file', 'directory', or None if there is nothing."""
    try:
        if is_url(location):
            filesystem, path = open_filesystem(location)
            return "directory" if filesystem.info(path)["type"] == "directory" else "file"
        mode = Path(location).stat().st_mode
    except (FileNotFoundError, NotADirectoryError):
        return None
    if not (stat.S_ISDIR(mode) or stat.S_ISREG(mode)):
        raise InputError(f"{location} is a pipe or a device; save its data to a file first")
    return "directory" if stat.S_ISDIR(mode) else "file"


def stamp(locations: Iterable[str]) -> str:
    """A digest of the name, size and version of these files, and of all files under these folders."""
    digest = hashlib.sha256()
    for location in locations:
        for entry in _remote_stamps(location) if is_url(location) else _local_stamps(location):
            digest.update(ascii(entry).encode())
    return digest.hexdigest()


def _local_stamps(location: str) -> Iterator[tuple[Any, ...]]:
    status = os.stat(location)  # noqa: PTH116  (a Zarr may have a million files, and Path doubles the cost)
    if stat.S_ISDIR(status.st_mode):
        for name in sorted(os.listdir(location)):  # noqa: PTH208
            yield from _local_stamps(f"{location}/{name}")
    else:
        yield location, status.st_size, status.st_mtime_ns


def _remote_stamps(url: str) -> Iterator[tuple[Any, ...]]:
    filesystem, path = open_filesystem(url)
    entries = {path: filesystem.info(path)}
    if entries[path]["type"] == "directory":
        entries = filesystem.find(path, detail=True)
    for name, entry in sorted(entries.items()):
        keys = ("ETag", "etag", "generation", "mtime", "LastModified", "Last-Modified", "created")
        # Where a change cannot be seen, earlier work must not be trusted.
        version = next((str(entry[key]) for key in keys if entry.get(key)), None) or secrets.token_hex(8)
        yield redact(url), redact(name), entry.get("size"), version
