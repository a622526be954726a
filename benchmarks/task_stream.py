"""The tasks of a real `decompose`, as Dask's task stream records them: their work, and their span."""

import math
import re
import statistics
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from distributed import Client, LocalCluster, get_task_stream

import stpdask
from stpdask.api.running.session import Caller, caller
from stpdask.base.progress import Progress
from stpdask.base.settings import RunSettings
from stpdask.cluster.existing import use_client
from stpdask.passes.runner import FAN_IN
from stpdask.plan.capacity import Capacity


@dataclass(frozen=True)
class Timed:
    """One pass, in seconds."""

    name: str
    tasks: int
    work: float
    """Of its tasks, before any merge."""
    longest: float
    merging: float
    """For each result that is merged, with its share of the pass's finish."""

    @property
    def all_work(self) -> float:
        return self.work + self.merging * sum(_levels(self.tasks))

    @property
    def span(self) -> float:
        """Its longest task, and then one merge at each level of the tree."""
        return self.longest + self.merging * sum(min(count, FAN_IN) for count in _levels(self.tasks))

    @property
    def matrix(self) -> str | None:
        """Whose SVD it belongs to, if that is spread over the workers."""
        found = re.search(r"-m(\d+)-", self.name)
        return found[1] if found else None

    def scaled(self, work: float, tasks: int, results: float = 1) -> "Timed":
        """With so many times the work, in so many tasks as uneven as these, and results so much larger."""
        longest = self.longest * work * self.tasks / tasks
        return Timed(self.name, tasks, self.work * work, longest, self.merging * results)


@dataclass
class Stream:
    passes: list[Timed] = field(default_factory=list)

    @property
    def work(self) -> float:
        return sum(each.all_work for each in self.passes)

    @property
    def span(self) -> float:
        """Passes follow each other, except that those of different matrices run side by side."""
        chains: dict[str | None, float] = defaultdict(float)
        for each in self.passes:
            chains[each.matrix] += each.span
        return chains.pop(None) + max(chains.values(), default=0)

    @property
    def tasks(self) -> int:
        return sum(sum(_levels(each.tasks)) + 1 for each in self.passes)


def _levels(tasks: int) -> list[int]:
    """The results that each level of merging takes in."""
    counts = [tasks]
    while counts[-1] > FAN_IN:
        counts.append(math.ceil(counts[-1] / FAN_IN))
    return counts


@contextmanager
def one_worker() -> Iterator[Client]:
    """It has a core to itself, so a task's time is its work."""
    options: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "4GB"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def record(
    client: Client, capacity: Capacity, source: Path, store: Path, runs: int, **options: Any
) -> Stream:
    """Run what is planned for this capacity on the one worker that there is. Times are the runs' medians."""
    workers = use_client(client, RunSettings(), Progress())
    workers.capacity = capacity
    token = caller.set(Caller(workers=workers))
    try:
        with get_task_stream(client) as recorded:
            for _ in range(runs):
                stpdask.decompose(source, store, overwrite=True, **options)
    finally:
        caller.reset(token)
    seconds = defaultdict(list)
    for task in recorded.data:
        label, level, index = task["key"]
        name = re.sub(r"^(merge|finish)-|-\w+$", "", label)
        seconds[name, level, index].append(sum(part["stop"] - part["start"] for part in task["startstops"]))
    leaves, merges = defaultdict(list), defaultdict(float)
    for (name, level, _), times in seconds.items():
        if level == 0:
            leaves[name].append(statistics.median_low(times))
        else:
            merges[name] += statistics.median_low(times)
    passes = [
        Timed(name, len(times), sum(times), max(times), merges[name] / sum(_levels(len(times))))
        for name, times in leaves.items()
    ]
    return Stream(passes)
