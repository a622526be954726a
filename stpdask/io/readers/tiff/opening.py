"""One image of a TIFF, in the shape and with the axes that the file gives it.

TIFF and BigTIFF are read tiled, striped, planar or sparse, in either byte order and with every compression
that imagecodecs has. Samples may be packed in 1 to 32 bits, or be 64-bit, float or complex. Refused are
subsampled YCbCr that is not JPEG, and signed samples of other than 8, 16, 32 or 64 bits.

The smallest part that is decoded is a tile or a strip. Strips above 8 MB stream by rows if they are Deflate,
LZW, PackBits, LZMA, Zstandard or uncompressed.

Any file of an OME set, or its .companion.ome, opens the whole set. Micro-Manager's positions are series.
Pages that differ only in compression are one stack, if their strips or tiles have one size. A GeoTIFF's
overviews are its levels, and its georeferencing is scaled to the one that is read.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from tifffile import COMPRESSION

from stpdask.base.errors import InputError
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.arrays.raw import Raw, require_size
from stpdask.io.readers.derived.tensor import check_array
from stpdask.io.readers.files import File
from stpdask.io.readers.meaning.axes import distinct
from stpdask.io.readers.meaning.nodata import representable
from stpdask.io.readers.meaning.sidecars import shown_or_placed
from stpdask.io.readers.slides.reading import open_slide
from stpdask.io.readers.slides.vendors import slide_in
from stpdask.io.readers.stored import Box, Stored, Wrapper, extent
from stpdask.io.readers.tiff import codes
from stpdask.io.readers.tiff.colours import as_shown
from stpdask.io.readers.tiff.directories import BY_LIKENESS
from stpdask.io.readers.tiff.masks import with_mask
from stpdask.io.readers.tiff.segments import Segments
from stpdask.io.readers.tiff.series import Choice, parsed
from stpdask.io.readers.tiff.tags import apply_ours, apply_tags

_DIALECTS = {"ome": "OME-TIFF", "imagej": "ImageJ TIFF", "svs": "Aperio SVS", "ndpi": "Hamamatsu NDPI"}


class _Geometry(NamedTuple):
    """The shape and the axes that a file gives its image."""

    shape: tuple[int, ...]
    axes: str
    lead: tuple[int, ...]
    """The lengths of the axes that number its pages."""


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [axis for axis, side in enumerate(shape) if side > 1]


class Reshaped(Wrapper):
    """The same samples, with axes of length 1 added or left out."""

    def __init__(self, inner: Stored, shape: tuple[int, ...], choice: str) -> None:
        super().__init__(inner)
        self._pairs = list(zip(_long_axes(shape), _long_axes(inner.shape), strict=True))
        self._choice = choice
        self.shape = shape
        self.chunks = self._outward(inner.chunks)
        self.stream = self._outward(inner.stream) if inner.stream else None

    def _outward(self, values: tuple[int, ...]) -> tuple[int, ...]:
        outer = [1] * len(self.shape)
        for ours, theirs in self._pairs:
            outer[ours] = values[theirs]
        return tuple(outer)

    def _inward(self, values: tuple[Any, ...], one: Any) -> tuple[Any, ...]:
        inner = [one] * len(self.inner.shape)
        for ours, theirs in self._pairs:
            inner[theirs] = values[ours]
        return tuple(inner)

    def read(self, box: Box) -> NDArray[Any]:
        return self.inner.read(self._inward(box, slice(0, 1))).reshape(extent(box))

    def mask(self, box: Box) -> NDArray[np.bool_] | None:
        hidden = self.inner.mask(self._inward(box, slice(0, 1)))
        return None if hidden is None else hidden.reshape(extent(box))

    def work_memory(self, shape: tuple[int, ...]) -> int:
        return self.inner.work_memory(self._inward(shape, 1))

    def fingerprint(self) -> str:
        return f"{self.inner.fingerprint()} {self._choice}"


def open_tiff(file: File, settings: ReadSettings) -> Stored:
    """Open a TIFF, or the companion file of an OME set."""
    with parsed(file) as (tiff, choose_image):
        series = None if settings.series == "all" else settings.series
        if slide := slide_in(tiff, series):
            return open_slide(file, settings, slide)
        choice = choose_image(settings)
        page = choice.parts[0].keyframe
        if page.dtype is None:
            raise InputError(f"{file.name}: {page.bitspersample}-bit samples of this format cannot be read")
        check_array(file.name, page.shape, np.dtype(page.dtype))
        stored = _samples(settings, choice)
        if stored.metadata.values.bits == 24:
            stored.notes += ("24-bit integers are read with the high byte first; writers disagree on that",)
        shown = as_shown(stored, choice, wants_colours=(settings.axes or "").endswith("S"))
        if shown is not stored:  # a band's scale is for the numbers as stored
            shown.metadata = shown.metadata.with_bands(each=())
        image = _shaped(settings, choice, with_mask(shown, settings, choice), stored.shape)
        image.name = file.name
        image.locations = tuple(dict.fromkeys([file.location, *image.locations]))
        return shown_or_placed(image, _orientation(file, choice))


def _shaped(settings: ReadSettings, choice: Choice, shown: Stored, stored: tuple[int, ...]) -> Stored:
    """Return the image with the file's own axes in place of those of `Segments`."""
    shape, axes, _ = _geometry(choice)
    if shown.shape != stored:
        samples = shown.shape[-5] * shown.shape[-1]
        shape, axes = _with_samples(shape, axes, choice.parts[0].keyframe, samples)
    image = Reshaped(shown, shape, f"{settings.series} {settings.level or 0}")
    image.axes = distinct(axes)
    image.metadata = image.metadata.renamed({axis: axis for axis in image.axes})
    apply_ours(image, choice)
    if any(axis in "IQ" and side > 1 for axis, side in zip(axes, shape, strict=True)):
        image.guess = "its pages have no labels, and are taken as slices"
    return image


