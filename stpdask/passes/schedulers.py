"""The two ways that a graph runs: on threads of this process, or through a distributed client."""

import pickle
import queue
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, TypeVar

from stpdask.base.errors import InputError, RunError, cause_of
from stpdask.cluster.allocator import keep_small_arrays, raise_mapping_threshold
from stpdask.cluster.blas import one_blas_thread
from stpdask.cluster.remote import forward_compiling, has_workers
from stpdask.cluster.workers import Workers
from stpdask.version import VERSION

T = TypeVar("T")
Advance = Callable[[int], None]


def scheduler_for(workers: Workers) -> "Threads | Distributed":
    """Starts the workers, if this is their first use."""
    client = workers.client()
    return Threads(workers) if client is None else Distributed(client, workers)


def _in_order(submit: Callable[[int], Any], wait: Callable[[Any], T], tasks: int, ahead: int) -> Iterator[T]:
    pending = deque(submit(index) for index in range(min(ahead, tasks)))
    try:
        for index in range(tasks):
            result = wait(pending[0])
            pending.popleft()
            if index + ahead < tasks:
                pending.append(submit(index + ahead))
            yield result
    finally:
        for future in pending:
            future.cancel()


class Threads:
    def __init__(self, workers: Workers) -> None:
        self._workers = workers
        raise_mapping_threshold()

    def ship(self, function: Callable[..., T]) -> Callable[..., T]:
        """Runs that share these workers also share their slots, and so their memory."""

        def gated(*arguments: Any) -> T:
            with self._workers.slot():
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
        """A few tasks that need no graph. Importing Dask would take longer than most such passes do."""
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

    def stream(self, name: str, tasks: int, work: Callable[[int], T], ahead: int) -> Iterator[T]:
        gated = self.ship(work)
        with self._pool() as pool:
            yield from _in_order(lambda index: pool.submit(gated, index), lambda f: f.result(), tasks, ahead)


_unpickling = threading.Lock()


@lru_cache(maxsize=2)
def _unpickle(payload: bytes) -> Any:
    return pickle.loads(payload)


class _Shipped:
    """A function pickled once, so that each worker rebuilds it, and opens its files, once a pass."""

    def __init__(self, function: Callable[..., Any]) -> None:
        import cloudpickle

        self.version = VERSION
        self.payload = cloudpickle.dumps((function, secrets.token_bytes(8)))

    def __call__(self, *arguments: Any) -> Any:
        # Workers that join late have missed the check that the first ones passed.
        if self.version != VERSION:
            raise InputError(
                f"a worker has stpdask {VERSION}, and the command {self.version}; install the same"
            )
        keep_small_arrays()
        with _unpickling:
            function, _ = _unpickle(self.payload)
        forward_compiling()
        with one_blas_thread():
            return function(*arguments)


class Distributed:
    def __init__(self, client: Any, workers: Workers) -> None:
        self._client, self._workers = client, workers
        self._last_seen = time.monotonic()

    def ship(self, function: Callable[..., T]) -> Callable[..., T]:
        return _Shipped(function)

    def compute(self, graph: dict[Any, Any], leaves: list[Any], root: Any, advance: Advance) -> Any:
        futures = self._client.get(graph, [*leaves, root], sync=False)
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        try:
            for future in futures:
                future.add_done_callback(finished.put)
            for _ in futures:
                future = self._next(finished)
                if future.status != "finished" and future.status != "lost":
                    self._result(future)
                advance(future.key != root)
            return self._result(futures[-1])
        finally:
            for future in futures:
                future.release()

    def collect(self, collection: Any) -> Any:
        future = self._client.compute(collection)
        try:
            return self._result(future)
        finally:
            future.release()

    def stream(self, name: str, tasks: int, work: Callable[[int], T], ahead: int) -> Iterator[T]:
        shipped, label = self.ship(work), f"{name}-{secrets.token_hex(16)}"
        return _in_order(
            lambda i: self._client.submit(shipped, i, key=(label, i)), self._result, tasks, ahead
        )

    def _next(self, finished: "queue.SimpleQueue[Any]") -> Any:
        while True:
            try:
                return finished.get(timeout=2)
            except queue.Empty:
                self._require_workers()

    def _result(self, future: Any) -> Any:
        from distributed import KilledWorker

        while not future.done():
            ready: queue.SimpleQueue[Any] = queue.SimpleQueue()
            future.add_done_callback(ready.put)
            self._next(ready)
        try:
            return future.result()
        except KilledWorker:
            raise RunError(
                f"task {future.key} died with each worker that tried it, which is usually a lack of memory"
            ) from None
        except CancelledError as error:
            raise RunError(f"the scheduler dropped the work: {cause_of(error)}") from None

    def _require_workers(self) -> None:
        self._workers.require_open()
        patience = self._workers.patience
        if has_workers(self._client, patience):
            self._last_seen = time.monotonic()
        elif time.monotonic() - self._last_seen > patience:
            raise RunError(f"every worker is gone, and none came back within {patience:g} s")
