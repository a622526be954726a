"""What one process uses."""

import os
from typing import NamedTuple

import psutil


class Usage(NamedTuple):
    memory_bytes: int
    """Resident now."""
    cpu_seconds: float
    """So far."""

    @classmethod
    def of(cls, pid: int) -> "Usage":
        process = psutil.Process(pid)
        # On Windows, the Python of a virtual environment is a launcher, whose child does the work.
        family = [process]
        if os.name == "nt" and pid != os.getpid():
            family += process.children()
        times = [member.cpu_times() for member in family]
        cpu_seconds = sum(each.user + each.system for each in times)
        memory_bytes = sum(member.memory_info().rss for member in family)
        return cls(memory_bytes, cpu_seconds)
