"""`evaluate`: how close a store, or any other copy, is to its source."""

import math
import os
from collections.abc import Sequence
from copy import copy as shallow_copy
from typing import Any, Literal, TypeGuard, Unpack, overload

import numpy as np
from numpy.typing import NDArray

from stpdask.api.options import NumberLike, RunOptions, SourceLike, SourceOptions
from stpdask.api.read import as_source
from stpdask.api.results.coordinates import warn_if_coordinates_differ
from stpdask.api.results.dimensions import aligned, warn_if_names_are_unused
from stpdask.api.results.opening import StoreLike, model_of, result_of
from stpdask.api.results.packing import in_numbers_of, was_unpacked
from stpdask.api.results.result import Result
from stpdask.api.results.sources import open_copy, recorded_settings, require_match, source_of
from stpdask.api.running.decoding import decoding_session
from stpdask.api.running.session import MUCH_REWORK, Session, showing_progress, start_session
from stpdask.base.files.folders import open_folder
from stpdask.base.files.locations import resolve
from stpdask.base.meaning.bands import UNPACKED
from stpdask.base.raster import Metadata, Raster
from stpdask.base.report import Report, TypedReport
from stpdask.base.settings import EvaluateSettings, ReadSettings, RunSettings, SourceRunSettings, parse
from stpdask.base.settings.evaluate import METRICS, USUAL_METRICS
from stpdask.io.source import Source
from stpdask.kernels.quality.metrics import HALO, alpha_slices, default_range
from stpdask.kernels.quality.spectra import Bands
from stpdask.passes.stage import stage
from stpdask.plan.compare import plan_compare
from stpdask.plan.staging import source_reads
from stpdask.store.manifest import is_store
from stpdask.store.model import Model
from stpdask.store.quad_ans import QuadAnsModel

SAMPLES_A_SECOND = 10**8
"""Roughly, on one core, with the decoding of both sides."""
Metric = Literal["relative_error", "psnr", "ssim", "max_abs_error", "sam", "mpsnr"]


class _Figures(TypedReport):
    relative_error: float
    psnr: float
    ssim: float
    max_abs_error: float
    data_range: float


class SliceFigures(_Figures):
    """Its `psnr` is against its own `data_range`, the slice's max - min."""

    slice: int


class Evaluation(_Figures):
    """What `evaluate` returns. A figure that ``metrics`` leaves out is absent, as is `per_slice` unasked."""

    sam: float
    mpsnr: float
    worst_slice: int | None
    worst_slice_psnr: float
    per_slice: list[SliceFigures]
    stored_bytes: int | None
    compression_ratio: float | None
    seconds: float


class EvaluateOptions(SourceOptions, RunOptions, total=False):
    data_range: NumberLike | None
    metrics: str | Sequence[Metric] | None
    per_slice: bool


