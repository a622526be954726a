"""Which tasks are also started elsewhere: those of a silent worker, and those that are late.

The idea is MapReduce's, and comparing with the median is cubed's. A backup takes a thread that has nothing
else to do, so it delays no other task and needs no memory that was not planned for.
"""

import statistics
import time
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable

from stpdask.cluster.calls import ask
from stpdask.cluster.watch import View, Watch
from stpdask.passes.remote.attempts import Addresses, Attempt, Node
from stpdask.passes.remote.placement import Placement

LATE_FACTOR = 4
"""A late task has been on its worker for this many times the median. Waiting for another doubles it."""
LATE_SECONDS = 2.0
"""No task is late before this. Times are sampled twice a second, and a worker's first task has imports."""
_NOT_NEEDED: Addresses = frozenset()


class Backups:
    """Decides which tasks get a backup. Unless it is `eager`, only those of a worker that has hung do."""

    def __init__(self, watch: Watch, placement: Placement, eager: bool) -> None:
        self._watch = watch
        self._placement = placement
        self._eager = eager
        self._view = watch.view
        self._tasks: Counter[Hashable] = Counter()
        self._seconds: dict[Hashable, list[float]] = defaultdict(list)
        self._free: dict[str, int] = {}
        """The idle threads of each worker that has any, and may have backups."""
        self._stranded: dict[Node, str] = {}
        """Finished tasks whose results only a silent worker has, and that worker."""

    def expect(self, node: Node) -> None:
        self._tasks[node.group] += 1

    def record(self, node: Node, attempt: Attempt) -> None:
        """Note how long a task took that has just finished. One that no look found on a worker was quick."""
        seconds = time.monotonic() - attempt.since if attempt.worker else 0.0
        self._seconds[node.group].append(seconds)

    def update(self, view: View, nodes: list[Node]) -> None:
        """Take in a new view, and cancel the backups of results whose workers have woken."""
        self._view = view
        sound = {address: view.workers[address] for address in self._placement.sound}
        self._free = {
            address: worker.free_threads
            for address, worker in sound.items()
            if worker.free_threads > 0 and not worker.is_overdue
        }
        finished = [node for node in nodes if node.finished]
        self._stranded = self._find_stranded(finished)
        for node in finished:
            if len(node.attempts) > 1 and node not in self._stranded:
                node.drop(node.attempts[1:])

    def _find_stranded(self, finished: list[Node]) -> dict[Node, str]:
        silent = {address for address, worker in self._view.workers.items() if worker.is_silent}
        if not silent or not finished:
            return {}
        client = self._watch.client
        nodes = {node.attempts[0].future.key: node for node in finished}
        held = ask(client, lambda: client.scheduler.who_has(keys=list(nodes)), self._watch.patience)
        return {nodes[key]: holders[0] for key, holders in held.items() if holders and silent >= set(holders)}

    def holding_up(self, roots: Iterable[Node]) -> list[Node]:
        """Return the tasks whose results are needed and not at hand, though all their inputs are."""
        found = []
        waiting = [node for node in roots if not self._is_at_hand(node)]
        for node in waiting:
            missing = [child for child in node.inputs if not self._is_at_hand(child)]
            waiting += missing
            if not missing:
                found.append(node)
        return found

    def _is_at_hand(self, node: Node) -> bool:
        return node.finished and node not in self._stranded

    def where_to_back_up(self, node: Node) -> Addresses:
        """Return the workers on one of which a task should be started too, if any, and say why."""
        latest = node.attempts[-1]
        address = self._stranded.get(node) if latest.finished else latest.worker
        if address is None or address not in self._view.workers:
            return _NOT_NEEDED
        # A task that is slow by nature, or holds the GIL, would be so on every worker that it was given to.
        may_race = self._eager and len(node.attempts) == 1 and bool(self._free)
        worker = self._view.workers[address]
        if worker.has_hung or (may_race and worker.is_silent):
            return self._around_silent(address)
        if may_race:
            return self._around_late(node, address)
        return _NOT_NEEDED

    def _around_silent(self, address: str) -> Addresses:
        worker = self._view.workers[address]
        if self._placement.sound:
            text = f"has been silent for {worker.silence:.0f} s, so its tasks are also started elsewhere"
            self._watch.say_once(address, worker.heartbeat, text)
            self._watch.set_aside(address)
        elif worker.has_hung:
            text = f"has been silent for {worker.silence:.0f} s, and no other can take its tasks"
            self._watch.say_once(address, ("alone", worker.heartbeat), text)
        return self._placement.sound

    def _around_late(self, node: Node, address: str) -> Addresses:
        idle = next((other for other in self._free if other != address), None)
        seconds = self._view.taken - node.attempts[0].since
        if idle is None or not self._is_late(node, address, seconds):
            return _NOT_NEEDED
        text = f"is late with a task of {node.name} after {seconds:.0f} s, so it is also started elsewhere"
        self._watch.say_once(address, node.group, text)
        self._free[idle] -= 1
        if not self._free[idle]:
            del self._free[idle]
        return frozenset({idle})

    def _is_late(self, node: Node, address: str, seconds: float) -> bool:
        workers = self._view.workers
        if seconds < LATE_SECONDS:
            return False
        if node.inputs and any(workers[other].is_overdue for other in self._placement.sound - {address}):
            return False  # a merge may be waiting for an input from that other worker
        others = self._seconds[node.group]
        if 2 * len(others) >= self._tasks[node.group]:
            return seconds > LATE_FACTOR * statistics.median(others)
        # With too few to compare it to, a task is left alone for as long as its worker computes.
        return workers[address].waiting >= LATE_SECONDS
