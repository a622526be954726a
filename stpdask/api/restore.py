"""`restore`: any input with its holes filled, and on request without outliers and noise."""

import math
import os
import tempfile
from collections.abc import Iterator
from typing import Any, Literal, Unpack, overload

from stpdask.api.batch.names import digest
from stpdask.api.options import NumberLike, PathLike, SourceLike, SourceOptions, WholeLike, WriteOptions
from stpdask.api.read import Image, as_source
from stpdask.api.reconstruct import Reconstruction
from stpdask.api.running.exporting import Export, FormatOptions
from stpdask.api.running.resuming import Job, kept_run, plan_job, work_beside
from stpdask.api.running.session import Session, showing_progress, start_session
from stpdask.base.errors import InputError
from stpdask.base.files.folders import Folder
from stpdask.base.files.locations import is_url, redact, resolve
from stpdask.base.meaning.codes import has_codes
from stpdask.base.messages import Flag, Message
from stpdask.base.raster import Raster
from stpdask.base.report import Report
from stpdask.base.settings import FormatSettings, KeyedRunSettings, OutputSettings, ReadSettings, parse
from stpdask.base.settings.restore import RestoreSettings
from stpdask.io.source import Caution, Source
from stpdask.passes.restore import Doubts, Restored, restore_passes, restore_tiles
from stpdask.plan.capacity import Capacity
from stpdask.plan.restore import HALO, RestorePlan, plan_restore
from stpdask.plan.staging import source_reads

SAMPLES_PER_SECOND = 2e6
"""Of one core, where every tile has work."""


class Restoration(Reconstruction):
    """What `restore` did. `restore` defines each figure."""

    filled: int
    unfilled: int
    replaced: int
    noise: list[float]
    held_out: int
    held_out_rmse: float
    held_out_psnr: float


class RestoreOptions(SourceOptions, FormatOptions, WriteOptions, total=False):
    mask: SourceLike | None
    outliers: bool | None
    noise: NumberLike | None
    seed: WholeLike | None
    resume_key: str | int | None


