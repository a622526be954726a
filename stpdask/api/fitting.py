"""From a source and its settings to factors in scratch, for `decompose` and for sweeps."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.api.session import Session
from stpdask.base.errors import InputError
from stpdask.base.settings import DecomposeSettings
from stpdask.io.source import Source
from stpdask.passes.decompose.choose import CANDIDATES, CHOICE_BYTES, choose_block
from stpdask.passes.decompose.factor import Factors, factor
from stpdask.passes.decompose.fit import fit_terms
from stpdask.passes.decompose.measure import Sums
from stpdask.passes.decompose.target import meet_error
from stpdask.passes.runner import Run
from stpdask.passes.stage import stage
from stpdask.plan.decompose import DecomposePlan, plan_decompose
from stpdask.plan.request import plane_ranks


@dataclass(frozen=True)
class Fit:
    factors: Factors
    ranks: NDArray[np.intp]
    sums: Sums | None = None


def candidate_plans(
    session: Session, source: Source, settings: DecomposeSettings
) -> dict[tuple[int, int], DecomposePlan]:
    """A plan for the given block, or for each candidate that has one."""
    workers, (rows, columns, _) = session.workers, source.layout.tensor_shape
    blocks = [settings.block] if settings.block else [(min(n, rows), min(n, columns)) for n in CANDIDATES]
    plans, refusal = {}, None
    for block in dict.fromkeys(blocks):
        try:
            plans[block] = plan_decompose(source, settings, block, workers.capacity, workers.separate)
        except InputError as error:
            refusal = error
    if not plans:
        assert refusal
        raise refusal
    if len(plans) > 1:
        workers.capacity.require(
            min(CHOICE_BYTES, 80 * int(np.prod(source.layout.shape))),
            f"{source.name}: choosing a block",
            "give --block",
        )
    return plans


def matrix_ranks(name: str, plan: DecomposePlan, rank: Any) -> NDArray[np.intp]:
    return np.repeat(plane_ranks(name, rank, plan.spectrum, plan.factoring.sides), plan.terms)


def fit_factors(
    session: Session,
    run: Run,
    source: Source,
    plans: dict[tuple[int, int], DecomposePlan],
    settings: DecomposeSettings,
) -> Fit:
    plan = next(iter(plans.values()))
    staged = stage(run, source, plan.staging)
    if not settings.block:
        block = choose_block(run, staged, settings, list(plans))
        session.progress.note(f"Chose block {block[0]}x{block[1]}")
        if plan.staging:  # the copy that is there serves any tile
            plan = replace(plans[block], read_by_cell=False)
        else:
            plan = plans[block]
            staged = stage(run, source, plan.staging)
    projection = fit_terms(run, staged, plan, settings)
    if settings.max_error:
        return Fit(*meet_error(run, projection, settings.max_error))
    ranks = matrix_ranks(source.name, plan, settings.rank)
    return Fit(factor(run, Factors.none(projection), ranks), ranks)


@contextmanager
def temporary_run(session: Session, source: Source, plan: DecomposePlan) -> Iterator[Run]:
    """Work files stay in memory where the threads' budget has room for them."""
    capacity = session.workers.capacity
    spare = capacity.slots * (capacity.task_memory - plan.task_bytes)
    if session.workers.separate or session.scratch or 2 * plan.scratch_bytes > spare:
        with session.run(source, scratch_bytes=plan.scratch_bytes) as run:
            yield run
    else:
        yield session.run_in_memory()
