"""Real processes, and what tests need of the machine."""

import os
import signal
import socket
import subprocess
import sys
import time
import tracemalloc
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

ROOT = Path(__file__).parent.parent


def need(available, what):
    """Skip where the machine lacks something; fail where .ci/run was to install it."""
    if not available:
        (pytest.fail if os.environ.get("STPDASK_FULL_TESTS") else pytest.skip)(f"needs {what}")


def until(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.003)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def started(*arguments, module="stpdask", **options):
    """A Python module in a process group of its own, which is killed on leaving."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    output = subprocess.PIPE if module == "stpdask" else subprocess.DEVNULL
    with subprocess.Popen(
        command, stdout=output, stderr=output, text=True, start_new_session=True, **options
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def alive(processes):
    living = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.status() != psutil.STATUS_ZOMBIE:
                living.append(process)
    return living


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in Path(folder).rglob("*")
        if path.is_file()
    }


def arrays(store):
    """Every file below a store's root, whatever its generation is called."""
    return {name.split("/", 1)[1]: data for name, data in contents(store).items() if "/" in name}


def one_line(finished, status, *words):
    """A refusal is its exit status and a last line with these words, and no traceback."""
    assert finished.returncode == status, finished.stderr
    assert "Traceback" not in finished.stderr, finished.stderr
    last = finished.stderr.splitlines()[-1]
    assert last.startswith("stpdask: ")
    for word in words:
        assert str(word) in last, finished.stderr


def traced(function, warm=True):
    """What a function returns, and the most bytes that it had allocated at once."""
    if warm:  # imports and caches are not the work's
        function()
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
