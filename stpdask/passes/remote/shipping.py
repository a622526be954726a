"""A pass's function as it travels to a worker, and what the worker checks when it runs it."""

import math
import pickle
import secrets
import threading
import time
from collections.abc import Callable
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

from stpdask.base.errors import InputError
from stpdask.base.files.fence import fenced_by
from stpdask.cluster.allocator import keep_small_arrays
from stpdask.cluster.blas import one_blas_thread
from stpdask.cluster.preflight import own_code
from stpdask.cluster.remote import forward_compiling, has_room

if TYPE_CHECKING:
    from dask.typing import Key
    from distributed import Worker

REFUSAL_SECONDS = 0.1
"""A worker waits this long before it hands a task back, since it may be given the same one again."""
LEASE_SECONDS = 2.0
"""For this long after the scheduler has answered, a worker trusts that it would hear of a cancellation.

It is shorter than the silence after which a task is started elsewhere.
"""

_unpickling = threading.Lock()
_in_touch = -math.inf
"""When this process last asked the scheduler about a task, and was told to go on."""


@lru_cache(maxsize=2)
def _unpickle(payload: bytes) -> Any:
    return pickle.loads(payload)


class Shipped:
    """A function pickled once, so that each worker rebuilds it, and opens its files, once a pass.

    It changes no file once its task has been given up.
    """

    def __init__(self, function: Callable[..., Any], task_bytes: int) -> None:
        import cloudpickle

        self.code, self.release = own_code()
        self.task_bytes = task_bytes
        self.payload = cloudpickle.dumps((function, secrets.token_bytes(8)))

    def __call__(self, *arguments: Any) -> Any:
        from distributed import Reschedule, get_worker

        # Workers that join late have missed the checks that the first ones passed.
        code, release = own_code()
        if code != self.code:
            raise InputError(f"a worker has {release}, and the command {self.release}; install the same")
        worker = get_worker()
        if not has_room(worker.memory_manager.memory_limit, worker.state.nthreads, self.task_bytes):
            time.sleep(REFUSAL_SECONDS)
            raise Reschedule
        keep_small_arrays()
        with _unpickling:
            function, _ = _unpickle(self.payload)
        forward_compiling()
        check = partial(_require_wanted, worker, worker.get_current_task())
        with one_blas_thread(), fenced_by(check):
            return function(*arguments)


def _require_wanted(worker: "Worker", key: "Key") -> None:
    """End a task that has been cancelled. A worker that has just woken does not know yet, and must ask."""
    global _in_touch
    from distributed import Reschedule
    from distributed.utils import sync

    # An answer that was slow to come may be stale too. The second is taken, or a busy scheduler stops all.
    for _ in range(2):
        now = time.monotonic()
        if now - _in_touch < LEASE_SECONDS:
            break
        try:
            states = sync(worker.loop, worker.scheduler.get_task_status, keys=[key])
        except OSError:
            raise Reschedule from None
        if states[key] != "processing":
            raise Reschedule
        _in_touch = now
    task = worker.state.tasks.get(key)
    if task is None or task.state == "cancelled":
        raise Reschedule
