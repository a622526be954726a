"""`verify`: whether a store is whole, and whether it keeps its promise against its source."""

import math
from collections.abc import Sequence
from typing import Any, Literal, Unpack, overload

from stpdask.api.batch.checking import verify_each
from stpdask.api.batch.each import Batch
from stpdask.api.evaluate import SAMPLES_A_SECOND
from stpdask.api.options import PathLike, RunOptions, SourceLike, SourceOptions
from stpdask.api.results.opening import StoreLike, model_of
from stpdask.api.results.result import Result
from stpdask.api.results.sources import OLD_DEFAULT, as_recorded, has_old_default, require_match
from stpdask.api.running.session import Session, start_session
from stpdask.base.errors import InputError
from stpdask.base.messages import Flag, Message
from stpdask.base.report import Report, TypedReport
from stpdask.base.settings import ReadSettings, SourceRunSettings, parse
from stpdask.io.source import Source
from stpdask.passes.stage import stage
from stpdask.passes.verify import list_files, verify_files
from stpdask.plan.compare import plan_compare
from stpdask.store.arrays import ZarrArrays
from stpdask.store.model import Model

LIGHT_BYTES = 10**9
NAMED_FAULTS = 5


class Verification(TypedReport):
    """What `verify` found. The fields from `source` on are there only if one was given."""

    ok: bool
    store: str
    files: int
    stored_bytes: int
    seconds: float
    source: str
    promise: str
    relative_error: float
    psnr: float
    max_abs_error: float


class VerifyOptions(SourceOptions, RunOptions, total=False):
    pass


@overload
def verify(
    store: PathLike,
    *,
    source: PathLike | Sequence[PathLike],
    each: Literal[True],
    dry_run: bool = ...,
    **options: Unpack[VerifyOptions],
) -> Batch: ...
@overload
def verify(
    store: StoreLike,
    *,
    source: SourceLike | None = ...,
    each: Literal[False] = ...,
    dry_run: Literal[False] = ...,
    **options: Unpack[VerifyOptions],
) -> Verification: ...
@overload
def verify(
    store: StoreLike,
    *,
    source: SourceLike | None = ...,
    each: bool = ...,
    dry_run: bool,
    **options: Unpack[VerifyOptions],
) -> Report: ...
def verify(store: StoreLike, *, source: Any = None, each: bool = False, **options: Any) -> Report:
    """Read every file of a store against its checksums, and with a `source` every sample against that.

    Parameters
    ----------
    store : path, URL or Result
    source : path, URL, glob, Image, or NumPy, Dask, Zarr or xarray array, optional
        The store must keep its promise against it, and lack nothing of it. It may have been moved.
    each : bool
        `store` is the folder of a batch, and `source` its inputs. Returns a `Report` with a row for each; a
        store that fails raises nothing, and counts in ``failed``. So does an input without a store. Hidden
        files, and those that are no images, are in no store and get a warning.
    **options
        The flags that say how to read and run. The source is read as it was when the store was made.

    Returns
    -------
    Report
        ``ok``, ``store``, ``files``, ``stored_bytes`` and ``seconds``. With a `source`, also the ``promise``
        that was checked, and the measured ``relative_error``, ``psnr`` and ``max_abs_error``.

    Raises
    ------
    InputError
        Naming the files that are damaged, or what differs from the source or is missing.

    Notes
    -----
    Against a source, the check fails if:

    - A bound, PSNR or relative error is missed, also for one index of ``per``, or an exact store differs in
      any bit.
    - The error is larger than the store recorded, which means that the source has changed. For a rank or a
      ``ratio``, this is the only check of the values.
    - Holes, alpha, codes or kept fill values differ. So factors of codes never pass.
    - The shape or the dtype differs; the source has metadata that the store lacks, such as units, coordinates
      or its header; or the store adds units or a scale.
    - The source has more than was read: other variables, scenes, images or finer levels; overlays or regions
      of interest; tiles that overlap; pages with tags of their own; or other files among its frames. Each of
      these was a warning when the store was made.

    A store need not have thumbnails, a slide's label photograph, the lower levels of a pyramid, a camera's
    binary EXIF tags or the names of the source's files. A picture's colours stand for its palette's indices.

    Examples
    --------
    >>> import numpy as np, stpdask
    >>> _ = stpdask.compress(np.eye(16), "eye.stp.zarr")
    >>> stpdask.verify("eye.stp.zarr").ok, stpdask.verify("eye.stp.zarr", source=np.eye(16)).promise
    (True, 'an exact copy')
    """
    reading, running = parse(options, ReadSettings, SourceRunSettings)
    if source is None and (each or reading != ReadSettings()):
        raise InputError(f"{Flag('each', True)} and the flags that say how to read go with {Flag('source')}")
    if each:
        return verify_each(verify, store, source, reading, running)
    model = model_of(store)
    if not isinstance(model.arrays, ZarrArrays):
        raise InputError(f"{model.name} is in memory, so there is no store to verify")
    stored = Result(model).stored_bytes or 0
    with start_session(running, light=source is None and stored < LIGHT_BYTES, name="verify") as session:
        files = list_files(model.arrays)
        original = None
        if source is not None:
            original = _open_original(session, model, source, reading, running.stage)
        if running.dry_run:
            return session.dry_run(0, 0, files=len(files))
        with session.run(model) as run:
            faults = verify_files(run, model.arrays, files)
        if faults:
            raise InputError(f"{len(faults)} damaged file(s): {_listed(faults)}")
        if check := getattr(model, "check", None):  # of what checksums cannot see
            check()
        compared = {} if original is None else _compare(session, model, original)
        return Verification(
            ok=True,
            store=model.name,
            files=len(files),
            stored_bytes=stored,
            **compared,
            seconds=session.seconds,
        )


