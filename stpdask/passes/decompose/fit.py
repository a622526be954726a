"""The passes of `decompose`, in order."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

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
    """A plan for each block that may be chosen. The first stands in until one is."""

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
    copy: Source | None = None
    if are_all_codes(source.metadata, source.layout.dtype):
        run.progress.warn(f"{source.name} holds codes, which factors only approximate; compress keeps them")
    elif has_codes(source.metadata, source.layout.dtype):
        run.progress.warn(
            f"{source.name} has a valid range; factors take any codes outside it for values, and may leave it"
        )

    def prepared(plan: DecomposePlan, values: Values) -> tuple[Source, DecomposePlan]:
        nonlocal copy
        if plan.staging and not copy:
            copy = stage(run, source, plan.staging)
        # A copy that was staged for another plan serves any tile.
        return with_fill(copy or source, values), replace(plan, read_by_panel=False) if copy else plan

    def find_terms(run: Run, values: Values) -> Projection:
        plans = planner(with_fill(source, values))
        plan = next(iter(plans.values()))
        staging = ["stage"] if plan.staging and not copy else []
        if not settings.block:
            # The candidates need different passes, so until one is chosen only the sure ones count.
            run.progress.expect([*staging, "choose", "project", "factor", "publish"])
            plan = plans[choose_block(run, prepared(plan, values)[0], settings, _ranks(plans))]
            staging = ["stage"] if plan.staging and not copy else []
        run.progress.expect([*staging, *_passes(plan, source, settings)])
        job = replace(start_job(run, *prepared(plan, values), settings), seek_fill=seek_fill)
        return fit_terms(run, job, settings)

    projection = _without_fill(run, source, find_terms) if seek_fill else find_terms(run, ())
    plan = projection.job.plan
    if not settings.block:
        run.progress.note(f"Chose block {plan.block[0]}x{plan.block[1]}")
    if isinstance(reading.nodata, int | float) and not projection.matched:
        warn_unmatched(run.progress, source, reading.nodata)
    if settings.max_error:
        return meet_error(run, projection, settings.max_error)
    return fit_ranks(run, projection, plan.matrix_ranks(source.name, settings))


def write_model(run: Run, fit: Fit, settings: DecomposeSettings, arrays: ModelArrays) -> Manifest:
    """Free the factors of the holes' fill, publish them, and work out their errors."""
    if fit.factors.projection.holes:
        fit = fit_known(run, fit, settings, arrays)
    warn_of_doubt(run.progress, fit)
    return finish_model(run, fit, arrays)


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


def _without_fill(run: Run, source: Source, find_terms: Callable[[Run, Values], Projection]) -> Projection:
    """`project` sees every sample anyway. If some look like a fill, start again with those as holes."""
    values: Values = ()
    accepted: tuple[Projection | TooLargeError, Values] | None = None
    while True:
        outcome: Projection | TooLargeError
        more: Values
        try:
            with (
                another_round(run, "fill", "_".join(map(str, values)), run.progress)
                if values
                else nullcontext(run) as inner
            ):
                outcome = find_terms(inner, values)
        except TooLargeError as error:
            outcome, more = error, tuple(filter(is_customary, [error.value]))
            accepted = accepted or (outcome, values)
        else:
            assert outcome.ends is not None
            rest, more = outcome.ends[1:, 0], fill_values(outcome.ends, source.layout.dtype, customary=True)
            if not values or (len(rest) and stand_apart(values, rest[0], rest[-1])):
                accepted = outcome, values
        if not more or len(values) + len(more) > room_for_fill(source):
            break
        values += more
    assert accepted
    if isinstance(accepted[0], TooLargeError):
        raise accepted[0]
    warn_of_fill(run.progress, source, accepted[1])
    return accepted[0]
