"""Several solvers at once, each of which runs many passes. Together they show as one pass."""

import contextvars
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TypeVar

from stpdask.base.errors import RunError
from stpdask.base.progress import Progress
from stpdask.passes.runner import Run

T = TypeVar("T")

USUAL_PASSES = 30
"""Steps of the progress bar for each solver, since none knows how many passes it will need.
Each pass is a step, but the last step waits until the solver has ended."""
LOOK_SECONDS = 0.1
"""Between updates of the bar. Shorter is smoother, but wakes the client more often."""


class _Stoppable(Progress):
    """Draws nothing. Once told to stop, it ends a pass at its next finished task."""

    def __init__(self) -> None:
        super().__init__()
        self.stop = threading.Event()

    @contextmanager
    def bar(self, name: str, total: int) -> Iterator[Callable[[int], None]]:
        self._check(0)
        yield self._check

    def _check(self, steps: int) -> None:
        if self.stop.is_set():
            raise RunError("the run was stopped")


def run_side_by_side(run: Run, name: str, solvers: Sequence[Callable[[Run], T]], at_once: int) -> list[T]:
    """Run the solvers, `at_once` at a time. Each gets a thread of the client, which only waits for passes."""
    start = time.perf_counter()
    progress = _Stoppable()
    runs = [Run(run.workers, progress, run.workspace) for _ in solvers]
    run.workers.client()  # started once, and not by each thread
    bar = run.progress.bar(name, USUAL_PASSES * len(solvers))
    with bar as advance, ThreadPoolExecutor(at_once, "stpdask") as pool:
        try:
            futures = [
                pool.submit(contextvars.copy_context().run, solver, own)
                for solver, own in zip(solvers, runs, strict=True)
            ]
            running = dict(zip(futures, runs, strict=True))
            shown = 0
            while running:
                for future in wait(running, LOOK_SECONDS, FIRST_EXCEPTION).done:
                    future.result()
                    del running[future]
                left = sum(max(USUAL_PASSES - len(own.timings), 1) for own in running.values())
                steps = USUAL_PASSES * len(solvers) - left
                if steps > shown:
                    advance(steps - shown)
                    shown = steps
        finally:
            progress.stop.set()
    timings = [timing for own in runs for timing in own.timings.values()]
    tasks = sum(int(timing.get("tasks", 0)) for timing in timings)
    reused = sum(int(timing.get("reused", 0)) for timing in timings)
    run.record(name, start, tasks, reused)
    return [future.result() for future in futures]
