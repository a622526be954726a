"""A cluster that somebody else started, and that is left running."""

import json
import time
from pathlib import Path
from typing import Any

from stpdask.base.errors import InputError, RunError, cause_of
from stpdask.base.files.locations import redact
from stpdask.base.progress import Progress
from stpdask.base.settings import RunSettings
from stpdask.cluster.remote import RemoteWorkers, task_memory, wait_for_worker
from stpdask.plan.capacity import Capacity

WAIT_SECONDS = 60.0
CONNECT_SECONDS = 15.0
"""Without --wait. A scheduler that is up answers at once."""
UNLIMITED_BYTES = 1_500_000_000
"""Taken as the memory of each thread of a worker that has no limit."""


class Existing(RemoteWorkers):
    """The plan is made for the worker with the least memory to a thread."""

    def __init__(
        self, client: Any, settings: RunSettings, progress: Progress, budget: int | None = None
    ) -> None:
        self.patience = settings.wait or WAIT_SECONDS
        self._address, self._joined = redact(client.scheduler.address), client
        wait_for_worker(client, self.patience, self._address)
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        slots = max(1, sum(worker["nthreads"] for worker in workers))
        memory = min(
            (
                task_memory(w["memory_limit"] or UNLIMITED_BYTES * w["nthreads"], w["nthreads"])
                for w in workers
            ),
            default=UNLIMITED_BYTES,
        )
        if budget and budget // slots < memory:
            super().__init__(Capacity(slots, budget // slots), progress)
        else:
            super().__init__(Capacity(slots, memory, local=False), progress)

    def describe(self) -> str:
        return f"{self.capacity.slots} worker thread(s) of {self._address}"

    def _start(self) -> Any:
        return self._joined


def use_active_client(settings: RunSettings, progress: Progress) -> Existing | None:
    """Not from inside a task, where waiting for other tasks could take the last free thread."""
    from distributed import default_client
    from distributed.worker import thread_state

    try:
        client = default_client()
    except ValueError:
        return None
    if getattr(thread_state, "execution_state", None) or client.asynchronous or client.status != "running":
        return None
    return Existing(client, settings, progress, settings.memory)


def join_scheduler(scheduler: str, settings: RunSettings, progress: Progress) -> Existing:
    """The client takes its TLS certificates from Dask's own configuration."""
    from distributed import Client, Security

    timeout = settings.wait or CONNECT_SECONDS
    address = (
        scheduler
        if ":" in scheduler and not Path(scheduler).exists()
        else _address_in(Path(scheduler), timeout)
    )
    try:
        if (
            address.startswith(("tls:", "wss:"))
            and not Security().get_connection_args("client")["ssl_context"]
        ):
            raise ValueError(
                "it needs certificates; set them under distributed.comm.tls in Dask's configuration"
            )
        client = Client(address, timeout=timeout, set_as_default=False, name="stpdask")
    except OSError as error:
        cause = cause_of(error.__cause__ or error)
        raise RunError(redact(f"cannot reach the scheduler at {address}: {cause}")) from None
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(redact(f"--scheduler {address}: {cause_of(error)}")) from None
    try:
        workers = Existing(client, settings, progress)
    except BaseException:
        client.close()
        raise
    workers._cleanup.callback(client.close)
    return workers


def _address_in(path: Path, timeout: float) -> str:
    """A batch script starts the scheduler in the background, so its file may come a moment later."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            return str(json.loads(path.read_bytes())["address"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            if time.monotonic() > deadline or not path.parent.is_dir():
                cause = cause_of(error) if isinstance(error, OSError) else "it holds no address"
                raise InputError(
                    f"--scheduler {path} is neither an address nor a scheduler file: {cause}"
                ) from None
        time.sleep(0.2)
