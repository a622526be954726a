"""Files under one folder, on disk or behind a URL. A file appears whole or not at all."""

import errno
import os
import secrets
import shutil
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from stpdask.base.errors import StpdaskError, cause_of
from stpdask.base.files.fence import require_wanted
from stpdask.base.files.locations import StorageOptions, is_url, is_web, join, open_filesystem, redact
from stpdask.base.files.retries import PAUSES, retrying_stale

T = TypeVar("T")

_AT_ONCE = 16
"""Threads that wait for a disk or a server together. More hide more latency, and load the server more."""


class Folder(ABC):
    """Files by key. Keys are relative paths with forward slashes, and the empty key is the folder itself."""

    def __init__(self, location: str, options: StorageOptions = None) -> None:
        self.location = location
        self.options = options

    @property
    def name(self) -> str:
        return redact(self.location)

    def child(self, key: str) -> "Folder":
        return type(self)(join(self.location, key), self.options)

    @abstractmethod
    def create(self) -> None:
        """Make the folder. `write` does not, so a late task cannot bring back one that was removed."""

    @abstractmethod
    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes:
        """Return bytes start to stop; a negative start counts from the end. Raises FileNotFoundError."""

    @abstractmethod
    def write(self, key: str, pieces: Iterable[Any], durable: bool = False) -> None:
        """Join buffers into one file. A durable file also survives a power cut."""

    @abstractmethod
    def exists(self, key: str = "") -> bool: ...

    @abstractmethod
    def children(self) -> list[str]:
        """Return the names directly inside; none if the folder is absent."""

    @abstractmethod
    def sizes(self) -> dict[str, int]:
        """Return the size of every file at any depth, by key."""

    @abstractmethod
    def remove(self, key: str = "") -> None:
        """Delete a file or a tree, if it is there."""

    def flush(self, keys: Iterable[str]) -> None:  # noqa: B027  (an object is durable once it is written)
        """Make files that were written without `durable` survive a power cut."""

    def free_bytes(self) -> int | None:
        """Return the space left, where that is known."""
        return None


def sync(path: str | Path) -> None:
    """Put a file's bytes, or a folder's names, on the disk. Some systems cannot do it for a folder."""
    folder = os.path.isdir(path)  # noqa: PTH112
    mode = os.O_RDONLY if folder else os.O_RDWR
    try:
        descriptor = os.open(path, mode)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if not folder or error.errno in (errno.EIO, errno.ENOSPC, errno.EDQUOT, errno.ESTALE):
            raise


def each_of(function: Callable[[Any], T], items: list[Any], few: int = _AT_ONCE) -> list[T]:
    """Map a function over items on threads, so that its waits overlap. A `few` are not worth the threads."""
    if len(items) <= few:
        return [function(item) for item in items]
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        return list(pool.map(function, items))


class LocalFolder(Folder):
    def _path(self, key: str = "") -> Path:
        return Path(self.location, key)

    def create(self) -> None:
        self._path().mkdir(parents=True, exist_ok=True)

    @retrying_stale
    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes:
        with self._path(key).open("rb") as file:
            start, stop, _ = slice(start, stop).indices(os.fstat(file.fileno()).st_size)
            file.seek(start)
            return file.read(max(stop - start, 0))

    def write(self, key: str, pieces: Iterable[Any], durable: bool = False) -> None:
        if isinstance(pieces, Iterator):  # it is never held whole, and so cannot be written a second time
            self._write(key, pieces, durable)
        else:
            retrying_stale(self._write)(key, pieces, durable)

    def _write(self, key: str, pieces: Iterable[Any], durable: bool) -> None:
        pending = self._path(f"{key}.{secrets.token_hex(4)}.partial")
        require_wanted()
        try:
            with pending.open("wb") as file:
                file.writelines(pieces)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            require_wanted()
            pending.replace(self._path(key))
            if durable:
                sync(pending.parent)
        except BaseException as error:
            with suppress(OSError):
                pending.unlink()
            if isinstance(error, OSError):
                error.filename = str(self._path(key))
            raise

    @retrying_stale
    def exists(self, key: str = "") -> bool:
        try:
            self._path(key).lstat()
        except OSError as error:
            if error.errno in (errno.ESTALE, errno.EIO):
                raise
            return False
        return True

    @retrying_stale
    def children(self) -> list[str]:
        try:
            return sorted(entry.name for entry in self._path().iterdir())
        except FileNotFoundError:
            return []

    def sizes(self) -> dict[str, int]:
        found = {}
        for folder, _, names in os.walk(self.location):
            for path in (Path(folder, name) for name in names):
                with suppress(FileNotFoundError):
                    found[path.relative_to(self.location).as_posix()] = path.stat().st_size
        return found

    def remove(self, key: str = "") -> None:
        require_wanted()
        path = self._path(key)
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)

    def flush(self, keys: Iterable[str]) -> None:
        files = [self._path(key) for key in keys]
        folders = {*(file.parent for file in files), self._path(), self._path().parent}
        # A journalling file system serves the calls that wait together with one commit.
        each_of(retrying_stale(sync), [*files, *folders], few=2)

    def free_bytes(self) -> int:
        nearest = next(path for path in (self._path(), *self._path().parents) if path.exists())
        return shutil.disk_usage(nearest).free


