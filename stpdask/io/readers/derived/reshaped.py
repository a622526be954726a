"""An array with all its pixels along one axis, as rows x columns x its other axes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.meaning.bands import Bands
from stpdask.base.meaning.metadata import Colour
from stpdask.base.meaning.place import Place
from stpdask.base.messages import Flag
from stpdask.base.raster.grid import ceil_div
from stpdask.io.readers.derived.views import full_mask
from stpdask.io.readers.meaning.axes import unlabelled
from stpdask.io.readers.stored import Box, Stored, Wrapper, extent, sides_of

T = TypeVar("T")

STRIP_BYTES = 8 << 20
"""Whole columns are read about so much at a time, where only some of their rows are wanted."""


class Reshaped(Wrapper):
    """Pixel p is at row p % rows of column p // rows, as in MATLAB's ``reshape(Y', rows, columns, [])``."""

    def __init__(self, inner: Stored, rows: int, columns: int) -> None:
        super().__init__(inner)
        self._rows = rows
        self._axis = _pixel_axis(inner, rows, columns)
        self.shape = (rows, columns, *self._others(inner.shape))
        self.chunks = self._whole_columns(inner.chunks)
        self.stream = self._whole_columns(inner.stream) if inner.stream else None
        self.axes = unlabelled(len(self.shape))
        self.guess = ""
        letters = dict(zip(self._others(tuple(inner.axes or "")), self.axes[2:], strict=False))
        # What the file says of colours and of places is about its own rows and columns.
        kept = inner.metadata.renamed(letters).with_holes(shared_mask=False)
        self.metadata = replace(kept, colour=Colour(), bands=Bands(), place=Place(kept.place.steps))
        self.notes += (
            f"reshaped from {sides_of(inner.shape)}: axis {self._axis} holds the pixels, column by column",
        )
        if inner.graph is not None:
            self.graph = self._split(inner.graph.rechunk({self._axis: rows * self.chunks[1]}))

    def _others(self, values: tuple[T, ...]) -> tuple[T, ...]:
        return values[: self._axis] + values[self._axis + 1 :]

    def _with_pixels(self, pixels: T, others: tuple[T, ...]) -> tuple[T, ...]:
        return (*others[: self._axis], pixels, *others[self._axis :])

    def _whole_columns(self, part: tuple[int, ...]) -> tuple[int, ...]:
        return (self._rows, ceil_div(part[self._axis], self._rows), *self._others(part))

    def _split(self, flat: Any) -> Any:
        """Reshape whole columns of the inner array, given as a NumPy or a Dask array."""
        leading = flat.transpose(self._axis, *self._others(tuple(range(flat.ndim))))
        return leading.reshape(len(leading) // self._rows, self._rows, *leading.shape[1:]).swapaxes(0, 1)

    def _strip_width(self, shape: tuple[int, ...]) -> int:
        """Return how many columns are read at once for a box of this shape."""
        if shape[0] == self._rows:
            return shape[1]
        affordable = STRIP_BYTES // self.bytes_of((self._rows, *shape[2:]))
        # A narrower strip would decode a chunk again for each of its parts.
        return min(shape[1], max(affordable, self.chunks[1]))

    def _gather(self, box: Box, read: Callable[[Box], NDArray[Any]], dtype: np.dtype[Any]) -> NDArray[Any]:
        rows, columns = box[:2]
        out = np.empty(extent(box), dtype)
        width = self._strip_width(extent(box))
        for start in range(columns.start, columns.stop, width):
            stop = min(start + width, columns.stop)
            strip = self._with_pixels(slice(start * self._rows, stop * self._rows), box[2:])
            out[:, start - columns.start : stop - columns.start] = self._split(read(strip))[rows]
        return out

    def read(self, box: Box) -> NDArray[Any]:
        return self._gather(box, self.inner.read, self.dtype)

    def mask(self, box: Box) -> NDArray[np.bool_] | None:
        return self._gather(box, partial(full_mask, self.inner), np.dtype(bool))

    def work_memory(self, shape: tuple[int, ...]) -> int:
        strip = self._with_pixels(self._rows * self._strip_width(shape), shape[2:])
        return self.bytes_of(strip) + self.inner.work_memory(strip)

    def fingerprint(self) -> str:
        return f"{self.inner.fingerprint()} reshaped to {self.shape}"


def _pixel_axis(stored: Stored, rows: int, columns: int) -> int:
    """Find the axis of the pixels. Of two as long it is the later, as in bands x pixels."""
    fitting = [axis for axis, side in enumerate(stored.shape) if side == rows * columns]
    if not fitting:
        other = ""
        if len(stored.variables) > 1:
            other = f", or name another array with {Flag('variable')}"
        raise InputError(
            f"{Flag('reshape', f'{rows}x{columns}')}: {stored.name} is {sides_of(stored.shape)}, with no "
            f"axis of {rows * columns} pixels; give the rows and columns of its image{other}"
        )
    return fitting[-1]
