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
"""The largest share that a sampled basis may add to the squared Kronecker error.
A lower limit is more accurate, but more often costs further reads of the source."""
PLANE_LOSS = 0.002
"""The largest share that a sampled basis may take from the energy of any one plane's B.
This too trades accuracy against reads."""
GRAM_RESOLVES = 1e-11
"""A Gram matrix in double precision tells terms apart down to this share of the energy."""
NEGLIGIBLE_TERMS = 0.01
"""Trailing terms that together hold less than this share of an error target's energy are never projected."""
LEFT_TO_TERMS = 0.5
"""An error target first gets the terms that leave this share of its squared error, and as many again.
Each term takes scratch space and an SVD, but too few cost a second projection."""


def start_job(run: Run, source: Raster, plan: DecomposePlan, settings: DecomposeSettings) -> Job:
    fill = slice_means(run, source, plan.panels, settings.seed)
    return Job(source, plan, run.workspace, fill, settings.seed)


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
    """Find the C_kj and project on them, for a job whose transform is known.

    Where the plan allows, C is first taken from a sample. The projection, which reads every block anyway,
    then shows whether that C is good enough. Only if it is not is C found from the whole input.
    """
    plan = job.plan
    name = "project"
    if plan.basis == "none":
        return project(run, job, name, check=False)

    if plan.basis == "sample":
        found = basis_from_sample(run, job)
        if _is_promising(plan, found):
            trial = project(run, replace(job, basis_keys=found.keys), name, check=True)
            if _is_near_best(plan, trial.energies[:, 0], trial.residuals, trial.drifts):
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
    """Find the C_kj from every block, by the plan's method, as finely as the settings need."""
    plan = job.plan
    name = job.pass_name("basis")
    exact = settings.solver == "exact" or settings.tolerance is not None
    # So small an error needs terms that are fainter than a Gram matrix can tell apart.
    faint_target = (settings.max_error or 1) ** 2 < 10 * GRAM_RESOLVES
    if plan.basis == "iterate":
        return basis_by_iteration(run, job, name, exact or faint_target)

    planes = range(plan.spectrum.planes)
    may_refine = plan.dtype == "float64" and plan.terms > 1
    if not may_refine:
        return basis_from_grams(run, job, name, planes, plan.terms)

    # Spare columns are kept, so that an iteration can start from them.
    found = basis_from_grams(run, job, name, planes, plan.basis_width)
    last_term_energy = plan.spectrum.weights @ found.values[:, -1]
    total_energy = plan.spectrum.weights @ found.energies
    lost_in_rounding = last_term_energy < GRAM_RESOLVES * total_energy
    faint_terms_matter = faint_target or not settings.max_error
    if lost_in_rounding and faint_terms_matter:
        return basis_by_iteration(run, job, f"{name}-refine", exact=False, start=found)
    return found


def _is_promising(plan: DecomposePlan, sampled: Found) -> bool:
    """Return whether a sampled basis would pass `_is_near_best` on an input just like its sample.

    If it would not, a projection on it would be a wasted read of the source.
    """
    kept = sampled.values[:, 0]
    residuals = sampled.energies - kept
    # C is an eigenvector of the sample's own Gram matrix, so it has no drift there.
    return _is_near_best(plan, kept, residuals, drifts=np.zeros_like(kept))


def _is_near_best(
    plan: DecomposePlan, kept: NDArray[Any], residuals: NDArray[Any], drifts: NDArray[Any]
) -> bool:
    """Return whether each plane's single term C is provably almost as good as the best one.

    The arrays have an entry for each plane. With R for what C leaves of the blocks, `kept` is ‖B‖²,
    `residuals` is ‖R‖², and `drifts` is ‖R Bᴴ‖, which is zero if C is an eigenvector of their Gram matrix.
    From these, `shortfall` bounds how much more energy the best C would keep.

    That loss must be small beside the whole Kronecker error. It must also be small beside each plane's
    own B, or a faint plane could have wrong singular values that the total would not show.
    """
    weights = plan.spectrum.weights
    lost = shortfall(kept, residuals, drifts)
    # An input that one term fits exactly leaves no error to compare with, so rounding is allowed for.
    eps = float(np.finfo(plan.dtype).eps)
    rounding = (8 * eps) ** 2 * (weights @ kept)

    total_is_close = weights @ lost <= SAMPLE_LOSS * (weights @ residuals) + rounding
    excess_of_planes = weights * (lost - PLANE_LOSS * kept)
    return bool(total_is_close and (excess_of_planes <= rounding).all())


def _useful_terms(job: Job, found: Found, error: float) -> tuple[int, int]:
    """Return how many terms an error target is likely to use, and the most that it could."""
    weights = job.plan.spectrum.weights
    allowed = error**2 * found.valid * float(weights @ found.energies)
    if job.source.layout.dtype.kind in "iu":
        # Rounding to integers takes its share first: a variance of 1/12 for each sample.
        allowed -= min(math.prod(job.plan.shape) / 12, allowed / 2)

    term_energies = weights @ found.values
    tail_energies = np.cumsum(term_energies[::-1])  # of the last term, of the last two, and so on
    most = max(1, int(np.count_nonzero(tail_energies > NEGLIGIBLE_TERMS * allowed)))
    needed = int(np.count_nonzero(tail_energies > LEFT_TO_TERMS * allowed))
    return min(2 * needed + 2, most), most
