"""`decompose`: the paper's STP-SVD, to a rank or to an error."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack, overload

from stpdask.api.batch.each import Batch, run_each
from stpdask.api.options import (
    NumberLike,
    PathLike,
    ResumeOptions,
    Shaped,
    SourceLike,
    WholeLike,
    WholesLike,
    WriteOptions,
)
from stpdask.api.read import as_source
from stpdask.api.results.decomposition import Decomposition
from stpdask.api.results.opening import result_of
from stpdask.api.running.fitting import candidate_plans, temporary_run
from stpdask.api.running.origin import provenance
from stpdask.api.running.resuming import Job, plan_job
from stpdask.api.running.session import Session, start_session
from stpdask.api.running.writing import Writing, store_folder, write_store
from stpdask.base.report import Report
from stpdask.base.settings import DecomposeSettings, OutputSettings, ReadSettings, ResumedRunSettings, parse
from stpdask.io.source import Source
from stpdask.passes.decompose.factor import Fit
from stpdask.passes.decompose.fit import fit_factors, write_model
from stpdask.passes.decompose.target import USUAL_TRIALS
from stpdask.passes.runner import Run
from stpdask.plan.decompose import DecomposePlan
from stpdask.plan.request import core_seconds, suits_threads
from stpdask.plan.staging import source_reads
from stpdask.store.arrays import MemoryArrays, ZarrArrays
from stpdask.store.factored import FactoredModel
from stpdask.store.manifest import Manifest

Transform = Literal["dft", "dct", "pca", "identity", "dftn", "dctn"] | PathLike | Shaped
Solver = Literal["auto", "exact", "randomized"]


class DecomposeOptions(ResumeOptions, WriteOptions, total=False):
    block: WholesLike | None
    rank: WholesLike | None
    max_error: NumberLike | None
    max_cr: NumberLike | None
    terms: WholeLike | None
    transform: Transform
    solver: Solver
    tolerance: NumberLike | None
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
    max_cr: NumberLike | None = None,
    terms: WholeLike | None = None,
    transform: Transform = "dft",
    solver: Solver = "auto",
    tolerance: NumberLike | None = None,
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
        Of each B. In ``'100,0,...'`` the last is for all further slices, and conjugates get equal ranks.
    max_error : float
        In place of `rank`: the relative Frobenius error that the reconstructed pixels must meet.
    max_cr : float
        In place of `rank`: take the largest equal rank whose Cr is at most this.
    terms : int, optional
        Kronecker terms of each slice: 1 by default with `rank`, any number with `max_error`.
    transform : {'dft', 'dct', 'pca', 'identity', 'dftn', 'dctn'}, or a unitary l x l matrix or its .npy file
        Along mode 3; 'dftn' and 'dctn' go along each of the axes that make it up. ``result.transform`` of
        one run serves another.
    solver : {'auto', 'exact', 'randomized'}
    tolerance : float, optional
        The relative accuracy of every kept singular value, down to 1e-10. By default the leading half of
        each B's are within 1%.
    seed : int
    each : bool
        Make a store for each match of a glob, or each path of a list, in the folder `store`. Returns a
        `Report` with a row for each. See docs/guides/batches.md.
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
    own: dict[str, Any] = {"block": block, "rank": rank, "max_error": max_error, "max_cr": max_cr}
    own |= {"terms": terms, "transform": transform, "solver": solver, "tolerance": tolerance, "seed": seed}
    settings, reading, output, running = parse(
        own | options, DecomposeSettings, ReadSettings, OutputSettings, ResumedRunSettings
    )
    if each:
        return run_each(decompose, source, store, settings, reading, output, running)
    with start_session(running, name="decompose") as session:
        image = session.admit(as_source(source, reading), running.stage, store)
        session.expect(core_seconds(image.layout, settings), suits_threads(image))
        make = partial(candidate_plans, session, image, settings)
        if store is None or running.dry_run:
            if store is not None:
                store_folder(store, image, output.overwrite)
            plan = next(iter(session.plan(make).values()))
            if running.dry_run:
                return _describe(session, image, plan, settings)
            with temporary_run(session, image, plan) as run:
                planner = partial(candidate_plans, session, settings=settings)
                fit = fit_factors(run, image, planner, settings, reading)
                return _in_memory(session, run, image, fit, settings, reading)

        root = store_folder(store, image, output.overwrite)
        job = Job("decompose", image, (settings.recorded(), reading), running.resume_key)
        planned = plan_job(session, root, job, make)

        def fill(writing: Writing) -> Manifest:
            planner = partial(candidate_plans, session, settings=settings, capacity=planned.capacity)
            fit = fit_factors(writing.run, image, planner, settings, reading)
            return write_model(writing.run, fit, settings, writing.arrays)

        return write_store(session, root, planned, fill, output.overwrite)


def _describe(session: Session, source: Source, plan: DecomposePlan, settings: DecomposeSettings) -> Report:
    if not settings.block:
        session.progress.note("The block will be chosen from a sample. This is the plan for one candidate.")
    checks = USUAL_TRIALS if settings.max_error else int(plan.real_part)
    return session.dry_run(
        plan.task_bytes,
        plan.scratch_bytes,
        shape=list(source.layout.shape),
        axes=source.layout.axes,
        block=list(plan.block),
        terms=plan.terms,
        **({"rank": plan.factoring.planned_rank} if settings.max_cr else {}),
        precision=plan.dtype,
        tile=list(plan.tile),
        tiles=len(plan.tiles),
        basis=plan.basis,
        svd=plan.factoring.method(plan.factoring.planned_rank),
        tasks=plan.tasks(),
        source_reads=source_reads(source, plan.staging, plan.tile, plan.source_passes(checks)),
        files=plan.files(),
    )


def _in_memory(
    session: Session, run: Run, source: Source, fit: Fit, settings: DecomposeSettings, reading: ReadSettings
) -> Any:
    arrays = MemoryArrays()
    if session.workers.separate and run.workspace.folder:
        written = ZarrArrays(run.workspace.folder.child("factors"))
        manifest = write_model(run, fit, settings, written)
        for name in written.specs:
            arrays.put(name, written.read(name))
    else:
        manifest = write_model(run, fit, settings, arrays)
    session.inputs.check()
    manifest = replace(manifest, provenance=provenance(session, run, settings.recorded(), reading))
    manifest = manifest.with_warnings(*source.cautions)
    return result_of(FactoredModel(f"the decomposition of {source.name}", manifest, arrays))