@overload
def restore(
    source: SourceLike, out: PathLike, *, dry_run: Literal[False] = ..., **options: Unpack[RestoreOptions]
) -> Restoration: ...
@overload
def restore(
    source: SourceLike, out: PathLike, *, dry_run: bool, **options: Unpack[RestoreOptions]
) -> Report: ...
def restore(
    source: SourceLike,
    out: PathLike,
    *,
    mask: SourceLike | None = None,
    outliers: bool | None = False,
    noise: NumberLike | None = None,
    seed: WholeLike | None = None,
    **options: Any,
) -> Report:
    """Fill the holes of an image or a stack of any size, and on request replace outliers and remove noise.

    Filled values are estimates. Known samples come back exactly, unless `outliers` or `noise` is given.
    A hole too large to fill from its surroundings stays a hole, with a warning.

    Parameters
    ----------
    source : path, URL, glob, Image, or NumPy, Dask or Zarr array
        Its holes are NaN, the infinities, its nodata value and what its own mask hides.
    out : path or URL
        Any format of `reconstruct`. It gets the source's dtype and metadata.
    mask : the same kinds as `source`, optional
        More holes, wherever it stores a number other than zero, even if it shows 0 as white. It has the
        source's shape, or just its rows and columns.
    outliers : bool
        Replace samples that are far from what their surroundings suggest, such as hot pixels.
    noise : float or 'auto', optional
        The standard deviation of white noise to remove, in stored numbers. 'auto' measures each slice's
        from its 2 x 2 squares. Every sample then changes, but for alpha and slices that show no noise.
    seed : int
        Of the grids' shifts and of the samples held out.
    **options
        The flags that say how to read, write and run, such as ``nodata``, ``overwrite`` and ``memory``.

    Returns
    -------
    Report
        The figures below, and the fields of `reconstruct`.

    Notes
    -----
    ``filled``, ``unfilled``
        How many samples of holes were filled, and how many stay missing.
    ``replaced``
        How many samples were taken for outliers.
    ``noise``
        The level that was removed from each slice.
    ``held_out``
        How many known samples were hidden for a second, trial fill. They have the shapes of the real holes,
        and lie near them.
    ``held_out_rmse``, ``held_out_psnr``
        Their error, which estimates that of the filled and replaced samples alone. It includes their own
        noise, and is undefined if there were none.

    **Limits.** No estimate leaves the range of the known samples in its tile and slice. A hole stays wherever
    a square of 33 x 33 pixels in a slice has no known sample, or half that square at the picture's edge. So a
    lost frame is not made up, but the narrow tips of a large hole are filled. Where only a mask showed such a
    hole, the output has the nodata value there, else NaN, else a mask.

    A fill value that the source does not declare counts as a known sample. It gets a warning, but a lone one
    can be missed. Whole numbers cannot hold a fraction of a count, so denoising a few photons a pixel can
    move the mean. That too gets a warning; restore a copy in floats then.

    **Method.** One step takes a PCA along mode 3, and writes each of its slices exactly as Σ B ⊗ C on a
    randomly shifted grid of 4 x 4, 5 x 5 or 6 x 6 blocks. It scales each entry of every B by
    max(0, 1 - 1.5σ²/e), where e is the mean square of the 3 x 3 entries about it.

    - Holes start from an interpolation, and take 40 steps as σ falls from 0.15 to 0.005 of each slice's
      range. The known samples are put back after each step, and the last ten are averaged.
    - Outliers do the same from a median filter, with samples over 3.5σ from the estimate counted as missing.
      The test is stricter where the slice is noisy or outliers are rare.
    - Noise is removed by averaging 18 single steps at its own σ.

    Tiles are 512, 256 or 128 pixels a side, by up to 256 slices, with a halo of 32 pixels. They follow from
    the shape alone, so workers and budget change a result only by rounding. A tile with nothing to restore is
    only copied. Scratch needs room for the raw pixels.

    Examples
    --------
    >>> import numpy as np, stpdask
    >>> ramp = np.add.outer(np.arange(40.0), np.arange(60.0))
    >>> ramp[20, 30] = np.nan
    >>> stpdask.restore(ramp, "whole.npy").filled, round(np.load("whole.npy")[20, 30])
    (1, 50)
    """
    given = {"outliers": outliers, "noise": noise, "seed": seed, **options}
    settings, form, reading, output, running = parse(
        given, RestoreSettings, FormatSettings, ReadSettings, OutputSettings, KeyedRunSettings
    )
    with showing_progress(running):
        opened = as_source(source, reading)
        holes = None if mask is None else _open_mask(mask, opened, reading)
    inputs = [opened] if holes is None else [opened, holes]
    places = [place for one in inputs for place in one.locations]
    with start_session(running, name="restore") as session:
        opened = session.admit(opened, running.stage, out)
        if holes:
            holes = session.watch(holes)
            for note in holes.notes:
                if isinstance(note, Caution):
                    session.progress.warn(Message(f"{holes.name}: ", note))
        session.expect(math.prod(opened.layout.shape) / SAMPLES_PER_SECOND)
        root = _work_folder(session, resolve(out))
        job = Job("restore", opened, (settings, reading), running.resume_key, holes)

        def make(capacity: Capacity) -> RestorePlan:
            return plan_restore(opened, holes, capacity, session.workers.separate)

        planned = None if running.dry_run else plan_job(session, root, job, make)
        plan = session.plan(make) if planned is None else planned.plan
        export = Export(Restored(opened, plan.tile), out, form, output.overwrite, places)
        writing = export.plan(session)
        if planned is None:
            memory = max(plan.task_bytes, writing.task_bytes)
            scratch = plan.scratch_bytes + writing.scratch_bytes
            passes = 2 if settings.noise == "auto" else 1
            reads = source_reads(opened, plan.staging, plan.tile, passes, (HALO, HALO))
            return session.dry_run(
                memory, scratch, **export.facts, tile=list(plan.tile), tasks=plan.tasks, source_reads=reads
            )
        session.progress.expect([*restore_passes(plan, settings), *export.passes("write")])
        with kept_run(session, root, planned) as attempt:
            restored, figures, doubts = restore_tiles(attempt.run, opened, holes, plan, settings)
            # Only now is it known whether the output needs a mask.
            export = Export(restored, out, form, output.overwrite, places)
            writing = export.plan(session)
            with export.running(session, restored, scratch_bytes=writing.scratch_bytes) as last:
                export.write(last, restored, writing, "write")
        lossy = export.facts["format"] == "JPEG" or form.compression == "jpeg"
        if reading.nodata == "none":
            doubts = doubts._replace(fills=())
        warnings = [Message(text) for text in _warnings(opened, settings, figures, doubts, lossy)]
        for text in warnings:
            session.progress.warn(text)
        facts = export.facts | {
            "warnings": list(map(str, opened.cautions + export.facts["warnings"] + warnings))
        }
        return Restoration(**facts, **figures, seconds=session.seconds)


