"""The passes of `decompose`, in order."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from stpdask.base.settings import DecomposeSettings
from stpdask.io.source import Source
from stpdask.passes.decompose.choose import choose_block
from stpdask.passes.decompose.factor import Factors, factor
from stpdask.passes.decompose.finish import finish_model
from stpdask.passes.decompose.measure import Sums
from stpdask.passes.decompose.target import meet_error
from stpdask.passes.decompose.terms import fit_terms
from stpdask.passes.runner import Run
from stpdask.passes.stage import stage
from stpdask.plan.decompose import DecomposePlan
from stpdask.store.arrays import ModelArrays
from stpdask.store.manifest import Manifest

Plans = dict[tuple[int, int], DecomposePlan]
"""For each block that may be chosen. The first stands in until one is."""


@dataclass(frozen=True)
class Fit:
    """Factors in scratch, and how many of them the settings ask for."""

    factors: Factors
    ranks: NDArray[np.intp]
    sums: Sums | None = None
    """Their errors, where those were measured on the way."""

    def cut_to(self, settings: DecomposeSettings) -> "Fit":
        """The same factors at lower ranks."""
        job = self.factors.projection.job
        return Fit(self.factors, job.plan.matrix_ranks(job.source.name, settings.rank))


def fit_factors(run: Run, source: Source, plans: Plans, settings: DecomposeSettings) -> Fit:
    """Stage the source, choose the block, find the terms, and factor them."""
    plan = next(iter(plans.values()))
    staged = stage(run, source, plan.staging)
    if not settings.block:
        block = choose_block(run, staged, settings, list(plans))
        run.progress.note(f"Chose block {block[0]}x{block[1]}")
        if plan.staging:  # the copy that is there serves any tile
            plan = replace(plans[block], read_by_panel=False)
        else:
            plan = plans[block]
            staged = stage(run, source, plan.staging)
    projection = fit_terms(run, staged, plan, settings)
    if settings.max_error:
        return Fit(*meet_error(run, projection, settings.max_error))
    ranks = plan.matrix_ranks(source.name, settings.rank)
    return Fit(factor(run, Factors.none(projection), ranks), ranks)


def write_model(run: Run, fit: Fit, settings: DecomposeSettings, arrays: ModelArrays) -> Manifest:
    """Publish the factors, and measure their errors."""
    return finish_model(run, fit.factors, fit.ranks, arrays, fit.sums)
