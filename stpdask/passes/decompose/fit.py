"""The passes of `decompose`, in order."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from stpdask.base.meaning.codes import are_all_codes, has_codes
from stpdask.base.settings import DecomposeSettings, ReadSettings
from stpdask.io.source import Source
from stpdask.kernels.samples.fill_values import fill_values, is_customary, may_have_fill, stand_apart
from stpdask.kernels.samples.holes import may_have_holes
from stpdask.passes.decompose.basis import basis_passes
from stpdask.passes.decompose.choose import choose_block
from stpdask.passes.decompose.factor import Fit, fit_ranks
from stpdask.passes.decompose.fill_values import (
    Values,
    room_for_fill,
    warn_of_fill,
    warn_unmatched,
    with_fill,
)
from stpdask.passes.decompose.finish import closing_passes, finish_model, warn_of_doubt
from stpdask.passes.decompose.job import TooLargeError
from stpdask.passes.decompose.project import Projection
from stpdask.passes.decompose.refit import fit_known
from stpdask.passes.decompose.rounds import another_round
from stpdask.passes.decompose.target import meet_error
from stpdask.passes.decompose.terms import fit_terms, start_job
from stpdask.passes.runner import Run
from stpdask.passes.stage import stage
from stpdask.plan.decompose import DecomposePlan
from stpdask.store.arrays import ModelArrays
from stpdask.store.manifest import Manifest


class Plans(dict[tuple[int, int], DecomposePlan]):
    """A plan for each block that may be chosen. The first is used until the choice is made."""

    @property
    def task_bytes(self) -> int:
        return max(plan.task_bytes for plan in self.values())

    @property
    def scratch_bytes(self) -> int:
        return next(iter(self.values())).scratch_bytes


def fit_factors(
    run: Run,
    source: Source,
    planner: Callable[[Source], Plans],
    settings: DecomposeSettings,
    reading: ReadSettings,
) -> Fit:
    """Stage the source, choose the block, find the terms, and factor them."""
    seek_fill = reading.nodata != "none" and may_have_fill(source.layout.dtype)
    _warn_of_codes(run, source)

    finder = _TermFinder(run, source, planner, settings, seek_fill)
    projection = _without_fill(finder) if seek_fill else finder.find(run, fill=())
    plan = projection.job.plan
    if not settings.block:
        run.progress.note(f"Chose block {plan.block[0]}x{plan.block[1]}")
    if isinstance(reading.nodata, int | float) and not projection.matched:
        warn_unmatched(run.progress, source, reading.nodata)

    if settings.max_error:
        return meet_error(run, projection, settings.max_error)
    return fit_ranks(run, projection, plan.matrix_ranks(source.name, settings))


def write_model(run: Run, fit: Fit, settings: DecomposeSettings, arrays: ModelArrays) -> Manifest:
    """Refit to the known samples if there are holes, publish the factors, and work out their errors."""
    if fit.factors.projection.holes:
        fit = fit_known(run, fit, settings, arrays)
    warn_of_doubt(run.progress, fit)
    return finish_model(run, fit, arrays)


def _warn_of_codes(run: Run, source: Source) -> None:
    if are_all_codes(source.metadata, source.layout.dtype):
        run.progress.warn(f"{source.name} holds codes, which factors only approximate; compress keeps them")
    elif has_codes(source.metadata, source.layout.dtype):
        run.progress.warn(
            f"{source.name} has a valid range; factors take any codes outside it for values, and may leave it"
        )


@dataclass
class _TermFinder:
    """Takes a source to its Kronecker terms. However often it is asked, it stages the source only once."""

    run: Run
    """The command's own run, whose workspace keeps the staged copy from one round to the next."""
    source: Source
    planner: Callable[[Source], Plans]
    settings: DecomposeSettings
    seek_fill: bool
    staged: Source | None = None

    def find(self, run: Run, fill: Values) -> Projection:
        """Plan, choose the block and find the terms in this `run`, with the values of `fill` as holes."""
        settings = self.settings
        plans = self.planner(with_fill(self.source, fill))
        plan = next(iter(plans.values()))
        if not settings.block:
            # The candidates need different passes, so until one is chosen only the sure ones count.
            self._expect(run, plan, ["choose", "project", "factor", "publish"])
            block = choose_block(run, self._readable(plan, fill), settings, _ranks(plans))
            plan = plans[block]

        self._expect(run, plan, _passes(plan, self.source, settings))
        source = self._readable(plan, fill)
        if self.staged:
            plan = replace(plan, read_by_panel=False)
        job = start_job(run, source, plan, settings)
        return fit_terms(run, replace(job, seek_fill=self.seek_fill), settings)

    def _expect(self, run: Run, plan: DecomposePlan, passes: list[str]) -> None:
        """Announce these passes, after that of staging if it is still to come."""
        if plan.staging and not self.staged:
            passes = ["stage", *passes]
        run.progress.expect(passes)

    def _readable(self, plan: DecomposePlan, fill: Values) -> Source:
        """Return the source or its staged copy, with the values of `fill` as holes."""
        # A copy that was staged for another plan serves any tile.
        if plan.staging and not self.staged:
            self.staged = stage(self.run, self.source, plan.staging)
        return with_fill(self.staged or self.source, fill)


