"""Calls through a distributed client that always end: with an answer, or with a `RunError`.

The client's own blocking calls wait for ever if it is closed under them, or if a worker never answers.
"""

from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, TypeVar

from stpdask.base.errors import RunError, StpdaskError, cause_of

if TYPE_CHECKING:
    from distributed import Client
    from distributed import Future as TaskFuture

T = TypeVar("T")

LEAST_PATIENCE = 10.0
"""Seconds that a scheduler has to answer, however short --wait is. A large graph keeps it busy for some."""
CHECK_SECONDS = 0.2
"""How soon a thread that waits learns that the client has closed."""


def require_running(client: "Client") -> None:
    if client.status == "connecting":
        raise RunError("the connection to the scheduler was lost") from None
    if client.status != "running":
        raise RunError(
            "the Dask client was closed, or lost its scheduler, before the work was done"
        ) from None


@contextmanager
def reporting_loss(client: "Client") -> Iterator[None]:
    """Turn whatever a client raises because it has closed, which can be nearly anything, into a RunError."""
    try:
        yield
    except StpdaskError:
        raise
    except Exception:
        require_running(client)
        raise


def begin(client: "Client", call: Callable[[], Awaitable[T]]) -> Future[T]:
    """Start a call on the client's event loop, without waiting for it."""
    import asyncio

    async def run() -> T:
        return await call()

    require_running(client)
    loop: Any = client.loop
    with reporting_loss(client):
        return asyncio.run_coroutine_threadsafe(run(), loop.asyncio_loop)


def answer_of(client: "Client", call: Future[T]) -> T:
    """Return the result of a call that has ended."""
    try:
        with reporting_loss(client):
            return call.result()
    except (OSError, CancelledError) as error:
        raise RunError(f"the connection to the scheduler was lost: {cause_of(error)}") from None


def ask(client: "Client", call: Callable[[], Awaitable[T]], patience: float) -> T:
    """Make a call, and wait up to `patience` seconds for its answer."""
    seconds = max(patience, LEAST_PATIENCE)
    begun = begin(client, call)
    try:
        # Counting the waits, and not the clock, leaves out any time for which this process is suspended.
        for _ in range(round(seconds / CHECK_SECONDS)):
            if wait([begun], CHECK_SECONDS).done:
                return answer_of(client, begun)
            require_running(client)
        raise RunError(f"the scheduler has not answered for {seconds:g} s")
    finally:
        abandon(client, begun)


def abandon(client: "Client", call: Future[Any]) -> None:
    """Cancel a call, if it has not ended and its loop still runs."""
    if client.status == "running":
        call.cancel()


def workers_of(client: "Client", patience: float) -> dict[str, dict[str, Any]]:
    """Return what the scheduler knows of each worker, by its address."""
    identity = ask(client, lambda: client.scheduler.identity(n_workers=-1), patience)
    return dict(identity["workers"])


def release(futures: "list[TaskFuture[Any]]") -> None:
    """Tell the scheduler that these are no longer wanted. A client that has closed has done so already."""
    for future in futures:
        with suppress(RuntimeError):
            future.release()