def _work_folder(session: Session, output: str) -> Folder:
    """Workers on other machines can see an output on an object store, but this one's disk is nearer."""
    if is_url(output) and session.workers.capacity.local:
        near = session.scratch or tempfile.gettempdir()
        return work_beside(f"{near}/{digest(redact(output))}")
    return work_beside(output)


def _open_mask(mask: SourceLike, source: Source, reading: ReadSettings) -> Source:
    """One of the source's shape is read with its axes. A nodata value of its own means nothing here."""
    ready = isinstance(mask, Image | Source)
    settings = ReadSettings() if ready else reading.for_another(nodata="none")
    opened, layout = as_source(mask, settings), source.layout
    if not ready and opened.layout.shape == layout.shape and opened.layout.axes != layout.axes:
        opened = as_source(mask, reading.for_another(nodata="none", axes=layout.axes))
    rows, columns, _ = layout.tensor_shape
    if opened.layout.tensor_shape not in (layout.tensor_shape, (rows, columns, 1)):
        name = opened.name if isinstance(mask, str | os.PathLike) else "array"
        raise InputError(
            f"the mask {name} is {' x '.join(map(str, opened.layout.shape))}; for {source.name} it must be "
            f"{rows} x {columns}, or have all its {' x '.join(map(str, layout.shape))} samples"
        )
    return opened


def _cause_of_moved_mean(source: Raster, settings: RestoreSettings) -> str:
    if settings.outliers:
        return f"; {Flag('outliers', True)} takes lone photons for faults, so leave it out for a dim field"
    if source.layout.dtype.kind in "bui":
        return "; whole numbers cannot hold a fraction of a count, so restore a copy in floats"
    return ""


def _warnings(
    source: Raster, settings: RestoreSettings, figures: dict[str, Any], doubts: Doubts, lossy: bool
) -> Iterator[str]:
    name = source.name
    if figures["unfilled"]:
        yield (
            f"{figures['unfilled']:,} samples of {name} stay missing: holes of {HALO + 1} x {HALO + 1} "
            "pixels or more in a slice, or half as deep at its edge, are too large to fill"
        )
    if fills := doubts.fills:
        yield (
            f"{fills[0]:g} looks like a mark of missing samples in {name}, but was taken as a value; "
            f"{Flag('nodata', fills[0])} fills them"
        )
    elif not (figures["filled"] or figures["unfilled"] or settings.outliers or settings.noise):
        yield f"{name} has no holes, so it was only copied; {Flag('nodata')} or {Flag('mask')} marks some"
    if settings.noise == "auto" and not any(figures["noise"]):
        yield f"no noise could be measured in {name}, so none was removed; give {Flag('noise')} a number"
    if doubts.moved_means:
        index, before, after = doubts.moved_means[0]
        others = ""
        if more := len(doubts.moved_means) - 1:
            others = f", and those of {more} more"
        yield (
            f"restoring moved the mean of slice {index} of {name} from {before:.4g} to {after:.4g}"
            f"{others}{_cause_of_moved_mean(source, settings)}"
        )
    if has_codes(source.metadata, source.layout.dtype):
        yield f"{name} declares codes, by flags or a valid range, and they are restored like any value"
    if lossy:
        yield f"JPEG changes the known samples of {name} too; the other formats keep them"
