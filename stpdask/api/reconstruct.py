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

    The guide "Writing pixels" says what each format holds.

    Parameters
    ----------
    store : path, URL or Result
    out : path or URL
        Its suffix names the format: .tif, .ome.tif, .zarr, .ome.zarr, .nc, .npy, .png or .jpg.
        Letter case is ignored, and .tiff, .btf, .nc4 and .jpeg are taken too.
    region : str or pair of slices, optional
        Rows and columns of the full-size image, as ``"Y0:Y1,X0:X1"``. They count from 0 and exclude their
        ends, and an end may be left out. A range that is empty or reaches outside the image is refused.
    slices : str, slice or int, optional
        A range of slices, as ``"A:B"``, or one slice. Slices are all axes but Y and X, flattened in C order.
        Those axes are kept if the range is a box of them, and otherwise become one axis, I. So on TCYX data
        with three channels, ``"3:9"`` gives two time points as TCYX, and ``"2:4"`` two planes as IYX.
        A range that cuts into the colour samples gives plain bands, with no ICC profile or alpha.
    downsample : int, optional
        Average cells of this many pixels each way, starting at the region's corner. The last cells average
        only the pixels that exist, and a cell is a hole only if all its pixels are. The means are taken
        before rounding and clipping. It is quickest where this and the corner are multiples of the block.
    **options
        ``pyramid``, ``compression``, ``overwrite``, ``workers``, ``memory``, ``scratch``, ``scheduler``,
        ``cluster``, ``dry_run`` and ``quiet``, as the flags of those names.

    Returns
    -------
    Report
        ``output``, ``format``, ``shape``, ``axes``, ``dtype``, ``levels``, ``written_bytes`` and ``seconds``.
        ``notes`` and ``warnings`` say what the format could not hold.

    Notes
    -----
    A downsampled pixel has the mean of its pixels' coordinates, and the outermost of their bounds. The
    corners of curvilinear cells are left out.

    Each level of a pyramid is the 2 x 2 mean of the one before, or for class labels the mode, down to the
    first that fits 512 x 512. The smaller levels need scratch space of a third of the raw size, and a
    cloud-optimised GeoTIFF needs its own size again for a last copy. PNG and JPEG need memory for a band of
    the image's full width.

    TIFF, NetCDF and Zarr keep the metadata that they have no place for under ``stpdask_output``. A CRS is
    converted between WKT and GeoTIFF's keys by the ``geo`` extra; without it, only an EPSG code is.

    On a cluster, the workers write a Zarr themselves and must see its folder. They send the tiles of other
    formats to the caller.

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
