"""Which workers may have the tasks of a pass, and when there has been none for too long."""

import time
from contextlib import suppress

from stpdask.base.errors import RunError
from stpdask.base.messages import Flag
from stpdask.base.report import format_bytes
from stpdask.cluster.calls import ask
from stpdask.cluster.remote import has_room, thread_memory
from stpdask.cluster.watch import View, Watch
from stpdask.passes.remote.attempts import Addresses, Attempt

UNPLACED_LOOKS = 2
"""A task that is on no worker at one look may only be between two. At this many, it has nowhere to go."""
ALL_SILENT_SECONDS = 300.0
"""How long to wait while every worker is silent, as Dask does. All may be in long calls that hold the GIL."""
_NOWHERE = frozenset({"tcp://127.0.0.1:0"})
"""No worker can have this address. Dask takes an empty list of workers for no restriction."""


class Placement:
    def __init__(self, watch: Watch, task_bytes: int) -> None:
        self._watch = watch
        self._task_bytes = task_bytes
        self._last_seen = time.monotonic()
        self.update(watch.view)
        self._imposed = self.allowed

    def update(self, view: View) -> None:
        """Sort the workers of this view, and name those that are too small."""
        self._view = view
        self.fit = frozenset(filter(self._admit, view.workers))
        """The workers that have enough memory."""
        preferred = self.fit - self._watch.aside()
        self.allowed: Addresses = frozenset()
        """Where a new task may run. Empty for anywhere, which lets Dask queue it and use new workers."""
        if len(preferred) < len(view.workers):
            self.allowed = preferred or self.fit or _NOWHERE
        self.sound = frozenset(address for address in preferred if not view.workers[address].is_silent)
        """Where a backup may run."""

    def _admit(self, address: str) -> bool:
        worker = self._view.workers[address]
        if has_room(worker.memory_limit, worker.threads, self._task_bytes):
            return True
        has = format_bytes(thread_memory(worker.memory_limit, worker.threads))
        needed = format_bytes(self._task_bytes)
        self._watch.say_once(
            address, "small", f"has {has} of memory for a task, which may need {needed}, so it gets none"
        )
        return False

    def restrict(self, attempts: list[Attempt]) -> None:
        """Tell the scheduler where tasks that it already has may run, if that has changed."""
        if self.allowed == self._imposed:
            return
        client = self._watch.client
        addresses = tuple(self.allowed)
        wanted = {attempt.future.key: addresses for attempt in attempts}
        for attempt in attempts:
            attempt.allowed |= self.allowed
        with suppress(KeyError):  # the scheduler has yet to take in a task, so the next look tries again
            ask(client, lambda: client.scheduler.set_restrictions(worker=wanted), self._watch.patience)
            self._imposed = self.allowed

    def is_orphaned(self, attempt: Attempt) -> bool:
        """Tell whether a task that could run waits for workers that are gone. Call it once for each look.

        Dask does not place such a task when its restriction changes, so it must be submitted again.
        """
        placed = attempt.finished or attempt.worker is not None
        if placed or attempt.allowed.issubset(self._view.workers):
            attempt.unplaced = 0
        else:
            attempt.unplaced += 1
        return attempt.unplaced >= UNPLACED_LOOKS and bool(self.fit)

    def require_workers(self) -> None:
        """Raise once no worker has been able to run a task for longer than the patience."""
        workers = self._view.workers
        patience = self._watch.patience
        if self.fit:
            patience = max(patience, ALL_SILENT_SECONDS)
        if any(not workers[address].is_silent for address in self.fit):
            self._last_seen = time.monotonic()
        if time.monotonic() - self._last_seen <= patience:
            return
        if self.fit:
            raise RunError(
                f"no worker has answered for {patience:g} s, such as {self._watch.label(min(self.fit))}; "
                f"check their logs; a longer {Flag('wait')} may help"
            )
        if workers:
            raise RunError(
                f"the workers that are left, such as {self._watch.label(min(workers))}, have too little "
                f"memory for a task of {format_bytes(self._task_bytes)}, and no other came within "
                f"{patience:g} s; add larger ones, or run it again to plan for these"
            )
        raise RunError(f"every worker is gone, and none came back within {patience:g} s")
