"""`reconstruct`: a store's pixels, written to a file."""

import math
import os
from pathlib import Path
from typing import Any

from stpdask.api.decoding import decoding_session
from stpdask.api.results import model_of
from stpdask.base.errors import InputError
from stpdask.base.folders import open_folder
from stpdask.base.locations import is_url, redact, resolve
from stpdask.base.report import Report, format_bytes
from stpdask.base.settings import OutputSettings, RunSettings, ViewSettings, parse
from stpdask.io.output import check_output, replacing
from stpdask.io.writers.formats import writer_for
from stpdask.io.writers.npy import NpyWriter
from stpdask.passes.export import export
from stpdask.plan.export import plan_export
from stpdask.store.view import view

LIGHT_SAMPLES = 2**28


def reconstruct(
    store: Any,
    out: str | os.PathLike[str],
    *,
    region: Any = None,
    slices: Any = None,
    downsample: int | str | None = None,
    **options: Any,
) -> Report:
    """Write a store's pixels, or a part of them, to a file. Memory use does not grow with the image.

    docs/outputs.md says what each format holds and keeps.

    Parameters
    ----------
    store : path, URL or Result
    out : path or URL
        Its suffix names the format: .tif, .ome.tif, .zarr, .ome.zarr, .npy, .png or .jpg.
    region : str or pair of slices, optional
        Rows and columns, as ``"Y0:Y1,X0:X1"``.
    slices : str, slice or int, optional
        A run of mode 3, as ``"A:B"``.
    downsample : int, optional
        Average this many pixels each way into one.
    **options
        ``overwrite``, ``workers``, ``memory``, ``scratch``, ``scheduler``, ``cluster``, ``dry_run`` and
        ``quiet``, as the flags of those names.

    Returns
    -------
    Report
        ``output``, ``format``, ``shape``, ``axes``, ``dtype``, ``levels``, ``written_bytes`` and ``seconds``.

    Examples
    --------
    >>> import numpy as np, stpdask
    >>> result = stpdask.decompose(np.full((64, 96, 3), 7, "uint8"), block=4, rank=1)
    >>> stpdask.reconstruct(result, "corner.png", region="0:32,0:48", downsample=2).shape
    [16, 24, 3]
    """
    given = {"region": region, "slices": slices, "downsample": downsample, **options}
    part, output, running = parse(given, ViewSettings, OutputSettings, RunSettings)
    model = model_of(store)
    raster = view(model, part)
    destination = resolve(out)
    writer = writer_for(destination, raster.layout, raster.metadata)
    check_output(destination, output.overwrite, model.locations, writer.folder)
    if isinstance(writer, NpyWriter):
        _require_room(destination, raster.layout.nbytes)
    facts = {
        "output": redact(destination),
        "format": writer.name,
        "shape": [writer.layout.size_of(axis) for axis in writer.axes],
        "axes": writer.axes,
        "dtype": raster.layout.dtype.name,
        "levels": len(writer.levels),
    }
    # Downsampling skips much of the work of the pixels that it covers, but not all.
    covered = min(math.prod(raster.layout.shape) * part.downsample**2, math.prod(model.layout.shape))
    with decoding_session(model, running, covered // min(part.downsample, 4) <= LIGHT_SAMPLES) as session:
        if isinstance(writer, NpyWriter):  # workers on one machine can safely write parts of one file
            writer.appends = not session.workers.capacity.local
        plan = session.plan(lambda capacity: plan_export(raster, writer, capacity, part.downsample))
        if running.dry_run:
            return session.dry_run(
                plan.task_bytes, plan.scratch_bytes, **facts, tile=list(plan.tile), tiles=plan.tiles
            )
        with replacing(destination, output.overwrite, model.locations, writer.folder) as pending:
            near = None if is_url(pending) else str(Path(pending).parent)
            with session.run(raster, scratch_bytes=plan.scratch_bytes or None, near=near) as run:
                if writer.folder:
                    session.workers.require_access({}, {pending: "output"})
                export(run, raster, writer, plan, pending)
            sizes = open_folder(pending).sizes().values() if writer.folder else [Path(pending).stat().st_size]
        return Report(**facts, written_bytes=sum(sizes), seconds=session.seconds)


def _require_room(destination: str, needed: int) -> None:
    free = open_folder(destination).free_bytes()
    if free is not None and free < needed:
        raise InputError(
            f"{destination} needs {format_bytes(needed)} of disk space and has {format_bytes(free)}; "
            "free some, or choose a compressed format"
        )
