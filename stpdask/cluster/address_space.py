"""Work under ``ulimit -v``, which SGE's ``h_vmem`` sets. It bounds what each process reserves, not uses.

A run takes three quarters of the limit above `RESERVED_BYTES`; with --workers, each process does. Only a
command calls `reserve_little`, so a library call needs MALLOC_ARENA_MAX=1 and OPENBLAS_NUM_THREADS=1 in its
environment.
"""

import ctypes
import os
import threading
from contextlib import suppress

RESERVED_BYTES = 250_000_000
"""Address space of a process that is never resident: libraries, stacks and the first buffers of BLAS.

After `reserve_little`, the peak sizes of commands and workers were 140 to 340 MB above their resident peaks.
"""
USABLE = 0.75
"""The share of the remaining space to plan for. The rest is for each task thread's stack and BLAS buffer."""
STACK_BYTES = 2**22
"""A thread's stack, at half of the usual. A sweep has thirty threads, most of which only wait."""
_M_ARENA_MAX = -8


def memory_within_limit() -> int | None:
    """Return the resident bytes that one process can count on, or None if it has no limit."""
    limit = _limit()
    if limit is None:
        return None
    return int(USABLE * (limit - RESERVED_BYTES))


def reserve_little() -> None:
    """Under a limit, keep this process and its children from reserving space that they never use.

    glibc reserves 64 MB for each thread, and OpenBLAS starts a thread with a buffer for each core of the
    machine. It does so when it is loaded, so call this before NumPy is imported.
    """
    if _limit() is None:
        return
    threading.stack_size(STACK_BYTES)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if "MALLOC_ARENA_MAX" not in os.environ:
        os.environ["MALLOC_ARENA_MAX"] = "1"
        with suppress(AttributeError, OSError):  # another C library
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def _limit() -> int | None:
    try:
        import resource
    except ImportError:  # Windows
        return None
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if limit == resource.RLIM_INFINITY else limit
