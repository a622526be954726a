"""Fit the known samples only: fill the holes from the model, and fit again.

Each round lowers the error on the known samples, as in expectation maximisation.
"""

import math
from contextlib import suppress
from dataclasses import replace

from stpdask.base.progress import Progress
from stpdask.base.settings import DecomposeSettings
from stpdask.passes.decompose.factor import Fit, fit_ranks
from stpdask.passes.decompose.job import Job
from stpdask.passes.decompose.measure import measure_all
from stpdask.passes.decompose.publish import trial_model
from stpdask.passes.decompose.rounds import another_round, discard
from stpdask.passes.decompose.target import UnreachableError, meet_error
from stpdask.passes.decompose.terms import fit_terms
from stpdask.passes.runner import Run
from stpdask.store.arrays import ModelArrays

GAIN = 0.01
"""Rounds end when one lowers the squared error, or for an error target the numbers kept, by less."""
EXACT = 1e-12
"""A squared relative error that is rounding noise in single precision."""
SHOWN_SAMPLES = 2**26
"""A round over fewer is too short for its passes to be worth showing."""
MAX_ROUNDS = 100
"""With a fifth of the samples known, data of exactly the model's rank are then fitted to three digits."""


def fit_known(run: Run, fit: Fit, settings: DecomposeSettings, arrays: ModelArrays) -> Fit:
    """Also writes the hole codes into `arrays`."""
    job = fit.factors.projection.job
    model = trial_model(run, fit, "trial")
    sums = measure_all(run, job, model, "holes", codes_into=arrays)
    fit, first, rounds = replace(fit, sums=sums), sums, 0
    if job.source.metadata.holes.background is not None:  # empty glass is what its holes hold
        return fit

    progress = run.progress if math.prod(job.plan.shape) >= SHOWN_SAMPLES else Progress()

    def cost(fit: Fit) -> float:
        assert fit.sums
        return float(fit.ranks.sum()) if settings.max_error else fit.sums.model

    # The factors are the best for the present fill, so a round gains about what it changes of that fill.
    while rounds < MAX_ROUNDS and sums.holes > GAIN * sums.model and sums.model > EXACT * sums.source:
        rounds, following = rounds + 1, None
        if rounds == 1:
            run.progress.note("Fitting again with the holes filled from the model, until the error settles")
        with another_round(run, "refit", rounds, progress) as inner, suppress(UnreachableError):
            plan = job.plan.with_terms(max(job.plan.terms, job.most_terms))
            refilled = Job(job.source, plan, inner.workspace, job.fill, job.seed, estimate=model)
            projection = fit_terms(inner, refilled, settings)
            found = (
                meet_error(inner, projection, settings.max_error)
                if settings.max_error
                else fit_ranks(inner, projection, fit.ranks)
            )
            model = trial_model(inner, found, "trial")
            sums = found.sums or measure_all(inner, found.factors.projection.job, model, "check")
            following = replace(found, sums=sums)
        if following is None or cost(following) >= cost(fit):
            break
        if rounds > 1:
            discard(fit.factors.projection.job.workspace)
        fit, settled = following, cost(following) > (1 - GAIN) * cost(fit)
        if settled:
            break
    if rounds and fit.sums and not settings.max_error:
        before, after = (math.sqrt(each.model / each.source) for each in (first, fit.sums))
        run.progress.note(
            f"{rounds} round(s) took the error on the known samples from {before:.4g} to {after:.4g}"
        )
    return fit
