"""``--each``: a store for each of many inputs, on one cluster. See docs/batches.md."""

import hashlib
import random
import threading
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from stpdask.api.batch.many import Transcript, failure, identity_of, is_small, side_by_side
from stpdask.api.batch.names import name_stores
from stpdask.api.results.result import open as open_store
from stpdask.api.running.session import Caller, Session, caller, start_session
from stpdask.base.errors import InputError, RunError, cause_of
from stpdask.base.files.folders import Folder, open_folder
from stpdask.base.files.locations import redact, resolve
from stpdask.base.progress import Progress
from stpdask.base.report import Report, TypedReport
from stpdask.base.settings import OutputSettings, ReadSettings, RunSettings, Settings
from stpdask.cluster.remote import wait_for_worker
from stpdask.cluster.workers import Workers
from stpdask.io.opening import open_source
from stpdask.io.readers.zarr.opening import is_zarr
from stpdask.io.source import Source
from stpdask.passes.runner import Run
from stpdask.plan.capacity import BudgetError, Capacity
from stpdask.store.lock import BusyError
from stpdask.version import VERSION

MAX_SIDE_BY_SIDE = 256
"""Each costs the command a waiting thread."""
SMALLEST_TASK_BYTES = 2**25
"""Worker processes that the budget leaves less than this are not worth starting."""
FIGURES = ("model_error", "relative_error", "psnr", "max_abs_error", "stored_bytes", "compression_ratio")
_COLUMNS = ("input", "store", "status", *FIGURES, "seconds", "warnings", "message")


class Batch(TypedReport):
    """What `compress` and `decompose` return with ``each=True``: a row for each input, and their counts."""

    runs: list[Report]
    ok: int
    skipped: int
    failed: int
    pending: int
    output: str
    seconds: float


def run_each(
    command: Callable[..., Any],
    sources: Any,
    output: Any,
    settings: Settings,
    reading: ReadSettings,
    replacing: OutputSettings,
    running: RunSettings,
) -> Report:
    """Call `command` for each input whose store in the folder `output` is not finished."""
    if output is None:
        raise InputError("--each needs a folder for the stores")
    folder = open_folder(resolve(output))
    stores = name_stores(sources, folder.location)
    _require_folder(folder)
    with start_session(running) as session:
        options = {**dict(settings), **dict(reading), "overwrite": replacing.overwrite}
        recipe = [command.__name__, identity_of(settings), identity_of(reading)]
        call = partial(command, **options, scratch=session.scratch)
        batch = _Batch(session, folder, call, reading, _digest(recipe), replacing.overwrite)
        rows = batch.run(stores)
        if running.dry_run:
            script = {"job_script": session.workers.job_script} if session.workers.job_script else {}
            due, workers = sum(row.status == "due" for row in rows), session.workers.describe()
            return Report(dry_run=True, runs=rows, due=due, output=folder.name, workers=workers, **script)
        counts = {
            key: sum(row.status == key for row in rows) for key in ("ok", "skipped", "failed", "pending")
        }
        if counts["failed"] and not caller.get(Caller()).processes:  # a command has its exit status
            first = next(row.message for row in rows if row.status == "failed")
            session.progress.warn(
                f"{counts['failed']} of {len(rows)} inputs got no store; the first: {first}"
            )
        return Batch(runs=rows, **counts, output=folder.name, seconds=session.seconds)


def _require_folder(folder: Folder) -> None:
    """With the output left out, a shell's last match would stand in its place."""
    with suppress(NotADirectoryError):
        if not (folder.children() and is_zarr(folder.location)):
            return
    raise InputError(f"{folder.name} is a file or a Zarr; with --each, name a folder for the stores last")


def _has_work_files(store: str) -> bool:
    return any(name.startswith("work-") for name in open_folder(store).children())


def _naming(name: str, text: str) -> str:
    return text if name in text else f"{name}: {text}"


def _digest(value: Any) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:12]


@dataclass(frozen=True)
class _Job:
    """One input's command."""

    call: Callable[..., Any]
    source: Source
    store: str
    stamp: str
    """Of the input and of the settings. The store keeps it."""

    def on(self, workers: Workers, bars: Progress | None = None) -> Transcript:
        said = Transcript(bars)

        def run() -> None:
            caller.set(Caller(workers=workers, progress=said, stamp=self.stamp))
            self.call(self.source, self.store)

        Context().run(run)
        return said

    def as_task(self, capacity: Capacity, index: int) -> Transcript:
        """All its passes in one worker: a small input's tasks are shorter than a scheduler's round trip."""
        return self.on(Workers(replace(capacity, slots=1)))


