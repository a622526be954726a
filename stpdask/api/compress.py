"""`compress`: a small store at a promised quality or size."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal, Unpack, cast, overload

from stpdask.api.batch.each import Batch, run_each
from stpdask.api.options import NumberLike, PathLike, ResumeOptions, SourceLike, WriteOptions
from stpdask.api.read import as_source
from stpdask.api.results.result import Result
from stpdask.api.running.ahead import COMPILER_BYTES, helped_to_compile
from stpdask.api.running.closing import bound_in_units, outcome
from stpdask.api.running.resuming import Job, plan_job
from stpdask.api.running.session import Session, start_session
from stpdask.api.running.writing import Writing, store_folder, write_store
from stpdask.base.errors import InputError
from stpdask.base.meaning.codes import are_all_codes
from stpdask.base.messages import Flag, Message
from stpdask.base.report import Report, format_bytes
from stpdask.base.settings import CompressSettings, OutputSettings, ReadSettings, ResumedRunSettings, parse
from stpdask.io.source import Source
from stpdask.plan.capacity import Capacity
from stpdask.plan.compress import CompressPlan, plan_compress
from stpdask.plan.staging import source_reads
from stpdask.store.fields import StreamFields
from stpdask.store.manifest import Manifest

RATIO_TOLERANCE = 0.03
RATIO_ROUNDS = 3
"""A small input may be coded about so many times on the way to a ratio, and each round is kept."""
SAMPLES_A_SECOND = 5e7
"""About what one core reads and codes."""


class CompressOptions(ResumeOptions, WriteOptions, total=False):
    psnr: NumberLike | None
    max_error: NumberLike | None
    ratio: NumberLike | None
    data_range: NumberLike | None
    max_abs_error: NumberLike | None
    lossless: bool | None
    per: str | Sequence[str] | None
    effort: Literal["low", "normal"] | None


@overload
def compress(
    source: PathLike | Sequence[PathLike],
    store: PathLike,
    *,
    each: Literal[True],
    dry_run: bool = ...,
    **options: Unpack[CompressOptions],
) -> Batch: ...
@overload
def compress(
    source: SourceLike,
    store: PathLike,
    *,
    each: Literal[False] = ...,
    dry_run: Literal[False] = ...,
    **options: Unpack[CompressOptions],
) -> Result: ...
@overload
def compress(
    source: SourceLike,
    store: PathLike,
    *,
    each: Literal[False] = ...,
    dry_run: Literal[True],
    **options: Unpack[CompressOptions],
) -> Report: ...
@overload
def compress(
    source: SourceLike,
    store: PathLike,
    *,
    each: bool = ...,
    dry_run: bool = ...,
    **options: Unpack[CompressOptions],
) -> Result | Report: ...
def compress(
    source: Any,
    store: PathLike,
    *,
    psnr: NumberLike | None = None,
    max_error: NumberLike | None = None,
    ratio: NumberLike | None = None,
    data_range: NumberLike | None = None,
    max_abs_error: NumberLike | None = None,
    lossless: bool | None = None,
    per: str | Sequence[str] | None = None,
    effort: Literal["low", "normal"] | None = None,
    each: bool = False,
    **options: Any,
) -> Result | Report:
    """Store an image or a stack in few bytes, as a quantised and entropy-coded sum of Kronecker terms.

    A quality holds on the valid pixels that `reconstruct` gives, and is checked before the store is complete.
    With no target the copy is exact, except that a plain 8-bit colour photograph gets 40 dB. What the source
    declares to be codes is exact under any target.

    Parameters
    ----------
    source : path, URL, glob, `Image`, or NumPy, Dask, Zarr or xarray array
    store : path or URL
    psnr : float, optional
        The PSNR to reach, in dB. The search ends within 0.2 dB above it, unless an exact copy is smaller or
        the input is too plain for so large an error.
    max_error : float, optional
        In place of `psnr`: the relative Frobenius error.
    ratio : float, optional
        In place of `psnr`: raw bytes over bytes on disk, met to within 3%. It is refused, with the nearest
        that can be had, if the metadata, holes and alpha alone are too large, or if an exact copy is smaller.
        If codes keep the store from it, the store is made all the same, with a warning.
    data_range : float, optional
        The peak of the PSNR. By default 255 for 8-bit data, else max - min of the valid data.
    max_abs_error : float, optional
        No valid sample is further off, in stored numbers. It may stand beside `psnr` or `max_error`, and then
        both hold. 0 gives an exact copy.
    lossless : bool, optional
        Store an exact copy. Every bit comes back, also those of NaN and of samples under a mask.
    per : str, optional
        Letters of axes. The PSNR or relative error then holds for each of their indices, against its own
        max - min or norm. Each tile meets it by itself, so the whole can be a few dB better. Up to 64
        channels along C, and up to four samples that are not colours, are coded apart, so that nothing of one
        can show in another. More are a spectrum: they are scaled to their ranges and transformed together.
    effort : "low" or "normal", optional
        With "low", each tile's choices are made from fewer samples. That takes less time, and about 2% more
        bytes for pictures and 4% for stacks under a bound. It can cost much more where the usual choices suit
        badly, as on frames that repeat. The target holds with both.
    each : bool
        Make a store for each match of a glob, or each path of a list, in the folder `store`. Returns a
        `Report` with a row for each. See docs/guides/batches.md.
    **options
        The flags that say how to read and run, such as ``axes``, ``memory`` and ``overwrite``.

    Returns
    -------
    Result or Report
        The result's ``psnr``, ``relative_error`` and ``max_abs_error`` are the measured ones. The `Report` is
        the plan, with ``dry_run=True``.

    Warns
    -----
    StpdaskWarning
        If a channel, or a tenth of the slices, lost more than half its own variance; if labels were
        approximated; or if the store is larger than its source file. A channel is one index of all the slice
        axes but T and Z. The store keeps these messages, as ``warnings``.

    Notes
    -----
    **A photograph** is a single 8-bit RGB or RGBA picture, or an unnamed array of rows x columns x 3 bytes,
    for which neither `per` nor `data_range` is given. It has no place on a map, no units, no holes and no
    palette, and does not look like labels. Each of its colours spans 64 levels or more, from the 0.1th to the
    99.9th percentile; that span counts for at most four times the one from the 1st to the 99th.

    **Codes.** With CF's ``flag_values``, ``flag_masks`` or ``flag_meanings``, a palette, or OME-Zarr labels,
    every sample is a code, and is exact. With a ``valid_range``, also beside flags that all lie outside it,
    the samples outside it are codes, and no other sample leaves it. A range of floats on packed integers is
    taken to be in unpacked values.

    Downsampling gives a cell its commonest code, unless that has no more samples than the valid values
    together, which are then averaged. Whole numbers that are stored exactly, and lie in areas with sharp
    borders, are downsampled as codes even if the source does not declare them.

    **A value far outside all the rest**, such as 1e20 or the 0 of open water among sea ice, comes back
    exactly. It stays a value in every output, but counts in no range or error of the store. ``nodata`` marks
    it as missing instead, and ``nodata="none"`` makes it a sample like any other.

    **Scratch space.** Coded tiles wait in scratch until they are packed. For `psnr` or `max_error`, the plan
    guesses a twentieth of the raw bytes, and only that much must be free for any run to start. A run that
    fills the disk stops, and can be continued.

    **Downsampled reading.** A tile has six layers from coarse to fine, and downsampling by at least 2, 4, 8,
    16 or 32 skips the last one to five. On photographs that is about 50 dB from the means of the full
    picture. Exact tiles, and stores with a bound, codes or fill values, are decoded in full, so their means
    keep the bound.

    Examples
    --------
    >>> import numpy as np, stpdask
    >>> y, x = np.mgrid[:300, :400]
    >>> picture = (128 + 100 * np.sin(x * y / 2000)).astype("uint8")
    >>> result = stpdask.compress(picture, "waves.stp.zarr", psnr=38)
    >>> 38 <= result.psnr < 38.3, result.compression_ratio > 10
    (True, True)
    >>> stpdask.compress(picture, "bounded.stp.zarr", max_abs_error=2).max_abs_error
    2.0
    """
    own = {"psnr": psnr, "max_error": max_error, "ratio": ratio, "data_range": data_range}
    own |= {"max_abs_error": max_abs_error, "lossless": lossless or None, "effort": effort}
    settings, reading, output, running = parse(
        {**own, "per": per, **options}, CompressSettings, ReadSettings, OutputSettings, ResumedRunSettings
    )
    if each:
        return run_each(compress, source, store, settings, reading, output, running)
    with start_session(running, name="compress") as session:
        image = as_source(source, reading)
        if unknown := sorted(set(settings.per or "") - set(image.layout.axes)):
            raise InputError(
                f"{Flag('per', settings.per)}: {image.name} has no axis {unknown[0]}; its axes are "
                f"{image.layout.axes}, and {Flag('axes')} names them otherwise"
            )
        image = session.admit(image, running.stage, store)
        root = store_folder(store, image, output.overwrite)
        session.expect(math.prod(image.layout.shape) / SAMPLES_A_SECOND)

        if settings.max_abs_error and (amount := bound_in_units(settings.max_abs_error, image.metadata)):
            session.progress.hold(f"The bound of {settings.max_abs_error:g} in stored numbers is {amount}")

        def make(capacity: Capacity) -> CompressPlan:
            return plan_compress(image, capacity, session.workers.separate)

        if running.dry_run:
            return _describe(session, image, session.plan(make), settings)
        planned = plan_job(
            session, root, Job("compress", image, (settings, reading), running.resume_key), make
        )
        # The store's own copy of a warning is plain text, which no longer knows its flags.
        messages: dict[str, str] = {}

        def fill(writing: Writing) -> Manifest:
            manifest = _fill(session, image, planned.plan, settings, reading, writing)
            messages.update((text, text) for text in manifest.figures.get("warnings", ()))
            return manifest

        result = write_store(session, root, planned, fill, output.overwrite)
        for warning in result.warnings:
            if warning not in image.cautions:  # those were given at the start
                session.progress.warn(Message(f"{image.name}: ", messages.get(warning, warning)))
        codes = are_all_codes(image.metadata, image.layout.dtype)
        session.outcome = outcome(settings, result.compression_ratio or 0, result.max_abs_error == 0, codes)
        return result


def _describe(session: Session, source: Source, plan: CompressPlan, settings: CompressSettings) -> Report:
    # A survey, or tiles that are coded again, come to about one more pass.
    passes = 1 if settings.is_exact or settings.is_untargeted else 2
    staging = {"stage": plan.staging.tasks} if plan.staging else {}
    staged = plan.staging.scratch_bytes if plan.staging else 0
    return session.dry_run(
        plan.task_bytes,
        max(plan.scratch_bytes, _coded_bytes(source, settings) + staged),
        shape=list(source.layout.shape),
        axes=source.layout.axes,
        tile=list(plan.tile),
        tiles=len(plan.tiles),
        window=list(plan.window),
        tasks={**staging, "code": plan.tasks},
        source_reads=source_reads(source, plan.staging, plan.window, passes),
    )


def _coded_bytes(source: Source, settings: CompressSettings) -> int:
    """Return about the most that coded tiles take in scratch, where the target tells. Else 0."""
    if settings.ratio:
        return int(RATIO_ROUNDS * source.layout.nbytes / settings.ratio)
    if settings.psnr or settings.max_error:
        return 0
    return source.layout.nbytes


def _fill(
    session: Session,
    source: Source,
    plan: CompressPlan,
    settings: CompressSettings,
    reading: ReadSettings,
    writing: Writing,
) -> Manifest:
    # This loads Numba, which a dry run and a refusal can do without.
    from stpdask.passes.compress.order import Request, compress_into

    request = Request(source, plan, settings, reading.nodata, writing.foreseen())
    with _helper(session, source, plan, settings):
        manifest = compress_into(writing.run, request, writing.arrays)
    exact, size = manifest.figures["max_abs_error"] == 0, writing.stored_bytes(manifest)
    if settings.ratio and abs(source.layout.nbytes / settings.ratio / size - 1) > RATIO_TOLERANCE:
        some_codes = cast(StreamFields, manifest.model).get("kept", {}).get("outside")
        if not (some_codes or are_all_codes(source.metadata, source.layout.dtype)):
            raise InputError(_why_not(source, settings, size, exact))
        manifest = manifest.with_warnings(
            f"its codes are kept exactly, so {Flag('ratio', settings.ratio):g} is not met"
        )
    file_bytes = source.versions.extent()[0]
    if file_bytes and size > file_bytes:
        manifest = manifest.with_warnings(
            f"the store is larger than its source file of {format_bytes(file_bytes)}"
        )
    return manifest


def _helper(
    session: Session, source: Source, plan: CompressPlan, settings: CompressSettings
) -> AbstractContextManager[None]:
    """Return a second process to compile with, if the work is done here and a core and memory are spare."""
    from stpdask.passes.compress.photograph import is_plain_picture

    capacity = session.workers.capacity
    busy = min(capacity.slots, plan.tasks)
    spare = capacity.slots * capacity.task_memory - busy * plan.task_bytes
    if session.workers.separate or capacity.slots < 2 or spare < COMPILER_BYTES:
        return nullcontext()
    dtype = source.layout.dtype
    lossy = not settings.is_exact
    if settings.is_untargeted:
        lossy = is_plain_picture(source.layout, source.metadata)
    return helped_to_compile(dtype, lossy, integers=not lossy or settings.max_abs_error is not None)


def _why_not(source: Source, settings: CompressSettings, size: int, lossless: bool) -> str:
    reached = source.layout.nbytes / size
    start = f"{source.name}: {Flag('ratio', settings.ratio):g} cannot be met to within 3%"
    found = f"{format_bytes(size)}, a ratio of {reached:.4g}"
    if lossless and reached > (settings.ratio or 0):
        return (
            f"{start}: even without loss the store takes only {found}; use {Flag('lossless', True)} to "
            "store it so"
        )
    which = "smallest" if reached < (settings.ratio or 0) else "nearest"
    return (
        f"{start}: the {which} store found takes {found}, metadata included; ask for that, or for a "
        f"{Flag('psnr')}"
    )
