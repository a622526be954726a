"""The versions that an input's files had when it was opened, and whether they still have them.

A fingerprint says whether two runs had the same input. This says whether one run had the same throughout.
It is never compared between runs, so it may use what a copy of a file would not keep, such as its inode.

Every file that is read counts: frames, the members of an OME set or a VRT, HDF5's source files, side files, a
Zarr array's chunks and metadata, and a store that is an input. A change is another size, time or ETag, or
another file under the same name. Where a file is rewritten in place and given its old size and time, only 32
kB of it are compared, and of a Zarr only the first 256 files.

A chmod, a hard link and a new device number are no change. Nor are other files in a folder of frames, even
new frames, or the other arrays of a Zarr group unless its consolidated metadata are rewritten.
"""

import hashlib
import os
import stat
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from datetime import datetime
from email.utils import parsedate_to_datetime
from itertools import islice
from typing import NamedTuple

from stpdask.base.errors import RunError, cause_of
from stpdask.base.files.folders import each_of
from stpdask.base.files.locations import is_url, is_web, open_filesystem, redact
from stpdask.base.files.retries import retrying_stale

SAMPLE_PIECES, PIECE_BYTES = 4, 8192
"""A file's sample is this many pieces, evenly spread. On a spinning disk each costs a seek."""
SAMPLED_FILES = 256
"""The most files of a folder that are sampled. Sampling every chunk could cost as much as reading a Zarr."""
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "Last-Modified", "created")


class InputChangedError(RunError):
    """A file of an input is not the one that was opened, so the work that was done may be of both."""


class InputGoneError(RunError):
    """All the files of an input are gone. The work that was done holds if they come back."""


class _Version(NamedTuple):
    """The state of a file, or of all those under a folder. It has no device number, which NFS may change."""

    stamp: object
    """The size and the time of the last write, or what a server gives for them."""
    size: int
    modified: float | None = None
    """Seconds since 1970."""
    inode: object = None
    status_time: object = None
    sample: int = 0


class Versions:
    """The files that a source was read from, each with its version. Those that have none are not checked."""

    def __init__(self) -> None:
        self._files: dict[str, _Version | None] = {}
        self._folders: dict[str, _Version | None] = {}
        self._unlisted: set[str] = set()
        self._extent: tuple[int | None, float | None] = None, None
        self.late = False
        """Whether a header was read before its file's version was taken."""
        self.samples = 0
        """A checksum of the files' samples. It stays the same for a copy of them."""

    def add_file(self, location: str) -> bool:
        """Take a file's version, unless that has been done. Return whether one was taken."""
        if location in self._files:
            return False
        self._files[location] = self._take(location)
        return self._files[location] is not None

    def add_folder(self, location: str) -> None:
        """Add a folder of chunks. It is only listed by `begin`, since opening a source reads no chunk."""
        if not is_web(location):
            self._unlisted.add(location)

    def begin(self) -> None:
        """List the folders, unless that has been done. Call this before any pixel is read."""
        for location in self._unlisted - self._folders.keys():
            self._folders[location] = self._take(location)

    def _take(self, location: str) -> _Version | None:
        try:
            version = _version_of(location)
            if version is None or is_url(location):
                return version
            sample = _sample(location)
        except OSError:  # the read that follows will say what is wrong
            return None
        self.samples ^= zlib.crc32(os.fsencode(location), sample)
        return version._replace(sample=sample)

    def extent(self) -> tuple[int | None, float | None]:
        """Return the bytes of all the files, and the time of the last write, where they are known."""
        inside = tuple(f"{folder}/" for folder in self._folders)
        # A library may have opened a file again under the name that its links lead to, so inodes are counted.
        apart = {
            (version.inode or place, version.stamp): version
            for place, version in self._files.items()
            if version and not place.startswith(inside)
        }
        known = [version for version in (*apart.values(), *self._folders.values()) if version]
        if not known:
            return self._extent
        times = [version.modified for version in known if version.modified]
        return sum(version.size for version in known), max(times, default=None)

    def forgotten(self) -> "Versions":
        """Return versions that check nothing, and keep only `samples` and `extent`."""
        nothing = Versions()
        nothing.samples = self.samples
        nothing._extent = self.extent()
        return nothing

    def fault(self) -> RunError | None:
        """Return the error to raise if a file has changed, is gone, or cannot be reached."""
        known = [(place, was) for place, was in (self._files | self._folders).items() if was is not None]
        outcomes = _compare_all(known)
        errors: dict[str, Exception] = {}
        for (place, _), outcome in zip(known, outcomes, strict=True):
            if isinstance(outcome, Exception):
                errors[place] = outcome
            elif outcome:
                return InputChangedError(
                    f"the input {redact(place)} changed during the run, so the result could be part old and "
                    "part new; run again once nothing writes to it"
                )
        if gone := [place for place, error in errors.items() if isinstance(error, FileNotFoundError)]:
            # A missing chunk or mask is read as empty, but with every file gone nothing can have been read.
            text = f"the input {redact(gone[0])} changed during the run: it was moved or deleted"
            if len(gone) == len(known) and not self._folders:
                return InputGoneError(f"{text}; run again once it is back")
            return InputChangedError(f"{text}, so no work is kept; run again once it is back")
        for place, error in errors.items():
            return RunError(
                redact(f"cannot tell whether the input {place} is unchanged: {cause_of(error)}; run again")
            )
        return None


