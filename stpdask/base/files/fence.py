"""Keeps a task from changing files once its result is no longer wanted.

A worker may wake in the middle of a task that another has long finished. By then the file that it was about
to write may have been deleted, or may hold a later result.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_check: ContextVar[Callable[[], None] | None] = ContextVar("fence", default=None)


@contextmanager
def fenced_by(check: Callable[[], None] | None) -> Iterator[None]:
    """Have this thread call `check`, which may raise, before each change to a file."""
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)


def current_fence() -> Callable[[], None] | None:
    """Return this thread's check, so that the threads which work for it can be given the same."""
    return _check.get()


def require_wanted() -> None:
    """Raise if this thread runs a task that has been given up. Call it just before changing a file."""
    if check := _check.get():
        check()
