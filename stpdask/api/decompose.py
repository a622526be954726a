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
        The size of C. (1, 1) gives the T-SVD. If it is left out, squares of side 1, 2, 4, 8 and 16 are fitted
        to a sample. For `max_error`, the one that needs the fewest numbers wins; for `rank`, the largest
        whose error is within 10% of the least; for `max_cr`, the one with the least error.
    rank : int, list of l ints with DC first, or 'full'
        The rank of each B. A 0 drops its slice. In ``'100,0,...'`` the last rank is for all further slices.
        Conjugate slices must have equal ranks, so ``'80,40,10,...'`` also gives 40 to the last slice.
    max_error : float
        In place of `rank`: the relative Frobenius error that the reconstructed pixels must meet, after
        rounding and clipping. Beside alpha, it also holds for the colours alone. It sets one threshold on the
        singular values of all slices and terms. If `terms` puts it out of reach, it is refused.
    max_cr : float
        In place of `rank`: take the largest equal rank whose Cr is at most this.
    terms : int, optional
        Kronecker terms of each slice: 1 by default with `rank`, any number with `max_error` (at most 128 for
        a block of over 2048 pixels). Each term gets its slice's rank.
    transform : {'dft', 'dct', 'pca', 'identity', 'dftn', 'dctn'}, or a unitary l x l matrix or its .npy file
        The transform along mode 3. 'dct' is the orthonormal DCT-II, 'pca' is uncentred, and 'identity' takes
        each slice alone. 'dftn' and 'dctn' go along each axis but rows and columns, as in the higher-order
        T-SVD, and list the slices in C order. Colour video then needs about a third fewer singular values.

        Row k of a matrix gives slice k. It must be unitary to 1e-5, and have at most 8192 rows. A complex one
        gives complex factors even for real input, whose pixels and errors are then those of the real part of
        U ⋉ S ⋉ Vᴴ. ``result.transform`` of one run serves another.
    solver : {'auto', 'exact', 'randomized'}
        'exact' finds all singular values, to rounding, and uses no sample of the input. 'randomized' is block
        Krylov iteration, unless the rank is over about a third of B's side. 'auto' also finds all values
        where B is small, or the rank is over about a fifth of its side.
    tolerance : float, optional
        The relative accuracy of every kept singular value, down to 1e-10. By default the leading half of
        each B's are within 1%. With a tolerance, C and a PCA are taken from all the pixels.
    seed : int
        Seeds the sample and the randomized solver.
    each : bool
        Make a store for each match of a glob, or each path of a list, in the folder `store`. Returns a
        `Report` with a row for each. See docs/guides/batches.md.
    **options
        The flags that say how to read and run, such as ``axes``, ``memory`` and ``overwrite``.

    Returns
    -------
    Decomposition or Report
        The `Report` is the plan, with ``dry_run=True``.

    Notes
    -----
    **Accuracy.** By default the error is within 1% of the exact solver's. Singular values are never above the
    true ones, and the last of a slice can be some percent low. Where each B has at most 2¹⁶ entries, and all
    together 2²², every value is within 1%. These are the values of the B that goes with the C that was found:
    in pure noise many C are equally good, and a block of over 256 pixels may get another than the exact
    solver's.

    The iteration stops by an estimate of how much each value has yet to rise, which is no proof. Like any
    method that starts from random vectors, it can pass over a value that stands out from many others by no
    more than two or three times the tolerance. It warns if 60 products with B do not suffice, or 600 with a
    `tolerance`. Rounding leaves any value uncertain by about 1e-15 of the largest.

    The workers and the memory budget change a result only by rounding, unless the budget is so tight that it
    rules out a method or a candidate block. The accuracy above holds even then.

    **Precision.** 8- and 16-bit input is worked on and stored in float32, which leaves noise of about 1e-7 of
    the norm. float32 input is worked on in float64 and stored in float32. Wider types use float64 throughout,
    and so do the exact solver, a `tolerance` under 0.01 and a `max_error` under 1e-4. Data above 1e100, or
    all below 1e-100, are refused.

    **Holes** are filled by interpolation and then from the model, and the fit is repeated until a round gains
    under 1%, or 100 times. A round costs about as much as the first fit. A customary mark that the source
    does not declare becomes a hole too, if it lies far outside all other values: -99, -999, -9999, 999, 9999
    and their like, -32768, powers of ten from ±1e19 on, 9.96921e36 and the largest floats. Any other value is
    data, however far off.

    **The plan** of a dry run follows from shapes alone, so it cannot foresee a pass that must be repeated.
    Its ``svd`` is 'exact' (LAPACK in one task), 'randomized' (iteration in one task) or 'blocked' (B stays in
    scratch, and each product is a pass). With `max_error` it counts two tries, and the scratch space of all
    terms at the first rank that is tried. A target that leads to high ranks needs up to four times as much.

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
