"""Workers on this machine, and how a memory budget is shared among them."""

import logging
import tempfile
from typing import Any

from stpdask.base.settings import RunSettings
from stpdask.cluster.machine import available_cores, available_memory
from stpdask.cluster.remote import WORKER_BYTES, RemoteWorkers
from stpdask.plan.capacity import Capacity

CLIENT_BYTES = 230_000_000
"""The command itself, with the scheduler and the helper that multiprocessing starts."""
THREADS_BYTES = 150_000_000
"""The interpreter and its libraries, where the work runs on threads."""
WORTHWHILE_TASK_BYTES = 120_000_000
"""Unless --workers says otherwise, there are no more workers than can have this much each."""


def local_capacity(settings: RunSettings, processes: bool) -> Capacity:
    memory, granted = available_memory()
    budget = settings.memory or int(memory * (0.9 if granted else 0.6))
    fixed, each = (CLIENT_BYTES, WORKER_BYTES) if processes else (THREADS_BYTES, 0)
    affordable = (budget - fixed) // (each + WORTHWHILE_TASK_BYTES)
    slots = settings.workers or max(1, min(available_cores(), affordable))
    overhead = fixed + slots * each
    return Capacity(slots, (budget - overhead) // slots, overhead)


class LocalProcesses(RemoteWorkers):
    """A LocalCluster of single-threaded workers that listens on loopback only."""

    def describe(self) -> str:
        return f"{self.capacity.slots} local worker process(es)"

    def require_access(self, read: dict[str, str], write: dict[str, str]) -> None:
        """They share this process's files and its stpdask."""

    def _start(self) -> Any:
        from distributed import Client, LocalCluster

        cluster = self._cleanup.enter_context(
            LocalCluster(
                n_workers=self.capacity.slots,
                threads_per_worker=1,
                # The plan bounds memory. Dask's own limit could only pause or kill a task that it cannot spill.
                memory_limit=0,
                host="127.0.0.1",
                protocol="tcp://",
                dashboard_address="127.0.0.1:0",
                local_directory=self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="stpdask-")),
                silence_logs=logging.CRITICAL,
            )
        )
        return self._cleanup.enter_context(Client(cluster, set_as_default=False))
