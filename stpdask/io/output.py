"""An output appears under its name whole or not at all, and replaces only what it may.

It is written under a temporary name. A failed run removes its temporary files, and those of a killed run are
removed by the next run on that machine that writes into the same folder. A folder is replaced only if it is a
Zarr output of stpdask, with nothing else added at its top.

At a URL, a Zarr is written beside its name as NAME.*.partial, which a killed run leaves behind, and is then
copied within the object store.
"""

import json
import os
import re
import secrets
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from stpdask.base.errors import InputError, RunError, cause_of
from stpdask.base.files.folders import Folder, LocalFolder, each_of, open_folder, reach, sync
from stpdask.base.files.host import temporary_name
from stpdask.base.files.locations import is_url, is_web, open_filesystem, overlaps, redact, resolve
from stpdask.base.messages import Flag

MARK = "stpdask_output"
"""The root attribute of every Zarr output. A folder without it is never replaced."""
MASK = "mask"
"""The array, inside a masked Zarr image's own folder, that is true where a sample is hidden."""
_MOVING = {"complete": False}
"""The value of MARK while a remote output is being copied into place."""
_WHOLE = "stpdask_whole_copy"
"""An attribute beside that mark. The whole copy's name is the output's, with this value as a suffix."""
_OURS = re.compile(r"zarr\.json|c(\.[0-9]+)*|[0-9]+|[USV]|transform|mask|.*\.partial|\.DS_Store")
"""What the top of a Zarr output may hold without anything being lost with it."""


def check_output(location: str, overwrite: bool, inputs: Iterable[str], folder: bool) -> None:
    """Refuse a place that must not be written. Changes nothing."""
    name = redact(location)
    for place in inputs:
        if overlaps(location, place):
            raise InputError(f"{name} overlaps the input {redact(place)}; choose another output")
    if is_web(location):
        raise InputError(f"{name}: cannot be written: HTTP is for reading only")
    try:
        kind = _kind(location)
        if kind is None or (folder and kind == "folder" and not open_folder(location).children()):
            return
        mark = _mark(location) if kind == "folder" else None
        added = _added_entries(location, mark)
    except OSError as error:
        raise InputError(f"{name}: cannot be written: {redact(cause_of(error))}") from None
    wanted_kind = "folder" if folder else "file"
    if kind != wanted_kind:
        raise InputError(f"{name} is a {kind}, so it is never replaced by this output; choose another name")
    if folder and mark is None:
        raise InputError(
            f"{name} exists and is not a Zarr output of stpdask, so it is never replaced; choose another name"
        )
    if not overwrite and mark != _MOVING:
        raise InputError(f"{name} already exists; use {Flag('overwrite', True)} to replace it")
    if added:
        raise InputError(f"{name} holds {added[0]!r}, which replacing it would delete; move that away first")
    if not is_url(location) and not os.access(location, os.W_OK):
        raise InputError(f"{name}: cannot be written: it is read-only")


def _added_entries(location: str, mark: object) -> list[str]:
    """Return what someone else has put at the top of a Zarr output that has this mark."""
    if not mark:
        return []
    members = []
    if isinstance(mark, dict) and isinstance(mark.get("members"), list):
        members = mark["members"]
    return [
        key for key in open_folder(location).children() if not _OURS.fullmatch(key) and key not in members
    ]


def _kind(location: str) -> str | None:
    """Return what is at a location, in words for a message. None if nothing is."""
    if is_url(location):
        with reach(location) as (filesystem, path):
            if filesystem.isdir(path):
                return "folder"
            if filesystem.exists(path):
                return "file"
            return None
    place = Path(location)
    if not place.exists():
        return None
    if place.is_dir():
        return "folder"
    if place.is_file():
        return "file"
    return "device or pipe"


def _mark(location: str, key: str = MARK) -> object:
    """Return a root attribute of a Zarr folder. None if it has no such attribute, or is no Zarr."""
    with suppress(FileNotFoundError, IsADirectoryError, ValueError, KeyError, TypeError, RecursionError):
        return json.loads(open_folder(location).read("zarr.json"))["attributes"][key]
    return None


@contextmanager
def replacing(
    location: str | os.PathLike[str], overwrite: bool, inputs: Iterable[str], folder: bool
) -> Iterator[str]:
    """Yield where to write a file or a Zarr folder, and put that in place if the block succeeds.

    A folder is yielded empty, and is a URL if the output is. A file is always a local path.
    """
    destination = resolve(location)
    inputs = tuple(inputs)
    check_output(destination, overwrite, inputs, folder)
    remote = is_url(destination)
    work, pending = _work_place(destination, folder)
    copying = False  # while true, the old output is being lost, so a failure must keep the new one
    try:
        _prepare(destination, work, pending, folder)
        yield pending
        if folder and not remote:
            _remove_half_written(pending)
        check_output(destination, overwrite, inputs, folder)  # another run may have finished first
        copying = remote and folder
        _put_in_place(pending, destination, folder)
        copying = False
    except OSError as error:
        if copying:
            raise _stranded(destination, error, pending) from None
        if error.filename is None or str(error.filename).startswith(pending):
            error.strerror, error.filename = cause_of(error), redact(destination)
        raise
    except BaseException as error:
        if copying:
            error.add_note(f"the whole new output is at {redact(pending)}")
        raise
    finally:
        if not copying and not _holds_both(Path(work.location)):
            with suppress(OSError):
                work.remove()


def _partial_suffix() -> str:
    return f".{secrets.token_hex(8)}.partial"


