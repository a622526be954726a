"""What every kind of cluster offers the passes."""

import threading
from typing import Any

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
        self._slots = threading.Semaphore(capacity.slots)

    def describe(self) -> str:
        return f"{self.capacity.slots} thread(s) in this process"

    def client(self) -> Any:
        """The distributed client, started on first use. None for threads."""
        return None

    def slot(self) -> threading.Semaphore:
        """Held by a thread while it runs a task."""
        return self._slots

    def require_access(self, read: dict[str, str], write: dict[str, str]) -> None:
        """Check that every worker can read files and write into folders. Keys are locations, values roles."""

    def close(self) -> None:
        """Stop whatever was started."""
