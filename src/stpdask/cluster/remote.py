"""Workers in other processes, behind a distributed client."""

import threading
from contextlib import ExitStack
from typing import Any

from stpdask.base.locations import redact
from stpdask.base.progress import Progress
from stpdask.cluster.workers import Workers
from stpdask.plan.capacity import Capacity

WORKER_BYTES = 220_000_000
"""A worker process with its libraries, before any task."""


class RemoteWorkers(Workers):
    """A subclass implements `_start`, and registers what it must stop with `_cleanup`."""

    separate = True

    def __init__(self, capacity: Capacity, progress: Progress) -> None:
        super().__init__(capacity)
        self._progress = progress
        self._cleanup = ExitStack()
        self._starting = threading.Lock()
        self._client: Any = None

    def _start(self) -> Any:
        raise NotImplementedError

    def client(self) -> Any:
        with self._starting:
            if self._client is None:
                self._client = self._start()
                self._progress.note(f"{self.describe()}; dashboard: {redact(self._client.dashboard_link)}")
        return self._client

    def close(self) -> None:
        self._cleanup.close()
