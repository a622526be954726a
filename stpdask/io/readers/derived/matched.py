"""A source in the order of axes, or in the stored numbers, of something that it is set beside."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Metadata
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.derived.tensor import TensorSource
from stpdask.io.readers.derived.views import Permuted
from stpdask.io.readers.stored import Box, Stored, Wrapper
from stpdask.kernels.samples.holes import find_holes


def rearranged(source: TensorSource, letters: dict[str, str], order: tuple[int, ...]) -> TensorSource:
    """Return the source with each axis under its new letter, and transposed to `order`."""
    view = _Transposed(source.stored(), order)
    view.axes = "".join(letters[source.layout.axes[axis]] for axis in order)
    view.metadata = source.metadata.renamed(letters)
    return _in_place_of(source, view)


def rescaled(source: TensorSource, gain: float, shift: float, dtype: np.dtype[Any]) -> TensorSource:
    """Return source x gain + shift as floats, with NaN for its nodata values."""
    return _in_place_of(source, _Rescaled(source.stored(), gain, shift, dtype))


def _in_place_of(source: TensorSource, view: Stored) -> TensorSource:
    other = TensorSource(view, ReadSettings())
    other.versions = source.versions
    return other


class _Transposed(Permuted):
    def __init__(self, inner: Stored, order: tuple[int, ...]) -> None:
        super().__init__(inner, order)
        if inner.graph is not None:
            self.graph = inner.graph.transpose(order)

    def fingerprint(self) -> str:
        return f"{self.inner.fingerprint()} transposed to {self._order}"


class _Rescaled(Wrapper):
    def __init__(self, inner: Stored, gain: float, shift: float, dtype: np.dtype[Any]) -> None:
        super().__init__(inner)
        holes = Metadata(holes=inner.metadata.holes)
        self._convert = partial(_convert, holes=holes, gain=gain, shift=shift, dtype=dtype)
        self.dtype = dtype
        unpacked = inner.metadata.with_values(scale=None, offset=None, valid_range=None, bits=None)
        self.metadata = unpacked.with_holes(nodata=None, other_nodata=())
        if inner.graph is not None:
            meta = inner.graph._meta.astype(dtype)
            self.graph = inner.graph.map_blocks(self._convert, meta=meta, token="stpdask-rescaled")

    def read(self, box: Box) -> NDArray[Any]:
        return self._convert(self.inner.read(box))

    def work_memory(self, shape: tuple[int, ...]) -> int:
        # The stored numbers, the codes of their holes, and the values in double precision.
        return self.inner.work_memory(shape) + self.inner.bytes_of(shape) + 3 * self.bytes_of(shape)

    def fingerprint(self) -> str:
        return f"{self.inner.fingerprint()} rescaled by {self._convert.keywords}"


def _convert(
    numbers: NDArray[Any], holes: Metadata, gain: float, shift: float, dtype: np.dtype[Any]
) -> NDArray[Any]:
    # The shift may cancel most of the digits.
    values = numbers.astype(np.result_type(dtype, np.float64))
    values *= gain
    values += shift
    if (codes := find_holes(np.asarray(numbers), holes)) is not None:
        np.asarray(values)[codes != 0] = np.nan
    return values.astype(dtype, copy=False)
