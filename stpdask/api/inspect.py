"""`info`: what a path holds."""

import os
from typing import Unpack

from stpdask.api.options import ReadOptions, SourceLike
from stpdask.api.read import as_source, describe_source
from stpdask.api.results.info_fields import Info
from stpdask.api.results.opening import open
from stpdask.api.results.result import Result
from stpdask.api.running.session import showing_progress
from stpdask.base.files.folders import open_folder
from stpdask.base.files.locations import resolve
from stpdask.base.settings import ReadSettings, RunSettings, parse
from stpdask.store.logbook import describe_unfinished
from stpdask.store.manifest import is_store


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