def _listed(faults: list[str]) -> str:
    more = f"; and {len(faults) - NAMED_FAULTS} more" if len(faults) > NAMED_FAULTS else ""
    return "; ".join(faults[:NAMED_FAULTS]) + more


def _open_original(
    session: Session, model: Model, source: Any, reading: ReadSettings, staging: str
) -> Source:
    original = as_recorded(source, reading, model)
    require_match(original, model)
    if original.layout.dtype != model.layout.dtype:
        raise InputError(
            f"{original.name} holds {original.layout.dtype.name}, and {model.name} "
            f"{model.layout.dtype.name}; give the source that the store was made from"
        )
    if model.manifest.figures.get("estimated"):
        raise InputError(f"{model.name} has only estimated its error, so there is no promise to check")
    original = session.admit(original, staging, keeps=False)
    session.expect(math.prod(model.layout.shape) / SAMPLES_A_SECOND)
    return original


def _compare(session: Session, model: Model, source: Source) -> dict[str, Any]:
    from stpdask.api import promises  # loads Numba
    from stpdask.passes.against_source import look_at_both

    separate = session.workers.separate
    plan = session.plan(lambda capacity: plan_compare(source, model, capacity, separate, False, False))
    session.progress.expect(["stage", "compare"] if plan.staging else ["compare"])
    with session.run(source, model, scratch_bytes=plan.scratch_bytes or None) as run:
        found = look_at_both(run, stage(run, source, plan.staging), model, plan)
    session.inputs.check()
    promise = promises.promise_of(model)
    words = promises.describe_promise(promise)
    faults = [f"{breach}, where it must be {words}" for breach in promises.breaches(model, promise, found)]
    if faults and has_old_default(model):
        faults.append(Message(f"it {OLD_DEFAULT}").for_caller())
    faults += promises.missing_from(model, source)
    if faults:
        raise InputError(f"{model.name} does not stand for {source.name}: {_listed(faults)}")
    return {"source": source.name, "promise": words, **promises.figures_of(model, found.sums)}
