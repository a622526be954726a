"""Ranks for --max-error, checked on the pixels that `reconstruct` will write."""

import math
from contextlib import suppress
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.messages import Flag
from stpdask.passes.decompose.factor import Factors, Fit, factor
from stpdask.passes.decompose.measure import Sums, measure_all
from stpdask.passes.decompose.project import Projection
from stpdask.passes.decompose.publish import trial_model
from stpdask.passes.decompose.terms import with_more_terms
from stpdask.passes.runner import Run
from stpdask.plan.factoring import FIRST_RANK

MARGIN = 1 - 1e-5
"""The share of the allowed squared error that a fit may use. The rest is for another processor's rounding."""
CLOSE = 0.985
"""A squared error above this share of the allowed one is not worth another read of the source."""
TRIALS = 8
"""After this many, the best that met the target is taken. More might save ranks, but each is a read."""
USUAL_TRIALS = 2
"""How many a search is expected to take, for estimates of the reads."""
LAST_TERM = 0.02
"""If the last term that was projected has more than this share of the kept values, later ones would too."""


class UnreachableError(InputError):
    """No ranks meet the target with these terms."""


class _TooFewTermsError(Exception):
    """The terms that were not projected may be of use."""


class _Trial(NamedTuple):
    allowance: float
    """The energy that truncation was allowed to drop."""
    used: float
    """The measured squared error, as a share of the target's."""


def meet_error(run: Run, projection: Projection, error: float) -> Fit:
    """Find ranks that meet the target. More terms are projected if those at hand turn out too few."""
    while projection.job.plan.terms < projection.job.most_terms:
        with suppress(_TooFewTermsError, UnreachableError):
            return _search(run, projection, error)
        projection = with_more_terms(run, projection)
    return _search(run, projection, error)


def _search(run: Run, projection: Projection, error: float) -> Fit:
    """Search for the largest *allowance*, the energy that truncation drops, that still meets the target.

    Energies predict the error, but rounding, clipping, padding and holes all shift it. So each trial's
    ranks are published into scratch and measured against the source.
    """
    job = projection.job
    goal = error**2 * projection.energy
    fixed = projection.kronecker_energy  # no rank lowers it
    rounding = 0.0
    if job.source.layout.dtype.kind in "iu":
        rounding = math.prod(job.plan.shape) / 12  # the variance of rounding to integers, for each sample
    # Where these two leave little for truncation, one read tells whether any ranks could do.
    if goal and fixed + min(rounding, 3 * fixed) > 0.8 * goal:
        _require_reachable(run, projection, error)

    known = Factors.none(projection)
    allowance = max(0.995 * goal - min(rounding, goal / 2) - fixed, 0)
    passed: _Trial | None = None
    failed: _Trial | None = None
    best: Fit | None = None
    measured: dict[bytes, Sums] = {}
    for trial in count(1):
        known = _deepen(run, known, allowance)
        ranks = _ranks_within(known, allowance)
        key = ranks.tobytes()
        if key not in measured:
            model = trial_model(run, Fit(known, ranks), job.pass_name(f"trial-{trial}"))
            measured[key] = measure_all(run, job, model, job.pass_name(f"check-{trial}"))
        sums = measured[key]

        used = sums.worst / error**2
        if used <= MARGIN:
            passed = _Trial(allowance, used)
            if best is None or ranks.sum() <= best.ranks.sum():
                best = Fit(known, ranks, sums)
        elif not allowance:
            raise _unreachable(projection, error, sums)
        else:
            failed = _Trial(allowance, used)

        if best and (CLOSE <= used <= MARGIN or trial >= TRIALS or not goal):
            break
        # If no trial has passed after so many, the last one drops nothing.
        allowance = _next_allowance(passed, failed, fixed, goal) if trial < 2 * TRIALS else 0
    assert best
    return best


def _ranks_within(known: Factors, allowance: float) -> NDArray[np.intp]:
    """Return the least ranks that drop no more than `allowance`, or raise if more terms would be of use."""
    job = known.projection.job
    terms = job.plan.terms
    ranks = known.spectra.ranks_within(allowance)
    if not ranks.any():  # a model has at least one triple
        ranks[0] = 1
    of_last_term = ranks[terms - 1 :: terms]
    if terms < job.most_terms and of_last_term.sum() > LAST_TERM * ranks.sum():
        raise _TooFewTermsError
    return ranks


def _next_allowance(passed: _Trial | None, failed: _Trial | None, fixed: float, goal: float) -> float:
    """Return the allowance to try next, from the latest trials on either side of the target."""
    aim = (1 + CLOSE) / 2
    if passed and failed:
        # Interpolate, but stay away from both ends so that the bracket always shrinks.
        step = (aim - passed.used) / (failed.used - passed.used)
        step = min(max(step, 0.1), 0.9)
        return passed.allowance + step * (failed.allowance - passed.allowance)
    if failed:
        # Take off a little more than the excess, but no more than two thirds.
        lowered = failed.allowance - 1.1 * (failed.used - aim) * goal
        return max(lowered, failed.allowance / 3)
    assert passed
    # The error may grow in proportion to the energy that is lost, or by as much. Take the longer step.
    growth = min(aim / max(passed.used, 1e-9), 8)
    scaled = (passed.allowance + fixed) * growth - fixed
    shifted = passed.allowance + (aim - passed.used) * goal
    return max(scaled, shifted)


def _deepen(run: Run, known: Factors, allowance: float) -> Factors:
    """Compute singular values until every one that the threshold could keep is known."""
    spectra = known.spectra
    factoring = known.projection.job.plan.factoring
    short = spectra.too_short(allowance)
    if not spectra.counts[0]:  # a model has at least one triple
        short[0] = True
    while short.any():
        doubled = np.clip(2 * spectra.counts, FIRST_RANK, spectra.side)
        ranks = np.where(short, doubled, spectra.counts)
        # Where the solver finds every value anyway, all are kept.
        for rank in filter(factoring.finds_all, np.unique(ranks[short]).tolist()):
            ranks[short & (ranks == rank)] = spectra.side
        known = factor(run, known, ranks)
        spectra = known.spectra
        short = spectra.too_short(allowance)
    return known


def _require_reachable(run: Run, projection: Projection, error: float) -> None:
    """Refuse a target that is missed even with every B kept whole."""
    sums = measure_all(run, projection.job, None, projection.job.pass_name("ceiling"))
    if sums.worst > MARGIN * error**2:
        raise _unreachable(projection, error, sums)


def _unreachable(projection: Projection, error: float, sums: Sums) -> UnreachableError:
    plan = projection.job.plan
    best = math.sqrt(sums.worst)
    rounded_up = best * 1.0006  # so that the four digits shown can be asked for
    advice = "that is rounding noise"
    if plan.terms < plan.block_size:
        advice = f"use more {Flag('terms')} or a smaller {Flag('block')}"
    return UnreachableError(
        f"{projection.job.source.name}: {Flag('max_error', error):g} is out of reach of {plan.terms} "
        f"term(s) of block {plan.block[0]}x{plan.block[1]}; the best reachable is {rounded_up:.4g}: "
        f"{advice}"
    )
