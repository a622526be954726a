"""`factors`: the paper's U, S and V, streamed to plain Zarr arrays, a .mat or a .npz."""

from typing import Any, Literal, Unpack, overload

from stpdask.api.options import PathLike, WholeLike, WriteOptions
from stpdask.api.results.arguments import chosen_term
from stpdask.api.results.opening import StoreLike, model_of
from stpdask.api.results.result import factor_rasters, factored
from stpdask.api.running.decoding import decoding_session
from stpdask.api.running.exporting import require_room
from stpdask.api.running.factor_files import FactorFiles, OneFile, ZarrGroup
from stpdask.base.files.locations import redact, resolve
from stpdask.base.raster import Raster
from stpdask.base.report import Report, TypedReport
from stpdask.base.settings import FactorsSettings, OutputSettings, RunSettings, parse
from stpdask.io.output import check_output, replacing
from stpdask.io.writers.bundles import bundle_for
from stpdask.passes.export import export
from stpdask.plan.export import plan_export
from stpdask.store.factored import FactoredModel

LIGHT_BYTES = 10**9


class FactorsOptions(WriteOptions, total=False):
    term: WholeLike | None
    full_matrices: bool


class WrittenFactors(TypedReport):
    """What `factors` wrote."""

    output: str
    format: str
    shapes: dict[str, list[int]]
    written_bytes: int
    seconds: float


@overload
def factors(
    store: StoreLike, out: PathLike, *, dry_run: Literal[False] = ..., **options: Unpack[FactorsOptions]
) -> WrittenFactors: ...
@overload
def factors(
    store: StoreLike, out: PathLike, *, dry_run: bool, **options: Unpack[FactorsOptions]
) -> Report: ...
def factors(
    store: StoreLike,
    out: PathLike,
    *,
    term: WholeLike | None = None,
    full_matrices: bool = False,
    **options: Any,
) -> Report:
    """Write the tensors of `Result.factors` as the arrays U, S and V, for MATLAB, NumPy or xarray.

    Beside them are ``sigma``, the singular values, and ``transform`` where that is a matrix.

    Parameters
    ----------
    store : path, URL or Result, made by `decompose`
    out : path or URL
        A .mat or a .npz. Any other name is a Zarr group, which `xarray.open_zarr` opens.
    term : int
        Needed where there are several.
    full_matrices : bool
        Square unitary U and V, and S of the source's size.
    **options
        The flags that say how to run, such as ``memory`` and ``overwrite``.

    Notes
    -----
    ``sigma`` is l x R. A .mat or a .npz also holds ``block``, ``transform_name``, ``term``, ``source_shape``
    and ``source_axes``; and ``units``, ``source_scale`` and ``source_offset`` where the source had them. A
    Zarr group has the same as attributes, with the transform's name as ``transform``. Its dimensions are
    ``u_row``, ``u_column`` and ``slice`` for U, and likewise for S and V.

    A .mat is MATLAB's version 7, which SciPy reads too. With an array of 2 GB or more it is version 7.3, and
    needs the ``netcdf`` extra. All three formats are compressed. While a .mat or a .npz is written, the raw
    tensors take disk space beside it.

    Examples
    --------
    >>> import numpy as np, stpdask, zarr
    >>> result = stpdask.decompose(np.random.default_rng(0).random((40, 60, 3)), block=(4, 6), rank=5)
    >>> _ = stpdask.factors(result, "factors.zarr")
    >>> zarr.open("factors.zarr")["S"].shape
    (20, 30, 3)
    """
    settings, output, running = parse(
        {"term": term, "full_matrices": full_matrices, **options},
        FactorsSettings,
        OutputSettings,
        RunSettings,
    )
    model, destination = factored(model_of(store)), resolve(out)
    tensors = dict(zip("USV", factor_rasters(model, settings), strict=True))
    files = _files_for(redact(destination), model, chosen_term(model, settings), tensors)
    place = (destination, output.overwrite, model.locations, files.folder)
    check_output(*place)
    facts = {
        "output": redact(destination),
        "format": files.name,
        "shapes": {name: list(raster.layout.shape) for name, raster in tensors.items()},
    }
    light = sum(raster.layout.nbytes for raster in tensors.values()) < LIGHT_BYTES
    with decoding_session(model, running, light, "factors") as session:
        plans = session.plan(
            lambda capacity: {n: plan_export(tensors[n], files.writers[n], capacity) for n in tensors}
        )
        if running.dry_run:
            task_bytes = max(plan.task_bytes for plan in plans.values())
            tiles = sum(plan.tiles for plan in plans.values())
            return session.dry_run(task_bytes, files.scratch_bytes, **facts, tiles=tiles)
        session.progress.expect(list(tensors))
        with replacing(*place) as pending:
            if files.folder:
                session.workers.require_access({}, {pending: "output"})
            else:
                require_room(pending, files.scratch_bytes, redact(destination))
            for name, raster in tensors.items():
                with session.run(model) as run:
                    export(run, raster, files.writers[name], plans[name], files.place_of(name, pending), name)
            with session.progress.doing(f"finishing {redact(destination)}"):
                written = files.finish(pending)
            session.inputs.check()
        return WrittenFactors(**facts, written_bytes=written, seconds=session.seconds)


def _files_for(name: str, model: FactoredModel, term: int, tensors: dict[str, Raster]) -> FactorFiles:
    bundle = bundle_for(name, max(raster.layout.nbytes for raster in tensors.values()))
    if bundle is None:
        return ZarrGroup(model, term, tensors)
    return OneFile(model, term, tensors, bundle)
