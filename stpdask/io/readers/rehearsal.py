"""Opening files in a forked process first, for libraries that crash or loop on a damaged header.

The headers of HDF5 and of OpenSlide's formats are too intricate to be checked beforehand, as others are.
"""

import faulthandler
import gc
import mmap
import os
import select
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NoReturn

from stpdask.io.readers.stored import truncated

STUCK_SECONDS = 5.0
"""CPU time in one call of a library that counts as a loop. Sound headers take milliseconds."""
_IDLE_SECONDS = 1.0
"""A child that uses no CPU for so long may be waiting for a lock that another thread held at the fork."""
_CRASHES = ("SIGSEGV", "SIGBUS", "SIGABRT", "SIGFPE", "SIGILL")


def rehearse(
    paths: Sequence[str], attempt: Callable[[str], object], library: str, seconds: float = STUCK_SECONDS
) -> None:
    """Raise an InputError if `attempt` crashes or hangs on a path. Its own errors are left for the real one.

    Only Linux forks safely enough, so elsewhere this does nothing.
    """
    if sys.platform != "linux":
        return
    with mmap.mmap(-1, 8) as shared:
        ended, alive = os.pipe()
        try:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of threads
                child = os.fork()
        except OSError:  # a limit on processes or on memory
            child = None
        if child == 0:
            _attempt_each(paths, attempt, shared, seconds)
        os.close(alive)
        try:
            ending = _signal_that_ends(child, ended) if child else ""
        finally:
            os.close(ended)
        path = paths[int.from_bytes(shared[:])]
    if ending in _CRASHES:
        raise truncated(path, f"{library} crashes on it")
    if ending == "SIGPROF":
        raise truncated(path, f"{library} does not get past its header in {seconds:.0f} s")


def _attempt_each(
    paths: Sequence[str], attempt: Callable[[str], object], shared: mmap.mmap, seconds: float
) -> NoReturn:
    """Be the child: try each path, with its index in `shared` for the parent to read, and then exit."""
    import resource

    def postpone_the_end(*handler_arguments: object) -> None:
        signal.setitimer(signal.ITIMER_PROF, seconds)

    try:
        gc.disable()  # the parent's garbage is not ours to close
        faulthandler.disable()
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        # SIGPROF ends the process. The handler that postpones it only runs when a library has returned.
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGPROF, signal.SIG_DFL)
        signal.signal(signal.SIGVTALRM, postpone_the_end)
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.2, 0.2)
        postpone_the_end()
        for index, path in enumerate(paths):
            shared[:] = index.to_bytes(8)
            attempt(path)
    finally:
        os._exit(0)


def _signal_that_ends(child: int, ended: int) -> str:
    """Wait for the child, and return the name of the signal that ended it, if one did."""
    status = 0
    try:
        _wait_while_busy(child, ended)
    finally:
        with suppress(OSError):  # whoever ignores SIGCHLD gets no status
            os.kill(child, signal.SIGKILL)
            status = os.waitpid(child, 0)[1]
    if not os.WIFSIGNALED(status):
        return ""
    return signal.Signals(os.WTERMSIG(status)).name


def _wait_while_busy(child: int, ended: int) -> None:
    """Wait until the child closes the pipe `ended`, or stops using the CPU."""
    poll = select.poll()
    used = -1.0
    poll.register(ended)
    while not poll.poll(1000 * _IDLE_SECONDS):
        import psutil

        before = used
        used = sum(psutil.Process(child).cpu_times()[:2])
        if used == before:
            return
