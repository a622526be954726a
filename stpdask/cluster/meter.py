"""Peak memory of a stretch of work, by sampling."""

import threading
from contextlib import suppress

from stpdask.cluster.workers import Workers


class MemoryMeter:
    """While it is entered, `peak` follows the largest sum over the run's processes."""

    def __init__(self, workers: Workers) -> None:
        self.peak = 0
        self._workers = workers
        self._stop = threading.Event()
        self._sampler = threading.Thread(target=self._sample, daemon=True, name="stpdask-meter")

    def __enter__(self) -> "MemoryMeter":
        self.peak = self._workers.memory_in_use()
        self._sampler.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stop.set()
        self._sampler.join()

    def _sample(self) -> None:
        # A lost cluster is the run's to report.
        with suppress(Exception):
            while not self._stop.wait(0.1 if self._workers.capacity.local else 0.5):
                self.peak = max(self.peak, self._workers.memory_in_use())
