"""`compile`: every kernel into the cache, ahead of its first use."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from stpdask.api.running.ahead import COMPILER_BYTES, compiler
from stpdask.api.running.session import showing_progress
from stpdask.base.errors import InputError, RunError
from stpdask.base.progress import Progress
from stpdask.base.report import Report
from stpdask.base.settings import RunSettings, parse
from stpdask.cluster.machine import available_cores, available_memory

MOST_PROCESSES = 8
"""Each compiles the helpers that kernels share for itself, so more would gain little."""


def compile(*, quiet: bool | None = None) -> Report:
    """Compile every kernel for this kind of processor, so that no later call has to.

    Run it once when building an image or a shared installation.

    Parameters
    ----------
    quiet : bool, optional
        False shows progress.

    Returns
    -------
    Report
        The number of ``kernels``, how many were ``compiled`` now, the ``cache`` that holds them, and
        ``seconds``.
    """
    from stpdask.kernels.signatures import every

    began, variants = time.perf_counter(), every()
    missing = [number for number, variant in enumerate(variants) if variant.folder() is None]
    with showing_progress(parse({"quiet": quiet}, RunSettings)[0]) as progress:
        if missing:
            first = variants[missing[0]]
            first.compile()
            if first.folder() is None:
                raise InputError(
                    "no cache of kernels can be written; set NUMBA_CACHE_DIR to a folder that can"
                )
            _compile_side_by_side(missing[1:], progress)
        folders = [folder for variant in variants if (folder := variant.folder())]
        if len(folders) < len(variants):
            raise RunError(
                f"{len(variants) - len(folders)} of {len(variants)} kernels did not reach the cache; "
                "see that its disk has room, and run this again"
            )
    seconds = round(time.perf_counter() - began, 1)
    return Report(kernels=len(variants), compiled=len(missing), cache=_around(folders), seconds=seconds)


def _compile_side_by_side(numbers: list[int], progress: Progress) -> None:
    affordable = available_memory()[0] // COMPILER_BYTES - 1
    count = max(min(available_cores(), affordable, MOST_PROCESSES), 1)
    with ThreadPoolExecutor(count) as pool, ExitStack() as stack:
        advance = stack.enter_context(progress.bar("compile", len(numbers)))
        processes = [stack.enter_context(compiler("every", *numbers[turn::count])) for turn in range(count)]
        list(pool.map(lambda process: [advance(1) for _ in process.stdout or ()], processes))


def _around(folders: list[str]) -> str:
    """Return the folder that holds all these; or each, if they are of several caches."""
    common = os.path.commonpath(folders)
    is_one_cache = all(folder.removeprefix(common).count(os.sep) <= 2 for folder in folders)
    return common if is_one_cache else ", ".join(sorted(set(folders)))
