"""A stored array of any order as a source of rows x columns x slices."""

import math
from collections.abc import Callable, Iterator
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError, NoImageError
from stpdask.base.raster import Layout, Metadata, Window
from stpdask.base.raster.grid import Shape, ceil_div, round_up
from stpdask.base.raster.limits import MAX_AXES, MAX_BYTES, MAX_SIDE
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.derived.views import full_mask
from stpdask.io.readers.meaning.axes import label
from stpdask.io.readers.meaning.nodata import final_nodata
from stpdask.io.readers.stored import Box, Stored, Wrapper, absurd, failed_read, unreadable
from stpdask.io.source import Source


def check_array(name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    """Refuse what is not an image or a stack of numbers."""
    widest = 16 if dtype.kind == "c" else 8
    if dtype.kind not in "buifc" or dtype.itemsize > widest:
        raise InputError(f"{name} holds {dtype} values; convert them to integers or floats of up to 64 bits")
    if any(side < 1 for side in shape):
        raise InputError(f"{name} is empty: its shape is {shape}")
    if not 2 <= len(shape) <= MAX_AXES:
        kind = NoImageError if len(shape) < 2 else InputError
        raise kind(f"{name} has shape {shape}; an image needs 2 to {MAX_AXES} axes, so reshape it")
    if max(shape) > MAX_SIDE or math.prod(shape) * dtype.itemsize > MAX_BYTES:
        raise absurd(name, shape, f"past the limits of {MAX_SIDE} a side and 1 PB in all")


def boxes_of(start: int, stop: int, shape: tuple[int, ...]) -> Iterator[Box]:
    """Yield the fewest boxes that cover a run of an array in C order.

    >>> [tuple((part.start, part.stop) for part in box) for box in boxes_of(2, 9, (4, 3))]
    [((0, 1), (2, 3)), ((1, 3), (0, 3))]
    """
    if not shape:
        yield ()
        return
    inner = math.prod(shape[1:])
    while start < stop:
        row, offset = divmod(start, inner)
        if offset or stop - start < inner:
            count = min(stop - start, inner - offset)
            yield from ((slice(row, row + 1), *box) for box in boxes_of(offset, offset + count, shape[1:]))
        else:
            count = (stop - start) // inner * inner
            yield (slice(row, row + count // inner), *(slice(0, side) for side in shape[1:]))
        start += count


class _Labelled(Wrapper):
    def __init__(self, inner: Stored, axes: str, metadata: Metadata) -> None:
        super().__init__(inner)
        self.axes = axes
        self.guess = ""
        self.metadata = metadata

    def read(self, box: Box) -> NDArray[Any]:
        return self.inner.read(box)


def _without_repeats(array: NDArray[Any]) -> NDArray[Any]:
    """Return a view with only the first index of each axis along which an array is broadcast."""
    index = [slice(None)] * array.ndim
    for axis, stride in enumerate(array.strides):
        if stride == 0:
            index[axis] = slice(1)
    return array[tuple(index)]


def _with_nodata(metadata: Metadata, nodata: float | None, asked: float | str | None) -> Metadata:
    """Return the metadata with its final nodata value. `asked` is what --nodata said."""
    holes = metadata.holes
    if asked not in (None, holes.nodata):  # the user's value replaces all of the file's
        metadata = metadata.with_holes(other_nodata=())
    # Only a slide's unscanned glass has a background. Holes of any other kind must be filled as usual.
    if nodata is not None or not holes.masked:
        metadata = metadata.with_holes(background=None)
    return metadata.with_holes(nodata=nodata)


class TensorSource(Source):
    def __init__(self, stored: Stored, settings: ReadSettings) -> None:
        check_array(stored.name, stored.shape, stored.dtype)
        axes, metadata, axes_notes = label(stored, settings.axes)
        nodata, nodata_notes = final_nodata(stored, settings.nodata)
        self._stored = stored
        self.name = stored.name
        self.format = stored.format
        self.locations = stored.locations
        self.layout = Layout(tuple(map(int, stored.shape)), axes, stored.dtype)
        self.metadata = _with_nodata(metadata, nodata, settings.nodata)
        self.variables = stored.variables
        self.notes = (*stored.notes, *axes_notes, *nodata_notes)
        self.backwards = stored.backwards
        self.advice = stored.advice
        self.threaded = stored.threaded
        self.file_count = stored.file_count
        self.portable = stored.portable
        self.rereading = stored.rereading
        self.provable = stored.provable
        self._order = tuple(axes.index(axis) for axis in f"YX{self.layout.slice_axes}")
        self._inverse = tuple(self._order.index(axis) for axis in range(len(axes)))
        self._slice_shape = self.layout.slice_shape
        self.chunks = self._flattened(stored.chunks)
        self.stream = self._flattened(stored.stream) if stored.stream else None
        # Trailing axes that are decoded together are read together, so that no frame is decoded twice.
        self._together = 1
        for axis in reversed(self._order[3:]):
            if (stored.stream or stored.chunks)[axis] < stored.shape[axis]:
                break
            self._together *= stored.shape[axis]

    def _flattened(self, chunks: tuple[int, ...]) -> Shape:
        """Return a chunk as rows x columns x the run of slices that it spans."""
        rows, columns, *others = (min(chunks[axis], self.layout.shape[axis]) for axis in self._order)
        for index, size in enumerate(others):
            if size > 1:
                return rows, columns, size * math.prod(self._slice_shape[index + 1 :])
        return rows, columns, 1

    def read(self, window: Window) -> NDArray[Any]:
        return self._gather(window, self._stored.read)

    def mask(self, window: Window) -> NDArray[np.bool_] | None:
        if not self.metadata.holes.masked:
            return None
        hidden = self._gather(window, partial(full_mask, self._stored))
        if not _without_repeats(hidden).any():
            return None
        return hidden

    def _gather(self, window: Window, read: Callable[[Box], NDArray[Any]]) -> NDArray[Any]:
        rows, columns, slices = window
        start = slices.start - slices.start % self._together
        stop = round_up(slices.stop, self._together)
        pieces = []
        try:
            for box in boxes_of(start, stop, self._slice_shape):
                parts = (rows, columns, *box)
                piece = read(tuple([parts[axis] for axis in self._inverse]))
                piece = piece.transpose(self._order)
                pieces.append(piece.reshape(*piece.shape[:2], -1))
        except Exception as error:
            raise failed_read(self.name, error) from None
        tensor = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=2)
        return tensor[:, :, slices.start - start : slices.stop - start]

    def read_memory(self, shape: Shape) -> int:
        slices = min(shape[2] + 2 * (self._together - 1), math.prod(self._slice_shape))
        sides = [shape[0], shape[1]]
        for index, side in enumerate(self._slice_shape):
            sides.append(min(side, ceil_div(shape[2], math.prod(self._slice_shape[index + 1 :]))))
        copies = 1
        if sum(side > 1 for side in self._slice_shape) > 1:  # joining several slice axes into one copies
            copies += 1
        work = self._stored.work_memory(tuple(sides[axis] for axis in self._inverse))
        itemsize = self.layout.dtype.itemsize
        if self.metadata.holes.masked:
            itemsize += 1
        return copies * shape[0] * shape[1] * slices * itemsize + work

    def fingerprint(self) -> str:
        self.versions.begin()  # first, so that no change can fall between the two unseen
        try:
            return f"{self._stored.fingerprint()} {self.layout.axes} {self.metadata.holes.nodata}"
        except OSError as error:
            raise unreadable(self.name, error) from None

    def rework(self) -> int:
        return self._stored.rework()

    def stored(self) -> Stored:
        """Return the array behind it, with the axes and the nodata value that the settings gave it."""
        return _Labelled(self._stored, self.layout.axes, self.metadata)

    def snapshot(self) -> Source:
        source = copy(self)
        source._stored = self._stored.snapshot()
        source.provable = source._stored.provable
        return source

    def graph(self) -> Any:
        if self._stored.graph is None:
            return None
        return self._stored.graph.transpose(self._order).reshape(self.layout.tensor_shape)

    def graph_as_given(self) -> Any:
        return self._stored.graph