@overload
def evaluate(
    source: SourceLike,
    store: SourceLike | Result,
    *,
    dry_run: Literal[False] = ...,
    **options: Unpack[EvaluateOptions],
) -> Evaluation: ...
@overload
def evaluate(
    source: SourceLike, store: SourceLike | Result, *, dry_run: bool, **options: Unpack[EvaluateOptions]
) -> Report: ...
def evaluate(
    source: SourceLike,
    store: SourceLike | Result,
    *,
    data_range: NumberLike | None = None,
    metrics: str | Sequence[Metric] | None = None,
    per_slice: bool = False,
    **options: Any,
) -> Report:
    """Compare a source with a store's pixels, or with any image of its shape, a tile at a time.

    Below, x is the source and y the copy. Of a store, y is the pixels that `reconstruct` writes.

    Parameters
    ----------
    source : path, URL, glob, Image, or NumPy, Dask or Zarr array
        It is read as it was when the store was made, unless an option says otherwise.
    store : path, URL or Result; or anything that `source` can be, of the same shape
        One that is no store is read with the source's options, and has its axes unless it names its own.
        It is refused if it has a hole where the source has a value.
    data_range : float, optional
        R, the peak of PSNR and SSIM. Default: the one given to `compress`; else 255 for 8-bit data, or
        ``2**bits - 1`` for fewer bits; else the source's max - min, for which SSIM needs a second read.
    metrics : list of names, or text such as 'psnr,ssim', optional
        Which of ``relative_error``, ``psnr``, ``ssim``, ``max_abs_error``, ``sam`` (the spectral angle) and
        ``mpsnr`` (the mean PSNR of the bands) to give. Default: the first four.
    per_slice : bool
        Also give them for each slice, with its PSNR against its own max - min.
    **options
        The flags that say how to read and run, such as ``axes``, ``memory`` and ``dry_run``.

    Returns
    -------
    Report
        The figures below, with ``data_range`` and ``seconds``. Those that `metrics` leaves out are absent.

    Notes
    -----
    ``relative_error``
        ‖y - x‖ / ‖x‖, in the Frobenius norm. It is 0 for an exact copy, even of zeros.
    ``psnr``
        10 log₁₀(n R² / ‖y - x‖²) over n samples, in dB. It is infinite for an exact copy.
    ``ssim``
        The mean structural similarity over all slices, as in Wang, Bovik, Sheikh and Simoncelli (2004):
        11 x 11 Gaussian weights with σ = 1.5, population moments, K₁ = 0.01 and K₂ = 0.03, wherever the whole
        window lies inside a slice. It is within 1e-4 of scikit-image's with those settings. Near holes, a
        window counts if its centre is valid, and its weights are spread over its valid samples. The real and
        imaginary parts of complex data count as slices of their own, and R spans both.
    ``max_abs_error``
        The largest ``abs(y - x)``.
    ``sam``
        The mean over the pixels of the angle between their spectra in x and y, in degrees. A spectrum is a
        pixel's valid samples in all slices, after any scale and offset. One that is zero in x is left out,
        and one that is zero only in y counts 90 degrees.
    ``mpsnr``
        The mean of the slices' PSNR, each against `data_range`, or 255 for 8-bit data, or else its own
        max - min. A slice without a range is left out. One exact slice makes it infinite.
    ``worst_slice``, ``worst_slice_psnr``
        The slice with the lowest PSNR against its own max - min, and that PSNR. They come with ``psnr``.
        Slices count from 0, over all axes but Y and X in C order.
    ``per_slice``
        For each slice: its index ``slice``, the first four figures, and its own max - min as ``data_range``.
        Its ``psnr`` is against that, and its ``ssim`` against R.
    ``stored_bytes``, ``compression_ratio``
        Every byte of the copy's files, and the raw bytes over those. They are None for a copy in memory, and
        for a file with several arrays.

    An undefined figure is NaN: the SSIM of an image with a side under 11 pixels, the angle of a single slice,
    and any figure where there is no valid sample, or an error but no range.

    Holes count in no figure: NaN, infinities, masked samples, and the nodata values of the source and of the
    store, or else ``nodata`` in place of the store's. Nor do customary marks such as -9999 that `compress`
    kept. Other values that it kept do count, so the PSNR can be higher than the store's own. A source without
    a mask takes the store's.

    Alpha counts in ``max_abs_error`` and has its row in ``per_slice``. It has no part in R or in any other
    figure, except in a store of the ``quad-ans`` coder, whose promise counted it.

    The source is matched to the copy as `Result.residual` describes. So where the copy has a scale and an
    offset, the figures and `data_range` are in its stored numbers.

    Examples
    --------
    >>> import numpy as np, stpdask
    >>> image = np.full((64, 96, 3), 7, "uint8")
    >>> report = stpdask.evaluate(image, stpdask.decompose(image, "flat.stp.zarr", block=4, rank=1))
    >>> report.relative_error, report.psnr, report.ssim
    (0.0, inf, 1.0)
    """
    own = {"data_range": data_range, "metrics": metrics, "per_slice": per_slice}
    settings, reading, running = parse(own | options, EvaluateSettings, ReadSettings, SourceRunSettings)
    if not _names_store(store):
        return _of_images(source, store, reading, running, settings)
    with showing_progress(running):
        model = model_of(store)
        original, holes = source_of(model, source, reading)
    return measure(original, model, running, settings, holes, running.stage)


def _names_store(copy: Any) -> TypeGuard[StoreLike]:
    """A path that is named like a store counts as one, so that a damaged store is called that."""
    if not isinstance(copy, str | os.PathLike):
        return isinstance(copy, Result)
    location = resolve(copy)
    return location.lower().endswith((".stp.zarr", ".stp.zarr.zip")) or is_store(open_folder(location))


def _of_images(
    original: SourceLike,
    other: Any,
    reading: ReadSettings,
    running: SourceRunSettings,
    settings: EvaluateSettings,
) -> Report:
    """Compare a source with a copy that is an array, or a file in any format that can be read."""
    is_path = isinstance(other, str | os.PathLike)
    with showing_progress(running):
        source = as_source(original, reading)
        copy = open_copy(other, source, reading)
    copy, order = aligned(copy, source, "YX", by_name=True)
    if not is_path:
        copy.name = "the copy"
    require_match(source, copy)
    if reading.axes is None:
        warn_if_names_are_unused(other, copy, order, source)
    warn_if_coordinates_differ(source, copy, "YX")
    raw_bytes, versions = source.layout.nbytes, copy.versions
    source = in_numbers_of(source, copy, (_holds_values(original, source), _holds_values(other, copy)))
    with start_session(running, name="evaluate") as session:
        source = _for_one_pass(session.admit(source, running.stage, keeps=False))
        copy = _for_one_pass(session.admit(copy, running.stage, keeps=False))
        figures = score(session, source, copy, settings, source.metadata, copy.metadata)
        if running.dry_run:
            return figures
        # Of a file that holds other arrays too, the size would say nothing.
        size = versions.extent()[0] if is_path and len(copy.variables) <= 1 else None
        ratio = raw_bytes / size if size else None
        return Evaluation(**figures, stored_bytes=size, compression_ratio=ratio, seconds=session.seconds)


