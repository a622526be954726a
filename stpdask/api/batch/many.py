"""What sweeps and batches share: many inputs from a glob, and their runs side by side on one cluster."""

import glob
import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from contextvars import copy_context
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, Self

from stpdask.base.errors import InputError, StpdaskError, WorkerKilledError, cause_of
from stpdask.base.files.locations import is_url, open_filesystem, overlaps, redact
from stpdask.base.messages import Message
from stpdask.base.progress import Progress
from stpdask.cluster.workers import Workers
from stpdask.io.readers.derived.frames import natural_key
from stpdask.io.source import Source

SMALL_SAMPLES = 2**26
"""A larger input keeps a small cluster busy by itself."""
QUIET_SECONDS = 45.0
"""Runs side by side show no passes. After this long without one's end, a line names them."""
NAMED = 5
"""So many names fit on a line."""


class _Run(NamedTuple):
    name: str
    call: Callable[[bool], None]


def is_small(source: Source, workers: Workers) -> bool:
    return math.prod(source.layout.shape) <= SMALL_SAMPLES * max(1, workers.capacity.slots // 8)


def is_pattern(location: str) -> bool:
    return glob.has_magic(location) and not location.startswith("http") and not os.path.lexists(location)


def fixed_part(pattern: str) -> str:
    """The folder that a pattern's matches lie in. Brackets in the name of one that exists are no pattern."""
    if not is_url(pattern):
        return str(next(parent for parent in Path(pattern).parents if parent.is_dir()))
    while glob.has_magic(pattern):
        pattern = pattern.rpartition("/")[0]
    return pattern


def matches(pattern: str, output: str, limit: int) -> list[str]:
    """In natural order, without what lies in the output. More than `limit` means that there are too many."""
    if is_url(pattern):
        filesystem, path = open_filesystem(pattern)
        try:
            names = iter(pattern[: len(pattern) - len(path)] + name for name in filesystem.glob(path))
        except OSError as error:
            raise InputError(redact(f"{pattern}: cannot be listed: {cause_of(error)}")) from None
        root = fixed_part(pattern)
    else:
        root = fixed_part(pattern)
        found = glob.iglob(os.path.relpath(pattern, root), root_dir=root, recursive=True)  # noqa: PTH207
        names = (str(Path(root, name)) for name in found)
    inside = f"{root}/".startswith(f"{output}/")
    inputs = (name for name in names if inside or not overlaps(name, output))
    return sorted(islice(inputs, limit + 1), key=natural_key)


def failure(error: BaseException) -> dict[str, Any]:
    reason = str(error)
    if not isinstance(error, StpdaskError):
        reason = f"{type(error).__name__}: {cause_of(error)}"
    return {"status": "failed", "message": redact(reason)}


def run_name(index: int, count: int) -> str:
    """Name a run by its place among all of them, which is the same in every process and attempt.

    >>> run_name(2, 40)
    'run 3 of 40'
    """
    return f"run {index + 1} of {count}"


class Transcript(Progress):
    """Keeps what one run of many says, so that it can be told with its input's name.

    A long run is given `bars`, which show its passes and its notes as they come, after its `name`.
    """

    def __init__(self, bars: Progress | None = None, name: str = "") -> None:
        super().__init__()
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.name, self._bars = name, bars

    def warn(self, text: str) -> None:
        self.warnings.append(Message(text))

    def note(self, text: str) -> None:
        if self._bars is None:
            super().note(text)
        else:
            self._bars.note(f"{self.name}: {text}")

    def _show(self, text: str) -> None:
        self.notes.append(text)

    def bar(self, name: str, total: int) -> AbstractContextManager[Callable[[int], None]]:  # type: ignore[override]
        return (self._bars or Progress()).bar(f"{self.name}: {name}", total)


class SideBySide:
    """Does runs on `width` threads, which share the workers. Leaving it waits for them all.

    A run is a call that is told whether it has company. Dask blames a worker's death on every task that the
    worker held, so a run with company lets a `WorkerKilledError` through, and is then done again alone.

    Any other error, or a signal, sets `halt` and closes the workers, which ends the runs that wait for them.
    """

    def __init__(self, workers: Workers, progress: Progress, width: int, halt: threading.Event) -> None:
        self._workers, self._progress, self._width, self._halt = workers, progress, width, halt
        self._pool = ThreadPoolExecutor(width, "stpdask-run")
        self._running: dict[Future[None], _Run] = {}
        self._suspects: list[_Run] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        finished = False
        try:
            if error is None:
                self._wait_for(0)
                self._try_suspects()
                finished = True
        finally:
            if not finished:
                self._halt.set()
                self._workers.close()
            self._pool.shutdown()

    def start(self, name: str, call: Callable[[bool], None], alone: bool) -> None:
        """Wait for room, and start a run. One that is to be `alone` is also waited for."""
        self._wait_for(0 if alone else self._width - 1)
        self._try_suspects()
        self._submit(_Run(name, call), alone)

    def _submit(self, run: _Run, alone: bool) -> None:
        # The context holds the command's span.
        self._running[self._pool.submit(copy_context().run, run.call, not alone)] = run
        if alone:
            self._wait_for(0)

    def _try_suspects(self) -> None:
        while self._suspects:
            self._wait_for(0)
            run = self._suspects.pop(0)
            self._progress.note(f"{run.name}: workers died while it ran beside others; trying it alone")
            self._submit(run, alone=True)

    def _wait_for(self, most: int) -> None:
        while len(self._running) > most:
            done = wait(self._running, QUIET_SECONDS, FIRST_COMPLETED).done
            if not done:
                names = [run.name for run in self._running.values()]
                self._progress.note(f"Still at work on {a_few(names)}")
            for future in done:
                run = self._running.pop(future)
                try:
                    future.result()
                except WorkerKilledError:
                    self._suspects.append(run)


def a_few(names: list[str]) -> str:
    """List the first names, and count the others.

    >>> a_few(list("abcdefg"))
    'a, b, c, d, e and 2 more'
    """
    more = f" and {len(names) - NAMED} more" if len(names) > NAMED else ""
    return ", ".join(names[:NAMED]) + more
