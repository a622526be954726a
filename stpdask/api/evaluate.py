"""`evaluate`: how close a store's pixels are to their source."""

import math
from collections.abc import Sequence
from typing import Any, Literal, Unpack, overload

from stpdask.api.options import NumberLike, ReadOptions, RunOptions, SourceLike, StoreLike
from stpdask.api.read import Image, as_source
from stpdask.api.results.result import model_of, result_of
from stpdask.api.running.decoding import decoding_session
from stpdask.api.running.session import Session
from stpdask.base.errors import InputError
from stpdask.base.raster import Layout, Metadata, Raster
from stpdask.base.report import Report, TypedReport
from stpdask.base.settings import EvaluateSettings, ReadSettings, RunSettings, parse
from stpdask.base.settings.evaluate import METRICS
from stpdask.io.source import Source
from stpdask.kernels.quality.metrics import alpha_slices
from stpdask.kernels.samples.holes import OTHER_NODATA
from stpdask.passes.stage import stage
from stpdask.plan.compare import plan_compare
from stpdask.store.model import Model
from stpdask.store.quad_ans import QuadAnsModel

SAMPLES_A_SECOND = 10**8
"""Roughly, on one core, with the decoding of both sides."""
Metric = Literal["relative_error", "psnr", "ssim", "max_abs_error"]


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

    worst_slice: int | None
    worst_slice_psnr: float
    per_slice: list[SliceFigures]
    stored_bytes: int | None
    compression_ratio: float | None
    seconds: float


class EvaluateOptions(ReadOptions, RunOptions, total=False):
    data_range: NumberLike | None
    metrics: str | Sequence[Metric] | None
    per_slice: bool


@overload
def evaluate(
    source: SourceLike, store: StoreLike, *, dry_run: Literal[False] = ..., **options: Unpack[EvaluateOptions]
) -> Evaluation: ...
@overload
def evaluate(
    source: SourceLike, store: StoreLike, *, dry_run: bool, **options: Unpack[EvaluateOptions]
) -> Report: ...
def evaluate(
    source: SourceLike,
    store: StoreLike,
    *,
    data_range: NumberLike | None = None,
    metrics: str | Sequence[Metric] | None = None,
    per_slice: bool = False,
    **options: Any,
) -> Report:
    """Compare a source with the pixels that `reconstruct` would write, a tile at a time.

    Only valid pixels count. docs/evaluate.md defines each figure.

    Parameters
    ----------
    source : path, URL, glob, Image, or NumPy, Dask or Zarr array
        It is read as it was when the store was made, unless an option says otherwise.
    store : path, URL or Result
    data_range : float, optional
        The peak of PSNR and SSIM. Default: the one given to `compress`, else 255 for 8-bit data,
        else the source's max - min.
    metrics : list of names, or text such as 'psnr,ssim', optional
        Which of ``relative_error``, ``psnr``, ``ssim`` and ``max_abs_error`` to give. Default: all.
    per_slice : bool
        Also give them for each slice, with its PSNR against its own max - min.
    **options
        The flags that say how to read and run, such as ``axes``, ``memory`` and ``dry_run``.

    Returns
    -------
    Report
        Those figures, ``data_range``, ``worst_slice`` and ``worst_slice_psnr``, ``stored_bytes``,
        ``compression_ratio`` and ``seconds``. An undefined figure is NaN.

    Examples
    --------
    >>> import numpy as np, stpdask
    >>> image = np.full((64, 96, 3), 7, "uint8")
    >>> report = stpdask.evaluate(image, stpdask.decompose(image, "flat.stp.zarr", block=4, rank=1))
    >>> report.relative_error, report.psnr, report.ssim
    (0.0, inf, 1.0)
    """
    own = {"data_range": data_range, "metrics": metrics, "per_slice": per_slice}
    settings, reading, running = parse(own | options, EvaluateSettings, ReadSettings, RunSettings)
    model = model_of(store)
    original, holes = source_of(model, source, reading)
    return measure(original, model, running, settings, holes)


def source_of(model: Model, source: Any, reading: ReadSettings) -> tuple[Source, Metadata]:
    """The source that a store was made from, and the metadata by which its holes are found."""
    opened = _as_recorded(source, reading, model)
    _require_match(opened, model)
    return opened, _holes(opened, model, reading.nodata is not None)


def measure(
    source: Source, model: Model, running: RunSettings, settings: EvaluateSettings, holes: Metadata
) -> Report:
    """`evaluate` of what `source_of` gives."""
    settings = settings.model_copy(
        update={"data_range": settings.data_range or _recorded(model).get("data_range")}
    )
    with decoding_session(model, running, False) as session:
        session.announce(source)
        figures = score(session, source, model, settings, holes)
        if running.dry_run:
            return figures
        result = result_of(model)
        size = {"stored_bytes": result.stored_bytes, "compression_ratio": result.compression_ratio}
        return Evaluation(**figures, **size, seconds=session.seconds)


