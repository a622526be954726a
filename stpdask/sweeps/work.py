"""The work that a group of runs keeps from one attempt to the next, and its deletion.

A group's folder has its ledger, its shared fit and the measuring of its runs. A run's own tasks are kept by
its unfinished store. Only the process that has claimed a group changes any of these.

Unfinished work lies in the output, or under `scratch`. It is deleted when its runs are done, are refused or
leave the config, and when the input, `share`, `repeats` or `keep_stores` changes. A run that fills the disk
loses its work, to make room for the others.
"""

import json
import re
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field

from pydantic import TypeAdapter

from stpdask.api.batch.names import digest
from stpdask.api.running.resuming import NOTE_SECONDS, work_beside
from stpdask.base.compiling import compile_seconds
from stpdask.base.errors import InputError
from stpdask.base.files.folders import Folder
from stpdask.base.files.locations import resolve
from stpdask.base.report import to_json_value
from stpdask.cluster.meter import Meter
from stpdask.cluster.workers import Workers
from stpdask.store.checks import GENERATION
from stpdask.store.draft import Draft
from stpdask.store.manifest import read_attributes
from stpdask.sweeps.config import STATE
from stpdask.sweeps.grid import Point, group_key
from stpdask.sweeps.inputs import input_key
from stpdask.sweeps.records import NOT_DUE, Records
from stpdask.version import RESULTS

_LEDGER = "ledger.json"


@dataclass
class Tally:
    """What all the attempts at one run have done so far."""

    store: str
    times: list[float] = field(default_factory=list)
    """The seconds of each finished repeat. Once all are there, only the measuring is left."""
    seconds: float = 0
    """The time so far of the repeat that is under way."""
    attempts: int = 0
    peak_memory_bytes: int = 0
    shared: bool = False
    warnings: list[str] = field(default_factory=list)
    figures: dict[str, int | float | None] = field(default_factory=dict)
    """The figures that only the command knows, and not its store."""


@dataclass
class _Entries:
    conditions: dict[str, str] = field(default_factory=dict)
    """What the work was begun under, such as its input. If any of that changes, the work is of no use."""
    tallies: dict[str, Tally] = field(default_factory=dict)
    """The tally of each run that has been begun, by its id."""
    fitted: list[str] = field(default_factory=list)
    """The ids of the runs that an unfinished shared fit is for."""


class Ledger:
    """The begun runs of the group with this key. Making one changes nothing."""

    def __init__(self, records: Records, key: str) -> None:
        self._records = records
        self._folder = records.work.child(key)
        self._entries = _Entries()
        self._timed: set[str] = set()
        with suppress(OSError, ValueError):
            self._entries = TypeAdapter(_Entries).validate_python(json.loads(self._folder.read(_LEDGER)))
        self.fit_folder = self._folder.child("fit")

    @property
    def tallies(self) -> dict[str, Tally]:
        return self._entries.tallies

    @property
    def fitted(self) -> list[str]:
        return self._entries.fitted

    def measuring_folder(self, run: str) -> Folder:
        return self._folder.child(f"measure-{run}")

    def begin(self, points: list[Point], fingerprint: str) -> list[str]:
        """Give each run a tally. Return what has changed, if earlier work had to be deleted for that."""
        config = self._records.config
        conditions = {
            "the input": digest(fingerprint),
            "what this release computes": str(RESULTS),
            "'share'": str(config.share),
            "'repeats'": str(config.repeats),
            "'keep_stores'": str(config.keep_stores),
        }
        before = self._entries.conditions or conditions
        if changed := [name for name, value in conditions.items() if before.get(name) != value]:
            self.drop(list(self.tallies))
            self.close()
        self._entries.conditions = conditions
        self._folder.create()
        for point in points:
            store = self._records.store(point)
            tally = self.tallies.get(point.id)
            if tally is None or (tally.times and not self._records.root.exists(f"{store}/zarr.json")):
                self.tallies[point.id] = Tally(store)
        self.save()
        return changed

    def save(self) -> None:
        # If the disk is full, the passes will report it.
        with suppress(OSError):
            self._folder.write(_LEDGER, [json.dumps(to_json_value(asdict(self._entries))).encode()])

    @contextmanager
    def timing(self, points: list[Point], workers: Workers) -> Iterator[None]:
        """Count the block's time and memory for each of these runs, also if it fails or is killed."""
        start = time.perf_counter()
        stop = threading.Event()
        earlier = {point.id: self.tallies[point.id].seconds for point in points}
        for run in earlier.keys() - self._timed:
            self.tallies[run].attempts += 1
            self._timed.add(run)

        def count() -> None:
            # Only a machine's first run pays for compiling.
            seconds = max(time.perf_counter() - start - compile_seconds(start), 0.0)
            for run, before in earlier.items():
                tally = self.tallies[run]
                tally.seconds = before + seconds
                tally.peak_memory_bytes = max(tally.peak_memory_bytes, meter.peak)
            self.save()

        def keep_counting() -> None:
            while not stop.wait(NOTE_SECONDS):
                count()

        counter = threading.Thread(target=keep_counting, daemon=True, name="stpdask-ledger")
        with Meter(lambda: workers) as meter:
            count()
            counter.start()
            try:
                yield
            finally:
                stop.set()
                counter.join()
                count()

    def drop(self, runs: list[str]) -> None:
        """Delete these runs' work. A finished store stays, if stores are kept."""
        for run in runs:
            if tally := self.tallies.pop(run, None):
                store = self._records.root.child(tally.store)
                delete_work(self._records, store, keep_finished=not tally.store.startswith(STATE))
                delete_work(self._records, self.measuring_folder(run))
                delete_work(self._records, work_beside(store.location))
        self.save()

    def close(self) -> None:
        """Delete the group's folder if no run has work in it."""
        if not self.tallies:
            delete_work(self._records, self.fit_folder)
            self.fitted.clear()
            self._folder.remove()


