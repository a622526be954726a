"""Workers in other processes, behind a distributed client."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from stpdask.base import compiling
from stpdask.base.errors import RunError
from stpdask.base.files.locations import redact
from stpdask.base.messages import Flag
from stpdask.base.progress import Progress
from stpdask.cluster.calls import ask, reporting_loss, require_running
from stpdask.cluster.usage import Usage
from stpdask.cluster.watch import Watch
from stpdask.cluster.workers import Workers
from stpdask.plan.capacity import Capacity

WORKER_BYTES = 220_000_000
"""A worker process with its libraries, before any task."""
USABLE = 0.75
"""The share of a worker's memory limit to plan for. Dask pauses a worker at 80%."""
UNLIMITED_BYTES = 1_500_000_000
"""Taken as the memory of each thread of a worker that has no limit."""
LIMIT_ROUNDING = 1.02
"""dask-jobqueue rounds a worker's limit to three digits, so it may be a little under what was planned for."""
_COMPILING = "stpdask-compiling"
"""The topic of the workers' events."""


@cache
def forward_compiling() -> None:
    """In a worker: let the client know of each compilation."""
    from distributed import get_worker

    worker = get_worker()
    compiling.forwarders.append(lambda seconds: worker.log_event(_COMPILING, seconds))


def task_memory(worker_limit: int, threads: int) -> int:
    """Return the bytes that each thread of a worker has for a task.

    A limit too small to hold the usual libraries is taken at its word, as a limit on data.
    """
    beside_libraries = USABLE * worker_limit - WORKER_BYTES
    return int(max(beside_libraries, worker_limit / 5)) // threads


def thread_memory(worker_limit: int | None, threads: int) -> int:
    """Return `task_memory` for a worker that may have no limit."""
    return task_memory(worker_limit or UNLIMITED_BYTES * threads, threads)


def has_room(worker_limit: int | None, threads: int, task_bytes: int) -> bool:
    """Tell whether each thread of a worker can hold a task. One without a limit is taken to."""
    if not worker_limit:
        return True
    return task_memory(int(worker_limit * LIMIT_ROUNDING), threads) >= task_bytes


def has_workers(client: Any, patience: float) -> bool:
    return bool(ask(client, lambda: client.scheduler.ncores(), patience))


def wait_for_worker(client: Any, patience: float, where: str, check: Callable[[], str] = str) -> None:
    """Wait up to `patience` seconds for a first worker.

    `check` raises if waiting is pointless, and else may say what holds the workers up.
    """
    deadline = time.monotonic() + patience
    demand = None
    while not has_workers(client, patience):
        with reporting_loss(client):  # an adaptive cluster starts workers only for work
            demand = demand or client.submit(int, pure=False)
        advice = check() or "check their logs"
        if time.monotonic() > deadline:
            raise RunError(
                f"no worker joined {where} within {patience:g} s: {advice}; a longer {Flag('wait')} may help"
            )
        time.sleep(0.1)


@contextmanager
def hidden_from_ctrl_c() -> Iterator[None]:
    """Make the threads started in this block, and their children, ignore Ctrl-C.

    A terminal signals the whole process group.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class RemoteWorkers(Workers):
    """The workers of a client that is started on first use.

    A subclass implements `_start`, and registers what it must stop with `_cleanup`.
    """

    separate = True
    trusted = False
    """Whether the workers are known to share this process's files and its stpdask."""
    watch: Watch
    """Follows the workers, once `client` has started them."""

    def __init__(self, capacity: Capacity, progress: Progress) -> None:
        super().__init__(capacity)
        self._progress = progress
        self._cleanup = ExitStack()
        self._starting = threading.Lock()
        self._client: Any = None
        self._failure: Exception | None = None
        self._announced = False

    def _start(self) -> Any:
        raise NotImplementedError

    def _watch_over(self, client: Any) -> Watch:
        return Watch(client, self.patience, self._progress)

    def client(self) -> Any:
        self._launch()
        with self._starting:
            self.require_open()
            if self._failure:  # the runs of a sweep must not each submit jobs again
                raise self._failure
            require_running(self._client)
            if not self._announced:
                self._announced = True
                self._progress.note(f"{self.describe()}; dashboard: {redact(self._dashboard())}")
        return self._client

    def _launch(self) -> None:
        with self._starting:
            if self._client is not None or self._failure or self._closed:
                return
            try:
                client = self._start()
                with reporting_loss(client):
                    # The watch is the first to be closed, so workers that we stop do not count as lost.
                    self.watch = self._cleanup.enter_context(self._watch_over(client))
                    client.subscribe_topic(_COMPILING, lambda event: compiling.record(event[1]))
                if not self.trusted:
                    from stpdask.cluster.preflight import require_same_stpdask

                    require_same_stpdask(self.watch)
                self._client = client
            except Exception as error:
                self._failure = error

    def _dashboard(self) -> str:
        with reporting_loss(self._client):
            return str(self._client.dashboard_link or "none")

    def require_access(self, read: dict[str, str], write: dict[str, str]) -> None:
        if not self.trusted:
            from stpdask.cluster.preflight import require_access

            self.client()
            require_access(self.watch, read, write)

    def processes(self) -> dict[str, Usage]:
        """Sample this process and the workers, which report twice a second."""
        found = super().processes()
        if not self._client:
            return found
        for address, worker in self.watch.view.workers.items():
            if not address.startswith("inproc://"):  # such a worker is this process
                found[address] = Usage(worker.memory_bytes, worker.cpu_seconds)
        return found

    def close(self) -> None:
        super().close()
        self._cleanup.close()
