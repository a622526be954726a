"""`evaluate`: how close a store's pixels are to their source."""

import math
from dataclasses import replace
from typing import Any

from stpdask.api.decoding import decoding_session
from stpdask.api.read import Image, as_source
from stpdask.api.results import model_of, result_of
from stpdask.base.errors import InputError
from stpdask.base.raster import Layout
from stpdask.base.report import Report
from stpdask.base.settings import RangeSettings, ReadSettings, RunSettings, ViewSettings, parse
from stpdask.io.source import Source
from stpdask.passes.compare import compare
from stpdask.passes.stage import stage
from stpdask.plan.compare import plan_compare
from stpdask.store.model import Model
from stpdask.store.view import view

LIGHT_SAMPLES = 2**27


def evaluate(source: Any, store: Any, *, data_range: float | str | None = None, **options: Any) -> Report:
    """Compare a source with the pixels that `reconstruct` would write, a tile at a time.

    Only valid pixels count. docs/outputs.md defines each figure.

    Parameters
    ----------
    source : path, URL, glob, Image, or NumPy, Dask or Zarr array
        It is read as it was when the store was made, unless an option says otherwise.
    store : path, URL or Result
    data_range : float, optional
        The peak of PSNR and SSIM. Default: the one given to `compress`, else 255 for 8-bit data,
        else the source's max - min.
    **options
        ``axes``, ``series``, ``level``, ``nodata``, ``workers``, ``memory``, ``scratch``, ``scheduler``,
        ``cluster``, ``dry_run`` and ``quiet``, as the flags of those names.

    Returns
    -------
    Report
        ``relative_error``, ``psnr``, ``ssim``, ``max_abs_error``, ``data_range``, ``stored_bytes``,
        ``compression_ratio`` and ``seconds``. An undefined figure is NaN.

    Examples
    --------
    >>> import numpy as np, stpdask
    >>> image = np.full((64, 96, 3), 7, "uint8")
    >>> report = stpdask.evaluate(image, stpdask.decompose(image, "flat.stp.zarr", block=4, rank=1))
    >>> report.relative_error, report.psnr, report.ssim
    (0.0, inf, 1.0)
    """
    peak, reading, running = parse(
        {"data_range": data_range, **options}, RangeSettings, ReadSettings, RunSettings
    )
    model = model_of(store)
    original = _as_recorded(source, reading, model)
    return measure(original, model, running, peak.data_range, keep_nodata=reading.nodata == "none")


def measure(
    source: Source,
    model: Model,
    settings: RunSettings,
    data_range: float | None = None,
    *,
    ssim: bool = True,
    keep_nodata: bool = False,
) -> Report:
    """`evaluate` of an open source and model. Without `ssim` that figure is NaN, and the rest come sooner.

    The store's nodata value serves for a source that has none, such as an array, unless `keep_nodata`.
    """
    _require_match(source, model)
    nodata = source.metadata.nodata
    if nodata is None and not keep_nodata and source.layout.dtype == model.layout.dtype:
        nodata = model.metadata.nodata
    data_range = data_range or _recorded(model).get("data_range")
    copy = view(model, ViewSettings())
    with decoding_session(model, settings, math.prod(model.layout.shape) <= LIGHT_SAMPLES) as session:
        session.announce(source)
        plan = session.plan(
            lambda capacity: plan_compare(source, copy, capacity, session.workers.separate, ssim)
        )
        scratch = plan.staging.scratch_bytes if plan.staging else None
        if settings.dry_run:
            return session.dry_run(
                plan.task_bytes, scratch or 0, tile=list(plan.tile), tasks=plan.tasks, staged=bool(scratch)
            )
        with session.run(source, copy, scratch_bytes=scratch) as run:
            staged = stage(run, source, plan.staging)
            figures = compare(
                run,
                staged,
                copy,
                plan,
                metadata=replace(source.metadata, nodata=nodata),
                data_range=data_range,
                ssim=ssim,
            )
        result = result_of(model)
        size = {"stored_bytes": result.stored_bytes, "compression_ratio": result.compression_ratio}
        return Report(**figures, **size, seconds=session.seconds)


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
