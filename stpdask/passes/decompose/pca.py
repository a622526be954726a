"""The uncentred PCA of the tubes, which `Job.transform` then applies."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster.grid import ceil_div, share
from stpdask.kernels.stp.linalg import adjoint, leading_eigenvectors
from stpdask.passes.decompose.job import Job, Panel
from stpdask.passes.decompose.project import Projection
from stpdask.passes.runner import Pass, Run
from stpdask.passes.survey import sample_windows
from stpdask.plan.projecting import PCA_PANELS
from stpdask.store.workspace import Arrays

SAMPLED_ROWS = 8
"""Of a sampled panel, one row in this many is taken. Its neighbours would add little."""
SHARE_FACTOR = 1.5
"""A sampled PCA is kept if each plane's share of the energy is within this factor of that in the sample.
A lower one catches more that the sample missed, but more often costs further reads of the source."""
SHARE_NOISE = 1e-10
"""A share that rounding alone can give."""


def find_mixing(run: Run, job: Job) -> Job:
    """Find the PCA's matrix from every tube, and return a job that applies it."""
    job = replace(job, mixing="pca.matrix")
    tasks = job.plan.basis_tasks
    run.execute(Pass("pca", tasks, partial(_all_tubes, job), finish=partial(_keep_mixing, job)))
    return job


def sample_mixing(run: Run, job: Job) -> tuple[Job, NDArray[np.float64]]:
    """Find the matrix from a sample. Return a job that applies it, and each plane's energy in the sample."""
    job = replace(job, mixing="sample-pca.matrix")
    tasks = job.plan.sample.tasks
    step = Pass("sample-pca", tasks, partial(_sampled_tubes, job), finish=partial(_keep_mixing, job))
    return job, run.execute(step)["energies"]


def sample_stands(sampled: NDArray[np.float64], projection: Projection) -> bool:
    """Return whether the whole input spreads its energy over the planes as the sample did."""
    energies = projection.energies.sum(axis=1) + projection.residuals
    if not sampled.any():
        return not energies.any()
    true_shares = energies / energies.sum() + SHARE_NOISE
    sampled_shares = sampled / sampled.sum() + SHARE_NOISE
    ratios = true_shares / sampled_shares
    return bool((np.abs(np.log(ratios)) <= np.log(SHARE_FACTOR)).all())


def _all_tubes(job: Job, index: int) -> Arrays:
    return _tube_gram(job, job.task_panels(job.plan.basis_tasks, index), stride=1)


def _sampled_tubes(job: Job, index: int) -> Arrays:
    windows = sample_windows(job.plan.panels, PCA_PANELS, job.seed)
    own = (windows[number] for number in share(len(windows), job.plan.sample.tasks, index))
    return _tube_gram(job, (panel for window in own for panel in job.panels(window)), SAMPLED_ROWS)


def _tube_gram(job: Job, panels: Iterable[Panel], stride: int) -> Arrays:
    """Sum the (slices, slices) Gram matrix of the tubes in every `stride`th row, without the padding."""
    slices = job.plan.shape[2]
    dtype = np.result_type(job.source.layout.dtype, np.float64)
    gram = np.zeros((slices, slices), dtype)
    for panel in panels:
        rows, columns, _ = panel.window.shape
        pixels = panel.pixels[:rows:stride, :columns]
        step = ceil_div(max(2**16 // slices, 512), columns)
        for start in range(0, len(pixels), step):
            band = pixels[start : start + step].transpose(2, 0, 1)
            tubes = band.astype(dtype, order="C").reshape(slices, -1)
            gram += tubes @ adjoint(tubes)
    return {"gram": gram}


def _keep_mixing(job: Job, total: Arrays) -> Arrays:
    energies, vectors = leading_eigenvectors(total["gram"], len(total["gram"]))
    job.workspace.put(job.mixing, {"matrix": adjoint(vectors)})
    return {"energies": energies}
