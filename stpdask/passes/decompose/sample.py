"""Sums over a seeded sample of a large picture's panels."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Window
from stpdask.base.raster.grid import ceil_div, share
from stpdask.kernels.stp.chunked import cut
from stpdask.kernels.stp.kronecker import GramSum
from stpdask.passes.decompose.job import Job
from stpdask.passes.survey import sample_windows
from stpdask.store.workspace import Arrays


def sample_gram(job: Job, index: int) -> Arrays:
    """Sum one task's share of the Gram matrices of the sampled blocks."""
    plan = job.plan
    windows = sample_windows(plan.panels, plan.sample.panels, job.seed)
    gram = GramSum(job.transform, range(plan.spectrum.planes), plan.block)
    own = share(len(windows), plan.sample.tasks, index)
    # A panel gives few blocks, so those of several are added at once: as many as one panel has.
    at_once = max(1, math.prod(plan.panel[:2]) * plan.sample.panels // (plan.sample.blocks * plan.block_size))
    for some in cut(len(own), at_once):
        gram.add(np.concatenate([_some_rows(job, windows[number], number) for number in own[some]]))
    return {"gram": gram.finish(), "counts": np.ones(2)}


def _some_rows(job: Job, window: Window, number: int) -> NDArray[Any]:
    """Draw a panel's share of the sample, in whole rows of blocks, and return it as one column of blocks."""
    (panel,) = job.panels(window)
    block_rows, block_columns = job.plan.block
    sample = job.plan.sample
    rows, columns, slices = panel.pixels.shape
    wanted = ceil_div(sample.blocks * block_columns, sample.panels * columns)
    chosen = np.random.default_rng([job.seed, number]).permutation(rows // block_rows)[:wanted]
    blocks = panel.pixels.reshape(-1, block_rows, columns // block_columns, block_columns, slices)[chosen]
    return blocks.swapaxes(1, 2).reshape(-1, block_columns, slices)