class _Batch:
    def __init__(
        self,
        session: Session,
        folder: Folder,
        call: Callable[..., Any],
        reading: ReadSettings,
        recipe: str,
        overwrite: bool,
    ) -> None:
        self._session, self._folder, self._call = session, folder, call
        self._reading, self._recipe, self._overwrite = reading, recipe, overwrite
        self._halt, self._met_another = threading.Event(), False
        self._telling = threading.Lock()
        self._begun: Workers | None = None
        self._smaller: Workers | None = None

    def run(self, stores: dict[str, str]) -> list[Report]:
        rows = {
            place: Report(dict.fromkeys(_COLUMNS), input=redact(place), store=f"{self._folder.name}/{name}")
            for place, name in stores.items()
        }
        session, waiting = self._session, list(stores)
        with suppress(BudgetError):  # each input will say what it needs
            session.plan(lambda capacity: capacity.require(SMALLEST_TASK_BYTES, "a batch"))
        while waiting:
            self._smaller = session.workers.smaller()
            self._round(waiting[::-1], stores, rows)
            if waiting := [place for place in waiting if rows[place].status is None]:
                assert self._smaller is not None
                session.workers.close()
                session.workers = self._smaller
        return list(rows.values())

    def _round(self, waiting: list[str], stores: dict[str, str], rows: dict[str, Report]) -> None:
        """An input that needs more memory than these workers have each is left for fewer."""
        workers, shuffled = self._session.workers, False
        # Twice the slots, so that a worker's next input is there when it finishes one.
        width = min(workers.capacity.slots * (1 + workers.separate), MAX_SIDE_BY_SIDE)
        with side_by_side(workers, width, self._halt) as start:
            while waiting:
                if self._met_another and not shuffled:  # the tasks of a job array would keep meeting
                    random.Random().shuffle(waiting)
                    shuffled = True
                place = waiting.pop()
                if job := self._due(place, f"{self._folder.location}/{stores[place]}", rows[place]):
                    self._begin()
                    alone = not is_small(job.source, workers)
                    start(partial(self._make, job, rows[place], alone), alone)

    def _begin(self) -> None:
        if self._begun is not self._session.workers:
            try:
                self._folder.create()
            except OSError as error:
                raise InputError(f"{self._folder.name}: cannot be written: {cause_of(error)}") from None
            self._session.workers.client()
            self._session.workers.require_access({}, {self._folder.location: "output"})
            self._begun = self._session.workers

    def _due(self, place: str, store: str, row: Report) -> _Job | None:
        """The job, unless the row can be filled in without it."""
        try:
            source = open_source(place, self._reading)
            job = _Job(self._call, source, store, f"{_digest(source.fingerprint())}-{self._recipe}")
            # A run that was killed as it deleted its work files has that left to do.
            if (made := self._finished(job)) and not _has_work_files(store):
                row.update(made, status="skipped")
            elif self._session.settings.dry_run:
                row["status"] = "due"
            else:
                return job
        except Exception as error:
            self._fail(row, error)
        return None

    def _finished(self, job: _Job) -> dict[str, Any] | None:
        """The figures of the job's store, if it is done. Refuses to pass another's off as this one."""
        try:
            info = open_store(job.store).info()
        except InputError:  # absent, unfinished or something else, which the command will tell
            return None
        theirs = str(info.get("batch", ""))
        if theirs == job.stamp and not (self._overwrite and info["versions"]["stpdask"] != VERSION):
            return {key: info.get(key) for key in (*FIGURES, "seconds", "warnings")}
        if self._overwrite:
            return None
        other = "from another input, or one that has changed since"
        how = "with other settings" if theirs[:12] == job.stamp[:12] else other if theirs else "by no batch"
        raise InputError(f"{redact(job.store)} was made {how}; use --overwrite to replace it")

    def _make(self, job: _Job, row: Report, alone: bool) -> None:
        progress = self._session.progress
        try:
            said = self._execute(job, alone)
            row.update(self._finished(job) or {}, status="ok", warnings=said.warnings)
        except BusyError as error:
            self._met_another = True
            row.update(status="pending", message=str(error))
            return
        except Exception as error:
            if isinstance(error, BudgetError) and self._smaller:
                return
            with suppress(InputError):
                if made := self._finished(job):  # by another process, since it was found due
                    self._met_another = True
                    row.update(made, status="skipped")
                    return
            self._fail(row, error)
            if isinstance(error, RunError) and (client := self._session.workers.client()):
                wait_for_worker(client, self._session.workers.patience, "the cluster")  # or all is lost
            return
        with self._telling:
            progress.note(f"{row.input}: ratio {row.compression_ratio:.3g}, {row.seconds:.2f} s")
            for note in said.notes:
                if not note.startswith(f"{job.source.name}: {job.source.format}"):
                    progress.note(f"  {note.strip()}")
            for text in said.warnings:
                progress.warn(_naming(row.input, text))

    def _execute(self, job: _Job, alone: bool) -> Transcript:
        workers = self._session.workers
        if not alone:
            with suppress(BudgetError):  # the attempt below gives the advice that suits the whole cluster
                (said,) = Run(workers, Progress()).stream("each", 1, partial(job.as_task, workers.capacity))
                return said
        return job.on(workers, self._session.progress if alone else None)

    def _fail(self, row: Report, error: Exception) -> None:
        row.update(status="failed", message=_naming(row.input, failure(error)["message"]))
        if not (self._halt.is_set() or self._session.settings.dry_run):
            with self._telling:
                self._session.progress.note(f"FAILED: {row.message}")
