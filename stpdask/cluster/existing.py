"""A cluster that somebody else started, and that is left running."""

import json
import sys
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stpdask.base.errors import InputError, RunError, cause_of
from stpdask.base.files.locations import redact
from stpdask.base.messages import Flag
from stpdask.base.progress import Progress
from stpdask.base.settings import RunSettings
from stpdask.cluster.calls import reporting_loss, workers_of
from stpdask.cluster.remote import UNLIMITED_BYTES, RemoteWorkers, thread_memory, wait_for_worker
from stpdask.plan.capacity import Capacity

if TYPE_CHECKING:
    from distributed import Client

WAIT_SECONDS = 60.0
CONNECT_SECONDS = 15.0
"""How long connecting may take without --wait. A scheduler that is up answers at once."""


class Existing(RemoteWorkers):
    """The workers of a running scheduler.

    The plan is made for the worker with the least memory to a thread, unless that is too little for it.
    """

    def __init__(
        self, client: Any, settings: RunSettings, progress: Progress, budget: int | None = None
    ) -> None:
        self.patience = settings.wait or WAIT_SECONDS
        with reporting_loss(client):
            self._address = redact(client.scheduler.address)
        self._joined = client
        wait_for_worker(client, self.patience, self._address)
        workers = workers_of(client, self.patience).values()
        threads: Counter[int] = Counter()
        for worker in workers:
            threads[thread_memory(worker["memory_limit"], worker["nthreads"])] += worker["nthreads"]
        everyone, *roomier = _capacities(threads or {UNLIMITED_BYTES: 1}, budget)
        super().__init__(everyone, progress)
        self.roomier = roomier

    def describe(self) -> str:
        return f"{self.capacity.slots} worker thread(s) of {self._address}"

    def shares(self, folder: str) -> bool:
        from stpdask.cluster.preflight import is_shared

        self.client()
        return is_shared(self.watch, folder)

    def _start(self) -> Any:
        return self._joined


def _capacities(threads: Mapping[int, int], budget: int | None) -> Iterator[Capacity]:
    """Give the capacity of all threads, then of all but those with the least memory, and so on.

    `threads` counts the threads that have each amount of memory.
    """
    for memory in sorted(threads):
        slots = sum(count for theirs, count in threads.items() if theirs >= memory)
        if budget and budget // slots < memory:
            yield Capacity(slots, budget // slots)
            return
        yield Capacity(slots, memory, local=False)


def active_client() -> "Client | None":
    """Return Dask's default client, if there is a running and blocking one.

    Return None inside a task, where waiting for other tasks could take the last free thread.
    """
    if "distributed" not in sys.modules:
        return None
    from distributed import default_client
    from distributed.worker import thread_state

    try:
        client = default_client()
    except ValueError:
        return None
    if getattr(thread_state, "execution_state", None) or client.asynchronous or client.status != "running":
        return None
    return client


def use_client(client: "Client", settings: RunSettings, progress: Progress) -> Existing:
    if client.asynchronous:
        raise InputError(
            f"{Flag('scheduler')} is an asynchronous Client; give a blocking one, or its address"
        )
    if client.status != "running":
        raise InputError(f"{Flag('scheduler')} is a Client that is {client.status}; give a running one")
    return Existing(client, settings, progress, settings.memory)


def join_scheduler(scheduler: str, settings: RunSettings, progress: Progress) -> Existing:
    """Connect to an address or a scheduler file. TLS certificates come from Dask's own configuration."""
    from distributed import Client, Security

    timeout = settings.wait or CONNECT_SECONDS
    is_address = ":" in scheduler and not Path(scheduler).exists()
    address = scheduler if is_address else _address_in(Path(scheduler), timeout)
    try:
        is_encrypted = address.startswith(("tls:", "wss:"))
        if is_encrypted and not Security().get_connection_args("client")["ssl_context"]:
            raise ValueError(
                "it needs certificates; set them under distributed.comm.tls in Dask's configuration"
            )
        client = Client(address, timeout=timeout, set_as_default=False, name="stpdask")
    except OSError as error:
        cause = cause_of(error.__cause__ or error)
        raise RunError(redact(f"cannot reach the scheduler at {address}: {cause}")) from None
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{Flag('scheduler', redact(address))}: {redact(cause_of(error))}") from None
    try:
        workers = Existing(client, settings, progress)
    except BaseException:
        client.close()
        raise
    workers._cleanup.callback(client.close)
    return workers


def _address_in(path: Path, timeout: float) -> str:
    """Read the address in a scheduler file, waiting for it up to `timeout` seconds.

    A batch script starts the scheduler in the background, so its file may come a moment later.
    """
    deadline = time.monotonic() + timeout
    while True:
        try:
            return str(json.loads(path.read_bytes())["address"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            if time.monotonic() > deadline or not path.parent.is_dir():
                cause = cause_of(error) if isinstance(error, OSError) else "it holds no address"
                raise InputError(
                    f"{Flag('scheduler', path)} is neither an address nor a scheduler file: {cause}"
                ) from None
        time.sleep(0.2)
