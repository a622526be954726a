"""What every command does around its passes: find workers, show progress, plan scratch, report faults."""

import copy
import errno
import os
import secrets
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from stpdask.api.running.watching import Inputs
from stpdask.base import compiling
from stpdask.base.errors import InputError, RunError, cause_of
from stpdask.base.files.folders import Folder, open_folder
from stpdask.base.files.host import temporary_name
from stpdask.base.files.locations import is_url, redact, resolve
from stpdask.base.progress import Announcement, CountedProgress, Progress
from stpdask.base.raster import Raster
from stpdask.base.report import Report, format_bytes
from stpdask.base.settings import ResumedRunSettings, RunSettings
from stpdask.base.terminal import TerminalProgress, format_duration
from stpdask.cluster.connect import connect, this_process
from stpdask.cluster.meter import Meter
from stpdask.cluster.workers import Workers
from stpdask.io.source import Caution, Source
from stpdask.passes.runner import Run
from stpdask.plan.capacity import BudgetError, Capacity, Plan
from stpdask.store.workspace import FolderWorkspace, MemoryWorkspace

T = TypeVar("T")

FILE_SECONDS = 3e-4
"""About what it takes to open one small picture and decode it, nearly all in Python."""
SMALL_BYTES = 1 << 28
"""An array in memory up to this size takes one machine seconds, so no cluster's folders need stop it."""
SMALLEST_TASK_BYTES = 2**25
"""Workers that the budget leaves less than this are of no use to a batch or a sweep."""
MUCH_REWORK = 16
"""Past this, computing a lazy array's chunks one by one costs far more than a halo around each would."""


@dataclass(frozen=True)
class Caller:
    """What the caller of a command's function lends it."""

    processes: bool = False
    """Whether it may start worker processes. The command line says yes; library calls use threads."""
    workers: Workers | None = None
    """Workers to share, which the command leaves running."""
    progress: Progress | None = None
    """Where its notes and warnings go, in place of the terminal or the logger."""
    stamp: str | None = None
    """Kept in the store's provenance, so that a batch knows its own finished work."""
    command_line: str | None = None
    """What the user typed, without credentials. An unfinished store tells it as the way to go on."""
    anonymous: bool = False
    """Whether its store leaves out the names of the source and of the host, whatever its settings say."""


caller: ContextVar[Caller] = ContextVar("caller")


