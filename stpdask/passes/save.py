"""Copy a model's arrays into a store, a file at a time. What is read from a store is checked as ever."""

import math
from functools import partial

import numpy as np

from stpdask.base.raster.grid import share
from stpdask.passes.runner import Pass, Run
from stpdask.plan.saving import SavePlan
from stpdask.plan.tiles import MAX_TASKS
from stpdask.store.arrays import ModelArrays, ZarrArrays
from stpdask.store.workspace import Arrays


def copy_arrays(run: Run, arrays: ModelArrays, plan: SavePlan, into: ZarrArrays) -> None:
    for name, spec in plan.specs.items():
        into.create(name, spec)
    tasks = min(sum(math.prod(spec.file_counts) for spec in plan.specs.values()), MAX_TASKS)
    run.progress.expect(["save"])
    run.execute(Pass("save", tasks, partial(_copy_share, arrays, into, tasks)))


def _copy_share(arrays: ModelArrays, into: ZarrArrays, tasks: int, task: int) -> Arrays:
    """Copy this task's share of the files of every array."""
    for name, spec in into.specs.items():
        for number in share(math.prod(spec.file_counts), tasks, task):
            place = np.unravel_index(number, spec.file_counts)
            box = tuple(
                slice(int(index) * size, min((int(index) + 1) * size, side))
                for index, size, side in zip(place, spec.file_shape, spec.shape, strict=True)
            )
            into.write(name, box, arrays.read(name, box))
    return {}