def _work_place(destination: str, folder: bool) -> tuple[Folder, str]:
    """Return a temporary folder that is to be removed afterwards, and where in it to write the output."""
    if not is_url(destination):
        parent = str(Path(os.path.realpath(destination)).parent)  # so that a rename can put it in place
    elif folder:
        work = open_folder(destination + _partial_suffix())
        return work, work.location
    else:
        parent = tempfile.gettempdir()
    work = open_folder(temporary_name(parent, ".stpdask-", ".partial", spare=_holds_both))
    return work, f"{work.location}/new"


def _prepare(destination: str, work: Folder, pending: str, folder: bool) -> None:
    """Make the temporary folder, and learn before any work whether a remote output can be written."""
    try:
        if folder:
            open_folder(pending).create()
            probe = f"{pending}/probe"
        else:
            work.create()
            probe = destination + _partial_suffix()
        if is_url(destination):
            _try_writing(probe)
    except OSError as error:
        raise InputError(f"{redact(destination)}: cannot be written: {redact(cause_of(error))}") from None


def _put_in_place(pending: str, destination: str, folder: bool) -> None:
    if not is_url(destination):
        _rename(Path(pending), Path(os.path.realpath(destination)))
    elif folder:
        _move_objects(pending, destination)
    else:
        _upload(pending, destination)


def _remove_half_written(folder: str) -> None:
    """Delete the files that workers were writing when they died or hung. Others have done their tasks."""
    for path in Path(folder).rglob("*.????????.partial"):
        if not path.is_dir():
            path.unlink(missing_ok=True)


def _stranded(destination: str, error: OSError, whole: str, old: str | None = None) -> RunError:
    """Return the error for an output that is whole, but could not be put in place."""
    where = f"the whole new output is at {redact(whole)}"
    if old:
        where += f" and the old one at {old}"
    return RunError(
        f"{redact(destination)}: {redact(cause_of(error))}; {where}: "
        "move it into place, or run the command again"
    )


def _holds_both(work: Path) -> bool:
    """Return whether a run ended between its two renames, so that the only copies are here."""
    return (work / "old").exists() and (work / "new").exists()


def _rename(pending: Path, destination: Path) -> None:
    """Put a local output in place. An old folder is moved aside first, and back if the new one fails."""
    if destination.exists():  # or a power cut could lose the old output and the new
        _flush(pending)
    old = pending.with_name("old")
    try:
        if destination.is_dir():
            destination.rename(old)
        pending.replace(destination)
    finally:
        if _holds_both(pending.parent):
            try:
                old.rename(destination)
            except OSError as error:
                raise _stranded(str(destination), error, str(pending), str(old)) from None
    sync(destination.parent)


def _flush(output: Path) -> None:
    """Put a file, or all the files of a folder, on the disk."""
    if output.is_dir():
        folder = LocalFolder(str(output))
        folder.flush(folder.sizes())
    else:
        LocalFolder(str(output.parent)).flush([output.name])


def _try_writing(url: str) -> None:
    with reach(url) as (filesystem, path):
        filesystem.pipe_file(path, b"")
        filesystem.rm_file(path)


def _upload(pending: str, destination: str) -> None:
    from fsspec import AbstractFileSystem

    with reach(destination) as (filesystem, path):
        if filesystem.async_impl:  # an object appears only once it is whole
            filesystem.put_file(pending, path)
            return
    suffix = _partial_suffix()
    with reach(destination) as (filesystem, path):
        filesystem.put_file(pending, path + suffix)
    try:
        with reach(destination) as (filesystem, path):
            if type(filesystem).mv is AbstractFileSystem.mv:  # which would take "scan[1]" as a pattern
                filesystem.cp_file(path + suffix, path)
                filesystem.rm_file(path + suffix)
            else:
                filesystem.mv(path + suffix, path)
    except OSError as error:
        raise _stranded(destination, error, destination + suffix) from None


def _move_objects(pending: str, destination: str) -> None:
    """Copy a remote Zarr folder into place, since object stores cannot rename.

    During the copy the root is a bare group; the real one comes last. The old output is lost from the first
    write on, so `pending` must stay until this has returned.
    """
    new = open_folder(pending)
    folder = open_folder(destination)
    root = new.read("zarr.json")
    folder.create()
    stranded = str(_mark(destination, _WHOLE))
    attributes: dict[str, Any] = {MARK: _MOVING, _WHOLE: pending.removeprefix(destination)}
    moving = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    folder.write("zarr.json", [json.dumps(moving).encode()])
    for name in folder.children():
        if name != "zarr.json":
            folder.remove(name)
    prefix = open_filesystem(destination)[1]

    def copy(key: str) -> None:
        with reach(pending, key) as (filesystem, source):  # its `copy` may take a name for a pattern
            filesystem.cp_file(source, f"{prefix}/{key}")

    keys = sorted(key for key in new.sizes() if key != "zarr.json")
    for parent in {key.rpartition("/")[0] for key in keys} - {""}:
        folder.child(parent).create()
    # An array's own zarr.json follows its chunks, or for a moment it would read as zeros.
    each_of(copy, [key for key in keys if not key.endswith("zarr.json")])
    each_of(copy, [key for key in keys if key.endswith("zarr.json")])
    folder.write("zarr.json", [root])
    if re.fullmatch(r"\.[0-9a-f]{16}\.partial", stranded):  # of an earlier run, whose copy failed
        with suppress(OSError):
            open_folder(destination + stranded).remove()