@dataclass
class Session:
    settings: RunSettings
    workers: Workers
    progress: Progress
    lent: bool = True
    """Whether the workers are shared with other commands."""
    start: float = field(default_factory=time.perf_counter)
    name: str = ""
    """The command, as the dashboard shows it."""
    outcome: str = ""
    """What the closing line says of the result."""
    inputs: Inputs = field(default_factory=Inputs)
    ending: ExitStack = field(default_factory=ExitStack)
    meter: Meter = field(init=False)
    _cautions: list[str] = field(default_factory=list)
    _spanned: bool = False
    _file_count: int = 0
    _task_bytes: int = 0

    def __post_init__(self) -> None:
        self.meter = Meter(lambda: self.workers, whole_life=caller.get(Caller()).processes and not self.lent)

    @property
    def anonymous(self) -> bool:
        """Whether a store leaves out the names of the source and of the host."""
        asked = isinstance(self.settings, ResumedRunSettings) and self.settings.anonymous
        return asked or caller.get(Caller()).anonymous

    @property
    def scratch(self) -> str | None:
        return resolve(self.settings.scratch) if self.settings.scratch else None

    @property
    def seconds(self) -> float:
        return round(time.perf_counter() - self.start, 3)

    def expect(self, core_seconds: float, threaded: bool = False) -> None:
        """Say, before planning, about how long the work would take on one core.

        A short job is spared the start of worker processes. Those of a long one start during `plan`.
        A `threaded` job spends nearly all its time in calls that release the GIL.
        """
        opening = self._file_count * FILE_SECONDS
        if not self.lent:
            self.workers = self.workers.suited_to(core_seconds + opening, threaded and opening < core_seconds)

    def admit(
        self, source: Source, stage: str, output: str | os.PathLike[str] | None = None, keeps: bool = True
    ) -> Source:
        """Announce the input, see that there are workers that can have it, and return it as `stage` asks.

        A command that `keeps` the input in some form warns of what it leaves out. One that compares does not.
        """
        self.announce(source, keeps)
        self._file_count += source.file_count
        source = self.watch(source)
        in_memory = not source.locations and source.rereading != "computes"
        if in_memory and source.layout.nbytes <= SMALL_BYTES and self.workers.separate and not self.lent:
            if stage == "never" and not source.portable:
                self.stay_here("The array may not be copied for the workers")
            elif not all(map(self.workers.shares, self._folders(output))):
                self.stay_here("The workers share no folder with the client")
        if stage != "never":
            return source
        if (rework := source.rework()) > MUCH_REWORK:
            self.progress.warn(
                f"each chunk of {source.name} depends on much of its graph, so --stage never does that work "
                f"about {rework} times a pass; persist what the chunks share, such as a mean"
            )
        in_place = copy.copy(source)
        in_place.never_staged = True
        return in_place

    def watch(self, source: Source) -> Source:
        """Have the command fail if the source's files change, and return the source that tasks are to get."""
        if not self.settings.dry_run:
            self.inputs.watch(source.versions)
        return source.for_tasks()

    def _folders(self, output: str | os.PathLike[str] | None) -> set[str]:
        """Find the folders on disk that work files and the output would go in, or the nearest above them."""
        places = [self.scratch] if self.scratch else []
        if output:
            # An output that exists is somebody's data, so nothing is written inside it.
            place = resolve(output)
            places.append(place if is_url(place) else str(Path(place).parent))
        paths = [Path(place) for place in places or [tempfile.gettempdir()] if not is_url(place)]
        return {str(next(one for one in (path, *path.parents) if one.is_dir())) for path in paths}

    def stay_here(self, why: str) -> None:
        """Give up the workers for threads of this process."""
        self.progress.hold(f"{why}, so the work runs in this process")
        if not self.lent:
            self.workers.close()
        self.workers = this_process(self.settings, self.progress, caller.get(Caller()).processes)
        self.lent = False

    def begin(self, read: dict[str, str], write: dict[str, str]) -> None:
        """Start the workers, check that they can reach these places, and open the command's span."""
        if self.workers.client() is not None and self.name and not self._spanned:
            from distributed import span

            self.ending.enter_context(span(f"stpdask-{self.name}"))
            self._spanned = True
        self.workers.require_access(read, write)
        self.give_cautions()

    def announce(self, source: Source, keeps: bool = False) -> None:
        """Say how the input was read."""
        layout = source.layout
        rows, columns, slices = layout.tensor_shape
        self.progress.hold(
            Announcement(
                f"{source.name}: {source.format}, {' x '.join(map(str, layout.shape))} {layout.dtype.name}, "
                f"axes {layout.axes}: {rows} rows, {columns} columns, {slices} slice{'s' * (slices != 1)}"
            )
        )
        for note in source.notes:
            if keeps and isinstance(note, Caution):
                self._cautions.append(f"{source.name}: {note}")
            else:
                self.progress.hold(f"  {note}")

    def give_cautions(self) -> None:
        """Warn of the input once the work begins, so that a refusal is the only line printed."""
        while self._cautions:
            self.progress.warn(self._cautions.pop(0))

    def plan(self, make: Callable[[Capacity], T]) -> T:
        """Where the number of workers is ours to choose, fewer are tried before a plan is refused."""
        if not self.lent and not self.settings.dry_run:
            self.workers.prepare()
        return self._plan_on_workers_that_fit(make)

    def _plan_on_workers_that_fit(self, make: Callable[[Capacity], T]) -> T:
        while True:
            try:
                plan = make(self.workers.capacity)
            except BudgetError:
                if self.workers.roomier and not self.lent:
                    self.workers.capacity = self.workers.roomier.pop(0)
                    self.workers.task_bytes = self.workers.capacity.task_memory
                    continue
                smaller = None if self.lent else self.workers.smaller()
                if smaller is None:
                    raise
                if self.workers.separate and not smaller.separate:
                    self.progress.hold(
                        "The budget has no room for worker processes, so the work runs in this one"
                    )
                self.workers.close()
                self.workers = smaller
            else:
                # Workers that commands share keep the whole budget, which any of their plans may use.
                if not self.lent and isinstance(plan, Plan):
                    self.workers.task_bytes = self._task_bytes = max(self._task_bytes, plan.task_bytes)
                return plan

    def most_task_memory(self) -> int:
        """Find what a task may have with the fewest workers that `plan` would try."""
        workers = self.workers
        if workers.roomier and not self.lent:
            return workers.roomier[-1].task_memory
        while not self.lent and (smaller := workers.smaller()):
            workers = smaller
        return workers.capacity.task_memory

    def plan_for_many(self, task_bytes: int = SMALLEST_TASK_BYTES) -> None:
        """Choose the workers that many runs will share, so that a task has this much if the budget allows."""
        with suppress(BudgetError):  # each run will say what it needs
            self._plan_on_workers_that_fit(lambda capacity: capacity.require(task_bytes, "a run"))

    def dry_run(self, task_bytes: int, scratch_bytes: int, **plan: Any) -> Report:
        """The plan as `--dry-run` prints it."""
        script = {"job_script": self.workers.job_script} if self.workers.job_script else {}
        return Report(
            dry_run=True,
            **plan,
            workers=self.workers.describe(),
            scratch_bytes=scratch_bytes,
            task_memory_bytes=task_bytes,
            peak_memory_bytes=self.workers.capacity.peak(task_bytes),
            **script,
        )

    @contextmanager
    def run(
        self, *inputs: Raster, scratch_bytes: int | None = None, near: str | None = None
    ) -> Iterator[Run]:
        """A run that is not resumed. Given `scratch_bytes`, it has a folder workspace, deleted afterwards.

        That is under ``--scratch``, else in the folder `near` the output, else in the temporary folder.
        """
        read = {place: "input" for raster in inputs for place in raster.locations}
        if scratch_bytes is None:
            self.begin(read, {})
            yield Run(self.workers, self.progress)
            return
        parent = self.scratch or near or tempfile.gettempdir()
        folder = open_folder(
            f"{parent}/stpdask-{secrets.token_hex(8)}" if is_url(parent) else temporary_name(parent)
        )
        require_space(folder, scratch_bytes)
        try:
            folder.create()
        except OSError as error:
            raise InputError(
                f"scratch {folder.name}: cannot be written: {cause_of(error)}; set --scratch"
            ) from None
        try:
            self.begin(read, {folder.location: "scratch"})
            yield Run(self.workers, self.progress, FolderWorkspace(folder))
        finally:
            with suppress(OSError):
                folder.remove()

    def run_in_memory(self) -> Run:
        """A run on threads whose work files stay in memory."""
        return Run(self.workers, self.progress, MemoryWorkspace())