class _Unfinished(BaseException):
    """Leaves a kept run without ending it. Like GeneratorExit it is no failure, so no cause is sought."""


def leave(kept_runs: ExitStack, keep: bool) -> None:
    """Leave the kept runs that were entered on a stack, and either `keep` their work or delete it."""
    with suppress(_Unfinished), kept_runs:
        if keep:
            raise _Unfinished


class _Abandoned(Draft):
    """A draft that is only deleted. That takes no lease, and so works on a full disk."""

    def delete(self, finished: str | None) -> None:
        """Delete all work files, wherever they are, and every generation but the `finished` one."""
        for name in self.root.children():
            if re.fullmatch(f"work-{GENERATION}", name):
                self._remove_work(self.root.child(name))
            elif re.fullmatch(GENERATION, name) and name != finished:
                self.root.remove(name)


def delete_work(records: Records, root: Folder, keep_finished: bool = False) -> None:
    """Delete a store or a kept run, with its files under the scratch folder."""
    scratch = records.config.running.scratch
    try:
        attributes = read_attributes(root)
    except (InputError, OSError):
        attributes = None
    if keep_finished and attributes is None:  # a restoration, or somebody else's files
        return
    finished = None
    if keep_finished and attributes and attributes.get("complete"):
        finished = attributes["generation"]
    scratch_location = resolve(scratch) if scratch else None
    _Abandoned(root, "", scratch_location).delete(finished)
    if finished is None:
        root.remove()


def clear_away(records: Records, status_of: Callable[[Point], str]) -> None:
    """Delete the kept work of runs that are done or no longer in the config, unless a process is using it."""
    names = records.work.children()
    if not names:
        return
    config = records.config
    statuses = {point.id: status_of(point) for point in config.points}
    keys = {point.id: group_key(point, config.share) for point in config.points}
    staged = [name for name in names if name.startswith("input-")]
    begun: set[str] = set()

    def unwanted(ledger: Ledger, key: str) -> list[str]:
        return [run for run in ledger.tallies if keys.get(run) != key or statuses[run] == "done"]

    for key in (name for name in names if name not in staged):
        ledger = Ledger(records, key)
        # Claiming a group without need could make another process pass it by.
        if unwanted(ledger, key) or not ledger.tallies:
            with records.claim(key) as mine:
                if mine:
                    ledger = Ledger(records, key)
                    ledger.drop(unwanted(ledger, key))
                    ledger.close()
        begun |= ledger.tallies.keys()
    needed = {
        input_key(point.input)
        for point in config.points
        if point.id in begun or statuses[point.id] not in (*NOT_DUE, "failed")
    }
    for name in staged:
        if name.rpartition("-")[0] not in needed:
            with records.claim(name) as mine:
                if mine:
                    delete_work(records, records.work.child(name))
