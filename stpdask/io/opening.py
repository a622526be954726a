"""From whatever a user names to a source."""

import os
import sys
from typing import Any

import numpy as np

from stpdask.base.errors import InputError
from stpdask.base.files.locations import redact, resolve
from stpdask.base.messages import Flag
from stpdask.base.progress import current_progress
from stpdask.base.raster import Window
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.arrays.memory import Computed, InMemory, open_xarray
from stpdask.io.readers.derived.cropped import Cropped
from stpdask.io.readers.derived.frames import open_folder_of_frames, open_glob
from stpdask.io.readers.derived.reshaped import Reshaped
from stpdask.io.readers.derived.tensor import TensorSource
from stpdask.io.readers.derived.views import hold_if_small
from stpdask.io.readers.files import kind_of
from stpdask.io.readers.formats import is_zarr, open_file, rehearse_hdf5
from stpdask.io.readers.stored import Stored, single_image, unreadable
from stpdask.io.source import Source
from stpdask.io.versions import Versions, blaming_changes, noting

Span = tuple[int | None, int | None]


def open_source(source: Any, settings: ReadSettings) -> Source:
    """Open a path, URL or glob, or a NumPy, Dask, Zarr or xarray array. Only headers are read."""
    if isinstance(source, Source):
        return source
    versions = Versions()
    is_location = isinstance(source, str | os.PathLike)
    name = redact(resolve(source)) if is_location else "the array"
    with current_progress().doing(f"opening {name}"), blaming_changes([versions]), noting(versions):
        opened = _open(source, settings)
        # Some files, as those of an OME set, are found only by reading them, and could have changed before
        # their versions were taken. Opening again reads every header after its version.
        if versions.late and is_location:
            opened = _open(source, settings)
    opened.versions = versions
    return opened


def _open(source: Any, settings: ReadSettings) -> Source:
    if not isinstance(source, str | os.PathLike):
        _refuse_shape("an array", settings)
        return _as_tensor(_reshaped(_open_array(source, settings), settings), settings)
    location = resolve(source)
    try:
        stored = _reshaped(_open_location(location, settings), settings)
        return _as_tensor(hold_if_small(stored), settings)
    except Exception as error:
        raise unreadable(redact(location), error) from None


def _reshaped(stored: Stored, settings: ReadSettings) -> Stored:
    if settings.reshape:
        return Reshaped(stored, *settings.reshape)
    return stored


def _as_tensor(stored: Stored, settings: ReadSettings) -> Source:
    if settings.variable is not None and not stored.variables:
        raise InputError(f"{stored.name} ({stored.format}) has no named arrays; leave out {Flag('variable')}")
    return TensorSource(stored, settings)


def _refuse_shape(what: str, settings: ReadSettings) -> None:
    if settings.shape:
        raise InputError(
            f"{Flag('shape')} and {Flag('dtype')} describe a raw binary source, and {what} has its own"
        )


def _open_location(location: str, settings: ReadSettings) -> Stored:
    kind = kind_of(location)
    # A web server shows a folder as a page, or as nothing.
    web = location.startswith(("http://", "https://")) and "?" not in location
    if (kind == "directory" or web) and is_zarr(location):
        from stpdask.io.readers.zarr.opening import open_zarr

        _refuse_shape(redact(location), settings)
        return open_zarr(location, settings)
    if kind == "file":
        rehearse_hdf5([location], settings)
        return open_file(location, settings)
    if kind:
        return open_folder_of_frames(location, settings)
    return open_glob(location, settings)


def _open_array(array: Any, settings: ReadSettings) -> Stored:
    def is_a(module: str, *names: str) -> bool:
        # Whoever made such an array has imported its library.
        return isinstance(array, tuple(getattr(sys.modules.get(module), name, ()) for name in names))

    if is_a("zarr", "Array", "Group"):
        from stpdask.io.readers.zarr.opening import open_zarr_node

        return open_zarr_node(array, settings)
    if is_a("dask.array", "Array"):
        return single_image(Computed(array), settings)
    if is_a("xarray", "DataArray", "Dataset"):
        return open_xarray(array, settings)
    if is_a("h5py", "Dataset") or is_a("netCDF4", "Variable"):
        raise InputError(f"give the path of this array's file, with {Flag('variable', array.name)}")
    # Converting any other array here would load all of it, unasked.
    if not isinstance(array, np.ndarray | np.generic):
        kind = f"an object of type {type(array).__name__}"
        raise InputError(
            f"a source is a path, a URL, a glob, or a NumPy, Dask, Zarr or xarray array, not {kind}"
        )
    return single_image(InMemory(np.asanyarray(array)), settings)


def crop(source: Source, region: tuple[Span, Span] | None, slices: Span | None) -> Source:
    """Return these rows, columns and slices of a source. Either end of a span may be None."""
    shape = source.layout.tensor_shape
    rows, columns = region or (None, None)
    parts = []
    for span, side, what in zip((rows, columns, slices), shape, ("rows", "columns", "slices"), strict=True):
        start, stop = span or (None, None)
        if start is None:
            start = 0
        if stop is None:
            stop = side
        if not 0 <= start < stop <= side:
            raise InputError(f"{what} {start}:{stop} are empty or not within the {side} of {source.name}")
        parts.append(slice(start, stop))
    window = Window(*parts)
    if window.shape == shape:
        return source
    return Cropped(source, window)
