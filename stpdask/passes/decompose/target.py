"""Ranks for --max-error, checked on the pixels that `reconstruct` will write."""

import math
from contextlib import suppress
from itertools import count

import numpy as np

from stpdask.base.errors import InputError
from stpdask.passes.decompose.factor import Factors, Fit, factor
from stpdask.passes.decompose.measure import Sums, measure_all
from stpdask.passes.decompose.project import Projection
from stpdask.passes.decompose.publish import trial_model
from stpdask.passes.decompose.terms import with_more_terms
from stpdask.passes.runner import Run
from stpdask.plan.factoring import FIRST_RANK

MARGIN = 1 - 1e-5
"""Of the squared error: room for another processor's rounding."""
CLOSE = 0.985
"""A squared error above this share of the allowed one is not worth another read of the source."""
TRIALS, USUAL_TRIALS = 8, 2
"""Each reads the source."""
LAST_TERM = 0.02
"""If the last term that was projected has more than this share of the kept values, later ones would too."""


class UnreachableError(InputError):
    """No ranks meet the target with these terms."""


class _TooFewTermsError(Exception):
    """The terms that were not projected may be of use."""


def meet_error(run: Run, projection: Projection, error: float) -> Fit:
    """Ranks that meet the target. More terms are projected if those at hand turn out too few."""
    while projection.job.plan.terms < projection.job.most_terms:
        with suppress(_TooFewTermsError, UnreachableError):
            return _search(run, projection, error)
        projection = with_more_terms(run, projection)
    return _search(run, projection, error)


def _search(run: Run, projection: Projection, error: float) -> Fit:
    """Search the threshold. Rounding, clipping, padding and holes all shift it, so each try is measured."""
    job = projection.job
    goal, fixed = error**2 * projection.energy, projection.kronecker_energy
    rounding = math.prod(job.plan.shape) / 12 if job.source.layout.dtype.kind in "iu" else 0
    if goal and fixed + min(rounding, 3 * fixed) > 0.8 * goal:
        _require_reachable(run, projection, error)
    known = Factors.none(projection)
    allowance = max(0.995 * goal - min(rounding, goal / 2) - fixed, 0)
    passed: tuple[float, float] = (0, 0)
    failed: tuple[float, float] | None = None
    best: Fit | None = None
    tried: dict[bytes, Sums] = {}
    for trial in count(1):
        known = _deepen(run, known, allowance)
        ranks = known.spectra.ranks_within(allowance)
        ranks[0] = max(ranks[0], not ranks.any())
        last_term = ranks[job.plan.terms - 1 :: job.plan.terms]
        if job.plan.terms < job.most_terms and last_term.sum() > LAST_TERM * ranks.sum():
            raise _TooFewTermsError
        if ranks.tobytes() not in tried:
            model = trial_model(run, Fit(known, ranks), job.pass_name(f"trial-{trial}"))
            tried[ranks.tobytes()] = measure_all(run, job, model, job.pass_name(f"check-{trial}"))
        sums = tried[ranks.tobytes()]
        used = sums.worst / error**2
        if used <= MARGIN:
            passed = (allowance, used)
            if best is None or ranks.sum() <= best.ranks.sum():
                best = Fit(known, ranks, sums)
        elif not allowance:
            raise _unreachable(projection, error, sums)
        else:
            failed = (allowance, used)
        if best and (CLOSE <= used <= MARGIN or trial >= TRIALS or not goal):
            break
        allowance = (
            _next_allowance(passed if best else None, failed, fixed, goal) if trial < 2 * TRIALS else 0
        )
    assert best
    return best


def _next_allowance(
    passed: tuple[float, float] | None, failed: tuple[float, float] | None, fixed: float, goal: float
) -> float:
    """From (allowance, share of the allowed squared error used) on either side of the target."""
    aim = (1 + CLOSE) / 2
    if passed and failed:
        step = (aim - passed[1]) / (failed[1] - passed[1])
        return passed[0] + min(max(step, 0.1), 0.9) * (failed[0] - passed[0])
    if failed:
        return max(failed[0] - 1.1 * (failed[1] - aim) * goal, failed[0] / 3)
    assert passed
    return max(
        (passed[0] + fixed) * min(aim / max(passed[1], 1e-9), 8) - fixed, passed[0] + (aim - passed[1]) * goal
    )


def _deepen(run: Run, known: Factors, allowance: float) -> Factors:
    """Compute singular values until every one that the threshold could keep is known."""
    spectra, factoring = known.spectra, known.projection.job.plan.factoring
    short = spectra.too_short(allowance)
    short[0] |= not spectra.counts[0]
    while short.any():
        ranks = np.where(short, np.clip(2 * spectra.counts, FIRST_RANK, spectra.side), spectra.counts)
        for rank in filter(factoring.finds_all, np.unique(ranks[short]).tolist()):
            ranks[short & (ranks == rank)] = spectra.side
        known = factor(run, known, ranks)
        spectra = known.spectra
        short = spectra.too_short(allowance)
    return known


def _require_reachable(run: Run, projection: Projection, error: float) -> None:
    sums = measure_all(run, projection.job, None, projection.job.pass_name("ceiling"))
    if sums.worst > MARGIN * error**2:
        raise _unreachable(projection, error, sums)


def _unreachable(projection: Projection, error: float, sums: Sums) -> UnreachableError:
    plan, best = projection.job.plan, math.sqrt(sums.worst)
    rounded_up = best * 1.0006  # so that the four digits shown can be asked for
    advice = (
        "use more --terms or a smaller --block" if plan.terms < plan.block_size else "that is rounding noise"
    )
    return UnreachableError(
        f"{projection.job.source.name}: --max-error {error:g} is out of reach of {plan.terms} term(s) of "
        f"block {plan.block[0]}x{plan.block[1]}; the best reachable is {rounded_up:.4g}: {advice}"
    )
