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
        A file's first bytes decide its format, and its name counts only where they say nothing. A folder or
        a glob is one stack of frames; ``'study/**/*'`` goes into subfolders. NIfTI, MRC, FITS and ``.npy``
        may be compressed as a whole with gzip, bzip2 or xz. An xarray object gives its values as they are,
        decoded or not. The guide "Reading your data" has the formats, and the rules for axes and holes.
    axes : str, optional
        A letter for each axis, in the order that `info` shows. Y and X are the rows and columns.
    variable : str, optional
        An array of a file that names several: ``tas``, ``entry/scan/data`` or its unique last part,
        MATLAB's ``scan.image`` or ``each{1}``, OME-Zarr's ``labels/NAME``, a LIF image, or a FITS extension
        such as ``SCI,2``. The default is the largest array that is not a coordinate, or the first image of
        a LIF or FITS file.
    series : int or 'all', optional
        An image of a file that holds several, from 0. The default is the first, or in a DICOM folder the
        series with most frames. ``'all'`` joins the series of a TIFF that was written in batches of pages.
    level : int, optional
        A level of a pyramid. The default is 0, the largest.
    nodata : number or 'none', optional
        The value that marks missing pixels, in place of the file's own.
    shape, dtype : optional
        The sides and the type of a raw binary file, whose size must match exactly. The last axis varies
        fastest. The numbers are little-endian unless the type says otherwise, as in ``'>u2'``.
    reshape : str or pair of int, optional
        The rows and columns of a bands x pixels or pixels x bands array, which is read as MATLAB's
        ``reshape(Y', rows, columns, [])``. The pixels are the axis of that length, or the later of two.
        ``axes`` then names the axes of the result.
    refuse_outside_links : bool, optional
        Refuse an HDF5 file or a VRT whose pixels lie outside its own folder.

    Returns
    -------
    Image
        If its files change afterwards, a command that is given it opens them again.

    Notes
    -----
    Beside the limits in the guide, these are refused:

    - a header that claims more pixels than the file could hold;
    - a GIF, WebP or animated PNG frame of more than 2**28 pixels;
    - an HDF5 file with more than 32 levels of groups, or more than 16 links in a row;
    - a FITS header above 64 MiB, or a VRT above 256 MiB;
    - a file above 256 MiB for one of imageio's own plugins, which load it to learn its shape;
    - an HDF5 file or a slide on which its library crashes, or loops for 5 s. This is found only on Linux,
      for files on disk.

    A file that is compressed as a whole is found to be truncated only when a run reaches its end. A MATLAB
    struct or cell is not searched if it has more than 200,000 items or 16 levels. Coordinates are kept up to
    2 MiB packed and 4 million values each, and the file's header up to 1 MiB packed. A warning names
    what is left out.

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
