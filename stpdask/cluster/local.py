"""Workers on this machine, and how a memory budget is shared among them."""

import logging
import os
import shutil
import tempfile
import threading
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from stpdask.base.errors import RunError
from stpdask.base.files.host import temporary_name
from stpdask.base.settings import RunSettings
from stpdask.cluster.address_space import memory_within_limit
from stpdask.cluster.dashboard import serve_on_demand
from stpdask.cluster.machine import available_cores, available_memory
from stpdask.cluster.processes import WorkerProcesses
from stpdask.cluster.remote import WORKER_BYTES, RemoteWorkers, hidden_from_ctrl_c
from stpdask.cluster.usage import Usage
from stpdask.cluster.watch import Watch
from stpdask.cluster.workers import Workers
from stpdask.plan.capacity import Capacity

CLIENT_BYTES = 240_000_000
"""The command itself, with the scheduler."""
THREADS_BYTES = 150_000_000
"""The command itself, where the work runs on its threads."""
LIBRARY_BYTES = 20_000_000
"""In a library call, the budget is for what the call adds to the caller's process."""
WORTHWHILE_TASK_BYTES = 120_000_000
"""Unless --workers says otherwise, there are no more workers than can have this much each."""
START_SECONDS = 1.5
"""About how long worker processes take to start and load their libraries."""
FEW_THREADS = 4
"""Up to this many seldom wait for the GIL, if their work is in long calls that release it."""
START_ATTEMPTS = 3
"""For each process, before the workers are taken to be unable to start."""
STALLED_START_SECONDS = 10.0
"""A process that is loading its libraries, however slow the disk, uses some processor time in this long."""
_CONFIGURATION: dict[str, Any] = {
    "distributed.scheduler.http.routes": [
        f"distributed.http.{name}" for name in ("scheduler.info", "statics")
    ],
    # A task may hold the GIL for long inside a codec. The watch tells that from a hang.
    "distributed.scheduler.worker-ttl": None,
}


def local_capacity(settings: RunSettings, processes: bool, command: bool = False) -> Capacity:
    memory, granted = available_memory()
    budget = settings.memory or int(memory * (0.9 if granted else 0.6))
    if processes:
        fixed, each = CLIENT_BYTES, WORKER_BYTES
    elif command:
        fixed, each = THREADS_BYTES, 0
    else:
        fixed, each = LIBRARY_BYTES, 0
    room = memory_within_limit()
    if room is not None and processes and settings.workers:
        # Each process has the limit to itself. Unasked, we do not count on that, as SGE adds them up.
        room = fixed + settings.workers * room
    address_limited = False
    if room is not None and room < budget and not settings.memory:
        budget, address_limited = room, True
    affordable = (budget - fixed) // (each + WORTHWHILE_TASK_BYTES)
    slots = settings.workers or max(1, min(available_cores(), affordable))
    overhead = fixed + slots * each
    return Capacity(slots, (budget - overhead) // slots, overhead, address_limited=address_limited)


def can_spawn() -> bool:
    """Windows has its own way to start a process. Some embedded Pythons have none."""
    return os.name != "posix" or find_spec("_posixsubprocess") is not None


class LocalProcesses(RemoteWorkers):
    """A LocalCluster of single-threaded workers that listens on loopback only."""

    trusted = True
    threads: Callable[[], Workers] | None = None
    """Makes what a short job runs on, where the user named no number of workers."""

    def suited_to(self, core_seconds: float, threaded: bool) -> Workers:
        short = core_seconds < START_SECONDS * self.capacity.slots
        scales = threaded and self.capacity.slots <= FEW_THREADS
        return self.threads() if (short or scales) and self.threads else self

    def prepare(self) -> None:
        threading.Thread(target=self._launch, daemon=True, name="stpdask-start").start()

    def close(self) -> None:
        self._closed = True
        with self._starting:  # what is half started cannot be stopped
            super().close()

    def describe(self) -> str:
        return f"{self.capacity.slots} local worker process(es)"

    def processes(self) -> dict[str, Usage]:
        own = Workers.processes(self)
        return own | self._processes.usage() if hasattr(self, "_processes") else own

    def _dashboard(self) -> str:
        return self._link

    def _start(self) -> Any:
        folder, slots = temporary_name(tempfile.gettempdir()), self.capacity.slots
        Path(folder).mkdir(0o700)
        self._cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        self._processes = processes = WorkerProcesses(folder)
        self._cleanup.callback(processes.kill)
        with hidden_from_ctrl_c():
            processes.start(slots)
            cluster = self._start_scheduler(folder)
            self._cleanup.callback(processes.kill)  # before the scheduler, which would wait for them
            processes.join(cluster.scheduler_address)
        from distributed import Client

        client = self._cleanup.enter_context(Client(cluster, set_as_default=False))
        self._link = serve_on_demand(cluster.scheduler)
        self._wait_for_all(cluster.scheduler)
        # Dask's workers insist on a folder, though ours never spill. Gone now, it cannot outlive a kill.
        shutil.rmtree(folder, ignore_errors=True)
        return client

    def _wait_for_all(self, scheduler: Any) -> None:
        processes, slots = self._processes, self.capacity.slots
        checked, used = time.monotonic(), processes.cpu_seconds()
        while len(scheduler.running) < slots:
            self.require_open()
            if processes.deaths >= START_ATTEMPTS * slots:
                raise RunError("worker processes die as they start; STPDASK_DEBUG=1 shows their logs")
            if time.monotonic() - checked > STALLED_START_SECONDS:
                checked, before, used = time.monotonic(), used, processes.cpu_seconds()
                for name, seconds in used.items():
                    if seconds == before.get(name):
                        self._progress.note(f"Worker {name} hangs as it starts, so it is replaced")
                        processes.replace(name)
            time.sleep(0.005)

    def _watch_over(self, client: Any) -> Watch:
        return Watch(client, self.patience, self._progress, self._processes)

    def _start_scheduler(self, folder: str) -> Any:
        import dask
        from distributed import LocalCluster

        self._cleanup.enter_context(dask.config.set(_CONFIGURATION | {"temporary-directory": folder}))
        cluster = LocalCluster(
            n_workers=0,
            memory_limit=0,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
        self._cleanup.callback(cluster.close)
        return cluster
