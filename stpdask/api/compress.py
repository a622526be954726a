"""`compress`: a small store at a promised quality or size."""

from functools import partial
from typing import Any

from stpdask.api.batch import run_each
from stpdask.api.read import as_source
from stpdask.api.session import Session, start_session
from stpdask.api.writing import Writing, provenance, store_folder, write_store
from stpdask.base.errors import InputError
from stpdask.base.report import Report, format_bytes
from stpdask.base.settings import CompressSettings, OutputSettings, ReadSettings, RunSettings, parse
from stpdask.io.source import Source
from stpdask.kernels.holes import may_have_holes
from stpdask.passes.stage import stage
from stpdask.plan.compress import CompressPlan, plan_compress
from stpdask.store.manifest import Manifest
from stpdask.store.model import create_holes

RATIO_TOLERANCE = 0.03


def compress(
    source: Any,
    store: Any,
    *,
    psnr: float | None = None,
    max_error: float | None = None,
    ratio: float | None = None,
    data_range: float | None = None,
    each: bool = False,
    **options: Any,
) -> Any:
    """Store an image or a stack in few bytes, as a quantised and entropy-coded sum of Kronecker terms.

    A quality holds on the valid pixels that `reconstruct` gives, and is checked before the store is complete.

    Parameters
    ----------
    source : path, URL, glob, `Image`, or NumPy, Dask or Zarr array
    store : path or URL
    psnr : float, optional
        In dB. It is 40 if no target is given.
    max_error : float, optional
        In place of `psnr`: the relative Frobenius error.
    ratio : float, optional
        In place of `psnr`: raw bytes over bytes on disk, met to within 3% or refused.
    data_range : float, optional
        The peak of the PSNR. By default 255 for 8-bit data, else max - min of the valid data.
    **options
        The flags that say how to read and run, such as ``axes``, ``memory`` and ``overwrite``.

    Returns
    -------
    Result, or the plan as a `Report` with ``dry_run=True``
        Its ``psnr`` and ``relative_error`` are the measured ones.

    Examples
    --------
    >>> import numpy as np, stpdask
    >>> y, x = np.mgrid[:300, :400]
    >>> picture = (128 + 100 * np.sin(x * y / 2000)).astype("uint8")
    >>> result = stpdask.compress(picture, "waves.stp.zarr", psnr=38)
    >>> 38 <= result.psnr < 38.3, result.compression_ratio > 10
    (True, True)
    """
    own = {"psnr": psnr, "max_error": max_error, "ratio": ratio, "data_range": data_range}
    settings, reading, output, running = parse(
        own | options, CompressSettings, ReadSettings, OutputSettings, RunSettings
    )
    if each:
        return run_each(compress, source, store, settings, reading, output, running)
    with start_session(running) as session:
        image = as_source(source, reading)
        session.announce(image)
        root = store_folder(store, image, output.overwrite)
        plan = session.plan(lambda capacity: plan_compress(image, capacity, session.workers.separate))
        if running.dry_run:
            return _describe(session, image, plan)
        fill = partial(_fill, session, image, plan, settings, reading)
        layout = (plan.tile, plan.window, plan.staging)
        return write_store(
            session,
            root,
            image,
            (settings, reading),
            fill,
            overwrite=output.overwrite,
            plan=layout,
            scratch_bytes=plan.scratch_bytes,
        )


def _describe(session: Session, source: Source, plan: CompressPlan) -> Report:
    staging = {"stage": plan.staging.tasks} if plan.staging else {}
    return session.dry_run(
        plan.task_bytes,
        plan.scratch_bytes,
        shape=list(source.layout.shape),
        axes=source.layout.axes,
        tile=list(plan.tile),
        tiles=len(plan.tiles),
        window=list(plan.window),
        tasks={**staging, "code": plan.tasks},
    )


def _fill(
    session: Session,
    source: Source,
    plan: CompressPlan,
    settings: CompressSettings,
    reading: ReadSettings,
    writing: Writing,
) -> Manifest:
    # These load Numba, which a dry run and a refusal can do without.
    from stpdask.passes.compress.code import Rounds
    from stpdask.passes.compress.finish import Finishing
    from stpdask.passes.compress.sample import choose_coding
    from stpdask.passes.compress.steering import Steering
    from stpdask.passes.compress.target import Target

    run, target = writing.run, Target(settings, source.layout, source.metadata.bits)
    finishing = Finishing(
        run, writing.arrays, plan, target, source.metadata, provenance(session, run, settings, reading)
    )
    staged = stage(run, source, plan.staging)
    choice = choose_coding(run, staged, plan, target)
    if may_have_holes(source.layout.dtype, source.metadata):
        create_holes(writing.arrays, plan.shape, plan.tile, plan.window)
    rounds = Rounds(run, staged, plan, writing.arrays)
    state = Steering(target, len(plan.tiles), rounds, finishing.weigh).run(choice)
    manifest = finishing.pack(state)
    if target.size and abs(target.size / (size := writing.stored_bytes(manifest)) - 1) > RATIO_TOLERANCE:
        raise InputError(_why_not(source, settings, size, manifest.figures["relative_error"] == 0))
    figures = manifest.figures
    session.progress.note(
        f"Chose block {state.scheme.block}x{state.scheme.block}, {figures['transform']} along mode 3 "
        f"and step {figures['step']:.4g}"
        if figures["step"]
        else "Stored without loss"
    )
    return manifest


def _why_not(source: Source, settings: CompressSettings, size: int, lossless: bool) -> str:
    reached = source.layout.nbytes / size
    start = f"{source.name}: --ratio {settings.ratio:g} cannot be met to within 3%"
    found = f"{format_bytes(size)}, a ratio of {reached:.4g}"
    if lossless and reached > (settings.ratio or 0):
        return f"{start}: even without loss the store takes only {found}; use --psnr 1000 to store it so"
    which = "smallest" if reached < (settings.ratio or 0) else "nearest"
    return f"{start}: the {which} store found takes {found}, metadata included; ask for that, or for a --psnr"
