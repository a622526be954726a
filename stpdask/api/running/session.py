"""What every command does around its passes: find workers, show progress, report faults."""

import copy
import errno
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from stpdask.api.running.scratch import nearest_folder, new_scratch_folder
from stpdask.api.running.watching import Inputs
from stpdask.base import compiling
from stpdask.base.errors import RunError, cause_of
from stpdask.base.files.locations import is_url, redact, resolve
from stpdask.base.messages import Flag, Message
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
"""One machine takes seconds over an array of this size, so it does the work if workers cannot reach it."""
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
        whole_life = caller.get(Caller()).processes and not self.lent
        self.meter = Meter(lambda: self.workers, whole_life=whole_life)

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
        self._stay_if_out_of_reach(source, stage, output)
        if stage != "never":
            return source
        rework = source.rework()
        if rework > MUCH_REWORK:
            self.progress.warn(
                f"each chunk of {source.name} depends on much of its graph, so {Flag('stage', 'never')} "
                f"does that work about {rework} times a pass; persist what the chunks share, such as a "
                "mean"
            )
        in_place = copy.copy(source)
        in_place.never_staged = True
        return in_place

    def _stay_if_out_of_reach(
        self, source: Source, stage: str, output: str | os.PathLike[str] | None
    ) -> None:
        """Work in this process on a small array in memory that the workers could not be given."""
        in_memory = not source.locations and source.rereading != "computes"
        is_small = in_memory and source.layout.nbytes <= SMALL_BYTES
        if not is_small or not self.workers.separate or self.lent:
            return
        if stage == "never" and not source.portable:
            self.stay_here("The array may not be copied for the workers")
        elif not all(map(self.workers.shares, self._folders(output))):
            self.stay_here("The workers share no folder with the client")

    def watch(self, source: Source) -> Source:
        """Have the command fail if the source's files change, and return the source that tasks are to get."""
        if not self.settings.dry_run:
            self.inputs.watch(source.versions)
        return source.for_tasks()

    def _folders(self, output: str | os.PathLike[str] | None) -> set[str]:
        """Find the folders on disk that work files and the output would go in, or the nearest above them."""
        places = []
        if self.scratch:
            places.append(self.scratch)
        if output:
            # An output that exists is somebody's data, so nothing is written inside it.
            place = resolve(output)
            if not is_url(place):
                place = str(Path(place).parent)
            places.append(place)
        if not places:
            places.append(tempfile.gettempdir())
        return {nearest_folder(Path(place)) for place in places if not is_url(place)}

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
        shape = " x ".join(map(str, layout.shape))
        noun = "slice" if slices == 1 else "slices"
        self.progress.hold(
            Announcement(
                f"{source.name}: {source.format}, {shape} {layout.dtype.name}, "
                f"axes {layout.axes}: {rows} rows, {columns} columns, {slices} {noun}"
            )
        )
        for note in source.notes:
            if keeps and isinstance(note, Caution):
                self._cautions.append(Message(f"{source.name}: ", note))
            else:
                self.progress.hold(f"  {note}")

    def give_cautions(self) -> None:
        """Warn of the input once the work begins, so that a refusal is the only line printed."""
        while self._cautions:
            self.progress.warn(self._cautions.pop(0))

    def plan(self, make: Callable[[Capacity], T]) -> T:
        """Return the plan that `make` gives for the workers.

        Where the number of workers is ours to choose, fewer are tried before a plan is refused.
        """
        if not self.lent and not self.settings.dry_run:
            self.workers.prepare()
        return self._plan_on_workers_that_fit(make)

    def _plan_on_workers_that_fit(self, make: Callable[[Capacity], T]) -> T:
        while True:
            try:
                plan = make(self.workers.capacity)
            except BudgetError:
                if not self._make_room():
                    raise
            else:
                # Workers that commands share keep the whole budget, which any of their plans may use.
                if not self.lent and isinstance(plan, Plan):
                    self._task_bytes = max(self._task_bytes, plan.task_bytes)
                    self.workers.task_bytes = self._task_bytes
                return plan

    def _make_room(self) -> bool:
        """Give each task more memory by running fewer at once. Return whether that could be done."""
        if self.lent:
            return False
        if self.workers.roomier:
            self.workers.capacity = self.workers.roomier.pop(0)
            self.workers.task_bytes = self.workers.capacity.task_memory
            return True
        smaller = self.workers.smaller()
        if smaller is None:
            return False
        if self.workers.separate and not smaller.separate:
            self.progress.hold("The budget has no room for worker processes, so the work runs in this one")
        self.workers.close()
        self.workers = smaller
        return True

    def most_task_memory(self) -> int:
        """Find what a task may have with the fewest workers that `plan` would try."""
        workers = self.workers
        if self.lent:
            return workers.capacity.task_memory
        if workers.roomier:
            return workers.roomier[-1].task_memory
        while smaller := workers.smaller():
            workers = smaller
        return workers.capacity.task_memory

    def plan_for_many(self, task_bytes: int = SMALLEST_TASK_BYTES) -> None:
        """Choose the workers that many runs will share, so that a task has this much if the budget allows."""
        with suppress(BudgetError):  # each run will say what it needs
            self._plan_on_workers_that_fit(lambda capacity: capacity.require(task_bytes, "a run"))

    def dry_run(self, task_bytes: int, scratch_bytes: int, **plan: Any) -> Report:
        """Return the plan as `--dry-run` prints it."""
        script = {}
        if self.workers.job_script:
            script["job_script"] = self.workers.job_script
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
        """Give a run that is not resumed. With `scratch_bytes`, it has a work folder, deleted afterwards.

        That is under ``--scratch``, else in the folder `near` the output, else in the temporary folder.
        """
        read = {place: "input" for raster in inputs for place in raster.locations}
        if scratch_bytes is None:
            self.begin(read, {})
            yield Run(self.workers, self.progress)
            return
        folder = new_scratch_folder(self.scratch or near or tempfile.gettempdir(), scratch_bytes)
        try:
            self.begin(read, {folder.location: "scratch"})
            yield Run(self.workers, self.progress, FolderWorkspace(folder))
        finally:
            with suppress(OSError):
                folder.remove()

    def run_in_memory(self) -> Run:
        """Return a run on threads whose work files stay in memory."""
        return Run(self.workers, self.progress, MemoryWorkspace())


