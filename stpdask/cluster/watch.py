"""Follows a cluster's workers: which there are, what they run, and which are silent, set aside or lost.

It samples the scheduler's state, so it costs the same however many tasks run. It changes nothing for other
users of the scheduler, and stops no worker but those of a local run.
"""

import threading
import time
from collections.abc import Container, Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from stpdask.base.errors import RunError, cause_of
from stpdask.base.progress import Progress
from stpdask.cluster.calls import LEAST_PATIENCE, ask, release, reporting_loss, require_running, workers_of
from stpdask.cluster.processes import WorkerProcesses

if TYPE_CHECKING:
    from distributed import Client, Future

SILENT_BEATS = 6
"""A worker that misses this many heartbeats is silent: after 3 s in a small cluster.

A call that holds the GIL has the same effect, so mere silence costs no more than idle workers' time.
"""
HUNG_SECONDS = 30.0
"""A worker that is silent for this long has hung. The lock of a store that it was writing has lapsed."""
WORKING_SHARE = 0.2
"""A process that uses less of a core than this only waits. An idle worker's housekeeping takes about 0.03."""
LIVING_SHARE = 0.03
"""A local process that uses more of a core than this is alive.

One that computes gets more even on a crowded machine; one in a deadlock uses less.
"""


@dataclass(frozen=True)
class WorkerState:
    """One worker, at one look."""

    name: str
    threads: int
    memory_limit: int | None
    free_threads: int
    heartbeat: float
    """When the scheduler last heard from it, by the scheduler's clock."""
    cpu_seconds: float
    """Of a worker that is not a local process, the sum of the loads that it has reported to this watch."""
    memory_bytes: int
    silence: float
    """Seconds for which it has given no sign of life."""
    missed_beats: float
    waiting: float
    """Seconds for which it has had tasks and hardly used the processor."""

    @property
    def is_overdue(self) -> bool:
        """Whether it may be falling silent. A look can come just before a heartbeat, so one says nothing."""
        return self.missed_beats >= 2

    @property
    def is_silent(self) -> bool:
        return self.missed_beats >= SILENT_BEATS

    @property
    def has_hung(self) -> bool:
        return self.is_silent and self.silence >= HUNG_SECONDS


@dataclass(frozen=True)
class View:
    """The cluster, at one look."""

    taken: float = 0.0
    """By `time.monotonic`."""
    workers: dict[str, WorkerState] = field(default_factory=dict)
    """By address."""
    places: dict[Hashable, str] = field(default_factory=dict)
    """For each task that a worker runs or is about to run, that worker's address."""
    threads: int = 0


