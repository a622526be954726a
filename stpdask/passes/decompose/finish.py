"""From the chosen factors to a finished model with its figures."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from stpdask.base.messages import Flag
from stpdask.base.progress import Progress
from stpdask.kernels.stp.convergence import NOISE
from stpdask.passes.decompose.factor import Fit
from stpdask.passes.decompose.measure import Sums, measure_all, without_padding
from stpdask.passes.decompose.publish import publish
from stpdask.passes.runner import Run
from stpdask.plan.decompose import DecomposePlan
from stpdask.store.arrays import ModelArrays
from stpdask.store.factored import FactoredModel
from stpdask.store.fields import Figures
from stpdask.store.manifest import Manifest
from stpdask.store.model import HOLES


def warn_of_doubt(progress: Progress, fit: Fit) -> None:
    """Say so if the kept singular values are less accurate than was asked."""
    factors = fit.factors
    job = factors.projection.job
    spectra = factors.spectra
    kept = fit.ranks > 0
    tolerance = job.plan.factoring.tolerance
    if doubted := np.count_nonzero(factors.doubts[kept]):
        progress.warn(
            f"{job.source.name}: the SVD of {doubted} of the B did not converge, and singular values may "
            f"be too low by about {factors.doubts[kept].max():.1g} of their size; use "
            f"{Flag('solver', 'exact')}"
        )
    if tolerance and kept.any():
        # The transform and the projection round to a share of the largest value of all, and not of each B's.
        noise = NOISE * float(np.finfo(job.plan.dtype).eps) * spectra.sigma.max()
        sigma = spectra.sigma[spectra.kept(fit.ranks)]
        faint = sigma[(sigma > noise) & (sigma * tolerance < noise)]
        if len(faint):
            progress.warn(
                f"{job.source.name}: {len(faint)} kept singular value(s) are too small beside the "
                f"largest for {Flag('tolerance', tolerance):g}; rounding leaves them good to "
                f"{noise / faint.min():.0e}"
            )


def closing_passes(plan: DecomposePlan, measured: bool) -> list[str]:
    """Name the passes of `finish_model`, for a fit whose errors may have been `measured` already."""
    if measured:
        return ["publish"]
    if plan.real_part:
        return ["publish", "check"]
    if plan.padded:
        return ["publish", "edges"]
    return ["publish"]


def finish_model(run: Run, fit: Fit, arrays: ModelArrays) -> Manifest:
    """Publish the factors, with their figures. With holes, `fit_known` has measured them."""
    factors, ranks, sums = fit.factors, fit.ranks, fit.sums
    projection = factors.projection
    job = projection.job
    plan = job.plan
    run.progress.expect(closing_passes(plan, measured=sums is not None))
    manifest = publish(run, fit, arrays)
    model = FactoredModel(job.source.name, manifest, arrays)

    table = ranks.reshape(-1, plan.terms)  # by plane and term
    dropped = factors.spectra.dropped(ranks).reshape(table.shape)
    # A term with no singular value kept is not in the model at all.
    kronecker = projection.residuals + np.where(table == 0, dropped, 0).sum(axis=1)
    truncation = np.where(table > 0, dropped, 0).sum(axis=1)
    weights = plan.spectrum.weights
    if projection.holes:
        manifest = replace(manifest, features=(*manifest.features, HOLES))

    # By Parseval's identity the energies give the error, but not of a real part, and padding is included.
    if sums is None and plan.real_part:
        sums = measure_all(run, job, model, "check")
    elif sums is None:
        sums = Sums(projection.energy, float(weights @ (kronecker + truncation)), float(weights @ kronecker))
        if plan.padded:
            sums = without_padding(run, job, model, sums)

    if projection.holes or plan.padded or plan.real_part:
        # On the real pixels the two errors are not orthogonal, so this is only what truncation adds.
        truncation_energy = max(sums.model - sums.kronecker, 0)
    else:
        truncation_energy = weights @ truncation
    bound = np.sqrt(weights * plan.spectrum.copies) @ (np.sqrt(kronecker) + np.sqrt(truncation))
    storage = _stored_numbers(plan, table)
    figures = Figures(
        model_error=_relative_error(sums.model, sums.source),
        kronecker_error=_relative_error(min(sums.kronecker, sums.model), sums.source),
        truncation_error=_relative_error(truncation_energy, sums.source),
        error_bound=_relative_error(bound**2, sums.source),
    )
    if not math.isnan(sums.rounded):
        figures["relative_error"] = _relative_error(sums.rounded, sums.source)
    return replace(manifest, figures=figures | {"storage": storage, "cr": storage / math.prod(plan.shape)})


def _relative_error(error_energy: float, source_energy: float) -> float:
    if not source_energy:
        return 0.0
    return math.sqrt(error_energy / source_energy)


def _stored_numbers(plan: DecomposePlan, ranks: NDArray[np.intp]) -> int:
    """Count the numbers in a model with these (planes, terms) ranks. Conjugate slices both count."""
    triple = sum(plan.factoring.sides) + 1  # a column of U, one of V, and their singular value
    numbers = ranks * triple
    if plan.block_size > 1:  # the C of a single pixel is always 1
        numbers += (ranks > 0) * plan.block_size
    return int(plan.spectrum.copies @ numbers.sum(axis=1))
