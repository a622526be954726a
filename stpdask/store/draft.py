"""A store being written: a new generation beside the old one, switched to in one write."""

import json
import re
import secrets
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from stpdask.base.errors import InputError, cause_of
from stpdask.base.files.folders import Folder, LocalFolder, open_folder
from stpdask.base.files.locations import is_web, overlaps, redact
from stpdask.base.messages import Flag
from stpdask.store import lock, logbook
from stpdask.store.arrays import ZarrArrays
from stpdask.store.checks import GENERATION
from stpdask.store.manifest import FORMAT_VERSION, UNFINISHED, Manifest, group_json, read_attributes
from stpdask.store.workspace import FolderWorkspace

_LEFTOVER = rf"(zarr\.json|{lock.PREFIX}\w+)\.\w+\.partial"


def check_store(root: Folder, inputs: Iterable[str], overwrite: bool, identity: str = "") -> None:
    """Refuse a place that must not be written. Changes nothing.

    A store whose run was killed while deleting its work files is open to the run of that `identity`.
    """
    for place in inputs:
        if overlaps(root.location, place):
            raise InputError(f"{root.name} overlaps the input {redact(place)}; choose another output")
    if is_web(root.location):
        raise InputError(f"{root.name}: cannot be written: HTTP is for reading only")
    try:
        names = [name for name in root.children() if not re.fullmatch(_LEFTOVER, name)]
    except NotADirectoryError:
        raise InputError(f"{root.name} is a file, or lies under one; a store needs a folder") from None
    except OSError as error:
        raise InputError(f"{root.name}: cannot be written: {redact(cause_of(error))}") from None
    if all(_is_lease(name) for name in names):
        return
    attributes = read_attributes(root)
    if attributes is None:
        raise InputError(
            f"{root.name} exists and is not a stpdask store, so it is never replaced; choose another output"
        )
    generation = str(attributes.get("generation"))
    untidy = f"work-{generation}" in names and generation.endswith(identity)
    if overwrite or untidy:
        return
    if attributes.get("complete") or attributes["format_version"] != FORMAT_VERSION:
        raise InputError(f"{root.name} already exists; use {Flag('overwrite', True)} to replace it")


def _is_lease(name: str) -> bool:
    return name.startswith(lock.PREFIX) and bool(re.fullmatch(r"\w+-[0-9a-f]{24}", name))


class Draft:
    """Holds a store's lease, and the generation that is being written in it.

    The same `identity` finds the same generation again, and with the same `plan` its finished work.
    """

    arrays: ZarrArrays
    workspace: FolderWorkspace

    def __init__(self, root: Folder, identity: str, scratch: str | None, plan: str = "") -> None:
        self.root = root
        self.resumed = self.committed = False
        self.abandoned = False
        """Whether unfinished work for another input or other settings was found, and passed over."""
        self._identity = identity[:12]
        self._scratch = scratch
        self._plan = plan.encode()
        self._lease = lock.Lease(root)
        self._existed = root.exists()

    def begin(self, overwrite: bool) -> None:
        """Take the lease and find or make the generation. `release` must follow."""
        try:
            self.root.create()
            self._lease.acquire()
        except OSError as error:
            raise InputError(f"{self.root.name}: cannot be written: {redact(cause_of(error))}") from None
        check_store(self.root, (), overwrite, self._identity)
        attributes = read_attributes(self.root)
        if attributes is None:
            self.root.write("zarr.json", [group_json(UNFINISHED)], durable=True)
        current = re.fullmatch(GENERATION, str((attributes or {}).get("generation")))
        if current and current[0].endswith(self._identity) and self.root.exists(f"work-{current[0]}"):
            # This run was killed after its commit, and has only to tidy up.
            self.generation = current[0]
            self.resumed = self.committed = True
            return
        number = int(current[1]) + 1 if current else 1
        self.generation = f"g{number}-{self._identity}"
        self._work = self.root.child(f"work-{self.generation}")
        self.abandoned = any(
            re.fullmatch(f"work-{GENERATION}", name) and name != f"work-{self.generation}"
            for name in self.root.children()
        )
        folder = self._scratch_of(self._work)
        self.resumed = folder is not None and self._was_begun(folder) and self.root.exists(self.generation)
        if folder is None or not self.resumed:
            folder = self._start_afresh()
        self.workspace = FolderWorkspace(folder)
        self.arrays = ZarrArrays(self.root.child(self.generation))

    def note(self, entry: logbook.Logbook) -> None:
        """Replace the logbook, unless the store is no longer this run's."""
        self._lease.confirm()
        self._work.write(logbook.FILE, [entry.to_bytes()])

    def commit(self, manifest: Manifest) -> None:
        """Make the new generation the store's."""
        self._lease.confirm()
        sealed = replace(manifest, generation=self.generation, arrays=self.arrays.seal())
        self._lease.confirm()
        self.root.write("zarr.json", [group_json(sealed.to_json())], durable=True)
        if not self._existed:
            self.root.flush([])  # the store's own name
        self.committed = True

    def tidy(self) -> None:
        """Delete every other generation, and then all work files. Call this after the commit."""
        self._lease.confirm()
        for name in self.root.children():
            if re.fullmatch(f"work-{GENERATION}", name):
                self._remove_work(self.root.child(name))
            elif re.fullmatch(f"{GENERATION}|{_LEFTOVER}", name) and name != self.generation:
                self.root.remove(name)

    def discard(self) -> None:
        """Delete this run's work, and the store too if there is nothing else in it."""
        self._lease.confirm()  # the generation may now be the one that another run completed
        self._remove_work(self._work)
        self.root.remove(self.generation)
        empty = all(name.startswith((lock.PREFIX, "zarr.json")) for name in self.root.children())
        if empty and read_attributes(self.root) == UNFINISHED:
            self.root.remove("zarr.json")

    def release(self) -> None:
        self._lease.release()
        if not self._existed and isinstance(self.root, LocalFolder):
            with suppress(OSError):
                Path(self.root.location).rmdir()

    def _was_begun(self, folder: Folder) -> bool:
        return folder.exists("begun") and folder.read("begun") == self._plan

    def _start_afresh(self) -> Folder:
        self._remove_work(self._work)
        self.root.remove(self.generation)
        generation = self.root.child(self.generation)
        generation.create()
        generation.write("zarr.json", [group_json()])
        self._work.create()
        folder = self._work
        if self._scratch:
            folder = open_folder(f"{self._scratch}/stpdask-{secrets.token_hex(8)}")
            self._work.write("scratch.json", [json.dumps(folder.name).encode()])
        try:
            folder.create()
            folder.write("begun", [self._plan])
        except OSError as error:
            self.discard()
            raise InputError(f"scratch {folder.name}: cannot be written: {redact(cause_of(error))}") from None
        return folder

    def _scratch_of(self, work: Folder) -> Folder | None:
        """Find a run's work files: in its work folder, or where that points. None if the pointer is bad."""
        try:
            location = str(json.loads(work.read("scratch.json")))
        except FileNotFoundError:
            return work
        except ValueError:
            return None
        parent, _, name = location.rpartition("/")
        if not re.fullmatch("stpdask-[0-9a-f]{16}", name):
            return None
        if parent == redact(self._scratch or ""):  # the pointer was written without credentials
            location = f"{self._scratch}/{name}"
        return open_folder(location)

    def _remove_work(self, work: Folder) -> None:
        with suppress(OSError):
            if folder := self._scratch_of(work):
                folder.remove()
        work.remove()