def require_space(folder: Folder, needed: int) -> None:
    free = folder.free_bytes()
    if free is not None and free < needed:
        raise InputError(
            f"scratch {folder.name} needs {format_bytes(needed)} of disk space and has {format_bytes(free)}; "
            "free some, or set --scratch to a larger disk"
        )


def _closing_line(session: Session) -> str:
    """Say what this process's attempt used, so that the next request to a queue can be sized."""
    meter = session.meter
    meter.sample()
    line = f"Done in {format_duration(session.seconds)}, with {meter.cpu_seconds:.1f} s of CPU"
    line += f" and a peak of {format_bytes(meter.peak)} of memory"
    if session.workers.separate:
        line += f"; the largest process had {format_bytes(meter.largest_process)}"
    return f"{line}. {session.outcome}" if session.outcome else line


@contextmanager
def showing_progress(settings: RunSettings) -> Iterator[Progress]:
    """Give the caller's progress, or the command's own. Opening an input within this is not silent."""
    lent = caller.get(Caller())
    quiet = not lent.processes if settings.quiet is None else settings.quiet
    progress = lent.progress or (Progress if quiet else TerminalProgress)(command=lent.processes)
    with progress.in_use():
        yield progress


@contextmanager
def start_session(settings: RunSettings, light: bool = False, name: str = "") -> Iterator[Session]:
    """Workers start with the plan or the first pass, so a bad input or output is refused quickly.

    A `light` job is over before worker processes would have started, so it runs on threads unless
    ``--workers`` or a cluster is given.
    """
    with showing_progress(settings) as shown, _session(settings, shown, light, name) as session:
        yield session


@contextmanager
def _session(settings: RunSettings, shown: Progress, light: bool, name: str) -> Iterator[Session]:
    lent, inputs = caller.get(Caller()), Inputs()
    progress = CountedProgress(shown, inputs.check_if_due)
    workers = lent.workers or connect(settings, progress, lent.processes, light and settings.workers is None)
    session = Session(settings, workers, progress, workers is lent.workers, name=name, inputs=inputs)
    unsaid = [] if lent.progress else ["Compiling kernels for this machine; later runs will find them ready"]
    try:
        with (
            compiling.listening(lambda seconds: progress.note(unsaid.pop()) if unsaid else None),
            session.meter,
            session.ending,
            inputs.blaming_changes(),
        ):
            yield session
        session.give_cautions()
        progress.flush()
        if progress.position and not lent.progress:
            progress.note(_closing_line(session))
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        advice = "; free some space and run it again" if error.errno in (errno.ENOSPC, errno.EDQUOT) else ""
        raise RunError(redact(f"{place}{cause_of(error)}{advice}")) from error
    except MemoryError as error:
        raise RunError(f"out of memory ({cause_of(error)}); set --memory to what is really free") from error
    finally:
        if not session.lent:
            session.workers.close()
