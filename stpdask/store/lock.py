"""One writer at a time, on file systems without locks and on object stores.

A run writes a lease, then looks for others. Of two runs that start together, at least one sees the other.
A lease is dead if its process on this host is gone, or if it stops being renewed.
A backup of a task takes over the lease of the attempt that it replaces.
"""

import json
import os
import secrets
import threading
import time
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

import psutil

from stpdask.base.errors import InputError, RunError
from stpdask.base.files.fence import fenced_by
from stpdask.base.files.folders import Folder
from stpdask.base.files.host import process_space

PREFIX = "lock-"
RENEW_SECONDS = 2.0
"""The time between renewals of a lease. Each is a write."""
DEAD_AFTER_SECONDS = 20.0
"""Another host's lease is dead if unchanged this long. Less would resume sooner, but oust a stalled run."""
GIVE_WAY_SECONDS = 2.0
"""How long the earlier of two simultaneous starters waits for the later to give way."""
LIKELY_DEAD_SECONDS = 120.0
"""A lease this old is described as dead. Its time is by another host's clock, which may be minutes off."""
_held: set[str] = set()
"""The keys of this process's leases. Any other that bears its id is one that it failed to delete."""
task_token: ContextVar[str | None] = ContextVar("task_token", default=None)
"""What all attempts at one task share. A later attempt is started only if the earlier has hung or died."""


class BusyError(InputError):
    """A living run holds the lease."""


class Lease:
    """Held from `acquire` to `release`. Leases with different prefixes do not exclude each other."""

    def __init__(self, folder: Folder, prefix: str = PREFIX) -> None:
        self.folder, self._prefix = folder, prefix
        self.key = f"{prefix}{time.time_ns():016x}{secrets.token_hex(4)}"
        self._task = task_token.get()
        self._stop = threading.Event()
        self._renewer = threading.Thread(target=self._renew, daemon=True, name="stpdask-lease")

    def acquire(self) -> None:
        _held.add(self.key)
        try:
            self._write()
            self._renewer.start()
            for key in self.folder.children():
                if key.startswith(self._prefix) and key != self.key and "." not in key:
                    self._outlast(key)
        except BaseException:
            self.release()
            raise

    def confirm(self) -> None:
        """Fail if another run took this one for dead."""
        if self._stop.is_set() or not self.folder.exists(self.key):
            raise RunError(
                f"{self.folder.name} was taken over by another run, or deleted, while this one ran"
            )

    def release(self) -> None:
        self._stop.set()
        if self._renewer.is_alive():
            self._renewer.join()
        _held.discard(self.key)
        with fenced_by(None):  # a task that was given up must still let go
            try:
                self.folder.remove(self.key)
            except OSError:
                with suppress(OSError):  # an empty lease holds nothing
                    self.folder.write(self.key, [])

    def _write(self) -> None:
        started = psutil.Process().create_time() - psutil.boot_time()
        holder = {"host": process_space(), "pid": os.getpid(), "started": started, "beat": time.time()}
        self.folder.write(self.key, [json.dumps(holder | {"task": self._task}).encode()])

    def _renew(self) -> None:
        while not self._stop.wait(RENEW_SECONDS):
            with suppress(OSError):
                if self.folder.exists(self.key):
                    self._write()
                else:
                    self._stop.set()

    def _outlast(self, key: str) -> None:
        """Return once the lease is gone or dead. Raise if its run is alive."""
        first = holder = _holder(self.folder, key)
        start = time.monotonic()
        while first and holder:
            if self._task and holder.get("task") == self._task:
                break
            waited = time.monotonic() - start
            if holder["host"] == process_space():
                alive = _is_running(holder)
                dead = not alive
            else:
                # Of a run on another host, only a renewal or a long silence tells.
                alive = holder != first
                dead = not alive and waited > DEAD_AFTER_SECONDS
            if dead:
                break
            # The later of two simultaneous starters gives way, so the earlier waits for it to.
            if alive and (key < self.key or waited > GIVE_WAY_SECONDS):
                raise BusyError(
                    f"{self.folder.name} is being written by another run ({_name(holder)}); "
                    "wait for it, or choose another output"
                )
            time.sleep(0.1)
            holder = _holder(self.folder, key)
        try:
            self.folder.remove(key)
        except OSError:
            if holder:  # its run may wake, and must then find it gone
                raise


def describe_holder(folder: Folder) -> str | None:
    """Name the run that is writing a store, without waiting. Return None if none is alive."""
    for key in folder.children():
        if not key.startswith(PREFIX) or "." in key:
            continue
        holder = _holder(folder, key)
        if not holder:
            continue
        if holder["host"] == process_space():
            if _is_running(holder):
                return _name(holder)
        elif (silence := time.time() - holder["beat"]) < LIKELY_DEAD_SECONDS:
            return f"{_name(holder)}, last heard of {max(silence, 0):.0f} s ago"
    return None


def _holder(folder: Folder, key: str) -> dict[str, Any] | None:
    """Return what a lease says of its run, or None if it is gone, unreadable or our own leftover."""
    try:
        holder = dict(json.loads(folder.read(key)))
    except (FileNotFoundError, ValueError):
        return None
    ours = holder["pid"] == os.getpid() and holder["host"] == process_space()
    if ours and key not in _held:
        return None
    return holder


def _name(holder: dict[str, Any]) -> str:
    return f"process {holder['pid']} on {holder['host'].split()[0]}"


def _is_running(holder: dict[str, Any]) -> bool:
    try:
        process = psutil.Process(holder["pid"])
        # A process id may have been used again, so the time of the start must match too.
        same = abs(process.create_time() - psutil.boot_time() - holder["started"]) < 2
        return bool(same and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False
