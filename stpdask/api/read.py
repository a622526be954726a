"""`read`: any input as a lazy array."""

import os
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Unpack

import numpy as np

from stpdask.api.options import ReadOptions, SourceLike
from stpdask.base.errors import InputError
from stpdask.base.files.locations import resolve
from stpdask.base.meaning.fields import for_users, summary
from stpdask.base.settings import ReadSettings, parse
from stpdask.io.opening import open_source
from stpdask.io.source import Source


class Image:
    """An input as stpdask reads it. `read` makes one, and every command takes one as its source.

    Attributes
    ----------
    shape : tuple of int
    axes : str
        A letter for each axis. Y and X are rows and columns; S holds the samples of a colour pixel.
    dtype : numpy.dtype
    format : str
    metadata : dict
        What the numbers mean: units, scale, nodata, coordinates, spacing, place, channels, colour.
    notes : tuple of str
        Each choice made in reading it.

    Examples
    --------
    >>> import numpy as np, stpdask
    >>> stpdask.read(np.zeros((5, 20, 30), "uint16"), axes="ZYX")
    <Image the array: NumPy array, 5 x 20 x 30 uint16, axes ZYX>
    """

    def __init__(self, source: Source, reopen: Callable[[], Source] | None = None) -> None:
        self._source, self._reopen = source, reopen
        self.shape: tuple[int, ...] = source.layout.shape
        self.axes: str = source.layout.axes
        self.dtype: np.dtype[Any] = source.layout.dtype
        self.format: str = source.format
        self.metadata: dict[str, Any] = for_users(source.metadata)
        self.notes: tuple[str, ...] = source.notes

    @cached_property
    def data(self) -> Any:
        """The pixels as a lazy Dask array of this shape, in chunks that the file decodes on their own."""
        from stpdask.passes.lazy import lazy_array

        return lazy_array(self._source.for_tasks(), label="source")

    def _current(self) -> Source:
        """Return its source, opened again if the files were rewritten since, as their headers may differ."""
        if self._reopen is None or self._source.versions.fault() is None:
            return self._source
        source = self._reopen()
        if source.layout != self._source.layout:
            raise InputError(f"{source.name} has changed its shape or type since it was read; read it again")
        return source

    def __repr__(self) -> str:
        sides = " x ".join(map(str, self.shape))
        return f"<Image {self._source.name}: {self.format}, {sides} {self.dtype.name}, axes {self.axes}>"


def read(source: SourceLike, **options: Unpack[ReadOptions]) -> Image:
    """Open an image or a stack, with its pixels as a viewer shows them. Only headers are read.

    Parameters
    ----------
    source : path, URL, glob, or NumPy, Dask, Zarr or xarray array
        See docs/guides/inputs.md.
    **options
        ``axes``, ``variable``, ``series``, ``level``, ``nodata``, ``shape``, ``dtype`` and ``reshape``,
        as the flags.

    Returns
    -------
    Image

    Examples
    --------
    >>> import numpy as np, stpdask
    >>> np.save("stack.npy", np.ones((5, 20, 30), "uint16"))
    >>> image = stpdask.read("stack.npy", axes="ZYX")
    >>> image.axes, int(image.data[2].sum().compute())
    ('ZYX', 600)
    """
    (settings,) = parse(options, ReadSettings)
    opened = as_source(source, settings)
    if isinstance(source, Image):
        return Image(opened, source._reopen)
    if isinstance(source, np.ndarray):  # which has no files
        return Image(opened)
    named = resolve(source) if isinstance(source, str | os.PathLike) else source
    return Image(opened, partial(open_source, named, settings))


def as_source(source: Any, settings: ReadSettings) -> Source:
    """What a command's SRC argument names."""
    if not isinstance(source, Image):
        return open_source(source, settings)
    if given := settings.model_dump(exclude_none=True):
        raise InputError(f"{source._source.name} is already open; pass {', '.join(given)} to read() instead")
    return source._current()


def describe_source(source: Source) -> dict[str, Any]:
    """The fields that `info` gives for a source."""
    layout = source.layout
    return {
        "kind": "source",
        "source": source.name,
        "format": source.format,
        "shape": list(layout.shape),
        "axes": layout.axes,
        "dtype": layout.dtype.name,
        "tensor_shape": list(layout.tensor_shape),
        "chunks": list(source.chunks),
        "raw_bytes": layout.nbytes,
        "metadata": summary(source.metadata),
        "variables": {
            name: {"shape": list(shape), "dtype": dtype} for name, (shape, dtype) in source.variables.items()
        },
        "notes": list(map(str, source.notes)),
    }
