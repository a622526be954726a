"""When kernels were compiled, in this process or in its workers. Asking does not load Numba."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Listener = Callable[[float], None]

forwarders: list[Listener] = []
"""Each is told of this process's own compilations."""
_listeners: list[Listener] = []
_spans: list[tuple[float, float]] = []
_lock = threading.Lock()


def report(seconds: float) -> None:
    """A compilation of this length has just ended in this process; or, with 0, one begins."""
    record(seconds)
    for forward in forwarders:
        forward(seconds)


def record(seconds: float) -> None:
    """What `report` was given, here or in a worker."""
    with _lock:
        end = time.perf_counter()
        start = end - seconds
        while _spans and _spans[-1][1] >= start:
            start = min(start, _spans.pop()[0])
        _spans.append((start, end))
    for listener in tuple(_listeners):
        listener(seconds)


def compile_seconds(since: float) -> float:
    """For how long, from this reading of `time.perf_counter` to now, something was being compiled."""
    with _lock:
        return sum(end - max(start, since) for start, end in _spans if end > since)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
