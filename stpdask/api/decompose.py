"""`decompose`: the paper's STP-SVD, to a rank or to an error."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack, overload

from stpdask.api.batch.each import Batch, run_each
from stpdask.api.options import (
    NumberLike,
    PathLike,
    ReadOptions,
    Shaped,
    SourceLike,
    WholeLike,
    WholesLike,
    WriteOptions,
)
from stpdask.api.read import as_source
from stpdask.api.results.result import Decomposition, result_of
from stpdask.api.running.fitting import candidate_plans, temporary_run
from stpdask.api.running.session import Session, start_session
from stpdask.api.running.writing import Writing, provenance, store_folder, write_store
from stpdask.base.report import Report
from stpdask.base.settings import DecomposeSettings, OutputSettings, ReadSettings, RunSettings, parse
from stpdask.io.source import Source
from stpdask.passes.decompose.factor import Fit
from stpdask.passes.decompose.fit import fit_factors, write_model
from stpdask.passes.runner import Run
from stpdask.plan.decompose import DecomposePlan
from stpdask.plan.request import core_seconds
from stpdask.store.arrays import MemoryArrays, ZarrArrays
from stpdask.store.factored import FactoredModel
from stpdask.store.manifest import Manifest

Transform = Literal["dft", "dct", "pca", "identity"] | PathLike | Shaped
Solver = Literal["auto", "exact", "randomized"]


class DecomposeOptions(ReadOptions, WriteOptions, total=False):
    block: WholesLike | None
    rank: WholesLike | None
    max_error: NumberLike | None
    terms: WholeLike | None
    transform: Transform
    solver: Solver
    seed: WholeLike


@overload
def decompose(
    source: PathLike | Sequence[PathLike],
    store: PathLike,
    *,
    each: Literal[True],
    dry_run: bool = ...,
    **options: Unpack[DecomposeOptions],
) -> Batch: ...
@overload
def decompose(
    source: SourceLike,
    store: PathLike | None = None,
    *,
    each: Literal[False] = ...,
    dry_run: Literal[False] = ...,
    **options: Unpack[DecomposeOptions],
) -> Decomposition: ...
@overload
def decompose(
    source: SourceLike,
    store: PathLike | None = None,
    *,
    each: Literal[False] = ...,
    dry_run: Literal[True],
    **options: Unpack[DecomposeOptions],
) -> Report: ...
@overload
def decompose(
    source: SourceLike,
    store: PathLike | None = None,
    *,
    each: Literal[False] = ...,
    dry_run: bool,
    **options: Unpack[DecomposeOptions],
) -> Decomposition | Report: ...
def decompose(
    source: SourceLike | Sequence[PathLike],
    store: PathLike | None = None,
    *,
    block: WholesLike | None = None,
    rank: WholesLike | None = None,
    max_error: NumberLike | None = None,
    terms: WholeLike | None = None,
    transform: Transform = "dft",
    solver: Solver = "auto",
    seed: WholeLike = 0,
    each: bool = False,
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
    transform : {'dft', 'dct', 'pca', 'identity'}, or a unitary l x l matrix or its .npy file
        Along mode 3. ``result.transform`` of one run serves another.
    solver : {'auto', 'exact', 'randomized'}
    seed : int
    each : bool
        Make a store for each match of a glob, or each path of a list, in the folder `store`. Returns a
        `Report` with a row for each. See docs/batches.md.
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
    own: dict[str, Any] = {"block": block, "rank": rank, "max_error": max_error, "terms": terms}
    own |= {"transform": transform, "solver": solver, "seed": seed}
    settings, reading, output, running = parse(
        own | options, DecomposeSettings, ReadSettings, OutputSettings, RunSettings
    )
    if each:
        return run_each(decompose, source, store, settings, reading, output, running)
    with start_session(running) as session:
        image = as_source(source, reading)
        session.announce(image)
        session.expect(core_seconds(image.layout, settings))
        root = None if store is None else store_folder(store, image, output.overwrite)
        planner = partial(candidate_plans, session, settings=settings)
        plans = session.plan(lambda capacity: planner(image))
        plan = next(iter(plans.values()))
        if running.dry_run:
            return _describe(session, image, plan, settings)
        if root is None:
            with temporary_run(session, image, plan) as run:
                return _in_memory(
                    session, run, fit_factors(run, image, planner, settings, reading), settings, reading
                )

        def fill(writing: Writing) -> Manifest:
            fit = fit_factors(writing.run, image, planner, settings, reading)
            return write_model(writing.run, fit, settings, writing.arrays)

        return write_store(
            session,
            root,
            image,
            (settings.recorded(), reading),
            fill,
            overwrite=output.overwrite,
            plan=plans,
            scratch_bytes=plan.scratch_bytes,
        )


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


def _in_memory(
    session: Session, run: Run, fit: Fit, settings: DecomposeSettings, reading: ReadSettings
) -> Any:
    arrays = MemoryArrays()
    if session.workers.separate and run.workspace.folder:
        written = ZarrArrays(run.workspace.folder.child("factors"))
        manifest = write_model(run, fit, settings, written)
        for name in written.specs:
            arrays.put(name, written.read(name))
    else:
        manifest = write_model(run, fit, settings, arrays)
    manifest = replace(manifest, provenance=provenance(session, run, settings.recorded(), reading))
    return result_of(
        FactoredModel(f"the factors of {fit.factors.projection.job.source.name}", manifest, arrays)
    )
