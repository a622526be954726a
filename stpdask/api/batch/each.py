"""``--each``: a store for each of many inputs, on one cluster. See docs/guides/batches.md."""

import random
import secrets
import threading
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from stpdask.api.batch.inputs import find_inputs
from stpdask.api.batch.many import SideBySide, Transcript, a_few, failure, is_small, run_name
from stpdask.api.batch.names import Stamp, StoreName, digest, name_stores
from stpdask.api.results.opening import model_of
from stpdask.api.results.opening import open as open_store
from stpdask.api.results.sources import OLD_DEFAULT, has_old_default
from stpdask.api.running.session import Caller, Session, caller, start_session
from stpdask.base.errors import InputError, RunError, WorkerKilledError, cause_of
from stpdask.base.files.fence import current_fence, fenced_by
from stpdask.base.files.folders import Folder, open_folder
from stpdask.base.files.locations import redact, resolve
from stpdask.base.messages import Flag, Message
from stpdask.base.progress import Announcement, Progress
from stpdask.base.report import Report, TypedReport
from stpdask.base.settings import OutputSettings, ReadSettings, ResumedRunSettings, Settings
from stpdask.cluster.remote import wait_for_worker
from stpdask.cluster.workers import Workers
from stpdask.io.opening import open_source
from stpdask.io.readers.formats import is_zarr
from stpdask.io.source import Source
from stpdask.passes.runner import Run
from stpdask.plan.capacity import BudgetError, Capacity
from stpdask.store.lock import BusyError, task_token
from stpdask.version import RESULTS

MAX_SIDE_BY_SIDE = 256
"""Each costs the command a waiting thread."""
FIGURES = ("model_error", "relative_error", "psnr", "max_abs_error", "stored_bytes", "compression_ratio")
_COLUMNS = ("input", "store", "status", *FIGURES, "seconds", "warnings", "message")


class Batch(TypedReport):
    """What `compress` and `decompose` return with ``each=True``: a row for each input, and their counts.

    Attributes
    ----------
    runs : list of Report
        Each has ``input``, ``store``, ``status``, ``message``, ``warnings`` and ``seconds``. Where the store
        has them, it also has ``model_error``, ``relative_error``, ``psnr``, ``max_abs_error``,
        ``stored_bytes`` and ``compression_ratio``. In a dry run, a store yet to be made is ``due``.
    ok : int
        The stores that this call made, or completed after a kill.
    skipped : int
        Those that a batch has made already, from the input as it is now and with these settings.
    failed : int
        The inputs that got no store. That includes one whose store was made with other settings, from another
        input or by no batch. ``overwrite`` replaces those, and the stores of another release.
    pending : int
        The stores that another process is writing, and those that an earlier release made lossy when it was
        given no target. ``overwrite`` makes the latter again.
    not_images : list of str
        The matches that were passed over because they are no image.
    output : str
        The folder of the stores.
    seconds : float
        The time of the whole call.

    Notes
    -----
    ``a.ome.tif`` gets the store ``a.stp.zarr``. Inputs that differ only in suffix keep it, as in
    ``a.png.stp.zarr``, and an input keeps the store that it has whatever appears beside it later.

    An input of up to 2**26 samples is one task. One that needs more than its share of the memory is done
    last, with fewer workers. When workers die, each input that they held is tried again alone, so only one
    that kills its workers by itself fails.
    """

    runs: list[Report]
    ok: int
    skipped: int
    failed: int
    pending: int
    not_images: list[str]
    output: str
    seconds: float


