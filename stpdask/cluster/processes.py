"""Worker processes on this machine: the side that starts them, and, run as a module, the worker itself.

Dask's nannies start a process only once the scheduler is up. These start first and are told its address
later, so that they load their libraries while the command loads its own. And they are killed, not asked to
close. Starting two workers, running one task and stopping takes 0.86 s so, against 1.10 s with nannies.
"""

import gc
import logging
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any

import psutil

from stpdask.cluster.usage import Usage

RESTART_SECONDS = 0.2
"""Keeps a worker that cannot start from taking a whole core."""
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_CONFIGURATION = {"distributed.worker.http.routes": [], "distributed.worker.profile.enabled": False}


class WorkerProcesses:
    """Each is replaced if it dies, and ends by itself if this process does."""

    def __init__(self, folder: str) -> None:
        self.deaths = 0
        self._folder = folder
        self._running: list[subprocess.Popen[bytes]] = []
        self._by_name: dict[str, subprocess.Popen[bytes]] = {}
        """Every process that was started, by the name that it has as a worker."""
        self._lock = threading.Lock()
        self._closed = threading.Event()

    def start(self, count: int) -> None:
        for _ in range(count):
            self._running.append(self._spawn())

    def join(self, address: str) -> None:
        """Send them to their scheduler."""
        for place in range(len(self._running)):
            threading.Thread(
                target=self._keep, args=(place, address), daemon=True, name="stpdask-keep"
            ).start()

    def kill(self) -> None:
        """They hold nothing worth a graceful exit, which would wait for their running tasks."""
        with self._lock:
            self._closed.set()
        for process in self._running:
            process.kill()
        for process in self._running:
            _reap(process)

    def usage(self) -> dict[str, Usage]:
        """Sample each living worker, by its name."""
        found = {}
        for name, process in list(self._by_name.items()):
            if process.returncode is None:
                with suppress(psutil.Error):
                    found[name] = Usage.of(process.pid)
        return found

    def cpu_seconds(self) -> dict[str, float]:
        return {name: usage.cpu_seconds for name, usage in self.usage().items()}

    def replace(self, name: str) -> None:
        """Kill one worker. Another then starts, as after any death."""
        self._by_name[name].kill()

    def _spawn(self) -> "subprocess.Popen[bytes]":
        environment = os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(p or "." for p in sys.path)}
        name = str(len(self._by_name) + 1)
        command = [sys.executable, "-P", "-m", __name__, self._folder, name]
        self._by_name[name] = subprocess.Popen(
            command, 0, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, env=environment
        )
        return self._by_name[name]

    def _keep(self, place: int, address: str) -> None:
        while True:
            process = self._running[place]
            with suppress(OSError, ValueError):  # it is dead already
                assert process.stdin
                process.stdin.write(f"{address}\n".encode())
            _reap(process)
            self._closed.wait(RESTART_SECONDS)
            with self._lock, suppress(OSError):
                if self._closed.is_set():
                    return
                self.deaths += 1
                self._running[place] = self._spawn()


def _reap(process: "subprocess.Popen[bytes]") -> None:
    process.wait()
    if process.stdin:
        process.stdin.close()


def _exit_with_the_command(pipe: int) -> None:
    os.read(pipe, 1)
    os._exit(0)


def _serve(folder: str, name: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if not os.environ.get("STPDASK_DEBUG"):
        logging.disable()
    gc.disable()  # imports make no garbage, and looking for it takes a tenth of their time
    import asyncio

    import dask
    from distributed import Worker

    gc.freeze()
    gc.enable()
    dask.config.set(_CONFIGURATION)
    if not (address := sys.stdin.readline().strip()):
        return
    threading.Thread(target=_exit_with_the_command, args=(os.dup(0),), daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # a library that looks at it would wait for that read

    async def work() -> None:
        loopback: dict[str, Any] = {
            "host": "127.0.0.1",
            "protocol": "tcp://",
            "dashboard_address": "127.0.0.1:0",
        }
        # The plan bounds memory. Dask's limit could only pause or kill what it cannot spill.
        worker = Worker(address, name=name, nthreads=1, memory_limit=0, local_directory=folder, **loopback)
        async with worker:
            await worker.finished()

    asyncio.run(work())
    os._exit(0)  # without waiting for a task


if __name__ == "__main__":
    _serve(*sys.argv[1:])
