"""What every command does around its passes: find workers, show progress, plan scratch, report faults."""

import errno
import secrets
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

from stpdask.base import compiling
from stpdask.base.errors import InputError, RunError, cause_of
from stpdask.base.files.folders import Folder, open_folder
from stpdask.base.files.host import temporary_name
from stpdask.base.files.locations import is_url, redact, resolve
from stpdask.base.progress import Progress, TerminalProgress
from stpdask.base.raster import Raster
from stpdask.base.report import Report, format_bytes
from stpdask.base.settings import RunSettings
from stpdask.cluster.connect import connect
from stpdask.cluster.workers import Workers
from stpdask.io.source import Source
from stpdask.passes.runner import Run
from stpdask.plan.capacity import BudgetError, Capacity
from stpdask.store.workspace import FolderWorkspace, MemoryWorkspace

T = TypeVar("T")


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


caller: ContextVar[Caller] = ContextVar("caller")


@dataclass
class Session:
    settings: RunSettings
    workers: Workers
    progress: Progress
    lent: bool = True
    """Whether the workers are shared with other commands."""
    start: float = field(default_factory=time.perf_counter)

    @property
    def scratch(self) -> str | None:
        return resolve(self.settings.scratch) if self.settings.scratch else None

    @property
    def seconds(self) -> float:
        return round(time.perf_counter() - self.start, 3)

    def expect(self, core_seconds: float) -> None:
        """Say, before planning, about how long the work would take on one core.

        A short job is spared the start of worker processes. Those of a long one start during `plan`.
        """
        if not self.lent:
            self.workers = self.workers.suited_to(core_seconds)

    def announce(self, source: Source) -> None:
        """Say how the input was read."""
        layout = source.layout
        rows, columns, slices = layout.tensor_shape
        self.progress.hold(
            f"{source.name}: {source.format}, {' x '.join(map(str, layout.shape))} {layout.dtype.name}, "
            f"axes {layout.axes}: {rows} rows, {columns} columns, {slices} slice{'s' * (slices != 1)}"
        )
        for note in source.notes:
            self.progress.hold(f"  {note}")

    def plan(self, make: Callable[[Capacity], T]) -> T:
        """Where the number of workers is ours to choose, fewer are tried before a plan is refused."""
        if not self.lent and not self.settings.dry_run:
            self.workers.prepare()
        while True:
            try:
                return make(self.workers.capacity)
            except BudgetError:
                smaller = None if self.lent else self.workers.smaller()
                if smaller is None:
                    raise
                if self.workers.separate and not smaller.separate:
                    self.progress.hold(
                        "The budget has no room for worker processes, so the work runs in this one"
                    )
                self.workers.close()
                self.workers = smaller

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
            self.workers.require_access(read, {})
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
            self.workers.require_access(read, {folder.location: "scratch"})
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


@contextmanager
def start_session(settings: RunSettings, light: bool = False) -> Iterator[Session]:
    """Workers start with the plan or the first pass, so a bad input or output is refused quickly.

    A `light` job is over before worker processes would have started, so it runs on threads unless
    ``--workers`` or a cluster is given.
    """
    lent = caller.get(Caller())
    quiet = not lent.processes if settings.quiet is None else settings.quiet
    progress = lent.progress or (Progress if quiet else TerminalProgress)(command=lent.processes)
    workers = lent.workers or connect(settings, progress, lent.processes, light and settings.workers is None)
    session = Session(settings, workers, progress, workers is lent.workers)
    unsaid = [] if lent.progress else ["Compiling kernels for this machine; later runs will find them ready"]
    try:
        with compiling.listening(lambda seconds: progress.note(unsaid.pop()) if unsaid else None):
            yield session
        progress.flush()
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        advice = "; free some space and run it again" if error.errno in (errno.ENOSPC, errno.EDQUOT) else ""
        raise RunError(redact(f"{place}{cause_of(error)}{advice}")) from error
    except MemoryError as error:
        raise RunError(f"out of memory ({cause_of(error)}); set --memory to what is really free") from error
    finally:
        if not session.lent:
            session.workers.close()