def run_each(
    command: Callable[..., Any],
    sources: Any,
    output: Any,
    settings: Settings,
    reading: ReadSettings,
    replacing: OutputSettings,
    running: ResumedRunSettings,
) -> Report:
    """Call `command` for each input whose store in the folder `output` is not finished."""
    if output is None:
        raise InputError(f"{Flag('each', True)} needs a folder for the stores")
    folder = open_folder(resolve(output))
    paths, not_images = find_inputs(sources, folder.location, reading)
    _require_folder(folder)
    stores = name_stores(paths, folder, reading)
    with start_session(running, name=f"{command.__name__}-each") as session:
        if not_images:
            session.progress.note(f"Skipping what is no image: {a_few(not_images)}")
        options = {**dict(settings), **dict(reading), "overwrite": replacing.overwrite}
        options |= {"stage": running.stage, "resume_key": running.resume_key, "anonymous": running.anonymous}
        recipe = [command.__name__, settings.deciding(), reading.deciding()]
        call = partial(command, **options, scratch=session.scratch)
        batch = _Batch(session, folder, call, reading, digest(recipe), replacing.overwrite)
        rows = batch.run(stores)
        if running.dry_run:
            script = {}
            if session.workers.job_script:
                script["job_script"] = session.workers.job_script
            due, workers = sum(row.status == "due" for row in rows), session.workers.describe()
            found = {"runs": rows, "due": due, "not_images": not_images}
            return Report(dry_run=True, **found, output=folder.name, workers=workers, **script)
        counts = {
            key: sum(row.status == key for row in rows) for key in ("ok", "skipped", "failed", "pending")
        }
        if counts["failed"] and not caller.get(Caller()).processes:  # a command has its exit status
            first = next(row.message for row in rows if row.status == "failed")
            session.progress.warn(
                f"{counts['failed']} of {len(rows)} inputs got no store; the first: {first}"
            )
        return Batch(runs=rows, **counts, not_images=not_images, output=folder.name, seconds=session.seconds)


def _require_folder(folder: Folder) -> None:
    """With the output left out, a shell's last match would stand in its place."""
    with suppress(NotADirectoryError):
        if not (folder.children() and is_zarr(folder.location)):
            return
    raise InputError(
        f"{folder.name} is a file or a Zarr; with {Flag('each', True)}, name a folder for the stores last"
    )


def _has_work_files(store: str) -> bool:
    return any(name.startswith("work-") for name in open_folder(store).children())


def _naming(name: str, text: str) -> str:
    return text if name in text else Message(f"{name}: ", text)


