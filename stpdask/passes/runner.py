"""Turns a pass into a Dask graph, runs it, and keeps every finished task for a later run."""

import secrets
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from stpdask.base.progress import Progress
from stpdask.base.raster.grid import ceil_div
from stpdask.cluster.workers import Workers
from stpdask.passes import schedulers
from stpdask.passes.merging import add
from stpdask.store.workspace import Arrays, Workspace

T = TypeVar("T")

FAN_IN = 16


@dataclass(frozen=True)
class Pass:
    """Work on each part, merge the results in order, finish.

    The functions run in workers, so they must pickle small. `work` may run twice for one index, even at the
    same time, and must then write the same bytes. Only what `finish` returns reaches the client.
    """

    name: str
    """Unique within a run, and usable in a file name. Finished tasks are found again by it."""
    tasks: int
    work: Callable[[int], Mapping[str, Any]]
    merge: Callable[[Arrays, Arrays], Arrays] = add
    finish: Callable[[Arrays], Mapping[str, Any]] | None = None

    def task_keys(self) -> list[str]:
        """The workspace entries of its tasks' results. Once the pass has finished, nothing needs them."""
        return [_journal_key(self, 0, index) for index in range(self.tasks)]


@dataclass(frozen=True)
class _Outcome:
    """A task's result, or the key under which the workspace has it."""

    result: Arrays | str
    reused: int = 0

    def load(self, workspace: Workspace | None) -> Arrays:
        if isinstance(self.result, str):
            assert workspace is not None
            return workspace.get(self.result)
        return self.result


def _run_node(step: Pass, workspace: Workspace | None, level: int, index: int, *inputs: _Outcome) -> _Outcome:
    """Level 0 works on a part, higher levels merge, and level -1 merges last and finishes."""
    key = _journal_key(step, level, index)
    reused = sum(outcome.reused for outcome in inputs)
    if workspace is not None and key in workspace:
        return _Outcome(key, reused + (level == 0))
    result: Mapping[str, Any]
    if level == 0:
        result = step.work(index)
    else:
        result = total = inputs[0].load(workspace)
        for outcome in inputs[1:]:
            result = total = step.merge(total, outcome.load(workspace))
        if level < 0 and step.finish:
            result = step.finish(total)
    if workspace is None:
        return _Outcome({name: np.asarray(value) for name, value in result.items()}, reused)
    workspace.put(key, result)
    return _Outcome(key, reused)


def _journal_key(step: Pass, level: int, index: int) -> str:
    return f"done.{step.name}" if level < 0 else f"done.{step.name}.{level}.{index}"


def build_graph(step: Pass, node: Callable[..., Any]) -> tuple[dict[Any, Any], list[Any], Any]:
    """A tree over the pass's tasks. Returns the graph, its leaves and its root."""
    from dask.task_spec import Task, TaskRef

    token = secrets.token_hex(16)
    graph: dict[Any, Any] = {}

    def task(label: str, level: int, index: int, inputs: Sequence[Any] = ()) -> Any:
        key = (f"{label}-{token}", level, index)
        graph[key] = Task(key, node, level, index, *map(TaskRef, inputs))
        return key

    leaves = layer = [task(step.name, 0, index) for index in range(step.tasks)]
    level = 0
    while len(layer) > FAN_IN:
        level += 1
        groups = [
            layer[index * FAN_IN : (index + 1) * FAN_IN] for index in range(ceil_div(len(layer), FAN_IN))
        ]
        layer = [task(f"merge-{step.name}", level, index, group) for index, group in enumerate(groups)]
    return graph, leaves, task(f"finish-{step.name}", -1, 0, layer)


class Run:
    """The passes of one command. Without a workspace, results travel through Dask and must be small."""

    def __init__(self, workers: Workers, progress: Progress, workspace: Workspace | None = None) -> None:
        self.workers = workers
        self.progress = progress
        self._workspace = workspace
        self.timings: dict[str, dict[str, float]] = {}
        """Per pass: seconds, tasks, and how many of the tasks an earlier run had finished."""

    @property
    def workspace(self) -> Workspace:
        assert self._workspace is not None, "this run was started without scratch space"
        return self._workspace

    def execute(self, step: Pass) -> Arrays:
        assert step.name not in self.timings, f"two passes are named {step.name}"
        key = _journal_key(step, -1, 0)
        finished = self._workspace is not None and key in self._workspace
        scheduler = None if finished else schedulers.scheduler_for(self.workers)
        start = time.perf_counter()
        with self.progress.bar(step.name, step.tasks) as advance:
            if scheduler is None:
                outcome = _Outcome(key, step.tasks)
                advance(step.tasks)
            else:
                node = scheduler.ship(partial(_run_node, step, self._workspace))
                if isinstance(scheduler, schedulers.Threads) and step.tasks <= FAN_IN:
                    outcomes = scheduler.each(step.tasks, partial(node, 0), advance)
                    outcome = node(-1, 0, *outcomes)
                else:
                    outcome = scheduler.compute(*build_graph(step, node), advance)
        self.record(step.name, start, step.tasks, outcome.reused)
        return outcome.load(self._workspace)

    def stream(
        self, name: str, tasks: int, work: Callable[[int], T], ahead: int | None = None, backups: bool = True
    ) -> Iterator[T]:
        """Results of work(0), work(1), ... in order, for a writer that only the client can be.

        At most `ahead` results, by default one per slot and one more, exist beside the one in use.
        Close the iterator if you leave it early.

        Work that takes a lock of its own must say `backups=False`. It is then never started a second time
        for being slow, but only if its worker has hung.
        """
        scheduler = schedulers.scheduler_for(self.workers)
        start = time.perf_counter()
        with self.progress.bar(name, tasks) as advance:
            for result in scheduler.stream(name, tasks, work, ahead, backups):
                yield result
                advance(1)
        self.record(name, start, tasks, 0)

    def collect(self, name: str, collection: Any) -> Any:
        """Compute a Dask collection that is built on the user's own graph."""
        scheduler = schedulers.scheduler_for(self.workers)
        start = time.perf_counter()
        with self.progress.bar(name, collection.npartitions) as advance:
            result = scheduler.collect(collection)
            advance(collection.npartitions)
        self.record(name, start, collection.npartitions, 0)
        return result

    def record(self, name: str, start: float, tasks: int, reused: int) -> None:
        """Note in `timings` a pass that began at `start`, by `time.perf_counter`."""
        self.timings[name] = {"seconds": round(time.perf_counter() - start, 3), "tasks": tasks}
        if reused:
            self.timings[name]["reused"] = reused
