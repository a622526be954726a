"""Files under one folder, on disk or behind a URL. A file appears whole or not at all."""

import errno
import glob
import os
import secrets
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from stpdask.base.errors import StpdaskError, cause_of
from stpdask.base.locations import is_url, open_filesystem, redact


class Folder(ABC):
    """Keys are relative paths with forward slashes. The empty key is the folder itself."""

    def __init__(self, location: str) -> None:
        self.location = location

    @property
    def name(self) -> str:
        return redact(self.location)

    def child(self, key: str) -> "Folder":
        return type(self)(f"{self.location}/{key}")

    @abstractmethod
    def create(self) -> None:
        """Make the folder. `write` does not, so a late task cannot bring back one that was removed."""

    @abstractmethod
    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes:
        """Bytes start to stop; a negative start counts from the end. Raises FileNotFoundError."""

    @abstractmethod
    def write(self, key: str, pieces: Iterable[Any], durable: bool = False) -> None:
        """Join buffers into one file. A durable file also survives a power cut."""

    @abstractmethod
    def exists(self, key: str = "") -> bool: ...

    @abstractmethod
    def children(self) -> list[str]:
        """Names directly inside; none if the folder is absent."""

    @abstractmethod
    def sizes(self) -> dict[str, int]:
        """Every file at any depth, with its size."""

    @abstractmethod
    def remove(self, key: str = "") -> None:
        """Delete a file or a tree, if it is there."""

    @abstractmethod
    def flush(self, key: str) -> None:
        """Make a file that was written by other means durable."""

    @abstractmethod
    def free_bytes(self) -> int | None:
        """Space left, where that is known."""


class LocalFolder(Folder):
    def _path(self, key: str = "") -> Path:
        return Path(self.location, key)

    def create(self) -> None:
        self._path().mkdir(parents=True, exist_ok=True)

    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes:
        with self._path(key).open("rb") as file:
            file.seek(max(0, os.fstat(file.fileno()).st_size + start) if start < 0 else start)
            return file.read(-1 if stop is None else stop - start)

    def write(self, key: str, pieces: Iterable[Any], durable: bool = False) -> None:
        partial = self._path(f"{key}.{secrets.token_hex(4)}.partial")
        try:
            with partial.open("wb") as file:
                file.writelines(pieces)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            partial.replace(self._path(key))
        except BaseException as error:
            with suppress(OSError):
                partial.unlink()
            if isinstance(error, OSError):
                error.filename = str(self._path(key))
            raise

    def exists(self, key: str = "") -> bool:
        return os.path.lexists(self._path(key))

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
        path = self._path(key)
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)

    def flush(self, key: str) -> None:
        with self._path(key).open("rb+") as file:
            os.fsync(file.fileno())

    def free_bytes(self) -> int:
        nearest = next(path for path in (self._path(), *self._path().parents) if path.exists())
        return shutil.disk_usage(nearest).free


@contextmanager
def reach(url: str, key: str = "") -> Iterator[tuple[Any, str]]:
    """A URL's file system, and the path of a key under it.

    An object store's client has errors of its own, as for a server that is down. These become OSError.
    """
    filesystem, root = open_filesystem(url)
    try:
        yield filesystem, f"{root}/{key}".rstrip("/")
    except (OSError, MemoryError, StpdaskError):
        raise
    except Exception as error:
        raise OSError(errno.EIO, redact(cause_of(error)), f"{redact(url)}/{key}".rstrip("/")) from None


class RemoteFolder(Folder):
    def create(self) -> None:
        with reach(self.location) as (filesystem, path):
            # Object stores have no folders, and s3fs would answer by making a mistyped bucket.
            if not filesystem.async_impl:
                filesystem.makedirs(path, exist_ok=True)

    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes:
        with reach(self.location, key) as (filesystem, path):
            return bytes(filesystem.cat_file(path, start=start or None, end=stop))

    def write(self, key: str, pieces: Iterable[Any], durable: bool = False) -> None:
        data = b"".join(pieces)
        with reach(self.location, key) as (filesystem, path):
            filesystem.pipe_file(path, data)

    def exists(self, key: str = "") -> bool:
        with reach(self.location, key) as (filesystem, path):
            return bool(filesystem.exists(path))

    def children(self) -> list[str]:
        with suppress(FileNotFoundError), reach(self.location) as (filesystem, path):
            entries = [entry.rstrip("/") for entry in filesystem.ls(path, detail=False)]
            if entries == [path] and filesystem.isfile(path):
                raise NotADirectoryError(path)
            return sorted(entry.rsplit("/", 1)[-1] for entry in entries if entry != path)
        return []

    def sizes(self) -> dict[str, int]:
        with reach(self.location) as (filesystem, path):
            found = filesystem.find(path, detail=True)
        return {name[len(path) + 1 :]: int(entry["size"]) for name, entry in found.items()}

    def remove(self, key: str = "") -> None:
        with suppress(FileNotFoundError), reach(self.location, key) as (filesystem, path):
            # rm takes a pattern, and "scan[1]" would match another store.
            filesystem.rm(glob.escape(path), recursive=True)

    def flush(self, key: str) -> None:
        """An object is durable once it is written."""

    def free_bytes(self) -> None:
        return None


def open_folder(location: str) -> Folder:
    return RemoteFolder(location) if is_url(location) else LocalFolder(location)