@dataclass(frozen=True)
class _Job:
    """One input's command."""

    name: str
    call: Callable[..., Any]
    source: Source
    store: str
    stamp: Stamp
    command_line: str | None = field(default_factory=lambda: caller.get(Caller()).command_line)
    token: str = field(default_factory=lambda: secrets.token_hex(8))

    def on(self, workers: Workers, bars: Progress | None = None) -> Transcript:
        said, fence = Transcript(bars, self.name), current_fence()

        def run() -> None:
            caller.set(
                Caller(workers=workers, progress=said, stamp=str(self.stamp), command_line=self.command_line)
            )
            task_token.set(self.token)
            with fenced_by(fence):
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
        self._indices: dict[str, int] = {}
        self._outdated: list[Report] = []

    def run(self, stores: dict[str, StoreName]) -> list[Report]:
        self._indices = {place: index for index, place in enumerate(stores)}
        rows = {
            place: Report(
                dict.fromkeys(_COLUMNS), input=redact(place), store=f"{self._folder.name}/{name.key}"
            )
            for place, name in stores.items()
        }
        session, waiting = self._session, list(stores)
        session.plan_for_many()
        while waiting:
            self._smaller = session.workers.smaller()
            self._round(waiting[::-1], stores, rows)
            if waiting := [place for place in waiting if rows[place].status is None]:
                assert self._smaller is not None
                session.workers.close()
                session.workers = self._smaller
        if outdated := [row.store for row in self._outdated]:
            session.progress.warn(
                f"{len(outdated)} store(s) are not finished: {a_few(outdated)}. Each {OLD_DEFAULT}"
            )
        return list(rows.values())

    def _round(self, waiting: list[str], stores: dict[str, StoreName], rows: dict[str, Report]) -> None:
        """An input that needs more memory than these workers have each is left for fewer."""
        workers, shuffled = self._session.workers, False
        # Twice the slots, so that a worker's next input is there when it finishes one.
        width = min(workers.capacity.slots * (1 + workers.separate), MAX_SIDE_BY_SIDE)
        with SideBySide(workers, self._session.progress, width, self._halt) as runs:
            while waiting:
                if self._met_another and not shuffled:  # the tasks of a job array would keep meeting
                    random.Random().shuffle(waiting)
                    shuffled = True
                place = waiting.pop()
                if job := self._due(place, stores[place], rows[place]):
                    self._begin()
                    large = not is_small(job.source, workers)
                    runs.start(job.name, partial(self._make, job, rows[place], large), alone=large)

    def _begin(self) -> None:
        if self._begun is not self._session.workers:
            try:
                self._folder.create()
            except OSError as error:
                raise InputError(f"{self._folder.name}: cannot be written: {cause_of(error)}") from None
            self._session.begin({}, {self._folder.location: "output"})
            self._begun = self._session.workers

    def _due(self, place: str, store_name: StoreName, row: Report) -> _Job | None:
        """The job, unless the row can be filled in without it."""
        name = run_name(self._indices[place], len(self._indices))
        store = f"{self._folder.location}/{store_name.key}"
        try:
            source = open_source(place, self._reading)
            stamp = Stamp(digest(source.fingerprint()), self._recipe, store_name.dropped)
            job = _Job(name, self._call, source, store, stamp)
            made = self._finished(job)
            if made and has_old_default(model_of(store)):
                row.update(made, status="pending", message=str(Message(f"{redact(store)} {OLD_DEFAULT}")))
                self._outdated.append(row)
            # A run that was killed as it deleted its work files has that left to do.
            elif made and not _has_work_files(store):
                row.update(made, status="skipped")
            elif self._session.settings.dry_run:
                row["status"] = "due"
            else:
                return job
        except Exception as error:
            self._fail(name, row, error)
        return None

    def _finished(self, job: _Job) -> dict[str, Any] | None:
        """The figures of the job's store, if it is done. Refuses to pass another's off as this one."""
        try:
            result = open_store(job.store)
            info = result.info()
        except InputError:  # absent, unfinished or something else, which the command will tell
            return None
        theirs = Stamp.parse(str(info.get("batch", "")))
        same_input = theirs.source == job.stamp.source
        same = same_input and theirs.recipe == job.stamp.recipe
        is_old = info["versions"].get("results") != str(RESULTS) or has_old_default(model_of(result))
        if same and not (self._overwrite and is_old):
            return {key: info.get(key) for key in (*FIGURES, "seconds", "warnings")}
        if self._overwrite:
            return None
        if same_input:
            how = "with other settings"
        elif theirs.source:
            how = "from another input, or one that has changed since"
        else:
            how = "by no batch"
        raise InputError(f"{redact(job.store)} was made {how}; use {Flag('overwrite', True)} to replace it")

    def _make(self, job: _Job, row: Report, large: bool, company: bool) -> None:
        progress = self._session.progress
        try:
            said = self._execute(job, large)
            row.update(self._finished(job) or {}, status="ok", warnings=list(map(str, said.warnings)))
        except BusyError as error:
            self._met_another = True
            row.update(status="pending", message=str(error))
            return
        except Exception as error:
            if isinstance(error, WorkerKilledError) and company:
                raise
            if isinstance(error, BudgetError) and self._smaller:
                return
            with suppress(InputError):
                if made := self._finished(job):  # by another process, since it was found due
                    self._met_another = True
                    row.update(made, status="skipped")
                    return
            self._fail(job.name, row, error)
            if isinstance(error, RunError) and (client := self._session.workers.client()):
                wait_for_worker(client, self._session.workers.patience, "the cluster")  # or all is lost
            return
        with self._telling:
            progress.note(f"{job.name}: {row.input}: ratio {row.compression_ratio:.3g}, {row.seconds:.2f} s")
            for note in said.notes:
                if not isinstance(note, Announcement):
                    progress.note(f"  {note.strip()}")
            for text in said.warnings:
                progress.warn(_naming(row.input, text))

    def _execute(self, job: _Job, large: bool) -> Transcript:
        workers = self._session.workers
        if not large:
            with suppress(BudgetError):  # the attempt below gives the advice that suits the whole cluster
                task = partial(job.as_task, workers.capacity)
                (said,) = Run(workers, Progress()).stream("each", 1, task, backups=False)
                return said
            return job.on(workers)
        self._session.progress.note(f"{job.name}: {job.source.name}")
        return job.on(workers, self._session.progress)

    def _fail(self, name: str, row: Report, error: Exception) -> None:
        row.update(status="failed", message=_naming(row.input, failure(error)["message"]))
        if not (self._halt.is_set() or self._session.settings.dry_run):
            with self._telling:
                self._session.progress.note(f"{name}: FAILED: {row.message}")
