"""Read every file of a store, and collect what is wrong with each."""

from functools import partial

import numpy as np

from stpdask.base.raster.grid import share
from stpdask.passes.runner import Pass, Run
from stpdask.store.arrays import DamagedFileError, Selection, ZarrArrays
from stpdask.store.workspace import Arrays

TASKS = 256


def list_files(arrays: ZarrArrays) -> list[tuple[str, int]]:
    """Each file, as its array and its number there. A damaged array description raises at once."""
    arrays.check_group()
    return [
        (name, number) for name in arrays.seals or {} for number in range(len(arrays.chunks_by_file(name)))
    ]


def verify_files(run: Run, arrays: ZarrArrays, files: list[tuple[str, int]]) -> list[str]:
    tasks = min(len(files), TASKS)
    run.progress.expect(["verify"])
    found = run.execute(Pass("verify", tasks, partial(_check, arrays, files, tasks)))
    return sorted(found)


def _check(arrays: ZarrArrays, files: list[tuple[str, int]], tasks: int, index: int) -> Arrays:
    """The faults are the keys, so merging collects them."""
    faults: Arrays = {}
    boxes: dict[str, list[Selection]] = {}
    for name, number in (files[i] for i in share(len(files), tasks, index)):
        if name not in boxes:
            boxes[name] = arrays.chunks_by_file(name)
        try:
            for piece in arrays.pieces_of(name, boxes[name][number]):
                arrays.read(name, piece)
        except DamagedFileError as error:
            faults[error.fault] = np.array(1)
    return faults