def _orientation(file: File, choice: Choice) -> int:
    if choice.base.kind not in BY_LIKENESS:
        pages = [choice.base.keyframe]
    elif len(choice.parts) > 1:
        pages = choice.pages
    else:
        pages = choice.base
    found = {int(page.keyframe.tags.valueof(codes.ORIENTATION, 1)) for page in pages}
    if len(found) > 1:
        raise InputError(f"{file.name}: its pages are turned in different ways; save them upright first")
    return found.pop()


def _geometry(choice: Choice) -> _Geometry:
    """Return the stated shape if it ends in a page's own, and else that of a plain run of pages."""
    page = choice.parts[0].keyframe
    shape, axes = _stated_shape(choice)
    long_sides = [side for side in shape if side > 1]
    page_sides = [side for side in page.shaped if side > 1]
    lead = tuple(long_sides[: len(long_sides) - len(page_sides)])
    if long_sides[len(lead) :] == page_sides and "Y" in axes and "X" in axes:
        return _Geometry(shape, axes, lead)
    count = math.prod(shape) // page.size
    if count > 1:
        return _Geometry((count, *page.shape), f"I{page.axes}", (count,))
    return _Geometry(page.shape, page.axes, ())


def _stated_shape(choice: Choice) -> tuple[tuple[int, ...], str]:
    """Return the shape and the axes of the chosen series, or of several that are joined or stacked."""
    series = choice.parts[0]
    page = series.keyframe
    shape, axes = series.shape, series.axes.upper()
    is_labelled = len(shape) > len(page.shape) and axes[0] != "Q"
    is_one_grid = all((part.axes, part.shape[1:]) == (series.axes, shape[1:]) for part in choice.parts)
    if choice.joined and series.kind == "shaped" and is_labelled and is_one_grid:
        length = sum(part.shape[0] for part in choice.parts)
        return (length, *shape[1:]), axes
    if choice.joined or (len(choice.parts) > 1 and series.kind in BY_LIKENESS):
        return (len(choice.pages), *page.shape), f"I{page.axes}"
    if len(choice.parts) > 1:
        return (len(choice.parts), *shape), f"I{axes}"
    return shape, axes


def _samples(settings: ReadSettings, choice: Choice) -> Stored:
    """Return the samples as they are stored, with the axes of `Segments`."""
    file = choice.file
    series = choice.parts[0]
    page = series.keyframe
    lead = _geometry(choice).lead
    stored: Stored
    is_contiguous = len(choice.parts) == 1 and not series.is_multifile and series.dataoffset
    if is_contiguous and page.parent is choice.tiff:
        dtype = np.dtype(page.dtype).newbyteorder(page.parent.byteorder)
        stored = Raw(file, series.dataoffset, (*lead, *page.shaped), dtype)
        require_size(file, series.dataoffset, series.shape, dtype)
    else:
        stored = Segments(file, settings, choice, lead, mask=False)
    stored.format = _format(choice)
    stored.notes = choice.notes
    apply_tags(stored, choice)
    if isinstance(stored, Segments) and stored.metadata.holes.nodata is not None:
        stored.fill = representable(stored.metadata.holes.nodata, stored.dtype) or 0
    return stored


def _with_samples(shape: tuple[int, ...], axes: str, page: Any, samples: int) -> tuple[tuple[int, ...], str]:
    """Return the shape and the axes after a palette has added samples."""
    if page.samplesperpixel > 1:
        long_axes = _long_axes(shape)
        index = long_axes[-1]
        if page.shaped[0] > 1:  # the samples are planes, so theirs is the first of a page's axes
            index = long_axes[-len(_long_axes(page.shaped))]
        return (*shape[:index], samples, *shape[index + 1 :]), axes
    if axes.endswith("S") and shape[-1] == 1:
        return (*shape[:-1], samples), axes
    return (*shape, samples), f"{axes}S"


def _format(choice: Choice) -> str:
    """Name the format for the user, as in "tiled GeoTIFF (deflate)"."""
    page = choice.parts[0].keyframe
    if choice.base.kind in _DIALECTS:
        name = _DIALECTS[choice.base.kind]
    elif choice.tiff.is_geotiff:
        name = "GeoTIFF"
    elif choice.tiff.is_bigtiff:
        name = "BigTIFF"
    else:
        name = "TIFF"
    if page.is_tiled:
        name = f"tiled {name}"
    if page.compression == COMPRESSION.NONE:
        return name
    compression = getattr(page.compression, "name", "").lower().replace("adobe_", "")
    return f"{name} ({compression})"
