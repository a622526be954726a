"""One image of a TIFF, in the shape and with the axes that the file gives it."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
from stpdask.io.readers.tiff.colours import as_shown
from stpdask.io.readers.tiff.masks import with_mask
from stpdask.io.readers.tiff.segments import Segments
from stpdask.io.readers.tiff.series import BY_LIKENESS, Choice, parsed
from stpdask.io.readers.tiff.tags import apply_ours, apply_tags

_DIALECTS = {"ome": "OME-TIFF", "imagej": "ImageJ TIFF", "svs": "Aperio SVS", "ndpi": "Hamamatsu NDPI"}


class Reshaped(Wrapper):
    """The same samples, with axes of length 1 added or left out."""

    def __init__(self, inner: Stored, shape: tuple[int, ...], choice: str) -> None:
        super().__init__(inner)
        ours, theirs = (
            [axis for axis, side in enumerate(sides) if side > 1] for sides in (shape, inner.shape)
        )
        self._pairs, self._choice = list(zip(ours, theirs, strict=True)), choice
        self.shape, self.chunks = shape, self._outward(inner.chunks, len(shape))
        self.stream = self._outward(inner.stream, len(shape)) if inner.stream else None

    def _outward(self, values: tuple[int, ...], count: int) -> tuple[int, ...]:
        found = dict(self._pairs)
        return tuple(values[found[axis]] if axis in found else 1 for axis in range(count))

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
    """A TIFF, or the companion file of an OME set."""
    with parsed(file) as (tiff, choose_image):
        if slide := slide_in(tiff, None if settings.series == "all" else settings.series):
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
        image.name, image.locations = file.name, tuple(dict.fromkeys([file.location, *image.locations]))
        return shown_or_placed(image, _orientation(file, choice))


def _shaped(settings: ReadSettings, choice: Choice, shown: Stored, stored: tuple[int, ...]) -> Stored:
    """From the axes of `Segments` to the file's own."""
    shape, axes, _ = _geometry(choice)
    if shown.shape != stored:
        shape, axes = _with_samples(shape, axes, choice.parts[0].keyframe, shown.shape[-5] * shown.shape[-1])
    image = Reshaped(shown, shape, f"{settings.series} {settings.level or 0}")
    image.axes = distinct(axes)
    image.metadata = image.metadata.renamed({axis: axis for axis in image.axes})
    apply_ours(image, choice)
    if any(axis in "IQ" and side > 1 for axis, side in zip(axes, shape, strict=True)):
        image.guess = "its pages have no labels, and are taken as slices"
    return image


def _orientation(file: File, choice: Choice) -> int:
    pages = [choice.base.keyframe]
    if choice.base.kind in BY_LIKENESS:
        pages = choice.pages if len(choice.parts) > 1 else choice.base
    found = {int(page.keyframe.tags.valueof(274, 1)) for page in pages}
    if len(found) > 1:
        raise InputError(f"{file.name}: its pages are turned in different ways; save them upright first")
    return found.pop()


def _geometry(choice: Choice) -> tuple[tuple[int, ...], str, tuple[int, ...]]:
    """The image's shape and axes, and the lengths of those axes that number its pages."""
    series, page = choice.parts[0], choice.parts[0].keyframe
    shape, axes = series.shape, series.axes.upper()
    is_labelled = len(shape) > len(page.shape) and axes[0] != "Q"
    is_one_grid = all((part.axes, part.shape[1:]) == (series.axes, shape[1:]) for part in choice.parts)
    if choice.joined and series.kind == "shaped" and is_labelled and is_one_grid:
        shape = (sum(part.shape[0] for part in choice.parts), *shape[1:])
    elif choice.joined or (len(choice.parts) > 1 and series.kind in BY_LIKENESS):
        shape, axes = (len(choice.pages), *page.shape), f"I{page.axes}"
    elif len(choice.parts) > 1:
        shape, axes = (len(choice.parts), *shape), f"I{axes}"
    long, in_page = [side for side in shape if side > 1], [side for side in page.shaped if side > 1]
    lead = tuple(long[: len(long) - len(in_page)])
    if long[len(lead) :] == in_page and "Y" in axes and "X" in axes:
        return shape, axes, lead
    count = math.prod(shape) // page.size
    return ((count, *page.shape), f"I{page.axes}", (count,)) if count > 1 else (page.shape, page.axes, ())


def _samples(settings: ReadSettings, choice: Choice) -> Stored:
    """As stored, with the axes of `Segments`."""
    file, series, page, lead = choice.file, choice.parts[0], choice.parts[0].keyframe, _geometry(choice)[2]
    stored: Stored
    if (
        len(choice.parts) == 1
        and not series.is_multifile
        and series.dataoffset
        and page.parent is choice.tiff
    ):
        dtype = np.dtype(page.dtype).newbyteorder(page.parent.byteorder)
        stored = Raw(file, series.dataoffset, (*lead, *page.shaped), dtype)
        require_size(file, series.dataoffset, series.shape, dtype)
    else:
        stored = Segments(file, settings, choice, lead, mask=False)
    stored.format, stored.notes = _format(choice), choice.notes
    apply_tags(stored, choice)
    if isinstance(stored, Segments) and stored.metadata.holes.nodata is not None:
        stored.fill = representable(stored.metadata.holes.nodata, stored.dtype) or 0
    return stored


def _with_samples(shape: tuple[int, ...], axes: str, page: Any, samples: int) -> tuple[tuple[int, ...], str]:
    """The shape after a palette has added samples."""
    if page.samplesperpixel > 1:
        long = [axis for axis, side in enumerate(shape) if side > 1]
        index = long[-sum(side > 1 for side in page.shaped)] if page.shaped[0] > 1 else long[-1]
        return (*shape[:index], samples, *shape[index + 1 :]), axes
    if axes.endswith("S") and shape[-1] == 1:
        return (*shape[:-1], samples), axes
    return (*shape, samples), f"{axes}S"


def _format(choice: Choice) -> str:
    page = choice.parts[0].keyframe
    plain = "GeoTIFF" if choice.tiff.is_geotiff else "BigTIFF" if choice.tiff.is_bigtiff else "TIFF"
    compression = getattr(page.compression, "name", "").lower().replace("adobe_", "")
    details = "" if page.compression == 1 else f" ({compression})"
    return f"{'tiled ' * page.is_tiled}{_DIALECTS.get(choice.base.kind, plain)}{details}"
