"""What sweeps and batches share: many inputs from a glob, and their runs side by side on one cluster."""

import glob
import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from stpdask.base.errors import InputError, StpdaskError, cause_of
from stpdask.base.files.locations import is_url, open_filesystem, overlaps, redact
from stpdask.base.progress import Progress
from stpdask.base.settings import Settings
from stpdask.cluster.workers import Workers
from stpdask.io.readers.derived.frames import natural_key
from stpdask.io.source import Source

SMALL_SAMPLES = 2**26
"""A larger input keeps a small cluster busy by itself."""


def is_small(source: Source, workers: Workers) -> bool:
    return math.prod(source.layout.shape) <= SMALL_SAMPLES * max(1, workers.capacity.slots // 8)


def is_pattern(location: str) -> bool:
    return glob.has_magic(location) and not location.startswith("http") and not os.path.lexists(location)


def fixed_part(pattern: str) -> str:
    """The folder that a pattern's matches lie in. Brackets in the name of one that exists are no pattern."""
    if not is_url(pattern):
        return str(next(parent for parent in Path(pattern).parents if parent.is_dir()))
    while glob.has_magic(pattern):
        pattern = pattern.rpartition("/")[0]
    return pattern


def matches(pattern: str, output: str, limit: int) -> list[str]:
    """In natural order, without what lies in the output. More than `limit` means that there are too many."""
    if is_url(pattern):
        filesystem, path = open_filesystem(pattern)
        try:
            names = iter(pattern[: len(pattern) - len(path)] + name for name in filesystem.glob(path))
        except OSError as error:
            raise InputError(redact(f"{pattern}: cannot be listed: {cause_of(error)}")) from None
        root = fixed_part(pattern)
    else:
        root = fixed_part(pattern)
        found = glob.iglob(os.path.relpath(pattern, root), root_dir=root, recursive=True)  # noqa: PTH207
        names = (str(Path(root, name)) for name in found)
    inside = f"{root}/".startswith(f"{output}/")
    inputs = (name for name in names if inside or not overlaps(name, output))
    return sorted(islice(inputs, limit + 1), key=natural_key)


def identity_of(settings: Settings) -> dict[str, Any]:
    """What tells runs apart. Defaults stay out, so that a setting added by a later release changes nothing.

    A matrix stays a value whose repr is that of its entries, and not the path that it came from.
    """
    return {name: getattr(settings, name) for name in settings.model_dump(exclude_defaults=True)}


def failure(error: BaseException) -> dict[str, Any]:
    reason = str(error) if isinstance(error, StpdaskError) else f"{type(error).__name__}: {cause_of(error)}"
    return {"status": "failed", "message": redact(reason)}


class Transcript(Progress):
    """Keeps what one run of many says, so that it can be told with its input's name."""

    def __init__(self, bars: Progress | None = None) -> None:
        super().__init__()
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._bars = bars or Progress()

    def warn(self, text: str) -> None:
        self.warnings.append(text)

    def _show(self, text: str) -> None:
        self.notes.append(text)

    def bar(self, name: str, total: int) -> AbstractContextManager[Callable[[int], None]]:  # type: ignore[override]
        return self._bars.bar(name, total)


@contextmanager
def side_by_side(
    workers: Workers, width: int, halt: threading.Event
) -> Iterator[Callable[[Callable[[], None], bool], None]]:
    """Yields `start(call, alone)`, which waits for room among `width` threads. Leaving waits for them all.

    An error or a signal sets `halt` and closes the workers, which ends the calls that wait for them.
    """
    running: set[Future[None]] = set()

    def wait_for(most: int) -> None:
        while len(running) > most:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                running.remove(future)
                future.result()

    def start(call: Callable[[], None], alone: bool) -> None:
        wait_for(0 if alone else width - 1)
        running.add(pool.submit(call))
        wait_for(0 if alone else width)

    with ThreadPoolExecutor(width, "stpdask-run") as pool:
        try:
            yield start
            wait_for(0)
        except BaseException:
            halt.set()
            workers.close()
            raise
