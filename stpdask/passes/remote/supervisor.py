"""Sees a pass's tasks through to their results, and starts again elsewhere those that a worker holds up.

Dask schedules the tasks, and reruns those of a worker that dies. A backup is the same task under a new key.
The first attempt to finish is accepted, and the merges above it are submitted anew to take its result.
"""

import queue
import secrets
import time
from collections.abc import Callable, Hashable
from concurrent.futures import CancelledError
from concurrent.futures import Future as Call
from typing import TYPE_CHECKING, Any, Self

from stpdask.base.errors import RunError, WorkerKilledError, cause_of
from stpdask.cluster.calls import (
    CHECK_SECONDS,
    LEAST_PATIENCE,
    abandon,
    answer_of,
    begin,
    reporting_loss,
)
from stpdask.cluster.remote import RemoteWorkers
from stpdask.cluster.watch import View
from stpdask.passes.remote.attempts import Addresses, Attempt, Node, below
from stpdask.passes.remote.backups import Backups
from stpdask.passes.remote.placement import Placement

if TYPE_CHECKING:
    from dask.task_spec import Task
    from distributed import Future

REVIEW_SHARE = 0.01
"""The most of a core that reviews may take. Each goes through every task, so a large pass skips views."""


class Supervisor:
    """Submits and follows the tasks of one thread. Leaving it cancels whatever is unfinished.

    `advance` is called with 1 for each finished leaf. Without `backups`, only the tasks of a worker that
    has hung are started again.
    """

    def __init__(
        self, workers: RemoteWorkers, advance: Callable[[int], None] | None = None, backups: bool = True
    ) -> None:
        self._workers = workers
        self._watch = workers.watch
        self._client = workers.watch.client
        self._advance = advance
        self._roots: dict[Hashable, Node] = {}
        self._events: queue.SimpleQueue[tuple[Node, Attempt] | None] = queue.SimpleQueue()
        self._view = self._watch.view
        self._next_review = 0.0
        self._placement = Placement(self._watch, workers.task_bytes)
        self._backups = Backups(self._watch, self._placement, eager=backups)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for node in below(self._roots.values()):
            node.drop(node.attempts)

    def submit_tree(self, graph: "dict[Hashable, Task]") -> None:
        """Submit a graph in which each task is the input of one other at most."""
        nodes = {key: Node(task) for key, task in graph.items()}
        allowed = self._placement.allowed
        with reporting_loss(self._client):
            futures = self._client.get(graph, list(graph), sync=False, workers=list(allowed) or None)
        for node, future in zip(nodes.values(), futures, strict=True):
            node.inputs = [nodes[key] for key in _references(node.task)]
            for child in node.inputs:
                child.parent = node
            self._backups.expect(node)
            self._follow(node, future, allowed)
        self._roots |= {key: node for key, node in nodes.items() if node.parent is None}

    def submit(self, task: "Task") -> None:
        """Submit a task that has no inputs."""
        node = self._roots[task.key] = Node(task)
        self._backups.expect(node)
        self._start(node, self._placement.allowed, first=True)

    def result(self, key: Hashable, meanwhile: Callable[[], None] = lambda: None) -> Any:
        """Wait for a task that no other takes as input, and return its result, which is then forgotten."""
        node = self._roots[key]
        while True:
            if node.finished and (fetched := self._fetch(node)):
                break
            self._wait()
            meanwhile()
        for each in below([node]):
            self._count(each)  # the news of a leaf may come after that of the root
            each.drop(each.attempts)
        del self._roots[key]
        return fetched[0]

    def _fetch(self, node: Node) -> list[Any]:
        """Return a list of the result, or an empty one if its worker died or a backup took its place."""
        attempt = node.attempts[0]
        key = attempt.future.key
        # Client.gather would join this with other threads' requests, and a hung worker would stop them all.
        call: Call[dict[str, Any]] = begin(self._client, lambda: self._client.scheduler.gather(keys=[key]))
        call.add_done_callback(lambda _: self._events.put(None))
        try:
            while not call.done():
                self._wait()
                if attempt not in node.attempts:
                    return []
        finally:
            abandon(self._client, call)
        answer = answer_of(self._client, call)
        if answer["status"] != "OK":
            return []
        return [answer["data"][key]]

    def _start(self, node: Node, allowed: Addresses, first: bool = False) -> None:
        """Submit one more attempt. Any but the first is overdue, and goes ahead of other tasks."""
        if first:
            key = node.key
            priority = 0
        else:
            key = (f"{node.name}-{secrets.token_hex(16)}", *node.key[1:])
            priority = 1
        literals = node.task.args[: len(node.task.args) - len(node.inputs)]
        inputs = [child.attempts[0].future for child in node.inputs]
        options = {"key": key, "workers": list(allowed) or None, "priority": priority}
        with reporting_loss(self._client):
            future = self._client.submit(node.task.func, *literals, *inputs, **options)
        self._follow(node, future, allowed)

    def _follow(self, node: Node, future: "Future[Any]", allowed: Addresses) -> None:
        attempt = Attempt(future, allowed)
        events = self._events
        node.attempts.append(attempt)
        with reporting_loss(self._client):
            future.add_done_callback(lambda _: events.put((node, attempt)))

    def _wait(self) -> None:
        """Wait a moment for news, and act on it."""
        try:
            event = self._events.get(timeout=CHECK_SECONDS)
        except queue.Empty:
            event = None
        self._workers.require_open()
        self._watch.require_scheduler()
        if event:
            self._settle(*event)
        if self._watch.view is not self._view and time.monotonic() >= self._next_review:
            self._view = self._watch.view
            start = time.thread_time()
            self._placement.update(self._view)
            self._placement.require_workers()
            self._review(self._view)
            self._next_review = time.monotonic() + (time.thread_time() - start) / REVIEW_SHARE

    def _settle(self, node: Node, attempt: Attempt) -> None:
        """Accept an attempt that has finished, or raise the error of one that has failed."""
        if attempt not in node.attempts:
            return
        if attempt.future.status in ("error", "cancelled"):
            self._raise_error_of(attempt.future)
        if not attempt.finished:
            return
        if not attempt.accepted:
            attempt.accepted = True
            if not node.done:
                self._backups.record(node, attempt)
            self._count(node)
            self._drop_rivals(node, attempt)
        parent = node.parent
        if parent and not parent.attempts and all(child.finished for child in parent.inputs):
            self._start(parent, self._placement.allowed)

    def _count(self, node: Node) -> None:
        if not node.done and not node.inputs and self._advance:
            self._advance(1)
        node.done = True

    def _drop_rivals(self, node: Node, winner: Attempt) -> None:
        rivals = [attempt for attempt in node.attempts if attempt is not winner]
        if not rivals:
            return
        # Dask takes the thread of a cancelled task for free, though it cannot stop the task.
        for rival in rivals:
            if rival.worker and not rival.finished:
                self._watch.set_aside(rival.worker)
        self._placement.update(self._view)
        if winner is not node.attempts[0]:
            node.drop_merges_above()
        node.drop(rivals)

    def _raise_error_of(self, future: "Future[Any]") -> None:
        from distributed import KilledWorker

        try:
            with reporting_loss(self._client):
                future.result(LEAST_PATIENCE)
        except KilledWorker as error:
            raise WorkerKilledError(
                f"task {error.task} died with each worker that tried it, which is usually a lack of memory"
            ) from None
        except CancelledError as error:
            raise RunError(f"the scheduler dropped the work: {cause_of(error)}") from None

    def _review(self, view: View) -> None:
        """Compare the tasks with a new view of the cluster."""
        nodes = below(self._roots.values())
        for node in nodes:
            for attempt in tuple(node.attempts):
                # An attempt calls back only once, which may have been for a result that was then lost.
                self._settle(node, attempt)
                place = view.places.get(attempt.future.key)
                if place != attempt.worker and not attempt.finished:
                    attempt.worker, attempt.since = place, view.taken
        self._placement.restrict([attempt for node in nodes for attempt in node.attempts])
        self._backups.update(view, nodes)
        for node in self._backups.holding_up(self._roots.values()):
            if not node.attempts or self._placement.is_orphaned(node.attempts[-1]):
                node.drop_merges_above()
                node.drop(node.attempts)
                self._start(node, self._placement.allowed)
            elif elsewhere := self._backups.where_to_back_up(node):
                self._start(node, elsewhere)


def _references(task: "Task") -> list[Hashable]:
    """Return the keys of a task's inputs, which are its last arguments, in order."""
    return [reference.key for reference in task.args[len(task.args) - len(task.dependencies) :]]
