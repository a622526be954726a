"""Calls from inside a Dask task, whose worker has other tasks to run."""

import sys
from functools import partial
from typing import TYPE_CHECKING

from stpdask.base.settings import RunSettings
from stpdask.cluster.remote import thread_memory
from stpdask.cluster.workers import Workers
from stpdask.plan.capacity import Capacity

if TYPE_CHECKING:
    from distributed import Worker


class TaskShare(Workers):
    """One slot, with the memory of one of the worker's threads, unless the settings give other numbers."""

    def __init__(self, worker: "Worker", settings: RunSettings, shares: int = 1) -> None:
        threads = worker.state.nthreads
        slots = settings.workers or 1
        budget = settings.memory or shares * thread_memory(worker.memory_manager.memory_limit, threads)
        super().__init__(Capacity(slots, budget // slots))
        self._shares = shares
        # Work that cannot be cut to one thread's share is not refused while the worker has room for it.
        if settings.memory is None and shares < threads:
            self.smaller = partial(TaskShare, worker, settings, shares + 1)

    def describe(self) -> str:
        text = f"{self.capacity.slots} thread(s) in this Dask task"
        if self._shares > 1:
            text += f", with the memory of {self._shares} of its worker's threads"
        return text


def share_of_task(settings: RunSettings) -> TaskShare | None:
    """Return the running Dask task's share of its worker, or None outside a task."""
    if "distributed" not in sys.modules:
        return None
    from distributed import get_worker

    try:
        worker = get_worker()
    except ValueError:
        return None
    return TaskShare(worker, settings)
