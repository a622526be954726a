"""Plans and scratch space of `decompose`, which sweeps share."""

from collections.abc import Iterator
from contextlib import contextmanager

from stpdask.api.running.session import Caller, Session, caller
from stpdask.base.errors import InputError
from stpdask.base.messages import Flag
from stpdask.base.settings import DecomposeSettings
from stpdask.io.source import Source
from stpdask.kernels.samples.holes import may_have_holes
from stpdask.passes.decompose.choose import CANDIDATES, choice_bytes
from stpdask.passes.decompose.fit import Plans
from stpdask.passes.runner import Run
from stpdask.plan.capacity import Capacity
from stpdask.plan.decompose import DecomposePlan
from stpdask.plan.decompose_search import plan_decompose


def candidate_plans(
    session: Session, source: Source, settings: DecomposeSettings, capacity: Capacity | None = None
) -> Plans:
    """Return a plan for the given block, or for each candidate that has one.

    The `capacity` is by default that of the session's workers.
    """
    workers = session.workers
    capacity = capacity or workers.capacity
    rows, columns, _ = source.layout.tensor_shape
    if settings.block:
        blocks = [settings.block]
    else:
        blocks = [(min(side, rows), min(side, columns)) for side in CANDIDATES]
    plans = Plans()
    refusal = None
    command = caller.get(Caller()).processes
    for block in dict.fromkeys(blocks):
        try:
            plans[block] = plan_decompose(source, settings, block, capacity, workers.separate, command)
        except InputError as error:
            refusal = error
    if not plans:
        assert refusal
        raise refusal
    if len(plans) > 1:
        capacity.require(
            choice_bytes(source.layout),
            f"{source.name}: choosing a block",
            f"give {Flag('block')}",
        )
    return plans


@contextmanager
def temporary_run(session: Session, source: Source, plan: DecomposePlan) -> Iterator[Run]:
    """Give a run that is not resumed. Its work files stay in memory if the threads' budget has room."""
    capacity = session.workers.capacity
    spare = capacity.slots * (capacity.task_memory - plan.task_bytes)
    # A basis may be redone. With holes the first fit, the best and the next are there at once.
    copies = 4 if may_have_holes(source.layout.dtype, source.metadata) else 2
    if session.workers.separate or session.scratch or copies * plan.scratch_bytes > spare:
        with session.run(source, scratch_bytes=plan.scratch_bytes) as run:
            yield run
    else:
        yield session.run_in_memory()