class Watch:
    """While it is entered, `view` is renewed as often as the workers send heartbeats."""

    def __init__(
        self, client: "Client", patience: float, progress: Progress, processes: WorkerProcesses | None = None
    ) -> None:
        self.client = client
        self.patience = patience
        self.view = View()
        self._progress = progress
        self._processes = processes
        self._failure: Exception | None = None
        self._probes: dict[str, list[Future[int]]] = {}
        self._names: dict[str, str] = {}
        self._said: set[tuple[str, Hashable]] = set()
        self._looking = threading.Lock()
        self._lock = threading.Lock()
        self._stop = threading.Event()

    def __enter__(self) -> "Watch":
        self.look()
        threading.Thread(target=self._keep_looking, daemon=True, name="stpdask-watch").start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stop.set()
        if self._failure is None:
            with suppress(RunError):
                self._report_losses(workers_of(self.client, LEAST_PATIENCE))
        for address in self.aside():
            self._take_back(address)

    def require_scheduler(self) -> None:
        """Raise if the client has closed, or if the last look failed."""
        require_running(self.client)
        if failure := self._failure:
            raise RunError(cause_of(failure))

    def label(self, address: str) -> str:
        """Return a worker's address, after its name if it has one."""
        name = self._names.get(address, address)
        return address if name == address else f"{name} ({address})"

    def say_once(self, address: str, topic: Hashable, text: str) -> None:
        """Note something of a worker, unless that topic has been covered. `text` follows its label."""
        with self._lock:
            if (address, topic) in self._said:
                return
            self._said.add((address, topic))
        self._progress.note(f"Worker {self.label(address)} {text}")

    def set_aside(self, address: str) -> None:
        """List a worker in `aside` until it has run some empty tasks, which shows that it is free again.

        Those also fill its places, so that Dask neither hands it queued tasks nor lets it steal any.
        """
        worker = self.view.workers.get(address)
        with self._lock, reporting_loss(self.client):
            if worker and address not in self._probes and not self._stop.is_set():
                self._probes[address] = [
                    self.client.submit(int, workers=[address], pure=False, priority=1)
                    for _ in range(2 * worker.threads)
                ]

    def aside(self) -> set[str]:
        """Return the addresses of the workers that should get no tasks for now."""
        with self._lock:
            return set(self._probes)

    def look(self) -> View:
        """Renew the view now, and return it."""
        with self._looking:
            facts = workers_of(self.client, self.patience)
            processing = ask(self.client, lambda: self.client.scheduler.processing(), self.patience)
            self._names |= {address: str(worker["name"]) for address, worker in facts.items()}
            now = time.monotonic()
            self._report_losses(facts)
            workers = self._states(facts, processing, now - self.view.taken)
            places = {key: address for address, keys in processing.items() for key in keys}
            self._replace_hung(workers)
            for address in self.aside():
                if address not in workers or all(probe.done() for probe in self._probes.get(address, ())):
                    self._take_back(address)
            self.view = View(now, workers, places, sum(worker.threads for worker in workers.values()))
            return self.view

    def _states(
        self, facts: dict[str, dict[str, Any]], processing: dict[str, list[Hashable]], elapsed: float
    ) -> dict[str, WorkerState]:
        """Return each worker's state, from the scheduler's `facts` and the view of `elapsed` seconds ago."""
        beat = _heartbeat_seconds(len(facts))
        # A longer gap means that this process was held up, and perhaps the workers with it.
        step = min(elapsed, 2 * beat)
        latest = max((worker["last_seen"] for worker in facts.values()), default=0)
        used = self._processes.cpu_seconds() if self._processes else {}
        states = {}
        for address, worker in facts.items():
            name = self._names[address]
            metrics = worker["metrics"]
            tasks = len(processing.get(address, ()))
            before = self.view.workers.get(address)
            silence = waiting = 0.0
            if before is None:
                cpu_seconds = used.get(name, 0.0)
                silence = latest - worker["last_seen"]
            else:
                cpu_seconds, share = _processor_use(worker, before, used.get(name), elapsed, beat)
                has_reported = worker["last_seen"] != before.heartbeat
                # A local process that computes is alive, even if it holds the GIL and sends nothing.
                computes = name in used and share > LIVING_SHARE
                if not (has_reported or computes):
                    silence = before.silence + step
                if tasks and share < WORKING_SHARE:
                    waiting = before.waiting + step
            # A task that waits for a result from a hung worker takes no thread.
            busy = min(tasks, metrics.get("task_counts", {}).get("executing", 0))
            free_threads = 0 if worker.get("status") == "paused" else worker["nthreads"] - busy
            states[address] = WorkerState(
                name=name,
                threads=worker["nthreads"],
                memory_limit=worker["memory_limit"],
                free_threads=free_threads,
                heartbeat=worker["last_seen"],
                cpu_seconds=cpu_seconds,
                memory_bytes=metrics.get("memory", 0),
                silence=silence,
                missed_beats=silence / beat,
                waiting=waiting,
            )
        return states

    def _replace_hung(self, workers: dict[str, WorkerState]) -> None:
        """Kill the local processes that have hung, and take them out of `workers`."""
        if self._processes is None:
            return
        for address, worker in list(workers.items()):
            if worker.has_hung:
                self.say_once(address, "lost", f"has hung for {worker.silence:.0f} s, so it is replaced")
                self._processes.replace(worker.name)
                del workers[address]

    def _take_back(self, address: str) -> None:
        with self._lock:
            probes = self._probes.pop(address, [])
        release(probes)

    def _report_losses(self, present: Container[str]) -> None:
        """Name the workers of the last view that have gone, unless they were retired."""
        for address in self.view.workers:
            if address not in present and not self._was_retired(address):
                self.say_once(address, "lost", "was lost; its tasks will run again")

    def _was_retired(self, address: str) -> bool:
        try:
            log = ask(self.client, lambda: self.client.scheduler.events(topic=address), LEAST_PATIENCE)
        except RunError:  # a scheduler cannot send every event that it logs
            require_running(self.client)
            return False
        return any(isinstance(event, dict) and event.get("expected") for _, event in log)

    def _keep_looking(self) -> None:
        while not self._stop.wait(_heartbeat_seconds(len(self.view.workers))):
            try:
                self.look()
                self._failure = None
            except Exception as error:  # the threads that wait for tasks raise it
                self._failure = error
                if self.client.status == "closed":
                    return


def _processor_use(
    worker: dict[str, Any], before: WorkerState, measured: float | None, elapsed: float, beat: float
) -> tuple[float, float]:
    """Return a worker's CPU seconds so far, and the share of a core that it used since the look `before`.

    The seconds of a local process are `measured`. Those of any other are summed from the loads it reports.
    """
    if measured is not None:
        return measured, (measured - before.cpu_seconds) / max(elapsed, beat)
    share = worker["metrics"].get("cpu", 0) / 100
    reported_for = worker["last_seen"] - before.heartbeat
    return before.cpu_seconds + share * min(reported_for, 2 * beat), share


def _heartbeat_seconds(workers: int) -> float:
    from distributed.scheduler import heartbeat_interval

    return heartbeat_interval(workers)
