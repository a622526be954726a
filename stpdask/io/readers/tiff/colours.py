"""From the samples that a TIFF stores to those that a viewer shows.

Arrays here have the axes of `Segments`: pages, planes, depth, rows, columns, interleaved samples.

Samples of 2, 4, 12 or other odd depths keep their values in the next larger dtype, and outputs are clipped to
their range. CIELab's a* and b* are offset so that neutral is 128, or 32768 at 16 bits.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.meaning.codes import shares_colours
from stpdask.io.readers.meaning.nodata import representable
from stpdask.io.readers.stored import Box, Stored, Wrapper
from stpdask.io.readers.tiff import codes
from stpdask.io.readers.tiff.series import Choice
from stpdask.io.source import Inverted
from stpdask.kernels.samples.pixels import limits, to_pixels

MINISWHITE, MINISBLACK, PALETTE, YCBCR, CIELAB = 0, 1, 3, 6, 8
_DECODED_AS_RGB = {6, 7, 33003, 33004, 33005, 33007, 34712, 34892, 50001, 50002, 52546}
"""Compressions whose decoder undoes YCbCr itself."""
_PIXELS_TO_RGB = 1 << 15
_PIXELS_LOOKED_UP = 1 << 16
"""So many pixels are converted at once. More would save calls, and make the 64-bit temporaries larger."""

Convert = Callable[[NDArray[Any], Box], NDArray[Any]]


class Converted(Wrapper):
    """An image whose pixels pass through `convert` as they are read.

    `convert` takes read-only pixels, with all their samples last, and the box that they came from.
    """

    def __init__(
        self, inner: Stored, convert: Convert, note: str, samples: int = 0, dtype: Any = None
    ) -> None:
        super().__init__(inner)
        self._convert = convert
        is_planar = inner.shape[-5] > 1
        self._axis = len(inner.shape) - 1  # that of the samples
        if is_planar:
            self._axis = len(inner.shape) - 5
        self._samples = samples or inner.shape[self._axis]
        self.dtype = inner.dtype if dtype is None else np.dtype(dtype)
        self.shape = self._with(inner.shape, self._samples)
        self.chunks = self._with(inner.chunks, self._samples)
        self.stream = None
        if inner.stream and not is_planar:  # one decoder cannot keep its place in several planes
            self.stream = self._with(inner.stream, self._samples)
        self.notes += (note,)

    def _with(self, values: tuple[Any, ...], samples: Any) -> tuple[Any, ...]:
        return (*values[: self._axis], samples, *values[self._axis + 1 :])

    def read(self, box: Box) -> NDArray[Any]:
        stored = self.inner.read(self._with(box, slice(0, self.inner.shape[self._axis])))
        shown = self._convert(stored.swapaxes(self._axis, -1), box)
        return shown[..., box[self._axis]].swapaxes(self._axis, -1)

    def work_memory(self, shape: tuple[int, ...]) -> int:
        stored = self._with(shape, self.inner.shape[self._axis])
        shown = self.bytes_of(self._with(shape, self._samples))
        return self.inner.work_memory(stored) + self.inner.bytes_of(stored) + shown


def as_shown(stored: Stored, choice: Choice, wants_colours: bool) -> Stored:
    """Return the image as a viewer shows it: with its palette applied, inverted, or converted.

    With `wants_colours`, a palette is applied even if its entries are classes.
    """
    page = choice.parts[0].keyframe
    facts = stored.metadata
    kind = stored.dtype.kind
    is_for_display = choice.tiff.is_imagej or choice.base.kind in ("lsm", "ome")
    if not is_for_display and (page.photometric == PALETTE or _has_unmarked_palette(page, stored)):
        tables = _palettes(stored, choice)
        if page.photometric == PALETTE and (wants_colours or not _are_classes(stored, choice, tables)):
            return _with_palette(stored, tables)
        stored.metadata = facts.with_colour(palette=tables[0].tobytes()).with_values(labels=True)
        stored.notes += ("its classes are read as numbers, and their colours are kept",)
        return stored
    if page.photometric == MINISWHITE and not choice.tiff.is_imagej:
        if kind in "fc":
            stored.notes += (
                "it says that 0 is white; floats have no black to invert them about, so they are kept",
            )
            return stored
        top = -1 if kind == "i" else limits(stored.dtype, facts.values.bits)[1]
        shown = Converted(
            stored, partial(_xor, slice(0, 1), top), Inverted("inverted, as it stores white as 0")
        )
        if (
            facts.holes.nodata is not None
            and (value := representable(facts.holes.nodata, stored.dtype, facts.values.bits)) is not None
        ):
            shown.metadata = facts.with_holes(nodata=int(value) ^ top)
        return shown
    if page.photometric == CIELAB and kind == "u" and page.samplesperpixel >= 3:
        middle = 1 << (page.bitspersample - 1)
        return Converted(
            stored, partial(_xor, slice(1, 3), middle), f"a* and b* are offset: {middle} is neutral"
        )
    decoded = page.compression in _DECODED_AS_RGB and page.planarconfig == 1
    if page.photometric == YCBCR and not decoded and page.samplesperpixel >= 3 and kind == "u":
        return _from_ycbcr(stored, page)
    return stored


def _from_ycbcr(stored: Stored, page: Any) -> Stored:
    bits = stored.metadata.values.bits
    top = limits(stored.dtype, bits)[1]
    neutral = (top + 1) // 2
    luma = _fractions(page.tags.valueof(codes.YCBCR_COEFFICIENTS), [0.299, 0.587, 0.114])
    levels = _fractions(page.tags.valueof(codes.REFERENCE_BLACK_WHITE), [0, top, neutral, top, neutral, top])
    return Converted(stored, partial(_to_rgb, luma, levels, bits), "converted from YCbCr to RGB")


def _xor(samples: slice, bits: int, pixels: NDArray[Any], box: Box) -> NDArray[Any]:
    pixels = pixels.copy(order="K")
    pixels[..., samples] ^= pixels.dtype.type(bits)
    return pixels


def _fractions(value: Any, default: list[float]) -> list[float]:
    if value is None or len(value) != 2 * len(default) or not all(value[1::2]):
        return default
    return [top / bottom for top, bottom in zip(value[::2], value[1::2], strict=True)]


def _to_rgb(
    luma: list[float], levels: list[float], bits: int | None, pixels: NDArray[Any], box: Box
) -> NDArray[Any]:
    """Convert YCbCr to RGB, as in sections 20 and 21 of TIFF 6.0."""
    top = limits(pixels.dtype, bits)[1]
    out = pixels.copy()
    black, white = np.array(levels[::2]), np.array(levels[1::2])
    scale = np.array([top, top // 2, top // 2]) / (white - black)
    # Each primary is a weighted sum of Y, Cb and Cr.
    red = np.array([1, 0, 2 - 2 * luma[0]])
    blue = np.array([1, 2 - 2 * luma[2], 0])
    green = (np.array([1, 0, 0]) - luma[0] * red - luma[2] * blue) / luma[1]
    matrix = (np.stack([red, green, blue]) * scale).T
    flat = out.reshape(-1, out.shape[-1])
    for start in range(0, len(flat), _PIXELS_TO_RGB):
        part = flat[start : start + _PIXELS_TO_RGB, :3]
        part[...] = to_pixels((part - black) @ matrix, out.dtype, bits)
    return out


def _has_unmarked_palette(page: Any, stored: Stored) -> bool:
    """Return whether a page that is marked as gray has a palette of classes.

    GDAL leaves a file marked as gray if it is given the colours of its classes last.
    """
    if page.photometric != MINISBLACK or page.samplesperpixel > 1 or np.ndim(page.colormap) != 2:
        return False
    is_gray = (page.colormap == page.colormap[0]).all()
    return not is_gray and (stored.dtype == np.uint8 or stored.metadata.place.is_georeferenced)


def _are_classes(stored: Stored, choice: Choice, tables: NDArray[np.uint8]) -> bool:
    """Return whether the palette's indices are the data, and not only a way to store colours.

    That holds for a map, for a file that stpdask wrote, and where two indices have one colour.
    """
    if len(tables) > 1 or stored.shape[-5] * stored.shape[-1] > 1:
        return False
    is_ours = choice.base.keyframe.software == "stpdask"
    return is_ours or stored.metadata.place.is_georeferenced or shares_colours(tables[0])


def _palettes(stored: Stored, choice: Choice) -> NDArray[np.uint8]:
    """Return pages x entries x RGB, with one page if all have the same."""
    maps = [page.aspage().colormap for page in choice.pages]
    if any(colours is None or np.ndim(colours) != 2 for colours in maps):
        raise InputError(f"{stored.name} is a palette image without a palette")
    if all(np.array_equal(colours, maps[0]) for colours in maps):
        maps = maps[:1]
    tables = np.stack(maps).swapaxes(1, 2)
    # Entries have 16 bits, of which viewers show the upper 8; some writers fill only the lower.
    if tables.max() > 255:
        tables = tables >> 8
    return tables.astype(np.uint8)


def _with_palette(stored: Stored, tables: NDArray[np.uint8]) -> Stored:
    """Return the image as RGB. Without extra samples, the entry that is nodata becomes transparent."""
    facts = stored.metadata
    extra = stored.shape[-5] * stored.shape[-1] - 1
    alpha = facts.colour.alpha
    if facts.holes.nodata in range(tables.shape[1]) and not extra:
        opaque = np.full((*tables.shape[:2], 1), 255, np.uint8)
        opaque[:, int(facts.holes.nodata or 0)] = 0
        tables = np.concatenate([tables, opaque], axis=2)
        alpha = "straight"
    top = limits(stored.dtype, facts.values.bits)[1]
    look_up = partial(_look_up, np.ascontiguousarray(tables), stored.shape[:-5], top)
    shown = Converted(stored, look_up, "its palette was applied", tables.shape[2] + extra, np.uint8)
    shown.metadata = (
        facts.with_colour(model="rgb", alpha=alpha)
        .with_values(bits=None, labels=True)
        .with_holes(nodata=None)
    )
    return shown


def _look_up(
    tables: NDArray[Any], lead: tuple[int, ...], top: int, pixels: NDArray[Any], box: Box
) -> NDArray[Any]:
    """Replace the first sample by its colour in its page's table, and scale any others to 8 bits."""
    colours = tables.shape[2]
    out = np.empty((*pixels.shape[:-1], colours + pixels.shape[-1] - 1), np.uint8)
    step = max(1, _PIXELS_LOOKED_UP // pixels.shape[-2])  # NumPy widens indices to 64 bits
    for page in np.ndindex(*pixels.shape[:-3]):
        table = tables[0]
        if len(tables) > 1:
            place = [part.start + index for part, index in zip(box, page[: len(lead)], strict=False)]
            table = tables[np.ravel_multi_index(place, lead)]
        for row in range(0, pixels.shape[-3], step):
            given, shown = pixels[page][row : row + step], out[page][row : row + step]
            shown[..., :colours] = table.take(given[..., 0], axis=0)
            shown[..., colours:] = given[..., 1:].astype(np.uint32) * 255 // top
    return out