def _passes(plan: DecomposePlan, source: Source, settings: DecomposeSettings) -> list[str]:
    """Name the passes after staging, where none has to be repeated and there are no holes."""
    names = []
    if len(plan.panels) > 1 and may_have_holes(source.layout.dtype, source.metadata):
        names.append("survey")
    if plan.spectrum.kind == "pca":
        names.append("sample-pca" if plan.sampled_pca else "pca")
    names += basis_passes(plan)
    names += ["project", "factor"]
    if settings.max_error:
        return [*names, "trial-1", "check-1", "publish"]
    return [*names, *closing_passes(plan, measured=False)]


def _ranks(plans: Plans) -> dict[tuple[int, int], int]:
    return {block: plan.factoring.planned_rank for block, plan in plans.items()}


class _Attempt(NamedTuple):
    """One try at finding the terms."""

    fill: Values
    """The values that were taken as holes."""
    outcome: Projection | TooLargeError
    """A sample that is too large to square ends a try, but may itself be a fill value."""


def _without_fill(finder: _TermFinder) -> Projection:
    """Find the terms, taking as holes any fill values, such as -9999, that the source does not declare.

    `project` sees every sample anyway, so the first attempt takes them all as data, and an input without
    a fill costs no further read. If some values look like a fill, the work starts again with those as holes.
    That shows the true range of the rest, which confirms them or not, and may uncover more.

    The result is that of the last attempt whose values were confirmed, or else that of the first.
    """
    source = finder.source
    latest = _attempt(finder, fill=())
    accepted = latest
    while suspects := _suspected_fill(latest, source):
        fill = latest.fill + suspects
        if len(fill) > room_for_fill(source):
            break
        latest = _attempt(finder, fill)
        if _is_confirmed(latest):
            accepted = latest

    if isinstance(accepted.outcome, TooLargeError):
        raise accepted.outcome
    warn_of_fill(finder.run.progress, source, accepted.fill)
    return accepted.outcome


def _attempt(finder: _TermFinder, fill: Values) -> _Attempt:
    """Try to find the terms. Each try after the first is a round of its own, so that none reuses results."""
    run = finder.run
    try:
        if not fill:
            return _Attempt(fill, finder.find(run, fill))
        with another_round(run, "fill", "_".join(map(str, fill)), run.progress) as inner:
            return _Attempt(fill, finder.find(inner, fill))
    except TooLargeError as error:
        return _Attempt(fill, error)


def _suspected_fill(attempt: _Attempt, source: Source) -> Values:
    """Return the values that an attempt took as data, but that look like a fill."""
    outcome = attempt.outcome
    if isinstance(outcome, TooLargeError):
        return (outcome.value,) if is_customary(outcome.value) else ()
    assert outcome.ends is not None
    return fill_values(outcome.ends, source.layout.dtype, customary=True)


def _is_confirmed(attempt: _Attempt) -> bool:
    """Return whether the values that an attempt took as holes lie far outside all its other samples."""
    outcome = attempt.outcome
    if isinstance(outcome, TooLargeError):
        return False
    assert outcome.ends is not None
    others = outcome.ends[1:, 0]  # the lowest and the highest few, in ascending order
    return len(others) > 0 and stand_apart(attempt.fill, others[0], others[-1])
