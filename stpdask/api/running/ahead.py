"""Compiling kernels in other processes, since Numba compiles on one core. They share through the cache.

Run as a module, this is such a process. It prints a line for each kernel that is ready.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from stpdask.base import compiling

COMPILER_BYTES = 350_000_000
"""The most that such a process takes."""


@contextmanager
def compiler(*arguments: object) -> Iterator[subprocess.Popen[str]]:
    """Start a process with the arguments of `_main`. It is stopped if it has not ended by the end."""
    # It must be this very copy of stpdask, wherever that was found.
    path = os.pathsep.join([str(Path(__file__).parents[3]), *filter(None, sys.path)])
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": path},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def helped_to_compile(dtype: np.dtype[Any], lossy: bool, integers: bool) -> Iterator[None]:
    """If this process begins to compile for `compress`, have another start from the other end of the list."""
    started: list[bool] = []
    with ExitStack() as stack:

        def start(seconds: float) -> None:
            if not started:
                started.append(True)
                with suppress(OSError):
                    stack.enter_context(compiler("compress", dtype.name, lossy, integers))

        with compiling.listening(start):
            yield


def _main(what: str, *details: str) -> None:
    """Take 'compress', a dtype and two truths; or 'every', and the numbers of some of those kernels."""
    from stpdask.kernels import signatures

    if what == "compress":
        dtype, lossy, integers = details
        variants = signatures.for_compress(np.dtype(dtype), lossy == "True", integers == "True")[::-1]
    else:
        every = signatures.every()
        variants = [every[int(number)] for number in details]
    for variant in variants:
        variant.compile()
        print(flush=True)


if __name__ == "__main__":
    _main(*sys.argv[1:])
