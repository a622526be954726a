"""Tasks are the unit of parallelism, so BLAS inside them gets one thread."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users: list[Any] = []


@cache
def _controller() -> Any:
    import numpy  # noqa: F401  (the controller finds only libraries that are loaded)

    return ThreadpoolController()


def _on_another_thread(function: Callable[[], Any]) -> Any:
    """Call a function on a thread that then ends.

    threadpoolctl ignores all other threads while the one that set OpenBLAS's limit is alive.
    """
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread within the block.

    Some libraries have one limit for the process, which the first user sets and the last restores.
    Others have one for each thread.
    """
    limit = partial(_controller().limit, limits=1, user_api="blas")
    with _lock:
        shared = _users[0] if _users else _on_another_thread(limit)
        _users.append(shared)
    try:
        with limit():
            yield
    finally:
        with _lock:
            shared = _users.pop()
            if not _users:
                _on_another_thread(shared.restore_original_limits)
