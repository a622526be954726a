"""The tasks of a pass as a tree, in which each task may have several attempts under way."""

import time
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from stpdask.cluster.calls import release

if TYPE_CHECKING:
    from dask.task_spec import Task
    from distributed import Future

Addresses = frozenset[str]


@dataclass(eq=False)
class Attempt:
    """One submission of a task, under a key of its own."""

    future: "Future[Any]"
    allowed: Addresses
    """Every worker that it has been restricted to. Empty if it may run anywhere."""
    worker: str | None = None
    """Where it was last seen running, or next in line."""
    since: float = field(default_factory=time.monotonic)
    """When it was first seen there."""
    unplaced: int = 0
    """At how many looks in a row it was ready to run, and on no worker."""
    accepted: bool = False

    @property
    def finished(self) -> bool:
        """Whether a worker has its result. That ceases to be so if the worker dies."""
        return bool(self.future.status == "finished")


@dataclass(eq=False)
class Node:
    """A task. Its parent's attempts take the result of its first attempt, and the others are backups."""

    task: "Task"
    inputs: list["Node"] = field(default_factory=list)
    parent: "Node | None" = None
    attempts: list[Attempt] = field(default_factory=list)
    done: bool = False
    """Whether an attempt has ever finished."""

    @property
    def key(self) -> tuple[Any, ...]:
        """Its pass's name with a token, any level, and its index."""
        assert isinstance(self.task.key, tuple)
        return self.task.key

    @property
    def name(self) -> str:
        return str(self.key[0]).rpartition("-")[0]

    @property
    def group(self) -> Hashable:
        """What it shares with the tasks that do the same kind of work."""
        return self.key[:-1]

    @property
    def finished(self) -> bool:
        return bool(self.attempts) and self.attempts[0].finished

    def drop(self, attempts: list[Attempt]) -> None:
        """Cancel some of its attempts. One that is running goes on, until it ends or tries to write."""
        release([attempt.future for attempt in attempts])
        self.attempts = [attempt for attempt in self.attempts if attempt not in attempts]

    def drop_merges_above(self) -> None:
        """Cancel the merges that wait for its first attempt. Each starts again once it has its inputs."""
        above = self.parent
        while above and not above.finished:
            above.drop(above.attempts)
            above = above.parent


def below(roots: Iterable[Node]) -> list[Node]:
    """Return these tasks and all that they depend on."""
    nodes = list(roots)
    for node in nodes:
        nodes += node.inputs
    return nodes
