"""The bytes of a file on disk or behind a URL, by range."""

import hashlib
import io
import os
import secrets
import stat
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

from stpdask.base.errors import InputError
from stpdask.base.files.folders import each_of
from stpdask.base.files.locations import is_url, open_filesystem, redact
from stpdask.base.files.retries import retrying_stale
from stpdask.io.readers.stored import truncated
from stpdask.io.versions import note_file, remote_version

REQUEST_BYTES = 8 << 20
"""Ranges of a URL are fetched together up to this size."""
_GAP = 64 << 10
"""Ranges of a URL that lie no further apart share a request. The bytes between are fetched in vain."""
_MAX_REQUESTS = 64
"""The most requests that run at once."""


class File:
    """A file on disk or behind a URL.

    It keeps nothing open: opening costs microseconds, and a stack may have more files than a process may.
    While a source is being opened, a file's version is noted before it is first read.
    """

    def __init__(self, location: str) -> None:
        self.location = location
        self.remote = is_url(location)
        self.name = redact(location) if self.remote else location

    @property
    def suffix(self) -> str:
        stem, _, suffix = self.name.rpartition("/")[2].rpartition(".")
        if stem and suffix:
            return f".{suffix.lower()}"
        return ""

    def note_found(self, locations: Iterable[str]) -> None:
        """Note the files that a library found through this one. It may name this one by its real path."""
        if others := set(locations) - {self.location}:
            for other in others - {os.path.realpath(self.location)}:
                note_file(other, late=True)

    def on_disk(self, what: str) -> str:
        """Return the path, for a library that takes nothing else."""
        if self.remote:
            raise InputError(f"{self.name}: {what} is only read from disk; download it first")
        return self.location

    @retrying_stale
    def size(self) -> int:
        note_file(self.location)
        if not self.remote:
            return os.stat(self.location).st_size  # noqa: PTH116
        filesystem, path = open_filesystem(self.location)
        size = filesystem.size(path)
        if size is None:
            raise InputError(f"{self.name}: the server does not tell its size; download it first")
        return int(size)

    @retrying_stale
    def open(self, in_order: bool = False, chunks: bool = False) -> IO[bytes]:
        """Open the file. What is cached of a remote one depends on how it will be read.

        By default that suits headers, which are small, scattered and read more than once. `in_order` suits
        one pass through it. With `chunks`, reads are large and scattered, and each becomes one request.
        """
        note_file(self.location)
        if not self.remote:
            return open(self.location, "rb")  # noqa: PTH123
        filesystem, path = open_filesystem(self.location)
        file: IO[bytes] = filesystem.open(path, "rb", **_caching(in_order, chunks))
        return file

    @retrying_stale
    def read(self, start: int = 0, count: int | None = None) -> bytes:
        """Read up to `count` bytes from `start`, or all of them."""
        if self.remote:
            note_file(self.location)
            filesystem, path = open_filesystem(self.location)
            end = None if count is None else start + count
            try:
                return bytes(filesystem.cat_file(path, start=start, end=end))
            except Exception:  # a server refuses a range past the end, where a disk gives nothing
                if start < self.size():
                    raise
                return b""
        with self.open() as file:
            file.seek(start)
            if count is None:
                return file.read()
            return file.read(count)

    def ranges(self, starts: Sequence[int], counts: Sequence[int]) -> Iterator[bytes]:
        """Yield each range in full, in the order given."""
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
                if len(data) != count:  # an unbuffered read may stop short
                    data = self.read(start, count)
                yield data

    def _fetch(self, starts: Sequence[int], counts: Sequence[int]) -> Iterator[bytes]:
        """Yield ranges of a URL. Neighbouring ones share a request, and several requests run at once."""
        filesystem, path = open_filesystem(self.location)
        index = 0
        while index < len(starts):
            spans: list[list[int]] = []  # the start and the stop of each request
            wanted = []  # for each range: its request, and its start and stop within that
            total = 0
            while index < len(starts) and total < REQUEST_BYTES and len(spans) < _MAX_REQUESTS:
                start = starts[index]
                stop = start + counts[index]
                if not spans or not 0 <= start - spans[-1][1] <= _GAP:
                    spans.append([start, start])
                total += stop - spans[-1][1]
                spans[-1][1] = stop
                wanted.append((len(spans) - 1, start - spans[-1][0], stop - spans[-1][0]))
                index += 1
            bodies = filesystem.cat_ranges([path] * len(spans), *map(list, zip(*spans, strict=True)))
            for body, (start, stop) in zip(bodies, spans, strict=True):
                if isinstance(body, BaseException):
                    if stop > self.size():
                        raise truncated(self.name, f"it ends before byte {stop}")
                    raise body
                if len(body) > stop - start:
                    raise InputError(f"{self.name}: the server does not serve byte ranges; download it first")
            yield from (bodies[span][start:stop] for span, start, stop in wanted)