def score(
    session: Session, source: Source, copy: Raster, settings: EvaluateSettings, holes: Metadata
) -> Report:
    """The figures of any copy of a source, or the plan of a dry run. `holes` says which samples are none."""
    wanted = settings.metrics or METRICS
    ssim = "ssim" in wanted
    session.expect(math.prod(source.layout.shape) / SAMPLES_A_SECOND)
    plan = session.plan(lambda capacity: plan_compare(source, copy, capacity, session.workers.separate, ssim))
    scratch = plan.staging.scratch_bytes if plan.staging else None
    if session.settings.dry_run:
        return session.dry_run(
            plan.task_bytes, scratch or 0, tile=list(plan.tile), tasks=plan.tasks, staged=bool(scratch)
        )
    from stpdask.passes.compare import Pair, compare  # loads Numba

    alpha = alpha_slices(source.layout, source.metadata) | alpha_slices(copy.layout, copy.metadata)
    if isinstance(copy, QuadAnsModel):  # its promise was made for all the samples together
        alpha[:] = False
    with session.run(source, copy, scratch_bytes=scratch) as run:
        pair = Pair(stage(run, source, plan.staging), copy, holes, alpha)
        figures = Report(compare(run, pair, plan, settings.data_range, ssim, settings.per_slice))
    unwanted = {*METRICS, *(() if "psnr" in wanted else ("worst_slice", "worst_slice_psnr"))} - set(wanted)
    for report in (figures, *figures.get("per_slice", ())):
        for name in unwanted:
            report.pop(name, None)
    return figures


def _holes(source: Source, model: Model, own_nodata: bool) -> Metadata:
    """The source's holes and the store's: a bare array has lost its own, and a fill may be undeclared."""
    theirs, ours = source.metadata, model.metadata
    values = [theirs.nodata, *theirs.other_nodata]
    if not own_nodata and source.layout.dtype == model.layout.dtype:
        values += [ours.nodata, *ours.other_nodata]
    finite = list(dict.fromkeys(value for value in values if value is not None and math.isfinite(value)))
    return Metadata(
        nodata=finite[0] if finite else None,
        other_nodata=tuple(finite[1 : 1 + len(OTHER_NODATA)]),
        masked=theirs.masked or (ours.masked and not own_nodata),
    )


def _recorded(model: Model) -> dict[str, Any]:
    return dict(model.manifest.provenance.get("settings", {}))


def _as_recorded(source: Any, given: ReadSettings, model: Model) -> Source:
    """The source, read with the settings that made the store, except where others are given."""
    if isinstance(source, Image | Source):
        return as_source(source, given)
    own = given.model_dump(exclude_none=True)
    recorded = {name: value for name, value in _recorded(model).items() if name in ReadSettings.model_fields}
    try:
        opened = as_source(source, settings := parse(recorded | own, ReadSettings)[0])
    except InputError:
        if recorded.keys() <= own.keys():
            raise
        # A copy of the source, such as `ingest` makes, has no other series or levels.
        opened = as_source(source, settings := given)
    theirs, ours = opened.layout, model.layout
    moved = any(theirs.axes.index(axis) != ours.axes.index(axis) for axis in "YX")
    if (
        given.axes is None and theirs.shape == ours.shape and moved
    ):  # such as a stack's pixels as a bare array
        return as_source(source, settings.model_copy(update={"axes": ours.axes}))
    return opened


def _require_match(source: Source, model: Model) -> None:
    """The same tensor, and where both say how mode 3 is made up, the same order along it."""

    def long_axes(layout: Layout) -> dict[str, int]:
        return {axis: layout.size_of(axis) for axis in layout.slice_axes if layout.size_of(axis) > 1}

    def describe(layout: Layout) -> str:
        return f"{' x '.join(map(str, layout.shape))} with axes {layout.axes}"

    theirs, ours = long_axes(source.layout), long_axes(model.layout)
    reordered = min(len(theirs), len(ours)) > 1 and (
        list(theirs.values()) != list(ours.values())
        or (set(theirs) == set(ours) and list(theirs) != list(ours))
    )
    if source.layout.tensor_shape != model.layout.tensor_shape or reordered:
        raise InputError(
            f"{source.name} is {describe(source.layout)}, but {model.name} holds {describe(model.layout)}; "
            "give the source that the store was made from, or set --axes, --series or --level"
        )
