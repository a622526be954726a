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
from stpdask.store.factored import FactoredModel

GAIN = 0.01
"""Rounds end when one lowers the squared error, or for an error target the numbers kept, by less."""
EXACT = 1e-12
"""A squared relative error that is rounding noise in single precision."""
SHOWN_SAMPLES = 2**26
"""A round over fewer is too short for its passes to be worth showing."""
MAX_ROUNDS = 100
"""With a fifth of the samples known, data of exactly the model's rank are then fitted to three digits."""


def fit_known(run: Run, fit: Fit, settings: DecomposeSettings, arrays: ModelArrays) -> Fit:
    """Return the best fit to the known samples that the rounds find, with its errors measured.

    The hole codes are written into `arrays` on the way.
    """
    job = fit.factors.projection.job
    model = trial_model(run, fit, "trial")
    first = measure_all(run, job, model, "holes", codes_into=arrays)
    fit = replace(fit, sums=first)
    if job.source.metadata.holes.background is not None:  # a slide's holes really hold its empty glass
        return fit

    progress = run.progress if math.prod(job.plan.shape) >= SHOWN_SAMPLES else Progress()
    rounds = 0
    while rounds < MAX_ROUNDS and _may_gain(fit):
        rounds += 1
        if rounds == 1:
            run.progress.note("Fitting again with the holes filled from the model, until the error settles")
        following = None
        with another_round(run, "refit", rounds, progress) as inner, suppress(UnreachableError):
            following, model = _fit_again(inner, job, model, fit, settings)
        if following is None or _cost(following, settings) >= _cost(fit, settings):
            break
        if rounds > 1:  # the first fit is in the command's own workspace
            discard(fit.factors.projection.job.workspace)
        settled = _cost(following, settings) > (1 - GAIN) * _cost(fit, settings)
        fit = following
        if settled:
            break

    if rounds and fit.sums and not settings.max_error:
        before = math.sqrt(first.model / first.source)
        after = math.sqrt(fit.sums.model / fit.sums.source)
        run.progress.note(
            f"{rounds} round(s) took the error on the known samples from {before:.4g} to {after:.4g}"
        )
    return fit


def _may_gain(fit: Fit) -> bool:
    """Return whether another round could lower the error by enough to be worth it."""
    sums = fit.sums
    assert sums
    # The factors are the best for the present fill, so a round gains about what it changes of that fill.
    return sums.holes > GAIN * sums.model and sums.model > EXACT * sums.source


def _cost(fit: Fit, settings: DecomposeSettings) -> float:
    """Return what a round should lower: the total rank for an error target, and otherwise the error."""
    if settings.max_error:
        return float(fit.ranks.sum())
    assert fit.sums
    return fit.sums.model


def _fit_again(
    run: Run, job: Job, estimate: FactoredModel, previous: Fit, settings: DecomposeSettings
) -> tuple[Fit, FactoredModel]:
    """Fit the source with its holes filled from `estimate`. Return the measured fit and its model."""
    plan = job.plan.with_terms(max(job.plan.terms, job.most_terms))
    refilled = Job(job.source, plan, run.workspace, job.fill, job.seed, estimate=estimate)
    projection = fit_terms(run, refilled, settings)
    if settings.max_error:
        fit = meet_error(run, projection, settings.max_error)
    else:
        fit = fit_ranks(run, projection, previous.ranks)
    model = trial_model(run, fit, "trial")
    sums = fit.sums or measure_all(run, fit.factors.projection.job, model, "check")
    return replace(fit, sums=sums), model
