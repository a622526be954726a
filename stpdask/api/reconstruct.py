"""`reconstruct`: a store's pixels, written to a file."""

import math
from typing import Any, Literal, Unpack, overload

from stpdask.api.options import PathLike, RegionLike, SpanLike, WholeLike, WriteOptions
from stpdask.api.results.opening import StoreLike, model_of
from stpdask.api.running.decoding import decoding_session
from stpdask.api.running.exporting import Export, FormatOptions
from stpdask.base.report import Report, TypedReport
from stpdask.base.settings import FormatSettings, OutputSettings, RunSettings, ViewSettings, parse
from stpdask.store.view import view

LIGHT_SAMPLES = 2**28


class Reconstruction(TypedReport):
    """What `reconstruct` returns."""

    output: str
    format: str
    shape: list[int]
    axes: str
    dtype: str
    levels: int
    notes: list[str]
    warnings: list[str]
    written_bytes: int
    seconds: float


class ReconstructOptions(FormatOptions, WriteOptions, total=False):
    region: RegionLike | None
    slices: SpanLike | None
    downsample: WholeLike | None


@overload
def reconstruct(
    store: StoreLike, out: PathLike, *, dry_run: Literal[False] = ..., **options: Unpack[ReconstructOptions]
) -> Reconstruction: ...
@overload
def reconstruct(
    store: StoreLike, out: PathLike, *, dry_run: bool, **options: Unpack[ReconstructOptions]
) -> Report: ...
def reconstruct(
    store: StoreLike,
    out: PathLike,
    *,
    region: RegionLike | None = None,
    slices: SpanLike | None = None,
    downsample: WholeLike | None = None,
    **options: Any,
) -> Report:
    """Write a store's pixels, or a part of them, to a file. Memory use does not grow with the image.

    docs/guides/outputs.md says what each format holds and keeps.

    Parameters
    ----------
    store : path, URL or Result
    out : path or URL
        Its suffix names the format: .tif, .ome.tif, .zarr, .ome.zarr, .nc, .npy, .png or .jpg.
    region : str or pair of slices, optional
        Rows and columns, as ``"Y0:Y1,X0:X1"``.
    slices : str, slice or int, optional
        A run of mode 3, as ``"A:B"``.
    downsample : int, optional
        Average this many pixels each way into one.
    **options
        ``pyramid``, ``compression``, ``overwrite``, ``workers``, ``memory``, ``scratch``, ``scheduler``,
        ``cluster``, ``dry_run`` and ``quiet``, as the flags of those names.

    Returns
    -------
    Report
        ``output``, ``format``, ``shape``, ``axes``, ``dtype``, ``levels``, ``written_bytes`` and ``seconds``.
        ``notes`` and ``warnings`` say what the format could not hold.

    Examples
    --------
    >>> import numpy as np, stpdask
    >>> result = stpdask.decompose(np.full((64, 96, 3), 7, "uint8"), block=4, rank=1)
    >>> stpdask.reconstruct(result, "corner.png", region="0:32,0:48", downsample=2).shape
    [16, 24, 3]
    """
    given = {"region": region, "slices": slices, "downsample": downsample, **options}
    part, form, output, running = parse(given, ViewSettings, FormatSettings, OutputSettings, RunSettings)
    model = model_of(store)
    raster = view(model, part)
    job = Export(raster, out, form, output.overwrite, model.locations)
    # Downsampling skips much of the work of the pixels that it covers, but not all.
    covered = min(math.prod(raster.layout.shape) * part.downsample**2, math.prod(model.layout.shape))
    light = covered // min(part.downsample, 4) <= LIGHT_SAMPLES
    with decoding_session(model, running, light, "reconstruct") as session:
        plan = job.plan(session, part.downsample)
        if running.dry_run:
            return session.dry_run(
                plan.task_bytes, plan.scratch_bytes, **job.facts, tile=list(plan.tile), tiles=plan.tiles
            )
        session.progress.expect(job.passes("reconstruct"))
        with job.running(session, raster, scratch_bytes=plan.scratch_bytes) as run:
            job.write(run, raster, plan, "reconstruct")
        return Reconstruction(**job.facts, seconds=session.seconds)
