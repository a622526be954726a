"""A sweep's output folder. Each run's outcome is a file of its own, so a kill loses no finished run."""

import json
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from stpdask.base.errors import InputError, cause_of
from stpdask.base.files.folders import LocalFolder, open_folder
from stpdask.base.report import to_json_value
from stpdask.store.lock import BusyError, Lease
from stpdask.sweeps.config import Config
from stpdask.sweeps.grid import Point
from stpdask.version import VERSION

STATE = ".stpdask-sweep"
PRODUCTS = ("results.csv", "results.json", "config.resolved.yaml", "report.html", "stores")
_SCRATCH = "stpdask-sweep-"
Record = dict[str, Any]


class Records:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.root = LocalFolder(str(config.output))
        self.state = self.root.child(STATE)

    def check(self) -> None:
        """Refuse a folder where somebody else's files have our names. Changes nothing."""
        try:
            present = self.root.children()
        except OSError as error:
            raise InputError(f"output {self.root.name}: cannot be used: {cause_of(error)}") from None
        if STATE not in present and (taken := [name for name in PRODUCTS if name in present]):
            raise InputError(
                f"{self.root.name} holds a {taken[0]} that no sweep wrote; choose another output"
            )

    def create(self) -> None:
        try:
            for name in ("runs", "claims", "pictures"):
                self.state.child(name).create()
            self.state.write("version", [VERSION.encode()])
        except OSError as error:
            raise InputError(f"output {self.root.name}: cannot be written: {cause_of(error)}") from None

    def store(self, point: Point) -> str:
        name = f"stores/{point.id}{'.zarr' if point.command == 'restore' else '.stp.zarr'}"
        return name if self.config.keep_stores else f"{STATE}/{name}"

    def read(self, point: Point) -> Record | None:
        try:
            return dict(json.loads(self.state.read(f"runs/{point.id}.json")))
        except (OSError, ValueError, TypeError):
            return None

    def write(self, point: Point, fingerprint: str | None, outcome: Record) -> None:
        config = self.config
        conditions = {"metrics": config.metrics, "repeats": config.repeats, "version": VERSION}
        record = to_json_value({**outcome, **conditions, "fingerprint": fingerprint})
        self.state.write(f"runs/{point.id}.json", [json.dumps(record).encode()], durable=True)

    def status(self, point: Point, fingerprint: str | None) -> str:
        """'done', or why the run is due: 'new', 'failed' or 'stale'."""
        record, config = self.read(point), self.config
        if record is None:
            return "new"
        if record["status"] != "ok":
            return "failed"
        current = (
            (record["fingerprint"], record["version"]) == (fingerprint, VERSION)
            and set(config.metrics) - {"model_error"} <= set(record["metrics"])
            and config.repeats <= record["repeats"]
            and (config.share or not record["shared"])
            and (
                not config.keep_stores
                or (record["store"] and self.root.exists(f"{record['store']}/zarr.json"))
            )
        )
        return "done" if current else "stale"

    @contextmanager
    def scratch(self) -> Iterator[str]:
        """A folder for this process's work files. On leaving, those of killed processes go too."""
        parent = open_folder(self.config.running.scratch or self.state.location)
        name = f"{_SCRATCH}{secrets.token_hex(8)}"
        try:
            with self.claim(name):
                yield f"{parent.location}/{name}"
        finally:
            parent.remove(name)
        held = {key.rpartition("-")[0] for key in self.state.child("claims").children()}
        for other in held.intersection(name for name in parent.children() if name.startswith(_SCRATCH)):
            if Lease(self.state.child("claims"), f"{other}-").is_abandoned():
                parent.remove(other)

    @contextmanager
    def claim(self, name: str) -> Iterator[bool]:
        """Whether this process has the sole right to a piece of work. Others pass it by."""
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
