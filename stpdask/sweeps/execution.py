"""Running what is due, an input at a time, with small runs side by side on the same workers."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial

from stpdask.api.batch.many import SideBySide, a_few, failure, is_small
from stpdask.api.results.sources import OLD_DEFAULT
from stpdask.api.running.session import Caller, Session, caller
from stpdask.base.errors import RunError, StpdaskError, cause_of
from stpdask.base.messages import Message
from stpdask.base.progress import Progress
from stpdask.base.settings import RunSettings, SweepSettings
from stpdask.io.source import Source
from stpdask.sweeps.config import Config
from stpdask.sweeps.grid import Point, group_key
from stpdask.sweeps.groups import Group, Sweeping
from stpdask.sweeps.inputs import Input
from stpdask.sweeps.records import NOT_DUE, Record, Records
from stpdask.sweeps.staging import SharedInput
from stpdask.sweeps.work import Ledger, clear_away

MAX_SIDE_BY_SIDE = 8


@dataclass
class Opened:
    """An input, as it is now."""

    source: Source | None = None
    fingerprint: str | None = None
    error: Exception | None = None

    @classmethod
    def of(cls, source: Input) -> "Opened":
        try:
            opened = source.open()
            return cls(opened, opened.fingerprint())
        except (StpdaskError, OSError) as error:
            return cls(error=error)


def warn_of_outdated(progress: Progress, config: Config, status_of: Callable[[Point], str]) -> None:
    untargeted = [one for one in config.points if one.command == "compress" and one.settings.is_untargeted]
    if outdated := [config.names[point.id] for point in untargeted if status_of(point) == "outdated"]:
        progress.warn(f"{len(outdated)} run(s) are not finished: {a_few(outdated)}. Each {OLD_DEFAULT}")


class Execution:
    """One call's work on the due runs of a sweep."""

    def __init__(self, session: Session, records: Records, settings: SweepSettings) -> None:
        self.session = session
        self.records = records
        self.fail_fast = settings.fail_fast
        self.ran: dict[str, str] = {}
        """The status of each run that this call did."""
        self.unreadable: dict[Input, str] = {}
        """The reason for each input that could not be opened."""
        self._fingerprints: dict[Input, str | None] = {}
        self._halt = threading.Event()
        running = RunSettings(scratch=session.scratch, quiet=True)
        lent = Caller(command_line=caller.get(Caller()).command_line, anonymous=settings.anonymous)
        self._sweeping = Sweeping(
            records, session.workers, session.progress, running, lent, self._halt, self._report
        )

    def run(self) -> None:
        self._clear_away(lambda point: "new")  # only what the config has dropped
        self._run_due()
        self._clear_away(self._status_for_clearing)

    def _status_for_clearing(self, point: Point) -> str:
        """Count the runs of an unreadable input as new, so that their work is kept."""
        if point.input in self.unreadable:
            return "new"
        return self.status(point)

    def _clear_away(self, status_of: Callable[[Point], str]) -> None:
        try:
            clear_away(self.records, status_of)
        except OSError as error:
            self.session.progress.warn(f"work files stay in {self.records.work.name}: {cause_of(error)}")

    def status(self, point: Point) -> str:
        """Return `Records.status` for the input as this call found it."""
        if point.input not in self._fingerprints:
            self._open(point.input)
        return self.records.status(point, self._fingerprints[point.input])

    def _open(self, source: Input) -> Opened:
        opened = Opened.of(source)
        # An input that goes away midway keeps the fingerprint under which its runs were recorded.
        self._fingerprints.setdefault(source, opened.fingerprint)
        if opened.error:
            self.unreadable[source] = failure(opened.error)["message"]
        return opened

    def _run_due(self) -> None:
        config = self.records.config
        workers = self.session.workers
        width = 1  # how many groups may run at once
        if config.share and config.repeats == 1:
            width = min(workers.capacity.slots, MAX_SIDE_BY_SIDE)
        by_input: dict[Input, list[Point]] = {}
        for point in config.points:
            by_input.setdefault(point.input, []).append(point)
        with ExitStack() as cleanup, SideBySide(workers, self.session.progress, width, self._halt) as runs:
            for source, points in by_input.items():
                opened = self._open(source)
                groups = self._due(points)
                if not groups or (source.optional and opened.error):
                    continue
                self.records.reserve_room()
                if opened.error:
                    for key, group in groups.items():
                        self._fail_unopened(key, group, opened.error)
                    continue
                assert opened.source is not None and opened.fingerprint is not None
                workers.client()
                is_only_group = len(by_input) == 1 and len(groups) == 1
                alone = not is_small(opened.source, workers) or width == 1 or is_only_group
                shared = SharedInput(self.records, source, opened.source, opened.fingerprint, len(groups))
                cleanup.callback(shared.close)
                for key, group in groups.items():
                    runs.start(config.names[group[0].id], partial(self._run_group, key, group, shared), alone)
        # Runs may have failed because their input went away. Opening it again finds that out.
        for source, points in by_input.items():
            if source not in self.unreadable and any(self.ran.get(point.id) == "failed" for point in points):
                self._open(source)

    def _due(self, points: list[Point]) -> dict[str, list[Point]]:
        groups: dict[str, list[Point]] = {}
        for point in points:
            if not self._halt.is_set() and self.status(point) not in NOT_DUE:
                groups.setdefault(group_key(point, self.records.config.share), []).append(point)
        return groups

    @contextmanager
    def _claim(self, key: str, points: list[Point]) -> Iterator[list[Point]]:
        """Give the runs of a group that are this process's to do."""
        with ExitStack() as claim:
            try:
                mine = claim.enter_context(self.records.claim(key))
            except OSError as error:
                mine = False
                refusal = RunError(f"output {self.records.root.name}: cannot be written: {cause_of(error)}")
                for point in points:
                    self._report(point, failure(refusal))
            # Another process may have finished them since they were found due.
            due = [point for point in points if self.status(point) not in NOT_DUE]
            if not mine or self._halt.is_set():
                due = []
            yield due

    def _fail_unopened(self, key: str, points: list[Point], error: Exception) -> None:
        with self._claim(key, points) as due:
            for point in due:
                self._report(point, failure(error))

    def _run_group(self, key: str, points: list[Point], shared: SharedInput, company: bool) -> None:
        unfinished = False
        with self._claim(key, points) as due:
            if due:
                ledger = Ledger(self.records, key)
                Group(self._sweeping, shared, ledger, company).run(due)
                unfinished = bool(ledger.tallies)
        shared.end_group(unfinished or self._halt.is_set())

    def _report(self, point: Point, record: Record) -> None:
        failed = record["status"] != "ok"
        if failed and self._halt.is_set():  # stopped, not failed: it stays due
            return
        self.records.write(point, self._fingerprints[point.input], record)
        self.ran[point.id] = record["status"]
        if failed:
            outcome = f"FAILED: {record['message']}"
        else:
            outcome = f"error {record['relative_error']:.4g}, {record['seconds']:.2f} s"
            if record["attempts"] > 1:
                outcome += f" in {record['attempts']} attempts"
        name = self.records.config.names[point.id]
        self.session.progress.note(f"{name}: {point.id}  {point.input.name}  {point.describe()}: {outcome}")
        for text in record.get("warnings", ()):
            self.session.progress.warn(Message(f"{point.describe()}: ", text))
        if failed and self.fail_fast:
            self._halt.set()
            self.session.workers.close()
