"""The passes in order: from a source to its B_kj, and from their SVDs to a finished model."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Raster
from stpdask.base.settings import DecomposeSettings
from stpdask.kernels.kronecker import shortfall
from stpdask.passes.decompose.basis import Found, basis_from_all, basis_from_sample, find_mixing
from stpdask.passes.decompose.factor import Factors
from stpdask.passes.decompose.job import Job
from stpdask.passes.decompose.measure import Sums, measure_all, without_padding
from stpdask.passes.decompose.project import Projection, project
from stpdask.passes.decompose.publish import publish
from stpdask.passes.runner import Run
from stpdask.passes.survey import slice_means
from stpdask.plan.decompose import DecomposePlan
from stpdask.store.arrays import ModelArrays
from stpdask.store.factored import FactoredModel
from stpdask.store.manifest import Manifest
from stpdask.store.model import HOLES

SAMPLE_LOSS = 0.005
"""A sampled basis stands if it provably adds less than this share to the squared Kronecker error."""
NEGLIGIBLE_TERMS = 0.01
"""Trailing terms that together hold less than this share of an error target's energy are never projected."""


def fit_terms(run: Run, source: Raster, plan: DecomposePlan, settings: DecomposeSettings) -> Projection:
    """Find the C_kj and the B_kj."""
    job = Job(source, plan, run.workspace, slice_means(run, source, plan.cells, settings.seed), settings.seed)
    if plan.spectrum.kind == "pca":
        find_mixing(run, job)
    if plan.basis == "none":
        return project(run, job, "project", check=False)
    name = "project"
    if plan.basis == "sample":
        found = basis_from_sample(run, job)
        kept = found.values[:, 0]
        if _near_best(plan, kept, found.energies - kept, np.zeros_like(kept)):
            trial = project(run, replace(job, basis_keys=found.keys), name, check=True)
            if _near_best(plan, trial.energies[:, 0], trial.residuals, trial.drifts):
                return trial
            run.progress.note(
                "The sample did not stand for the whole input, so the basis comes from all of it"
            )
            name = "project-2"
    found = basis_from_all(run, job, settings.solver == "exact")
    if settings.max_error and not settings.terms:
        plan = plan.with_terms(_useful_terms(plan, found, settings.max_error))
    return project(run, replace(job, plan=plan, basis_keys=found.keys), name, check=False)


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


def finish_model(
    run: Run, factors: Factors, ranks: NDArray[np.intp], arrays: ModelArrays, sums: Sums | None = None
) -> Manifest:
    """Publish the factors at these ranks, with their figures. `sums` are theirs, if already measured."""
    projection = factors.projection
    job, plan = projection.job, projection.job.plan
    manifest = publish(run, factors, ranks, arrays)
    model = FactoredModel(job.source.name, manifest, arrays)
    table = ranks.reshape(-1, plan.terms)
    dropped = factors.spectra.dropped(ranks).reshape(table.shape)
    # A term with no singular value kept is not in the model at all.
    kronecker = projection.residuals + np.where(table == 0, dropped, 0).sum(axis=1)
    truncation = np.where(table > 0, dropped, 0).sum(axis=1)
    weights = plan.spectrum.weights
    if projection.holes:
        sums = measure_all(run, job, model, "holes", store_holes=True)
        manifest = replace(manifest, features=(*manifest.features, HOLES))
    elif sums is None:
        sums = Sums(projection.energy, float(weights @ (kronecker + truncation)), float(weights @ kronecker))
        if plan.padded:
            sums = without_padding(run, job, model, sums)
    exact_parts = not (projection.holes or plan.padded)
    bound = np.sqrt(weights * plan.spectrum.copies) @ (np.sqrt(kronecker) + np.sqrt(truncation))
    each = table * (sum(plan.factoring.sides) + 1) + (table > 0) * (
        plan.block_size if plan.block_size > 1 else 0
    )
    storage = int(plan.spectrum.copies @ each.sum(axis=1))
    energies = {
        "model_error": sums.model,
        "kronecker_error": min(sums.kronecker, sums.model),
        "truncation_error": weights @ truncation if exact_parts else max(sums.model - sums.kronecker, 0),
        "error_bound": bound**2,
    }
    if not math.isnan(sums.rounded):
        energies["relative_error"] = sums.rounded
    figures = {
        name: math.sqrt(value / sums.source) if sums.source else 0.0 for name, value in energies.items()
    }
    return replace(manifest, figures={**figures, "storage": storage, "cr": storage / math.prod(plan.shape)})
