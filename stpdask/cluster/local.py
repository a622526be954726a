"""Workers on this machine, and how a memory budget is shared among them."""

import logging
import os
import shutil
import tempfile
import threading
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from stpdask.base.host import temporary_name
from stpdask.base.settings import RunSettings
from stpdask.cluster.dashboard import serve_on_demand
from stpdask.cluster.machine import available_cores, available_memory
from stpdask.cluster.remote import WORKER_BYTES, RemoteWorkers, hidden_from_ctrl_c
from stpdask.cluster.workers import Workers
from stpdask.plan.capacity import Capacity

CLIENT_BYTES = 240_000_000
"""The command itself, with the scheduler and the helper that multiprocessing starts."""
THREADS_BYTES = 150_000_000
"""The command itself, where the work runs on its threads."""
LIBRARY_BYTES = 20_000_000
"""In a library call, the budget is for what the call adds to the caller's process."""
WORTHWHILE_TASK_BYTES = 120_000_000
"""Unless --workers says otherwise, there are no more workers than can have this much each."""
START_SECONDS = 1.5
"""About how long worker processes take to start and load their libraries."""
_CONFIGURATION = {
    "distributed.scheduler.http.routes": [
        f"distributed.http.{name}" for name in ("scheduler.info", "statics")
    ],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    # A task may hold the GIL for long inside a codec; the nanny still notices a worker that has died.
    "distributed.scheduler.worker-ttl": None,
}


def local_capacity(settings: RunSettings, processes: bool, command: bool = False) -> Capacity:
    memory, granted = available_memory()
    budget = settings.memory or int(memory * (0.9 if granted else 0.6))
    fixed, each = (
        (CLIENT_BYTES, WORKER_BYTES) if processes else (THREADS_BYTES if command else LIBRARY_BYTES, 0)
    )
    affordable = (budget - fixed) // (each + WORTHWHILE_TASK_BYTES)
    slots = settings.workers or max(1, min(available_cores(), affordable))
    overhead = fixed + slots * each
    return Capacity(slots, (budget - overhead) // slots, overhead)


def can_spawn() -> bool:
    """Windows has its own way to start a process. Some embedded Pythons have none."""
    return os.name != "posix" or find_spec("_posixsubprocess") is not None


class LocalProcesses(RemoteWorkers):
    """A LocalCluster of single-threaded workers that listens on loopback only."""

    trusted = True
    threads: Callable[[], Workers] | None = None
    """Makes what a short job runs on, where the user named no number of workers."""

    def suited_to(self, core_seconds: float) -> Workers:
        short = core_seconds < START_SECONDS * self.capacity.slots
        return self.threads() if short and self.threads else self

    def prepare(self) -> None:
        threading.Thread(target=self._launch, daemon=True, name="stpdask-start").start()

    def close(self) -> None:
        with self._starting:  # what is half started cannot be stopped
            super().close()

    def describe(self) -> str:
        return f"{self.capacity.slots} local worker process(es)"

    def _dashboard(self) -> str:
        return self._link

    def _start(self) -> Any:
        import dask
        from distributed import Client, LocalCluster

        self._cleanup.enter_context(dask.config.set(_CONFIGURATION))
        folder = temporary_name(tempfile.gettempdir())
        Path(folder).mkdir(0o700)
        self._cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        self._cleanup.enter_context(dask.config.set({"temporary-directory": folder}))
        self._cleanup.callback(_kill_children)
        if os.name == "posix":
            from multiprocessing import resource_tracker

            resource_tracker.ensure_running()  # starting it would lift the mask
        with hidden_from_ctrl_c():
            cluster = LocalCluster(
                n_workers=self.capacity.slots,
                threads_per_worker=1,
                # The plan bounds memory. Dask's limit could only pause or kill what it cannot spill.
                memory_limit=0,
                host="127.0.0.1",
                protocol="tcp://",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            self._cleanup.callback(cluster.close)
            self._cleanup.callback(_stop_at_once, cluster)
        # Dask's workers insist on a folder, though ours never spill. Gone now, it cannot outlive a kill.
        shutil.rmtree(folder, ignore_errors=True)
        self._link = serve_on_demand(cluster.scheduler)
        return self._cleanup.enter_context(Client(cluster, set_as_default=False))


def _stop_at_once(cluster: Any) -> None:
    """Workers hold nothing worth a graceful exit, which would wait for their running tasks."""
    for nanny in cluster.workers.values():
        nanny.close_gracefully()  # despite its name, this only tells it not to restart the worker
    _kill_children()


def _kill_children() -> None:
    import multiprocessing

    for child in multiprocessing.active_children():
        child.kill()