@contextmanager
def blaming_changes(inputs: Iterable[Versions]) -> Iterator[None]:
    """Where the block fails and one of these has changed, raise that as the cause."""
    try:
        yield
    except (InputChangedError, InputGoneError):
        raise
    except Exception:
        for versions in inputs:
            if isinstance(fault := versions.fault(), InputChangedError | InputGoneError):
                raise fault from None
        raise


_noting: ContextVar[Versions | None] = ContextVar("noting", default=None)


@contextmanager
def noting(versions: Versions | None) -> Iterator[None]:
    """Have the files that are read within the block added to `versions`, or to none."""
    token = _noting.set(versions)
    try:
        yield
    finally:
        _noting.reset(token)


def note_file(location: str, late: bool = False) -> None:
    """Take a file's version, if a source is being opened. It is `late` if a library has read it already."""
    if (versions := _noting.get()) and versions.add_file(location) and late:
        versions.late = True


def note_folder(location: str) -> None:
    """Add a folder of chunks to the source that is being opened, if there is one."""
    if versions := _noting.get():
        versions.add_folder(location)


def remote_version(entry: Mapping[str, object]) -> str | None:
    """Return the ETag or the time in what fsspec tells of a file, if the server gives one."""
    return next((str(entry[key]) for key in _VERSION_KEYS if entry.get(key)), None)


def _compare_all(known: list[tuple[str, _Version]]) -> list[bool | Exception]:
    if known and is_url(known[0][0]):  # each is a request to a server, so let their waits overlap
        return each_of(_compare, known)
    return [_compare(one) for one in known]


def _compare(known: tuple[str, _Version]) -> bool | Exception:
    """Return whether a file has changed from its known version, or the error that hides that."""
    location, was = known
    try:
        now = _version_of(location)
        if now is None:
            return False
        if now.stamp != was.stamp:
            return True
        has_new_inode = now.inode != was.inode
        has_new_status = now.status_time != was.status_time
        if has_new_inode and has_new_status:
            return True
        if not has_new_inode and not has_new_status:
            return False
        # Either alone proves nothing, so the contents decide. A chmod or a hard link alters the status, but
        # so does `cp -p` onto the file. Some file systems number their inodes anew.
        return _sample(location) != was.sample
    except FileNotFoundError as error:
        if is_web(location):  # fsspec says this of any request that fails
            return ConnectionError("the server does not give it")
        return error
    except Exception as error:  # each remote file system has its own kinds
        return error


@retrying_stale
def _version_of(location: str) -> _Version | None:
    if is_url(location):
        return _remote_version_of(location)
    status = os.stat(location)  # noqa: PTH116  (Path would double the cost of many small files)
    if not stat.S_ISDIR(status.st_mode):
        stamp = status.st_size, status.st_mtime_ns
        return _Version(stamp, status.st_size, status.st_mtime, status.st_ino, status.st_ctime_ns)
    size, modified = 0, 0.0
    stamps, inodes, times = hashlib.sha256(), hashlib.sha256(), hashlib.sha256()
    for path, status in _files_under(location):
        stamps.update(ascii((path, status.st_size, status.st_mtime_ns)).encode())
        inodes.update(b"%d " % status.st_ino)
        times.update(b"%d " % status.st_ctime_ns)
        size += status.st_size
        modified = max(modified, status.st_mtime)
    return _Version(stamps.digest(), size, modified, inodes.digest(), times.digest())


def _remote_version_of(url: str) -> _Version | None:
    filesystem, path = open_filesystem(url)
    entries = {path: filesystem.info(path)}
    if entries[path]["type"] == "directory":
        entries = filesystem.find(path, detail=True)
    digest = hashlib.sha256()
    size = 0
    times: list[float] = []
    for name, entry in sorted(entries.items()):
        if (version := remote_version(entry)) is None:
            return None
        digest.update(ascii((name, entry.get("size"), version)).encode())
        size += entry.get("size") or 0
        times += _remote_times(entry)
    return _Version(digest.digest(), size, max(times, default=None))


def _remote_times(entry: Mapping[str, object]) -> Iterator[float]:
    """Give the time of a file's last write, in whichever way its server tells it."""
    for value in (entry.get(key) for key in ("mtime", "LastModified", "Last-Modified")):
        if isinstance(value, datetime):
            yield value.timestamp()
        elif isinstance(value, int | float):
            yield value
        elif isinstance(value, str):
            with suppress(ValueError):
                yield parsedate_to_datetime(value).timestamp()


def _files_under(folder: str) -> Iterator[tuple[str, os.stat_result]]:
    for name in sorted(os.listdir(folder)):  # noqa: PTH208
        path = f"{folder}/{name}"
        with suppress(FileNotFoundError):  # a broken link, or a file that went after it was listed
            status = os.stat(path)  # noqa: PTH116
            if stat.S_ISDIR(status.st_mode):
                yield from _files_under(path)
            else:
                yield path, status


@retrying_stale
def _sample(location: str) -> int:
    """Return a checksum of a few pieces of a file, or of the first files under a folder."""
    paths = [location]
    if os.path.isdir(location):  # noqa: PTH112
        paths = [path for path, _ in islice(_files_under(location), SAMPLED_FILES)]
    checksum = 0
    for path in paths:
        with open(path, "rb", buffering=0) as file:  # noqa: PTH123
            size = file.seek(0, os.SEEK_END)
            step = max((size - PIECE_BYTES) // (SAMPLE_PIECES - 1), PIECE_BYTES)
            for start in range(0, size, step)[:SAMPLE_PIECES]:
                file.seek(start)
                checksum = zlib.crc32(file.read(PIECE_BYTES), checksum)
    return checksum
