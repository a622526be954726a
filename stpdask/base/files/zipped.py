"""A folder inside a zip file, for reading."""

import errno
import threading
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from stpdask.base.errors import InputError, cause_of
from stpdask.base.files.folders import Folder, reach
from stpdask.base.files.locations import StorageOptions, is_url, redact

MAX_MEMBER_BYTES, MAX_JSON_BYTES = 2**32, 2**28
"""No file of a store is larger, and a zip file can claim any size."""


def _root_prefix(archive: zipfile.ZipFile) -> str:
    """Return what comes before 'zarr.json' in the name of the topmost such member."""
    roots = [name for name in archive.namelist() if f"/{name}".endswith("/zarr.json")]
    top = min(roots, key=lambda name: name.count("/"), default="")
    return top.removesuffix("zarr.json")


class ZipFolder(Folder):
    """The folder of the archive's topmost zarr.json, which zip tools put at the top or one level down."""

    def __init__(self, location: str, options: StorageOptions = None, inner: str = "") -> None:
        super().__init__(location, options)
        self._inner = inner
        self._archive: tuple[zipfile.ZipFile, str] | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.location, self.options, self._inner)

    @property
    def name(self) -> str:
        return f"{redact(self.location)}/{self._inner}".rstrip("/")

    def child(self, key: str) -> "ZipFolder":
        return ZipFolder(self.location, self.options, f"{self._inner}{key}/")

    @contextmanager
    def _opened(self) -> Iterator[tuple[zipfile.ZipFile, str]]:
        """Yield the archive, and what the names of this folder's members start with."""
        try:
            with self._lock, ExitStack() as stack:
                file: Any = Path(self.location)
                if is_url(self.location):
                    filesystem, path = stack.enter_context(reach(self.location, options=self.options))
                    if self._archive is None:
                        file = filesystem.open(path, block_size=2**18)
                if self._archive is None:
                    archive = zipfile.ZipFile(file)
                    self._archive = archive, _root_prefix(archive) + self._inner
            yield self._archive
        except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
            raise InputError(f"{self.name}: cannot be read as a zip file: {cause_of(error)}") from None

    def read(self, key: str, start: int = 0, stop: int | None = None) -> bytes:
        with self._opened() as (archive, prefix):
            try:
                member = archive.getinfo(prefix + key)
            except KeyError:
                raise FileNotFoundError(errno.ENOENT, "No such file", f"{self.name}/{key}") from None
            limit = MAX_JSON_BYTES if key.endswith(".json") else MAX_MEMBER_BYTES
            if member.file_size > limit:
                raise zipfile.BadZipFile(f"{key} claims {member.file_size} bytes")
            start, stop, _ = slice(start, stop).indices(member.file_size)
            with archive.open(member) as file:
                file.seek(start)
                return file.read(max(stop - start, 0))

    def sizes(self) -> dict[str, int]:
        with self._opened() as (archive, prefix):
            inside = (one for one in archive.infolist() if one.filename.startswith(prefix))
            return {one.filename.removeprefix(prefix): one.file_size for one in inside if not one.is_dir()}

    def exists(self, key: str = "") -> bool:
        return not key or any(f"{name}/".startswith(f"{key}/") for name in self.sizes())

    def children(self) -> list[str]:
        return sorted({name.partition("/")[0] for name in self.sizes()})

    def write(self, key: str, pieces: Iterable[Any], durable: bool = False) -> None:
        raise OSError(errno.EROFS, "a zip file is for reading only", self.name)

    def create(self) -> None:
        self.write("", [])

    def remove(self, key: str = "") -> None:
        self.write(key, [])
