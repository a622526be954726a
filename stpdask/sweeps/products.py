"""The summaries, figures and report in a sweep's output, where users keep files of their own too.

Each file that a sweep writes has a stamp with the checksum of its bytes. A file that differs from its stamp,
or has none, is the user's.

The user's file is never replaced. The sweep's own then gets a name such as summary-sweep.csv.
"""

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from stpdask.api.batch.names import digest
from stpdask.sweeps.records import PRODUCTS, Records
from stpdask.version import VERSION


class _Stamp(NamedTuple):
    name: str = ""
    made_from: str = ""
    checksum: str = ""
    previous: str = ""
    """A stamp is written before its file, so after a kill the file may still have this checksum."""


class Products:
    """One writing of the files. Only the process that has claimed the results may make one."""

    def __init__(self, records: Records) -> None:
        self._root = records.root
        self._stamps = records.state.child("written")
        self._current: set[str] = set()
        self.displaced: dict[str, str | None] = {}
        """For each name that a user's file has, the name that was written instead."""

    def write(self, name: str, make: Callable[[], bytes], made_from: object = None) -> None:
        """Write what `make` returns. A file that is already `made_from` the same values is left as it is."""
        path = PurePosixPath(name)
        beside = str(path.with_stem(f"{path.stem}-sweep"))
        free = next((one for one in (name, beside) if not self._is_users(one)), None)
        if free != name:
            self.displaced[name] = free
        if free is None:
            return
        stamp = self._stamp(free)
        present = self._checksum(free)
        key = ""
        if made_from is not None:
            key = _checksum_of(ascii((VERSION, made_from)).encode())
        is_current = bool(key) and stamp.made_from == key and stamp.checksum == present
        if not is_current:
            data = make()
            self._stamps.create()
            self._root.child(str(path.parent)).create()
            stamp = _Stamp(free, key, _checksum_of(data), present or "")
            self._stamps.write(digest(free), [json.dumps(stamp).encode()])
            self._root.write(free, [data])
        self._current.add(free)

    def remove_outdated(self) -> None:
        """Delete what earlier calls wrote and this one has not, since it would show other runs."""
        current = set(map(digest, self._current))
        for key in self._stamps.children():
            if key not in current:
                name = self._read_stamp(key).name
                if self._is_inside(name) and not self._is_users(name):
                    self._root.remove(name)
                self._stamps.remove(key)

    @staticmethod
    def _is_inside(name: str) -> bool:
        path = PurePosixPath(name)
        return bool(path.name) and not path.is_absolute() and ".." not in path.parts

    def _is_users(self, name: str) -> bool:
        if name in PRODUCTS:  # these are the sweep's own, as `Records.check` has made sure
            return False
        present = self._checksum(name)
        if present is None:
            return False
        stamp = self._stamp(name)
        return not present or present not in (stamp.checksum, stamp.previous)

    def _checksum(self, name: str) -> str | None:
        """Return a file's checksum: None if it is absent, and '' for a link, a folder or the unreadable."""
        path = Path(self._root.location, name)
        try:
            if path.is_symlink() or (path.exists() and not path.is_file()):
                return ""
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        except FileNotFoundError:
            return None
        except OSError:
            return ""

    def _stamp(self, name: str) -> _Stamp:
        return self._read_stamp(digest(name))

    def _read_stamp(self, key: str) -> _Stamp:
        with suppress(OSError, ValueError, TypeError):
            return _Stamp(*map(str, json.loads(self._stamps.read(key))))
        return _Stamp()


def _checksum_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
