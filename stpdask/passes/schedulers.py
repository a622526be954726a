"""The two ways that a graph runs: on threads of this process, or through a distributed client."""

import secrets
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from stpdask.base.files.fence import current_fence, fenced_by
from stpdask.cluster.allocator import raise_mapping_threshold
from stpdask.cluster.blas import one_blas_thread
from stpdask.cluster.remote import RemoteWorkers
from stpdask.cluster.workers import Workers
from stpdask.passes.remote.collection import CollectionSupervisor
from stpdask.passes.remote.shipping import Shipped
from stpdask.passes.remote.supervisor import Supervisor

T = TypeVar("T")
Advance = Callable[[int], None]


def scheduler_for(workers: Workers) -> "Threads | Distributed":
    """Starts the workers, if this is their first use."""
    workers.client()
    return Distributed(workers) if isinstance(workers, RemoteWorkers) else Threads(workers)


class Threads:
    def __init__(self, workers: Workers) -> None:
        self._workers = workers
        raise_mapping_threshold()

    def ship(self, function: Callable[..., T]) -> Callable[..., T]:
        """Runs that share these workers also share their slots, and so their memory."""
        fence = current_fence()

        def gated(*arguments: Any) -> T:
            with self._workers.slot(), one_blas_thread(), fenced_by(fence):
                return function(*arguments)

        return gated

    @contextmanager
    def _pool(self) -> Iterator[ThreadPoolExecutor]:
        # Leaving waits for running tasks, so that nothing writes after a failed run has cleaned up.
        with one_blas_thread(), ThreadPoolExecutor(self._workers.capacity.slots, "stpdask") as pool:
            yield pool

    def compute(self, graph: dict[Any, Any], leaves: list[Any], root: Any, advance: Advance) -> Any:
        import dask.threaded

        counted = set(leaves)
        after_task = (None, None, None, lambda key, *_: advance(key in counted), None)
        with self._pool() as pool:
            return dask.threaded.get(graph, root, pool=pool, callbacks=[after_task])

    def each(self, tasks: int, work: Callable[[int], T], advance: Advance) -> list[T]:
        """Run a few tasks without a graph.

        That spares the import of Dask: 0.1 s, which is a tenth of a whole command on a small picture.
        """
        with self._pool() as pool:
            futures = [pool.submit(work, index) for index in range(tasks)]
            try:
                for future in as_completed(futures):
                    future.result()
                    advance(1)
            finally:
                pool.shutdown(wait=False, cancel_futures=True)
        return [future.result() for future in futures]

    def collect(self, collection: Any) -> Any:
        with self._pool() as pool:
            return collection.compute(scheduler="threads", pool=pool)

    def stream(
        self, name: str, tasks: int, work: Callable[[int], T], ahead: int | None, backups: bool
    ) -> Iterator[T]:
        gated, ahead = self.ship(work), ahead or self._workers.capacity.slots + 1
        with self._pool() as pool:
            pending = deque(pool.submit(gated, index) for index in range(min(ahead, tasks)))
            try:
                for index in range(tasks):
                    result = pending[0].result()
                    pending.popleft()
                    if index + ahead < tasks:
                        pending.append(pool.submit(gated, index + ahead))
                    yield result
            finally:
                for future in pending:
                    future.cancel()


class Distributed:
    def __init__(self, workers: RemoteWorkers) -> None:
        self._workers = workers

    def ship(self, function: Callable[..., T]) -> Callable[..., T]:
        return Shipped(function, self._workers.task_bytes)

    def compute(self, graph: dict[Any, Any], leaves: list[Any], root: Any, advance: Advance) -> Any:
        with Supervisor(self._workers, advance) as supervisor:
            supervisor.submit_tree(graph)
            return supervisor.result(root)

    def collect(self, collection: Any) -> Any:
        with CollectionSupervisor(self._workers) as supervisor:
            return supervisor.compute(collection)

    def stream(
        self, name: str, tasks: int, work: Callable[[int], T], ahead: int | None, backups: bool
    ) -> Iterator[T]:
        """Results wait on the workers that made them, and the client fetches one at a time."""
        from dask.task_spec import Task

        shipped = Shipped(work, self._workers.task_bytes)
        label, submitted = f"{name}-{secrets.token_hex(16)}", 0

        def submit_ahead_of(index: int) -> None:
            nonlocal submitted
            while submitted < min(tasks, index + (ahead or self._slots() + 1)):
                supervisor.submit(Task((label, submitted), shipped, submitted))
                submitted += 1

        with Supervisor(self._workers, backups=backups) as supervisor:
            submit_ahead_of(0)
            for index in range(tasks):
                result = supervisor.result((label, index), meanwhile=partial(submit_ahead_of, index))
                submit_ahead_of(index + 1)
                yield result

    def _slots(self) -> int:
        """Count the threads of workers that have joined since, unless a budget was shared among the first."""
        capacity = self._workers.capacity
        if capacity.local:
            return capacity.slots
        return max(capacity.slots, self._workers.watch.view.threads)
