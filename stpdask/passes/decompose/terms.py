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
from stpdask.passes.decompose.basis import Found, basis_from_grams, basis_from_sample
from stpdask.passes.decompose.iterate import basis_by_iteration
from stpdask.passes.decompose.job import Job
from stpdask.passes.decompose.pca import find_mixing, sample_mixing, sample_stands
from stpdask.passes.decompose.project import Projection, project
from stpdask.passes.runner import Run
from stpdask.passes.survey import slice_means
from stpdask.plan.decompose import DecomposePlan

SAMPLE_LOSS = 0.005
"""A sampled basis stands if it provably adds less than this share to the squared Kronecker error,"""
PLANE_LOSS = 0.002
"""and takes less than this share from the energy of any plane's B."""
GRAM_RESOLVES = 1e-11
"""A Gram matrix in double precision tells terms apart down to this share of the energy."""
NEGLIGIBLE_TERMS = 0.01
"""Trailing terms that together hold less than this share of an error target's energy are never projected."""
LEFT_TO_TERMS = 0.5
"""An error target first gets the terms that leave this share of its squared error, and as many again."""


def start_job(run: Run, source: Raster, plan: DecomposePlan, settings: DecomposeSettings) -> Job:
    return Job(
        source, plan, run.workspace, slice_means(run, source, plan.panels, settings.seed), settings.seed
    )


def fit_terms(run: Run, job: Job, settings: DecomposeSettings) -> Projection:
    """Find the transform's matrix if it has one, the C_kj and the B_kj."""
    if isinstance(settings.transform, Unitary):
        job = replace(job, mixing="given.matrix")
        job.workspace.put(job.mixing, {"matrix": settings.transform.matrix})
    if job.plan.spectrum.kind != "pca":
        return _fit_planes(run, job, settings)
    if job.plan.sampled_pca:
        job, sampled = sample_mixing(run, job)
        projection = _fit_planes(run, job, settings)
        if sample_stands(sampled, projection):
            return projection
        run.progress.note("The sample did not stand for the whole input, so the PCA comes from all of it")
        projection.coefficients.discard()
        job = replace(job, suffix="-again")
    return _fit_planes(run, find_mixing(run, job), settings)


def with_more_terms(run: Run, projection: Projection) -> Projection:
    """Project again, on twice as many of the terms that an error target may use."""
    job = projection.job
    terms = min(2 * job.plan.terms, job.most_terms)
    run.progress.note(f"The last of {job.plan.terms} terms is still of use, so {terms} are projected")
    projection.coefficients.discard()
    wider = replace(job, plan=job.plan.with_terms(terms), suffix=f"{job.suffix}-of{terms}")
    return project(run, wider, "project", check=False)


def _fit_planes(run: Run, job: Job, settings: DecomposeSettings) -> Projection:
    plan, name = job.plan, "project"
    if plan.basis == "none":
        return project(run, job, name, check=False)
    if plan.basis == "sample":
        found = basis_from_sample(run, job)
        kept = found.values[:, 0]
        # Projecting is worth a try if the proof would succeed on an input just like the sample.
        if _near_best(plan, kept, found.energies - kept, np.zeros_like(kept)):
            trial = project(run, replace(job, basis_keys=found.keys), name, check=True)
            if _near_best(plan, trial.energies[:, 0], trial.residuals, trial.drifts):
                return trial
            run.progress.note(
                "The sample did not stand for the whole input, so the basis comes from all of it"
            )
            name = "project-2"
    found = _basis_from_all(run, job, settings)
    job = replace(job, basis_keys=found.keys)
    if settings.max_error and not settings.terms:
        likely, most = _useful_terms(job, found, settings.max_error)
        job = replace(job, plan=plan.with_terms(likely), most_terms=most)
    return project(run, job, name, check=False)


def _basis_from_all(run: Run, job: Job, settings: DecomposeSettings) -> Found:
    plan, name = job.plan, job.pass_name("basis")
    # Terms must be told apart as finely as the values are asked for, or the error.
    exact = settings.solver == "exact" or settings.tolerance is not None
    faint_target = (settings.max_error or 1) ** 2 < 10 * GRAM_RESOLVES
    if plan.basis == "iterate":
        return basis_by_iteration(run, job, name, exact or faint_target)
    may_refine = plan.dtype == "float64" and plan.terms > 1
    planes = range(plan.spectrum.planes)
    found = basis_from_grams(run, job, name, planes, plan.basis_width if may_refine else plan.terms)
    last = plan.spectrum.weights @ found.values[:, -1]
    hidden = last < GRAM_RESOLVES * (plan.spectrum.weights @ found.energies)
    if may_refine and hidden and (faint_target or not settings.max_error):
        return basis_by_iteration(run, job, f"{name}-refine", exact=False, start=found)
    return found


def _near_best(
    plan: DecomposePlan, kept: NDArray[Any], residuals: NDArray[Any], drifts: NDArray[Any]
) -> bool:
    """Whether the sums over all blocks prove that no other single term is much better."""
    weights, lost = plan.spectrum.weights, shortfall(kept, residuals, drifts)
    noise = (8 * float(np.finfo(plan.dtype).eps)) ** 2 * (weights @ kept)
    error_stands = weights @ lost <= SAMPLE_LOSS * (weights @ residuals) + noise
    return bool(error_stands and (weights * (lost - PLANE_LOSS * kept) <= noise).all())


def _useful_terms(job: Job, found: Found, error: float) -> tuple[int, int]:
    """How many terms an error target is likely to use, and how many it could."""
    weights, energies = job.plan.spectrum.weights, job.plan.spectrum.weights @ found.values
    goal = error**2 * found.valid * float(weights @ found.energies)
    if job.source.layout.dtype.kind in "iu":  # rounding takes its share first
        goal -= min(math.prod(job.plan.shape) / 12, goal / 2)
    from_each_on = np.cumsum(energies[::-1])
    most = max(1, int(np.count_nonzero(from_each_on > NEGLIGIBLE_TERMS * goal)))
    needed = int(np.count_nonzero(from_each_on > LEFT_TO_TERMS * goal))
    return min(2 * needed + 2, most), most
