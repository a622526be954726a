"""`ingest`: any input as a chunked Zarr array."""

from pathlib import Path
from typing import Any, Literal, Unpack, overload

from stpdask.api.options import PathLike, SourceLike, SourceOptions, WriteOptions
from stpdask.api.read import as_source
from stpdask.api.running.session import showing_progress, start_session
from stpdask.base.errors import InputError
from stpdask.base.files.folders import open_folder
from stpdask.base.files.locations import is_url, redact, resolve
from stpdask.base.raster.boxes import array_shape
from stpdask.base.report import Report, TypedReport
from stpdask.base.settings import OutputSettings, ReadSettings, SourceRunSettings, parse
from stpdask.io.output import MASK, check_output, replacing
from stpdask.passes.ingest import copy_to_zarr
from stpdask.plan.ingest import plan_ingest
from stpdask.plan.staging import source_reads

LIGHT_BYTES = 2**29
LIGHT_FILES = 10_000
"""Opening more frames than this takes longer than starting worker processes does."""


class Ingestion(TypedReport):
    """What `ingest` returns."""

    output: str
    shape: list[int]
    axes: str
    dtype: str
    chunks: list[int]
    staged: bool
    written_bytes: int
    seconds: float


class IngestOptions(SourceOptions, WriteOptions, total=False):
    pass


@overload
def ingest(
    source: SourceLike, out: PathLike, *, dry_run: Literal[False] = ..., **options: Unpack[IngestOptions]
) -> Ingestion: ...
@overload
def ingest(
    source: SourceLike, out: PathLike, *, dry_run: bool, **options: Unpack[IngestOptions]
) -> Report: ...
def ingest(source: SourceLike, out: PathLike, **options: Any) -> Report:
    """Copy any input, without loss and in bounded memory, into a Zarr array that serves tiles cheaply.

    Other commands stage such an input by themselves, each time. Ingest one that you will use more than once.
    An interrupted call starts again from the beginning.

    Parameters
    ----------
    source : path, URL, glob, Image, or NumPy, Dask or Zarr array
        Anything that `read` takes.
    out : path or URL
        Gets a Zarr v3 array with the source's shape, axes and metadata, and its pixels as `read` gives them.
        A source with named coordinates or units gets a group around that array, which xarray opens.
    **options
        Those of `read`, and ``overwrite``, ``workers``, ``memory``, ``scratch``, ``scheduler``, ``cluster``,
        ``dry_run`` and ``quiet``, as the flags of those names.

    Returns
    -------
    Report
        ``output``, ``shape``, ``axes``, ``dtype``, ``chunks``, ``staged``, ``written_bytes`` and ``seconds``.

    Notes
    -----
    A command stages a source that it would otherwise decode more than 2.5 times in a pass, though a file of
    up to 16 MB of pixels is decoded in memory instead. It also stages more than 512 frames of up to 256 MB
    in all, which cost more to open than to decode, and a NumPy array if the workers are other processes.

    Examples
    --------
    >>> import numpy as np, stpdask
    >>> stpdask.ingest(np.ones((40, 300, 300), "uint16"), "stack.zarr", axes="ZYX").chunks
    [32, 128, 128]
    >>> stpdask.read("stack.zarr").axes
    'ZYX'
    """
    reading, output, running = parse(options, ReadSettings, OutputSettings, SourceRunSettings)
    with showing_progress(running):
        opened, destination = as_source(source, reading), resolve(out)
    name, layout = redact(destination), opened.layout
    if name.lower().endswith((".ome.zarr", ".tif", ".tiff", ".nc", ".npy", ".png", ".jpg", ".jpeg")):
        raise InputError(f"{name}: ingest writes a plain Zarr array; give it a name like image.zarr")
    check_output(destination, output.overwrite, opened.locations, folder=True)
    light = layout.nbytes <= LIGHT_BYTES and opened.file_count <= LIGHT_FILES
    with start_session(running, light, name="ingest") as session:
        opened = session.admit(opened, running.stage, out)
        if opened.metadata.holes.masked:
            session.progress.hold(f"Its mask is copied as the array '{MASK}', which only stpdask applies")
        plan = session.plan(lambda capacity: plan_ingest(opened, capacity, session.workers.separate))
        facts = {
            "output": name,
            "shape": list(layout.shape),
            "axes": layout.axes,
            "dtype": layout.dtype.name,
            "chunks": list(array_shape(layout, plan.chunk)),
            "staged": plan.staging is not None,
        }
        if running.dry_run:
            reads = source_reads(opened, plan.staging, plan.shard)
            return session.dry_run(
                plan.task_bytes, plan.scratch_bytes, **facts, tile=list(plan.shard), source_reads=reads
            )
        with replacing(destination, output.overwrite, opened.locations, folder=True) as pending:
            # Workers on other machines can see an output on an object store, but not this one's disk.
            near = str(Path(pending).parent) if not is_url(pending) else None
            if is_url(pending) and not session.workers.capacity.local:
                near = pending
            with session.run(opened, scratch_bytes=plan.scratch_bytes or None, near=near) as run:
                session.workers.require_access({}, {pending: "output"})
                copy_to_zarr(run, opened, plan, pending)
            written = sum(open_folder(pending).sizes().values())
            session.inputs.check()
        return Ingestion(**facts, written_bytes=written, seconds=session.seconds)
