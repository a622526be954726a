"""Which machine, or container, this process is on."""

import socket
from contextlib import suppress
from pathlib import Path


def process_space() -> str:
    """Equal for two runs only where a process id means the same to both. Containers may share a host name."""
    with suppress(OSError):
        return f"{socket.gethostname()} {Path('/proc/self/ns/pid').stat().st_ino}"
    return socket.gethostname()
