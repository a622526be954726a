"""A sweep's output folder. Each run's outcome is a file of its own, so a kill loses no finished run."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from stpdask.base.errors import InputError, cause_of
from stpdask.base.files.folders import LocalFolder
from stpdask.base.report import to_json_value
from stpdask.store.lock import BusyError, Lease
from stpdask.sweeps.config import STATE, Config
from stpdask.sweeps.grid import Point
from stpdask.version import RESULTS, VERSION

PRODUCTS = ("results.csv", "results.json", "config.resolved.yaml", "report.html", "stores")
RESERVED_BYTES = 8192
"""The share of the disk that is set aside for each run.

It is a disk block for its record, and as much again for its lines in the three result files.
"""
RESERVED_FILES = 4
"""The three result files and the claim on them each take one share more."""
NOT_DUE = ("done", "outdated")
Record = dict[str, Any]


class Records:
    """The record of each run in a sweep's output folder, and the claims of the processes that work there."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.root = LocalFolder(str(config.output))
        self.state = self.root.child(STATE)
        self.work = self.state.child("work")
        self.pictures = self.state.child("pictures")
        self._unsaved: dict[str, tuple[Point, Record]] = {}
        """Records for which the disk had no room."""

    def check(self) -> None:
        """Refuse a folder where somebody else's files have our names. Changes nothing."""
        try:
            present = self.root.children()
        except OSError as error:
            raise InputError(f"output {self.root.name}: cannot be used: {cause_of(error)}") from None
        if STATE not in present and (taken := [name for name in PRODUCTS if name in present]):
            raise InputError(
                f"{self.root.name} holds '{taken[0]}', which no sweep wrote; choose another output"
            )

    def create(self) -> None:
        try:
            for name in ("runs", "claims", "pictures"):
                self.state.child(name).create()
            self.state.write("version", [VERSION.encode()])
            self.config.matches.save()
        except OSError as error:
            raise InputError(f"output {self.root.name}: cannot be written: {cause_of(error)}") from None

    def store(self, point: Point) -> str:
        """Return the path of a run's store within the output. One that is not to be kept is hidden."""
        suffix = ".stp.zarr" if point.makes_model else ".zarr"
        name = f"stores/{point.id}{suffix}"
        if self.config.keep_stores:
            return name
        return f"{STATE}/{name}"

    def store_location(self, point: Point) -> str:
        return f"{self.root.location}/{self.store(point)}"

    def reserve_room(self) -> None:
        """Set disk space aside, so that runs that fill the disk leave enough for the results."""
        shares = len(self.config.points) + RESERVED_FILES
        with suppress(OSError):  # the runs will tell that the disk is full
            if not self.state.exists("reserve"):
                # A file system that compresses would set nothing aside for zeros.
                self.state.write("reserve", (os.urandom(RESERVED_BYTES) for _ in range(shares)))

    def free_room(self) -> None:
        """Give up the reserve, and save the records that had to wait for it."""
        self.state.remove("reserve")
        unsaved, self._unsaved = self._unsaved, {}
        for point, record in unsaved.values():
            self._save(point, record)

    def read(self, point: Point) -> Record | None:
        if point.id in self._unsaved:
            return self._unsaved[point.id][1]
        try:
            return dict(json.loads(self.state.read(f"runs/{point.id}.json")))
        except (OSError, ValueError, TypeError):
            return None

    def finished(self, point: Point) -> Record | None:
        """Return the run's last good record, even if a later attempt on the same input has failed."""
        record = self.read(point)
        if record is None or record["status"] == "ok":
            return record
        return record.get("earlier")

    def has_lost_store(self, record: Record) -> bool:
        """Return whether a finished run's store was kept, and has been deleted since."""
        return bool(record["store"]) and not self.root.exists(f"{record['store']}/zarr.json")

    def write(self, point: Point, fingerprint: str | None, outcome: Record) -> None:
        config = self.config
        conditions = {
            "metrics": config.metrics,
            "repeats": config.repeats,
            "version": VERSION,
            "results": RESULTS,
        }
        infinite = [name for name, value in outcome.items() if value == math.inf]  # which JSON does not have
        record = {**outcome, **conditions, "infinite": infinite, "fingerprint": fingerprint}
        self._save(point, to_json_value(record))

    def _save(self, point: Point, record: Record) -> None:
        self._unsaved.pop(point.id, None)
        if record["status"] != "ok":
            if self.status(point, record["fingerprint"]) == "done":
                return  # by another process
            # The call that failed may have asked for more than the next one does.
            earlier = self.finished(point)
            if earlier and earlier["fingerprint"] == record["fingerprint"]:
                record = record | {"earlier": earlier}
        try:
            self.state.write(f"runs/{point.id}.json", [json.dumps(record).encode()], durable=True)
        except OSError:
            self._unsaved[point.id] = point, record

    def status(self, point: Point, fingerprint: str | None) -> str:
        """Return 'done', 'outdated', or why the run is due: 'new', 'failed' or 'stale'.

        An outdated run had the lossy default of an earlier release. It is neither done nor due.

        An input that cannot be read has no `fingerprint`. Its finished runs cannot be redone, so they stand.
        """
        finished = self.finished(point)
        if finished and (fingerprint is None or self._is_current(finished, fingerprint)):
            if _has_old_default(point, finished):
                return "stale" if self.config.overwrite and fingerprint else "outdated"
            if fingerprint is None or finished.get("results") == RESULTS:
                return "done"
        record = self.read(point)
        if record is None:
            return "new"
        return "stale" if record["status"] == "ok" else "failed"

    def _is_current(self, record: Record, fingerprint: str) -> bool:
        """Return whether a record is of the input as it is now, and has all that the config asks for."""
        config = self.config
        return bool(
            fingerprint == record["fingerprint"]
            and set(config.metrics) - {"model_error"} <= set(record["metrics"])
            and config.repeats <= record["repeats"]
            and (config.share or not record["shared"])
            and (not config.keep_stores or (record["store"] and not self.has_lost_store(record)))
        )

    @contextmanager
    def claim(self, name: str) -> Iterator[bool]:
        """Try for the sole right to a piece of work, and give whether it was won. Others pass it by."""
        lease = Lease(self.state.child("claims"), f"{name}-")
        try:
            lease.acquire()
        except BusyError:
            yield False
            return
        try:
            yield True
        finally:
            lease.release()


def _has_old_default(point: Point, record: Record) -> bool:
    """Return whether a run without a target came out lossy, as by the default of an earlier release."""
    untargeted = point.command == "compress" and point.settings.is_untargeted
    return untargeted and not record.get("default") and bool(record["relative_error"])
