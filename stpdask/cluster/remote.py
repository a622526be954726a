"""Workers in other processes, behind a distributed client."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import psutil

from stpdask.base import compiling
from stpdask.base.errors import RunError, cause_of
from stpdask.base.files.locations import redact
from stpdask.base.progress import Progress
from stpdask.cluster.workers import Workers
from stpdask.plan.capacity import Capacity

WORKER_BYTES = 220_000_000
"""A worker process with its libraries, before any task."""
USABLE = 0.75
"""Of a worker's memory limit. Dask pauses a worker at 80%."""
_COMPILING = "stpdask-compiling"
"""The topic of the workers' events."""


@cache
def forward_compiling() -> None:
    """In a worker: let the client know of each compilation."""
    from distributed import get_worker

    worker = get_worker()
    compiling.forwarders.append(lambda seconds: worker.log_event(_COMPILING, seconds))


def task_memory(worker_limit: int, threads: int) -> int:
    """A limit too small to hold the usual libraries is taken at its word, as a limit on data."""
    return int(max(USABLE * worker_limit - WORKER_BYTES, worker_limit / 5)) // threads


def has_workers(client: Any, patience: float) -> bool:
    try:
        return bool(client.sync(client.scheduler.ncores, callback_timeout=max(patience, 10)))
    except TimeoutError:
        raise RunError(f"the scheduler has not answered for {max(patience, 10):g} s") from None
    except (OSError, RuntimeError, AttributeError) as error:
        raise RunError(f"the connection to the scheduler was lost: {cause_of(error)}") from None


def wait_for_worker(client: Any, patience: float, where: str, check: Callable[[], str] = str) -> None:
    """`check` raises if waiting is pointless, and else may say what holds the workers up."""
    deadline = time.monotonic() + patience
    demand = None
    while not has_workers(client, patience):
        demand = demand or client.submit(int, pure=False)  # an adaptive cluster starts workers only for work
        advice = check() or "check their logs"
        if time.monotonic() > deadline:
            raise RunError(
                f"no worker joined {where} within {patience:g} s: {advice}; a longer --wait may help"
            )
        time.sleep(0.1)


@contextmanager
def hidden_from_ctrl_c() -> Iterator[None]:
    """A terminal signals the whole process group. Threads started here, and their children, ignore it."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class RemoteWorkers(Workers):
    """A subclass implements `_start`, and registers what it must stop with `_cleanup`."""

    separate = True
    trusted = False
    """Whether the workers are known to share this process's files and its stpdask."""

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

    def client(self) -> Any:
        self._launch()
        with self._starting:
            self.require_open()
            if self._failure:  # the runs of a sweep must not each submit jobs again
                raise self._failure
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
                if not self.trusted:
                    from stpdask.cluster.preflight import require_same_stpdask

                    require_same_stpdask(client)
                client.subscribe_topic(_COMPILING, lambda event: compiling.record(event[1]))
                self._client = client
            except Exception as error:
                self._failure = error

    def _dashboard(self) -> str:
        return str(self._client.dashboard_link or "none")

    def require_access(self, read: dict[str, str], write: dict[str, str]) -> None:
        if not self.trusted:
            from stpdask.cluster.preflight import require_access

            require_access(self.client(), read, write)

    def memory_in_use(self) -> int:
        """Other machines' workers report theirs twice a second."""
        if self.trusted or self._client is None:
            return super().memory_in_use()
        workers = self._client.scheduler_info(n_workers=-1).get("workers", {}).values()
        return int(
            psutil.Process().memory_info().rss + sum(worker["metrics"]["memory"] for worker in workers)
        )

    def close(self) -> None:
        super().close()
        self._cleanup.close()
