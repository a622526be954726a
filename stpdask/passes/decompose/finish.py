"""From the chosen factors to a finished model with its figures."""

import math
from dataclasses import replace

import numpy as np

from stpdask.passes.decompose.factor import Fit
from stpdask.passes.decompose.measure import Sums, measure_all, without_padding
from stpdask.passes.decompose.publish import publish
from stpdask.passes.runner import Run
from stpdask.store.arrays import ModelArrays
from stpdask.store.factored import FactoredModel
from stpdask.store.manifest import Manifest
from stpdask.store.model import HOLES


def finish_model(run: Run, fit: Fit, arrays: ModelArrays) -> Manifest:
    """Publish the factors, with their figures. With holes, `fit_known` has measured them."""
    factors, ranks, sums = fit.factors, fit.ranks, fit.sums
    projection = factors.projection
    job, plan = projection.job, projection.job.plan
    manifest = publish(run, fit, arrays)
    model = FactoredModel(job.source.name, manifest, arrays)
    table = ranks.reshape(-1, plan.terms)
    dropped = factors.spectra.dropped(ranks).reshape(table.shape)
    # A term with no singular value kept is not in the model at all.
    kronecker = projection.residuals + np.where(table == 0, dropped, 0).sum(axis=1)
    truncation = np.where(table > 0, dropped, 0).sum(axis=1)
    weights = plan.spectrum.weights
    if projection.holes:
        manifest = replace(manifest, features=(*manifest.features, HOLES))
    if sums is None and plan.real_part:
        sums = measure_all(run, job, model, "check")
    elif sums is None:
        sums = Sums(projection.energy, float(weights @ (kronecker + truncation)), float(weights @ kronecker))
        if plan.padded:
            sums = without_padding(run, job, model, sums)
    orthogonal = not (projection.holes or plan.padded or plan.real_part)
    bound = np.sqrt(weights * plan.spectrum.copies) @ (np.sqrt(kronecker) + np.sqrt(truncation))
    each = table * (sum(plan.factoring.sides) + 1) + (table > 0) * (
        plan.block_size if plan.block_size > 1 else 0
    )
    storage = int(plan.spectrum.copies @ each.sum(axis=1))
    energies = {
        "model_error": sums.model,
        "kronecker_error": min(sums.kronecker, sums.model),
        "truncation_error": weights @ truncation if orthogonal else max(sums.model - sums.kronecker, 0),
        "error_bound": bound**2,
    }
    if not math.isnan(sums.rounded):
        energies["relative_error"] = sums.rounded
    figures = {
        name: math.sqrt(value / sums.source) if sums.source else 0.0 for name, value in energies.items()
    }
    return replace(manifest, figures={**figures, "storage": storage, "cr": storage / math.prod(plan.shape)})
