"""Peak memory and CPU time of a stretch of work, by sampling its processes."""

import threading
from collections.abc import Callable
from typing import Self

from stpdask.cluster.workers import Workers

SAMPLE_SECONDS = 0.1


class Meter:
    """Follows the processes of a run while it is entered.

    `workers` gives the present ones, since a command may exchange them as it plans. With `whole_life`,
    the CPU time that a process used before the meter was entered counts too.
    """

    def __init__(self, workers: Callable[[], Workers], whole_life: bool = False) -> None:
        self.peak = 0
        """The largest sum of resident bytes over the processes."""
        self.largest_process = 0
        self._workers = workers
        self._whole_life = whole_life
        self._cpu_before: dict[str, float] = {}
        self._cpu: dict[str, float] = {}
        self._lock = threading.Lock()
        self._stop = threading.Event()

    @property
    def cpu_seconds(self) -> float:
        """The CPU time of all the processes, the dead ones included."""
        with self._lock:
            return sum(self._cpu.values()) - sum(self._cpu_before.values())

    def __enter__(self) -> Self:
        self.sample()
        if not self._whole_life:
            self._cpu_before = dict(self._cpu)
        threading.Thread(target=self._follow, daemon=True, name="stpdask-meter").start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stop.set()

    def sample(self) -> None:
        processes = self._workers().processes()
        sizes = [process.memory_bytes for process in processes.values()]
        with self._lock:
            self.peak = max(self.peak, sum(sizes))
            self.largest_process = max([self.largest_process, *sizes])
            self._cpu |= {name: process.cpu_seconds for name, process in processes.items()}

    def _follow(self) -> None:
        while not self._stop.wait(SAMPLE_SECONDS):
            self.sample()
