"""`decompose`: the paper's STP-SVD, to a rank or to an error."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.api.read import as_source
from stpdask.api.results import result_of
from stpdask.api.session import Session, start_session
from stpdask.api.writing import Writing, provenance, target_for, write_store
from stpdask.base.errors import InputError
from stpdask.base.report import Report
from stpdask.base.settings import DecomposeSettings, OutputSettings, ReadSettings, RunSettings, parse
from stpdask.io.source import Source
from stpdask.passes.decompose.choose import CANDIDATES, CHOICE_BYTES, choose_block
from stpdask.passes.decompose.factor import Factors, factor
from stpdask.passes.decompose.fit import finish_model, fit_terms
from stpdask.passes.decompose.measure import Sums
from stpdask.passes.decompose.target import meet_error
from stpdask.passes.runner import Run
from stpdask.passes.stage import stage
from stpdask.plan.decompose import DecomposePlan, plan_decompose, plane_ranks
from stpdask.store.factored import FactoredModel
from stpdask.store.manifest import Manifest
from stpdask.store.parts import MemoryParts, ZarrParts


def decompose(
    source: Any,
    store: Any = None,
    *,
    block: Any = None,
    rank: Any = None,
    max_error: float | None = None,
    terms: int | None = None,
    transform: str = "dft",
    solver: str = "auto",
    seed: int = 0,
    **options: Any,
) -> Any:
    """Factor an m x n x l tensor as U ⋉ S ⋉ Vᴴ: a transform along mode 3, then B ⊗ C and the SVD of B.

    Parameters
    ----------
    source : path, URL, glob, `Image`, or NumPy, Dask or Zarr array
    store : path or URL, optional
        Where the factors go. Without one they stay in memory.
    block : (m2, n2), int or text such as '4x6', optional
        The size of C. (1, 1) gives the T-SVD. Chosen from a sample if left out.
    rank : int, list of l ints with DC first, or 'full'
        Of each B.
    max_error : float
        In place of `rank`: the relative Frobenius error that the reconstructed pixels must meet.
    terms : int, optional
        Kronecker terms of each slice: 1 by default with `rank`, any number with `max_error`.
    transform : {'dft', 'dct', 'pca'}
    solver : {'auto', 'exact', 'randomized'}
    seed : int
    **options
        The flags that say how to read and run, such as ``axes``, ``memory`` and ``overwrite``.

    Returns
    -------
    Decomposition, or the plan as a `Report` with ``dry_run=True``

    Examples
    --------
    >>> import numpy as np, stpdask
    >>> random = np.random.default_rng(0)
    >>> matrix = np.kron(random.random((10, 10)), random.random((4, 6)))
    >>> stpdask.decompose(matrix, block=(4, 6), rank="full").model_error < 1e-12
    True
    """
    own = {"block": block, "rank": rank, "max_error": max_error, "terms": terms}
    own |= {"transform": transform, "solver": solver, "seed": seed}
    settings, reading, output, running = parse(
        own | options, DecomposeSettings, ReadSettings, OutputSettings, RunSettings
    )
    with start_session(running) as session:
        image = as_source(source, reading)
        session.announce(image)
        root = None if store is None else target_for(store, image, output.overwrite)
        plans = session.plan(lambda capacity: _plans(session, image, settings))
        plan = next(iter(plans.values()))
        if running.dry_run:
            return _describe(session, image, plan, settings)
        if root is None:
            with _temporary_run(session, image, plan) as run:
                return _in_memory(session, run, _fit(session, run, image, plans, settings), settings, reading)

        def fill(draft: Writing) -> Manifest:
            fit = _fit(session, draft.run, image, plans, settings)
            return finish_model(draft.run, fit.factors, fit.ranks, draft.parts, fit.sums)

        return write_store(
            session,
            root,
            image,
            (settings, reading),
            fill,
            overwrite=output.overwrite,
            plan=plans,
            scratch_bytes=plan.scratch_bytes,
        )


@dataclass(frozen=True)
class _Fit:
    factors: Factors
    ranks: NDArray[np.intp]
    sums: Sums | None = None


def _plans(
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


def _describe(session: Session, source: Source, plan: DecomposePlan, settings: DecomposeSettings) -> Report:
    if not settings.block:
        session.progress.note("The block will be chosen from a sample. This is the plan for one candidate.")
    return session.dry_run(
        plan.task_bytes,
        plan.scratch_bytes,
        shape=list(source.layout.shape),
        axes=source.layout.axes,
        block=list(plan.block),
        terms=plan.terms,
        precision=plan.dtype,
        tile=list(plan.tile),
        tiles=len(plan.tiles),
        basis=plan.basis,
        svd=plan.factoring.method(plan.factoring.planned_rank),
        tasks=plan.tasks(),
    )


def _ranks(name: str, plan: DecomposePlan, rank: Any) -> NDArray[np.intp]:
    return np.repeat(plane_ranks(name, rank, plan.spectrum, plan.factoring.sides), plan.terms)


def _fit(
    session: Session,
    run: Run,
    source: Source,
    plans: dict[tuple[int, int], DecomposePlan],
    settings: DecomposeSettings,
) -> _Fit:
    plan = next(iter(plans.values()))
    staged = stage(run, source, plan.staging)
    if not settings.block:
        block = choose_block(run, staged, settings, list(plans))
        session.progress.note(f"Chose block {block[0]}x{block[1]}")
        if block != plan.block:
            plan = plan_decompose(staged, settings, block, session.workers.capacity, session.workers.separate)
            staged = stage(run, staged, plan.staging, "restage")
    projection = fit_terms(run, staged, plan, settings)
    if settings.max_error:
        return _Fit(*meet_error(run, projection, settings.max_error))
    ranks = _ranks(source.name, plan, settings.rank)
    return _Fit(factor(run, Factors.none(projection), ranks), ranks)


@contextmanager
def _temporary_run(session: Session, source: Source, plan: DecomposePlan) -> Iterator[Run]:
    """Work files stay in memory where the threads' budget has room for them."""
    capacity = session.workers.capacity
    spare = capacity.slots * (capacity.task_memory - plan.task_bytes)
    if session.workers.separate or session.scratch or 2 * plan.scratch_bytes > spare:
        with session.run(source, scratch_bytes=plan.scratch_bytes) as run:
            yield run
    else:
        yield session.run_in_memory()


