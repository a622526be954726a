"""Running what is due, an input at a time, with small runs side by side on the same workers."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial

from stpdask.api.batch.many import failure, is_small, side_by_side
from stpdask.api.running.session import Session
from stpdask.base.errors import StpdaskError
from stpdask.base.progress import Progress
from stpdask.base.settings import RunSettings
from stpdask.io.source import Source
from stpdask.passes.stage import stage
from stpdask.plan.decompose import panel_shape
from stpdask.plan.staging import plan_staging
from stpdask.sweeps.grid import Point
from stpdask.sweeps.groups import Bench, group_key
from stpdask.sweeps.inputs import Input
from stpdask.sweeps.pictures import Gallery
from stpdask.sweeps.records import Record, Records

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


@dataclass
class _Staged:
    """An input's bench, made by the first group that needs it, and cleared away by the last."""

    groups: int
    lock: threading.Lock = field(default_factory=threading.Lock)
    cleanup: ExitStack = field(default_factory=ExitStack)
    bench: Bench | Exception | None = None


class Execution:
    def __init__(self, session: Session, records: Records, scratch: str, fail_fast: bool) -> None:
        self.session, self.records, self.fail_fast = session, records, fail_fast
        self.fingerprints: dict[Input, str | None] = {}
        self.ran: dict[str, str] = {}
        """The status of each run that this call did."""
        self._halt = threading.Event()
        self._running = RunSettings(scratch=scratch, quiet=True)
        self._inner = Session(self._running, session.workers, Progress())

    def run(self) -> None:
        config, workers = self.records.config, self.session.workers
        width = min(workers.capacity.slots, MAX_SIDE_BY_SIDE) if config.share and config.repeats == 1 else 1
        by_input: dict[Input, list[Point]] = {}
        for point in config.points:
            by_input.setdefault(point.input, []).append(point)
        with ExitStack() as cleanup, side_by_side(workers, width, self._halt) as start:
            for source, points in by_input.items():
                opened, groups = self._due(source, points)
                if not groups or opened.source is None:
                    continue
                workers.client()
                alone = (
                    not is_small(opened.source, workers) or width == 1 or len(by_input) == len(groups) == 1
                )
                staged = _Staged(len(groups))
                cleanup.enter_context(staged.cleanup)
                for key, group in groups.items():
                    start(partial(self._run_group, key, group, opened, staged, not alone), alone)

    def _due(self, source: Input, points: list[Point]) -> tuple[Opened, dict[str, list[Point]]]:
        opened = Opened.of(source)
        self.fingerprints[source] = opened.fingerprint
        groups: dict[str, list[Point]] = {}
        for point in points:
            if opened.error:
                self._report(None, point, failure(opened.error))
            elif not self._halt.is_set() and self.records.status(point, opened.fingerprint) != "done":
                groups.setdefault(group_key(point, self.records.config.share), []).append(point)
        return opened, groups

    def _run_group(
        self, key: str, points: list[Point], opened: Opened, staged: _Staged, beside: bool
    ) -> None:
        with self.records.claim(key) as mine, self._using(staged):
            # Another process may have finished them since they were found due.
            points = [point for point in points if self.records.status(point, opened.fingerprint) != "done"]
            if not (mine and points) or self._halt.is_set():
                return
            with staged.lock:
                if staged.bench is None:
                    staged.bench = self._prepare(points[0].input, opened, staged, beside)
            if isinstance(staged.bench, Bench):
                staged.bench.run(points)
            else:
                for point in points:
                    self._report(opened.fingerprint, point, failure(staged.bench))

    @contextmanager
    def _using(self, staged: _Staged) -> Iterator[None]:
        try:
            yield
        finally:
            with staged.lock:
                staged.groups -= 1
                if not staged.groups:
                    staged.cleanup.close()
                    staged.bench = None

    def _prepare(self, named: Input, opened: Opened, staged: _Staged, beside: bool) -> Bench | Exception:
        source, workers = opened.source, self.session.workers
        assert source is not None
        try:
            tile = panel_shape(source.layout.tensor_shape, (8, 8))
            staging = plan_staging(source, tile, workers.capacity, workers.separate)
            copy = source
            if staging:
                run = staged.cleanup.enter_context(
                    self._inner.run(source, scratch_bytes=staging.scratch_bytes)
                )
                copy = stage(run, source, staging)
            with self._inner.run(copy) as run:
                gallery = Gallery(self.records.state.child("pictures"), named, copy, run)
        except (StpdaskError, OSError) as error:
            return error
        share = self.records.config.share
        report = partial(self._report, opened.fingerprint)
        shared = beside or (share and staging is not None)
        return Bench(self.records, workers, self._running, copy if share else source, gallery, shared, report)

    def _report(self, fingerprint: str | None, point: Point, record: Record) -> None:
        failed = record["status"] != "ok"
        if failed and self._halt.is_set():  # stopped, not failed: it stays due
            return
        self.records.write(point, fingerprint, record)
        self.ran[point.id] = record["status"]
        outcome = (
            f"FAILED: {record['message']}"
            if failed
            else f"error {record['relative_error']:.4g}, {record['seconds']:.2f} s"
        )
        self.session.progress.note(f"{point.id}  {point.input.name}  {point.label}: {outcome}")
        for text in record.get("warnings", ()):
            self.session.progress.warn(f"{point.label}: {text}")
        if failed and self.fail_fast:
            self._halt.set()
            self.session.workers.close()
