"""`factors`: the paper's U, S and V, streamed to plain Zarr arrays."""

from typing import Any, Literal, Unpack, overload

from stpdask.api.options import PathLike, StoreLike, WholeLike, WriteOptions
from stpdask.api.results.result import factor_rasters, model_of
from stpdask.api.running.decoding import decoding_session
from stpdask.base.files.folders import open_folder
from stpdask.base.files.locations import redact, resolve
from stpdask.base.raster import Layout, Metadata, Window
from stpdask.base.report import Report, TypedReport
from stpdask.base.settings import FactorsSettings, OutputSettings, RunSettings, parse
from stpdask.io.output import MARK, check_output, replacing
from stpdask.io.writers.zarr import ZarrWriter, create_image
from stpdask.passes.export import export
from stpdask.plan.export import plan_export
from stpdask.store.factored import FactoredModel
from stpdask.store.manifest import group_json

LIGHT_BYTES = 10**9


class FactorsOptions(WriteOptions, total=False):
    term: WholeLike | None
    full_matrices: bool


class WrittenFactors(TypedReport):
    """What `factors` wrote."""

    output: str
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
    """Write the tensors of `Result.factors` as the arrays U, S and V of a Zarr group.

    After a PCA the group also has the array ``transform``, its unitary matrix.

    Parameters
    ----------
    store : path, URL or Result, made by `decompose`
    out : path or URL
    term : int
        Needed where there are several.
    full_matrices : bool
        Square unitary U and V, and S of the source's size.
    **options
        The flags that say how to run, such as ``memory`` and ``overwrite``.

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
    model, destination = model_of(store), resolve(out)
    tensors = dict(zip("USV", factor_rasters(model, settings), strict=True))
    check_output(destination, output.overwrite, model.locations, folder=True)
    facts = {
        "output": redact(destination),
        "shapes": {name: list(raster.layout.shape) for name, raster in tensors.items()},
    }
    light = sum(raster.layout.nbytes for raster in tensors.values()) < LIGHT_BYTES
    with decoding_session(model, running, light) as session:
        writers = {name: ZarrWriter(raster.layout, raster.metadata) for name, raster in tensors.items()}
        plans = session.plan(
            lambda capacity: {n: plan_export(tensors[n], writers[n], capacity) for n in tensors}
        )
        if running.dry_run:
            tiles = sum(plan.tiles for plan in plans.values())
            return session.dry_run(max(plan.task_bytes for plan in plans.values()), 0, **facts, tiles=tiles)
        with replacing(destination, output.overwrite, model.locations, folder=True) as pending:
            session.workers.require_access({}, {pending: "output"})
            for name, raster in tensors.items():
                with session.run(model) as run:
                    export(run, raster, writers[name], plans[name], f"{pending}/{name}", name)
            described = {"block": model.block, "transform": model.manifest.model["transform"]}
            if isinstance(model, FactoredModel) and (mixing := model.unitary.matrix) is not None:
                layout = Layout(mixing.shape, "YX", mixing.dtype)
                image = create_image(f"{pending}/transform", layout, Metadata(), layout.tensor_shape, None)
                image.write(Window.whole(layout.tensor_shape), mixing[..., None])
            open_folder(pending).write("zarr.json", [group_json(described, MARK)])
            written = sum(open_folder(pending).sizes().values())
        return WrittenFactors(**facts, written_bytes=written, seconds=session.seconds)