def _holds_values(given: Any, opened: Source) -> bool:
    """Return whether these are known to be no packed numbers. A file's float variable would say so itself."""
    is_variable = isinstance(given, str | os.PathLike) and bool(opened.metadata.axes.names)
    return was_unpacked(given) or (is_variable and opened.layout.dtype.kind == "f")


def _for_one_pass(source: Source) -> Source:
    """Treat a lazy array as a persisted one, since a copy would serve only one pass or two."""
    if source.rereading == "computes" and source.rework() <= MUCH_REWORK:
        source = shallow_copy(source)
        source.rereading = "fetches"
    return source


def measure(
    source: Source,
    model: Model,
    running: RunSettings,
    settings: EvaluateSettings,
    holes: Metadata,
    staging: str = "auto",
) -> Report:
    """`evaluate` of what `source_of` gives."""
    settings = settings.model_copy(
        update={"data_range": settings.data_range or recorded_settings(model).get("data_range")}
    )
    with decoding_session(model, running, False, "evaluate") as session:
        source = session.admit(source, staging, keeps=False)
        figures = score(session, source, model, settings, holes)
        if running.dry_run:
            return figures
        result = result_of(model)
        size = {"stored_bytes": result.stored_bytes, "compression_ratio": result.compression_ratio}
        return Evaluation(**figures, **size, seconds=session.seconds)


def score(
    session: Session,
    source: Source,
    copy: Raster,
    settings: EvaluateSettings,
    holes: Metadata,
    copy_holes: Metadata | None = None,
) -> Report:
    """The figures of any copy of a source, or the plan of a dry run. `holes` says which samples are none.

    With `copy_holes`, a copy that marks a sample as missing where the source has a value is refused.
    """
    wanted = settings.metrics or USUAL_METRICS
    ssim, spectra = "ssim" in wanted, "sam" in wanted
    source = session.watch(source)
    # SSIM needs the range beforehand, which costs a pass unless it is known.
    known_range = settings.data_range or default_range(source.layout.dtype, source.metadata.values.bits, 0, 0)
    seeks_range = ssim and not known_range
    session.expect(math.prod(source.layout.shape) / SAMPLES_A_SECOND)
    plan = session.plan(
        lambda capacity: plan_compare(source, copy, capacity, session.workers.separate, ssim, spectra)
    )
    scratch = plan.scratch_bytes or None
    if session.settings.dry_run:
        reads = source_reads(source, plan.staging, plan.tile, int(seeks_range), (0, HALO * ssim))
        return session.dry_run(
            plan.task_bytes,
            scratch or 0,
            tile=list(plan.tile),
            tasks=plan.tasks,
            staged=bool(scratch),
            source_reads=reads,
        )
    from stpdask.passes.compare import Pair, compare  # loads Numba

    alpha = alpha_slices(source.layout, source.metadata) | alpha_slices(copy.layout, copy.metadata)
    if isinstance(copy, QuadAnsModel):  # its promise was made for all the samples together
        alpha[:] = False
    bands = _bands(source, copy, alpha) if spectra else None
    before = {"stage-copy": plan.copy_staging, "stage": plan.staging, "range": seeks_range}
    session.progress.expect([*(name for name, needed in before.items() if needed), "compare"])
    with session.run(source, copy, scratch_bytes=scratch) as run:
        if isinstance(copy, Source):
            copy = stage(run, copy, plan.copy_staging, "stage-copy")
        pair = Pair(stage(run, source, plan.staging), copy, holes, alpha, bands, copy_holes)
        figures = Report(compare(run, pair, plan, settings.data_range, wanted, settings.per_slice))
    session.inputs.check()
    unwanted = set(METRICS) - set(wanted)
    if "psnr" not in wanted:
        unwanted |= {"worst_slice", "worst_slice_psnr"}
    for report in (figures, *figures.get("per_slice", ())):
        for name in unwanted:
            report.pop(name, None)
    return figures


def _bands(source: Source, copy: Raster, alpha: NDArray[np.bool_]) -> Bands:
    """An offset turns a spectrum, so angles are taken between values, and not between stored numbers."""
    packings = copy.metadata.packings
    if packings == [UNPACKED]:
        packings = source.metadata.packings
    scale, offset = np.resize(packings, (len(alpha), 2)).T
    return Bands(~alpha, scale, offset)