def _closing_line(session: Session) -> str:
    """Say what this process's attempt used, so that the next request to a queue can be sized."""
    meter = session.meter
    meter.sample()
    line = f"Done in {format_duration(session.seconds)}, with {meter.cpu_seconds:.1f} s of CPU"
    line += f" and a peak of {format_bytes(meter.peak)} of memory"
    if session.workers.separate:
        line += f"; the largest process had {format_bytes(meter.largest_process)}"
    if session.outcome:
        line += f". {session.outcome}"
    return line


def _own_progress(settings: RunSettings, is_command: bool) -> Progress:
    """Return a command's own progress. Unless the settings say, only the command line draws it."""
    quiet = settings.quiet
    if quiet is None:
        quiet = not is_command
    if quiet:
        return Progress(command=is_command)
    return TerminalProgress(command=is_command)


@contextmanager
def showing_progress(settings: RunSettings) -> Iterator[Progress]:
    """Give the caller's progress, or the command's own. Opening an input within this is not silent."""
    lent = caller.get(Caller())
    progress = lent.progress or _own_progress(settings, lent.processes)
    with progress.in_use():
        yield progress


@contextmanager
def start_session(settings: RunSettings, light: bool = False, name: str = "") -> Iterator[Session]:
    """Give a command its session, and close the session's own workers afterwards.

    Workers start with the plan or the first pass, so a bad input or output is refused quickly.

    A `light` job is over before worker processes would have started, so it runs on threads unless
    ``--workers`` or a cluster is given.
    """
    with showing_progress(settings) as shown, _session(settings, shown, light, name) as session:
        yield session


def _describe_os_error(error: OSError) -> str:
    """Say what failed and where, without credentials, and what to do about a full disk."""
    message = cause_of(error)
    if error.filename:
        message = f"{error.filename}: {message}"
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        message += "; free some space and run it again"
    return redact(message)


@contextmanager
def _session(settings: RunSettings, shown: Progress, light: bool, name: str) -> Iterator[Session]:
    lent = caller.get(Caller())
    inputs = Inputs()
    progress = CountedProgress(shown, inputs.check_if_due)
    workers = lent.workers or connect(settings, progress, lent.processes, light and settings.workers is None)
    session = Session(settings, workers, progress, workers is lent.workers, name=name, inputs=inputs)
    should_tell = not lent.progress

    def tell_of_compiling(seconds: float) -> None:
        nonlocal should_tell
        if should_tell:
            should_tell = False
            progress.note("Compiling kernels for this machine; later runs will find them ready")

    try:
        with (
            compiling.listening(tell_of_compiling),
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
        raise RunError(_describe_os_error(error)) from error
    except MemoryError as error:
        raise RunError(
            f"out of memory ({cause_of(error)}); set {Flag('memory')} to what is really free"
        ) from error
    finally:
        if not session.lent:
            session.workers.close()