def _in_memory(
    session: Session, run: Run, fit: _Fit, settings: DecomposeSettings, reading: ReadSettings
) -> Any:
    parts = MemoryParts()
    if session.workers.separate and run.workspace.folder:
        written = ZarrParts(run.workspace.folder.child("factors"))
        manifest = finish_model(run, fit.factors, fit.ranks, written, fit.sums)
        for name in written.specs:
            parts.put(name, written.read(name))
    else:
        manifest = finish_model(run, fit.factors, fit.ranks, parts, fit.sums)
    manifest = replace(manifest, provenance=provenance(session, run, settings, reading))
    return result_of(
        FactoredModel(f"the factors of {fit.factors.projection.job.source.name}", manifest, parts)
    )


class SharedFit:
    """One basis, projection and SVD, from which stores of several ranks are written."""

    def __init__(self, session: Session, run: Run, source: Source, reading: ReadSettings, fit: _Fit) -> None:
        self._session, self._run, self._source, self._reading, self._fit = session, run, source, reading, fit

    def write(self, settings: DecomposeSettings, store: Any) -> Any:
        """Write, or replace, the store of one of the settings that `share_ranks` was given."""
        factors, source = self._fit.factors, self._source
        ranks = _ranks(source.name, factors.projection.job.plan, settings.rank)
        root = target_for(store, source, overwrite=True)

        def fill(draft: Writing) -> Manifest:
            draft.run.timings.update(self._run.timings)
            return finish_model(draft.run, factors, ranks, draft.parts)

        # The shared work files die with this process, so no later run may take this one up.
        once, used = secrets.token_hex(), (settings, self._reading)
        return write_store(
            self._session, root, source, used, fill, overwrite=True, plan=once, scratch_bytes=0
        )


@contextmanager
def share_ranks(
    source: Source, runs: list[DecomposeSettings], reading: ReadSettings, running: RunSettings
) -> Iterator[SharedFit]:
    """Fit once, at the largest rank of each slice, for settings that give a block and differ only in rank.

    A rank that cannot be had is left out here, and refused by `SharedFit.write`.
    """
    with start_session(running) as session:
        possible = []
        for settings in runs:
            with suppress(InputError):
                (plan,) = _plans(session, source, settings).values()
                possible.append(_ranks(source.name, plan, settings.rank)[:: plan.terms])
        widest = runs[0]
        if possible:
            ranks = np.max(possible, axis=0)[plan.spectrum.plane_of_slice]
            widest = widest.model_copy(update={"rank": tuple(ranks.tolist())})
        plans = _plans(session, source, widest)
        with _temporary_run(session, source, next(iter(plans.values()))) as run:
            yield SharedFit(session, run, source, reading, _fit(session, run, source, plans, widest))
