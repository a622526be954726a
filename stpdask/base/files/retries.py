"""Faults that pass by themselves: a busy web server, a stale handle on a network file system.

A request that is answered with 408, 429, 500 or 502 to 504, or that breaks off, is tried four more times. So
is a call that meets a stale handle.
"""

import errno
import time
from collections.abc import Awaitable, Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

PAUSES = (0.25, 0.5, 1.0, 2.0)
"""Seconds before each further attempt."""
LONGEST_PAUSE = 30
"""The most seconds that we wait, however long a server asks for."""
_BUSY = (408, 429, 500, 502, 503, 504)


def retrying_stale(function: Callable[P, T]) -> Callable[P, T]:
    """Retry a function that opens a path. NFS answers ESTALE when another host has just replaced a file."""

    @wraps(function)
    def patient(*arguments: P.args, **options: P.kwargs) -> T:
        for pause in PAUSES:
            try:
                return function(*arguments, **options)
            except OSError as error:
                if error.errno != errno.ESTALE:
                    raise
            time.sleep(pause)
        return function(*arguments, **options)

    return patient


async def retry_request(request: Any, send: Callable[[Any], Awaitable[Any]]) -> Any:
    """Send a request again while the server is busy or drops the connection, as an aiohttp middleware.

    A server that cannot be reached at all is reported at once.
    """
    import asyncio

    import aiohttp

    for pause in PAUSES:
        try:
            response = await send(request)
            if response.status not in _BUSY:
                return response
            asked = response.headers.get("Retry-After", "")
            if asked.isdecimal():
                pause = max(pause, min(int(asked), LONGEST_PAUSE))
            response.release()
        except aiohttp.ClientConnectorError:
            raise
        except aiohttp.ClientConnectionError:
            pass
        await asyncio.sleep(pause)
    return await send(request)
