"""Which machine, or container, this process is on; and temporary names that show whose they are."""

import hashlib
import os
import re
import secrets
import shutil
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil


def process_space() -> str:
    """Return a text that is equal for two runs only where a process id means the same to both.

    Machines may share a host name, and containers a kernel.
    """
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {Path('/proc/self/ns/pid').stat().st_ino} {boot}"
    import uuid

    return f"{socket.gethostname()} {uuid.getnode():x}"


def temporary_name(
    parent: str, prefix: str = "stpdask-", suffix: str = "", spare: Callable[[Path], bool] = lambda _: False
) -> str:
    """Return a new path in a local folder, named after this host and process.

    First delete the folders of this kind that dead processes of this host left, except those to `spare`.
    """
    prefix += hashlib.sha256(process_space().encode()).hexdigest()[:8]
    pattern = re.compile(rf"{re.escape(prefix)}-(\d{{1,9}})-[0-9a-f]{{8}}{re.escape(suffix)}")
    with suppress(OSError):
        for found in filter(None, map(pattern.fullmatch, os.listdir(parent))):  # noqa: PTH208
            path = Path(parent, found[0])
            owner = int(found[1])
            if not psutil.pid_exists(owner) and not spare(path):
                shutil.rmtree(path, ignore_errors=True)
    return str(Path(parent, f"{prefix}-{os.getpid()}-{secrets.token_hex(4)}{suffix}"))
