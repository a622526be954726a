"""A raster whose slices differ in scale or offset, as the values that its numbers stand for."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.bands import Band
from stpdask.base.meaning.metadata import Metadata
from stpdask.base.raster import Raster, Window
from stpdask.kernels.samples.holes import find_holes
from stpdask.kernels.samples.kept import Kept


def needs_unpacking(metadata: Metadata) -> bool:
    """Return whether CF, which has one scale for a variable, would pass its stored numbers off as values.

    The bands of a GeoTIFF are different quantities. They have no common units or name that could mislead.
    """
    return len(metadata.packings) > 1 and bool(metadata.values.units or metadata.axes.names)


def unpacking_warnings(metadata: Metadata) -> list[str]:
    if not (needs_unpacking(metadata) and metadata.values.valid_range):
        return []
    return ["no one valid range suits its slices' differing scales, so samples outside it become NaN"]


class Unpacked(Raster):
    """Gives floats, with NaN for the nodata values and for what lies outside the valid range."""

    def __init__(self, inner: Raster) -> None:
        self._inner = inner
        self._packings = np.array(inner.metadata.packings)
        self.name, self.chunks, self.locations = inner.name, inner.chunks, inner.locations
        dtype = np.result_type(inner.layout.dtype, inner.metadata.values.packing_dtype or np.float64)
        self.layout = replace(inner.layout, dtype=dtype)
        self._invalid = Kept(outside=inner.metadata.values.valid_range)
        rest = tuple(replace(band, scale=None, offset=None) for band in inner.metadata.bands.each)
        if all(band == Band() for band in rest):
            rest = ()
        self.metadata = (
            inner.metadata.with_bands(each=rest)
            .with_values(bits=None, valid_range=None, packing_dtype=None)
            .with_holes(nodata=math.nan, other_nodata=())
        )

    def read(self, window: Window) -> NDArray[Any]:
        numbers = self._inner.read(window)
        packings = self._packings[np.arange(window.slices.start, window.slices.stop) % len(self._packings)]
        scales, offsets = packings.T.astype(self.layout.dtype)
        values = numbers.astype(self.layout.dtype)
        values *= scales
        values += offsets
        if (holes := find_holes(numbers, self._inner.metadata)) is not None:
            values[(holes != 0) & np.isfinite(numbers)] = np.nan
        if (invalid := self._invalid.find(numbers)) is not None:
            values[invalid] = np.nan
        return values

    def mask(self, window: Window) -> NDArray[np.bool_] | None:
        return self._inner.mask(window)

    def read_memory(self, shape: tuple[int, int, int]) -> int:
        return self._inner.read_memory(shape) + math.prod(shape) * (self.layout.dtype.itemsize + 3)
