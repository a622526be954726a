"""`info` and `verify`: what a path holds, and whether a store is whole."""

import os
from typing import Any, Literal, Unpack, overload

from stpdask.api.options import ReadOptions, RunOptions, SourceLike, StoreLike
from stpdask.api.read import as_source, describe_source
from stpdask.api.results.info_fields import Info
from stpdask.api.results.opening import model_of, open
from stpdask.api.results.result import Result
from stpdask.api.running.session import showing_progress, start_session
from stpdask.base.errors import InputError
from stpdask.base.files.folders import open_folder
from stpdask.base.files.locations import resolve
from stpdask.base.report import Report, TypedReport
from stpdask.base.settings import ReadSettings, RunSettings, parse
from stpdask.passes.verify import list_files, verify_files
from stpdask.store.arrays import ZarrArrays
from stpdask.store.logbook import describe_unfinished
from stpdask.store.manifest import is_store

LIGHT_BYTES = 10**9


def info(path: SourceLike | Result, *, quiet: bool | None = False, **options: Unpack[ReadOptions]) -> Info:
    """Describe a store, or a source as every command would read it.

    Parameters
    ----------
    path : a store, a `Result`, or any source
    quiet : bool
        Keeps the command from showing progress while it opens many files.
    **options
        For a source, those of `read`.

    Raises
    ------
    InputError
        For an unfinished store. It says how far that is, whether a run is alive, and what continues it.

    Examples
    --------
    >>> import numpy as np, stpdask
    >>> np.save("stack.npy", np.zeros((5, 20, 30), "uint16"))
    >>> stpdask.info("stack.npy", axes="ZYX").tensor_shape
    [20, 30, 5]
    """
    (reading,) = parse(options, ReadSettings)
    if isinstance(path, Result):
        return path.info()
    if isinstance(path, str | os.PathLike) and is_store(root := open_folder(resolve(path))):
        found = open(path).info()
        if state := describe_unfinished(root):  # it is to replace this one
            found["unfinished_run"] = state
        return found
    with showing_progress(RunSettings(quiet=quiet or None)):
        return Info(describe_source(as_source(path, reading)))


class Verification(TypedReport):
    """What `verify` found."""

    ok: bool
    store: str
    files: int
    stored_bytes: int
    seconds: float


@overload
def verify(
    store: StoreLike, *, dry_run: Literal[False] = ..., **options: Unpack[RunOptions]
) -> Verification: ...
@overload
def verify(store: StoreLike, *, dry_run: bool, **options: Unpack[RunOptions]) -> Report: ...
def verify(store: StoreLike, **options: Any) -> Report:
    """Read every file of a store against its checksums and the manifest.

    Raises
    ------
    InputError
        Naming the files that are missing, truncated or altered.

    Examples
    --------
    >>> import numpy as np, stpdask
    >>> _ = stpdask.decompose(np.eye(16), "eye.stp.zarr", block=2, rank=3)
    >>> stpdask.verify("eye.stp.zarr").ok
    True
    """
    (running,) = parse(options, RunSettings)
    model = model_of(store)
    if not isinstance(model.arrays, ZarrArrays):
        raise InputError(f"{model.name} is in memory, so there is no store to verify")
    stored = Result(model).stored_bytes or 0
    with start_session(running, light=stored < LIGHT_BYTES, name="verify") as session:
        files = list_files(model.arrays)
        if running.dry_run:
            return session.dry_run(0, 0, files=len(files))
        with session.run(model) as run:
            faults = verify_files(run, model.arrays, files)
        if faults:
            more = f"; and {len(faults) - 5} more" if len(faults) > 5 else ""
            raise InputError(f"{len(faults)} damaged file(s): {'; '.join(faults[:5])}{more}")
        if check := getattr(model, "check", None):  # of what checksums cannot see
            check()
        return Verification(
            ok=True, store=model.name, files=len(files), stored_bytes=stored, seconds=session.seconds
        )