@contextmanager
def reach(url: str, key: str = "", options: StorageOptions = None) -> Iterator[tuple[Any, str]]:
    """Yield a URL's file system, and the path of a key under it.

    An object store's client has errors of its own, as for a server that is down. These become OSError.
    """
    filesystem, root = open_filesystem(url, options)
    try:
        yield filesystem, join(root, key)
    except (MemoryError, StpdaskError):
        raise
    except Exception as error:
        hidden = None
        if isinstance(error, FileNotFoundError) and is_web(url):
            # fsspec calls a file missing whatever kept a web server from telling its size.
            hidden = error.__cause__
        if isinstance(error, OSError) and (hidden is None or getattr(hidden, "status", None) == 404):
            raise
        raise OSError(errno.EIO, redact(cause_of(hidden or error)), redact(join(url, key))) from None


class RemoteFolder(Folder):
    def _reach(self, key: str = "") -> AbstractContextManager[tuple[Any, str]]:
        return reach(self.location, key, self.options)

    def create(self) -> None:
        with self._reach() as (filesystem, path):
            # Object stores have no folders, and s3fs would answer by making a mistyped bucket.
            if not filesystem.async_impl:
                filesystem.makedirs(path, exist_ok=True)

    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes:
        with self._reach(key) as (filesystem, path):
            if start < 0 and "s3" not in filesystem.protocol:  # Azure has no ranges from the end
                start, stop, _ = slice(start, stop).indices(filesystem.size(path))
            return bytes(filesystem.cat_file(path, start=start or None, end=stop))

    def write(self, key: str, pieces: Iterable[Any], durable: bool = False) -> None:
        data = b"".join(pieces)
        require_wanted()
        with self._reach(key) as (filesystem, path):
            filesystem.pipe_file(path, data)

    def exists(self, key: str = "") -> bool:
        with self._reach(key) as (filesystem, path):
            return bool(filesystem.exists(path))

    def children(self) -> list[str]:
        with suppress(FileNotFoundError), self._reach() as (filesystem, path):
            entries = [entry.rstrip("/") for entry in filesystem.ls(path, detail=False)]
            if entries == [path] and filesystem.isfile(path):
                raise NotADirectoryError(path)
            return sorted(entry.rsplit("/", 1)[-1] for entry in entries if entry != path)
        return []

    def sizes(self) -> dict[str, int]:
        with self._reach() as (filesystem, path):
            found = filesystem.find(path, detail=True)
        return {name[len(path) + 1 :]: int(entry["size"]) for name, entry in found.items()}

    def remove(self, key: str = "") -> None:
        require_wanted()
        with suppress(FileNotFoundError), self._reach(key) as (filesystem, path):
            # `rm` is quick, but takes "scan[1]" for a pattern. Not every release takes an escaped one alike.
            if not set(path) & set("*?["):
                filesystem.rm(path, recursive=True)
            # S3 answers a bulk delete key by key, and s3fs passes over the keys that failed.
            found = filesystem.find(path, withdirs=not filesystem.async_impl, detail=True)
            files = [name for name, entry in found.items() if entry["type"] != "directory"]
            if filesystem.async_impl:
                each_of(partial(_remove_file, filesystem), files, few=2)
            else:
                for name in files:
                    _remove_file(filesystem, name)
            for folder in sorted(found.keys() - files, reverse=True):
                with suppress(FileNotFoundError):
                    filesystem.rmdir(folder)


def _remove_file(filesystem: Any, path: str) -> None:
    with suppress(FileNotFoundError):
        filesystem.rm_file(path)


class WebFolder(RemoteFolder):
    """A folder to read over HTTP. A server need not list it, and may answer a range with the whole file."""

    _whole: tuple[str, bytes] = ("", b"")
    """The last file that came whole, since its other ranges are wanted next."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.location, self.options)

    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes:
        if start == 0 and stop is None:
            return self._fetch(key)
        held, data = self._whole
        if held == key:
            return data[start:stop]
        size = stop
        if start < 0 or stop is None:  # the range depends on where the file ends
            size = self._size(key)
        if size:
            first, last, _ = slice(start, stop).indices(size)
            data = self._fetch(key, first, last)
            if len(data) <= last - first:  # the server kept to the range
                return data
        else:
            data = self._fetch(key)
        self._whole = key, data
        return data[start:stop]

    def _fetch(self, key: str, start: int | None = None, stop: int | None = None) -> bytes:
        for pause in PAUSES:
            with self._reach(key) as (filesystem, path):
                from aiohttp import ClientPayloadError

                with suppress(ClientPayloadError):  # the answer broke off
                    return bytes(filesystem.cat_file(path, start=start, end=stop))
            time.sleep(pause)
        raise OSError(errno.EIO, "the server's answer breaks off", f"{self.name}/{key}")

    def _size(self, key: str) -> int | None:
        with self._reach(key) as (filesystem, path):
            size: int | None = filesystem.size(path)
        return size

    def total_size(self, keys: Iterable[str]) -> int:
        """Return the bytes of these files together, leaving out those that are not there."""

        def size(key: str) -> int:
            with suppress(FileNotFoundError):
                return self._size(key) or len(self._fetch(key))
            return 0

        return sum(each_of(size, list(keys)))


def open_folder(location: str, options: StorageOptions = None) -> Folder:
    if is_web(location):
        return WebFolder(location, options)
    if is_url(location):
        return RemoteFolder(location, options)
    return LocalFolder(location)
