"""From a source to its Kronecker terms: the C_kj, then the B_kj."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Raster
from stpdask.base.settings import DecomposeSettings
from stpdask.base.settings.unitary import Unitary
from stpdask.kernels.stp.kronecker import shortfall
from stpdask.passes.decompose.basis import Found, basis_from_all, basis_from_sample, find_mixing
from stpdask.passes.decompose.job import MIXING, Job
from stpdask.passes.decompose.project import Projection, project
from stpdask.passes.runner import Run
from stpdask.passes.survey import slice_means
from stpdask.plan.decompose import DecomposePlan

SAMPLE_LOSS = 0.005
"""A sampled basis stands if it provably adds less than this share to the squared Kronecker error."""
ESTIMATED_LOSS = 0.01
"""Or, for a stack, if an estimate says less than this. On noise that is about three times the true loss."""
MISSED_BLOCKS = 4
"""Blocks so few that a sample should hold this many of them are all missed once in fifty times."""
NEGLIGIBLE_TERMS = 0.01
"""Trailing terms that together hold less than this share of an error target's energy are never projected."""


def start_job(run: Run, source: Raster, plan: DecomposePlan, settings: DecomposeSettings) -> Job:
    return Job(
        source, plan, run.workspace, slice_means(run, source, plan.panels, settings.seed), settings.seed
    )


def fit_terms(run: Run, job: Job, settings: DecomposeSettings) -> Projection:
    """Find the C_kj and the B_kj."""
    plan = job.plan
    if plan.spectrum.kind == "pca":
        find_mixing(run, job)
    elif isinstance(settings.transform, Unitary):
        job.workspace.put(MIXING, {"matrix": settings.transform.matrix})
    if plan.basis == "none":
        return project(run, job, "project", check=False)
    name = "project"
    if plan.basis == "sample":
        found = basis_from_sample(run, job)
        if plan.sample.deep or _promising(plan, found):
            trial = project(run, replace(job, basis_keys=found.keys), name, check=True)
            if _stands(trial, found):
                return trial
            run.progress.note(
                "The sample did not stand for the whole input, so the basis comes from all of it"
            )
            name = "project-2"
    found = basis_from_all(run, job, settings.solver == "exact")
    if settings.max_error and not settings.terms:
        plan = plan.with_terms(_useful_terms(plan, found, settings.max_error))
    return project(run, replace(job, plan=plan, basis_keys=found.keys), name, check=False)


def _promising(plan: DecomposePlan, found: Found) -> bool:
    """Whether the proof would succeed if the input were just like the sample."""
    kept = found.values[:, 0]
    return _near_best(plan, kept, found.energies - kept, np.zeros_like(kept))


def _stands(trial: Projection, sample: Found) -> bool:
    """Whether a sampled basis is near the best.

    The proof supposes that all of a plane's residual could lie in one direction, which fails on the planes
    of noise that a stack has. There the sample says what share does. What it cannot speak for, the residuals
    of the few worst blocks, counts as lost.
    """
    plan, kept = trial.job.plan, trial.energies[:, 0]
    if _near_best(plan, kept, trial.residuals, trial.drifts):
        return True
    if not plan.sample.deep or trial.octaves is None:
        return False
    left, second = sample.energies - sample.values[:, 0], sample.values[:, 1]
    strongest = np.minimum(np.divide(second, left, out=np.ones_like(left), where=left > 0), 1)
    counts, energies = trial.octaves[:, ::-1]
    rare = np.cumsum(counts) <= MISSED_BLOCKS * math.prod(plan.factoring.sides) / plan.sample.blocks
    loss = plan.spectrum.weights @ shortfall(kept, strongest * trial.residuals, trial.drifts)
    return bool(loss + energies[rare].sum() <= ESTIMATED_LOSS * trial.kronecker_energy)


def _near_best(
    plan: DecomposePlan, kept: NDArray[Any], residuals: NDArray[Any], drifts: NDArray[Any]
) -> bool:
    weights, noise = plan.spectrum.weights, (8 * float(np.finfo(plan.dtype).eps)) ** 2
    return bool(
        weights @ shortfall(kept, residuals, drifts) <= weights @ (SAMPLE_LOSS * residuals + noise * kept)
    )


def _useful_terms(plan: DecomposePlan, found: Found, error: float) -> int:
    if error < 1e-5:
        return plan.terms  # eigenvalues so small are rounding noise
    weights = plan.spectrum.weights
    beyond = np.cumsum((weights @ found.values)[::-1])
    negligible = NEGLIGIBLE_TERMS * error**2 * found.valid * (weights @ found.energies)
    return max(1, int(np.count_nonzero(beyond > negligible)))
