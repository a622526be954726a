"""What every kind of cluster offers the passes."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from stpdask.base.errors import RunError
from stpdask.cluster.usage import Usage
from stpdask.plan.capacity import Capacity


class Workers:
    """Threads of this process. Subclasses start or join a distributed cluster."""

    separate = False
    """Whether tasks run in other processes, and so can reach only files and URLs."""
    patience = 120.0
    """Seconds to go on waiting while there is no worker."""
    job_script: str | None = None

    def __init__(self, capacity: Capacity) -> None:
        self.capacity = capacity
        self.task_bytes = capacity.task_memory
        """The memory that a task may need. A worker that has less for each thread runs none."""
        self._slots = threading.Semaphore(capacity.slots)
        self._closed = False
        self.smaller: Callable[[], Workers | None] = lambda: None
        """Other workers that leave each task more of the same budget, where the user named no number."""
        self.roomier: list[Capacity] = []
        """What these workers offer without the smallest of them, then without the next, and so on."""

    def describe(self) -> str:
        return f"{self.capacity.slots} thread(s) in this process"

    def suited_to(self, core_seconds: float, threaded: bool) -> "Workers":
        """Return these workers, or cheaper ones if the job is this short or threads serve it as well."""
        return self

    def prepare(self) -> None:
        """Begin to start in the background, where that costs nobody else anything."""

    def client(self) -> Any:
        """Return the distributed client, which is started on first use, or None for threads."""
        return None

    @contextmanager
    def slot(self) -> Iterator[None]:
        """Hold one of the slots, as a thread must while it runs a task."""
        with self._slots:
            self.require_open()
            yield

    def require_open(self) -> None:
        """Raise if the workers were closed. This is how runs on other threads learn of it."""
        if self._closed:
            raise RunError("the workers were stopped")

    def processes(self) -> dict[str, Usage]:
        """Sample every process of the run. Each has a name that stays its own."""
        return {"client": Usage.of(os.getpid())}

    def require_access(self, read: dict[str, str], write: dict[str, str]) -> None:
        """Check that every worker can read files and write into folders. Keys are locations, values roles."""

    def shares(self, folder: str) -> bool:
        """Return whether the workers may see this folder. Only those that are already running can say no."""
        return True

    def close(self) -> None:
        """Stop whatever was started."""
        self._closed = True