def _caching(in_order: bool, chunks: bool) -> dict[str, Any]:
    """Return fsspec's options for one of the ways of reading that `File.open` tells apart."""
    if in_order:
        return {"block_size": REQUEST_BYTES}
    if chunks:
        return {"block_size": _GAP, "cache_type": "readahead"}
    return {"block_size": _GAP // 2, "cache_type": "blockcache", "cache_options": {"maxblocks": 1024}}


_suffixes: ContextVar[frozenset[str] | None] = ContextVar("suffixes", default=None)


def suffixes_beside(locations: Iterable[str]) -> frozenset[str] | None:
    """List the suffixes of all that is in these files' folders. Return None if one cannot be listed."""
    folders = list({location.rpartition("/")[0] for location in locations})
    try:
        return frozenset().union(*each_of(_suffixes_in, folders))
    except OSError:
        return None


def _suffixes_in(folder: str) -> set[str]:
    if not is_url(folder):
        return set(map(_suffix_of, os.listdir(folder or "/")))  # noqa: PTH208
    filesystem, path = open_filesystem(folder)
    return set(map(_suffix_of, filesystem.ls(path, detail=False)))


def _suffix_of(location: str) -> str:
    """Return a suffix without its dot, and in lower case, since some file systems find a name in any."""
    _, dot, suffix = location.rpartition(".")
    if not dot or "/" in suffix:
        return ""
    return suffix.lower()


@contextmanager
def only_with(suffixes: frozenset[str] | None) -> Iterator[None]:
    """Have side files sought only by these suffixes. Each frame could have a dozen, and most have none."""
    token = _suffixes.set(suffixes)
    try:
        yield
    finally:
        _suffixes.reset(token)


def possible_endings(endings: tuple[str, ...]) -> tuple[str, ...]:
    """Return those of these endings that a file's name may have."""
    suffixes = _suffixes.get()
    if suffixes is None:
        return endings
    return _with_suffixes(endings, suffixes)


@lru_cache(maxsize=64)
def _with_suffixes(endings: tuple[str, ...], suffixes: frozenset[str]) -> tuple[str, ...]:
    return tuple(ending for ending in endings if _suffix_of(ending) in suffixes)


def kind_of(location: str) -> str | None:
    """Return 'file' or 'directory', or None if there is nothing."""
    try:
        if is_url(location):
            filesystem, path = open_filesystem(location)
            return "directory" if filesystem.info(path)["type"] == "directory" else "file"
        mode = Path(location).stat().st_mode
    except (FileNotFoundError, NotADirectoryError):
        return None
    if stat.S_ISDIR(mode):
        return "directory"
    if stat.S_ISREG(mode):
        return "file"
    raise InputError(f"{location} is a pipe or a device; save its data to a file first")


def stamp(locations: Iterable[str]) -> str:
    """Return a digest of the name, size and version of these files, and of all files under these folders."""
    digest = hashlib.sha256()
    for location in locations:
        stamps_of = _remote_stamps if is_url(location) else _local_stamps
        for entry in stamps_of(location):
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
        # Where a change cannot be seen, earlier work must not be trusted.
        version = remote_version(entry) or secrets.token_hex(8)
        yield redact(url), redact(name), entry.get("size"), version
