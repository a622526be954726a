"""Read every file of a store, and collect what is wrong with each."""

from functools import partial

import numpy as np

from stpdask.base.grid import share
from stpdask.passes.runner import Pass, Run
from stpdask.store.parts import DamagedFileError, Selection, ZarrParts
from stpdask.store.workspace import Arrays

TASKS = 256


def list_files(parts: ZarrParts) -> list[tuple[str, int]]:
    """Each file, as its array and its number there. A damaged array description raises at once."""
    parts.check_group()
    return [(name, number) for name in parts.seals or {} for number in range(len(parts.chunks_by_file(name)))]


def verify_files(run: Run, parts: ZarrParts, files: list[tuple[str, int]]) -> list[str]:
    tasks = min(len(files), TASKS)
    found = run.execute(Pass("verify", tasks, partial(_check, parts, files, tasks)))
    return sorted(found)


def _check(parts: ZarrParts, files: list[tuple[str, int]], tasks: int, index: int) -> Arrays:
    """The faults are the keys, so merging collects them."""
    faults: Arrays = {}
    boxes: dict[str, list[Selection]] = {}
    for name, number in (files[i] for i in share(len(files), tasks, index)):
        if name not in boxes:
            boxes[name] = parts.chunks_by_file(name)
        try:
            for piece in parts.pieces_of(name, boxes[name][number]):
                parts.read(name, piece)
        except DamagedFileError as error:
            faults[error.fault] = np.array(1)
    return faults
