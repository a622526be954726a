"""One stored array seen another way: turned, or kept in memory."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.io.readers.stored import Box, Once, Stored, Wrapper, extent, whole
from stpdask.io.source import MANY_FILES

HELD_BYTES = 16 << 20
"""The largest image that is kept decoded. More would spare staging, and cost workers memory."""

_ORIENTATIONS = {
    2: (False, "X", "mirrored left to right"),
    3: (False, "YX", "turned by 180 degrees"),
    4: (False, "Y", "mirrored top to bottom"),
    5: (True, "", "transposed"),
    6: (True, "Y", "turned clockwise"),
    7: (True, "YX", "transposed and turned by 180 degrees"),
    8: (True, "X", "turned anticlockwise"),
}
"""TIFF's and EXIF's numbers: whether rows become columns, and which stored axes run backwards."""


def full_mask(stored: Stored, box: Box) -> NDArray[np.bool_]:
    """Return the mask of a box as an array of the box's shape, even if it hides nothing."""
    hidden = stored.mask(box)
    if hidden is None:
        return np.broadcast_to(False, extent(box))
    return np.broadcast_to(hidden, extent(box))


class Permuted(Wrapper):
    """The inner array, with the axes `flipped` reversed, then transposed to `order`."""

    def __init__(self, inner: Stored, order: tuple[int, ...], flipped: tuple[int, ...] = ()) -> None:
        super().__init__(inner)
        self._order = order
        self._flipped = flipped
        self.shape = tuple(inner.shape[axis] for axis in order)
        self.chunks = tuple(inner.chunks[axis] for axis in order)
        if inner.stream:
            self.stream = tuple(inner.stream[axis] for axis in order)
            self.backwards = any(inner.stream[axis] < inner.chunks[axis] for axis in flipped)

    def _unordered(self, values: tuple[Any, ...]) -> list[Any]:
        return [values[self._order.index(axis)] for axis in range(len(values))]

    def _inner_box(self, box: Box) -> Box:
        parts = self._unordered(box)
        for axis in self._flipped:
            side = self.inner.shape[axis]
            parts[axis] = slice(side - parts[axis].stop, side - parts[axis].start)
        return tuple(parts)

    def read(self, box: Box) -> NDArray[Any]:
        return np.flip(self.inner.read(self._inner_box(box)), self._flipped).transpose(self._order)

    def mask(self, box: Box) -> NDArray[np.bool_] | None:
        inner = self._inner_box(box)
        hidden = self.inner.mask(inner)
        if hidden is None:
            return None
        return np.flip(np.broadcast_to(hidden, extent(inner)), self._flipped).transpose(self._order)

    def work_memory(self, shape: tuple[int, ...]) -> int:
        return self.inner.work_memory(tuple(self._unordered(shape)))


def transposed(stored: Stored) -> Stored:
    """Return an array that is stored column by column, with its axes in their usual order."""
    return Permuted(stored, tuple(reversed(range(len(stored.shape)))))


def upright(stored: Stored, orientation: Any) -> Stored:
    """Apply an Orientation tag."""
    if orientation not in _ORIENTATIONS or not stored.axes:
        return stored
    swap, flipped, words = _ORIENTATIONS[orientation]
    axes = stored.axes
    source_of = {"Y": "X", "X": "Y"} if swap else {}
    renamed = {axis: source_of.get(axis, axis) for axis in axes}
    order = tuple(axes.index(renamed[axis]) for axis in axes)
    view = Permuted(stored, order, tuple(map(axes.index, flipped)))
    view.metadata = stored.metadata.renamed(renamed)
    view.notes += (f"{words}, as its orientation tag ({int(orientation)}) asks",)
    return view


class Held(Wrapper):
    """An array that is decoded on first use and kept, after which any window is a view."""

    def __init__(self, inner: Stored) -> None:
        super().__init__(inner)
        self.chunks = (1,) * len(inner.shape)
        self.stream = None
        self.backwards = False
        self._pixels: Once[NDArray[Any]] = Once()
        self._hidden: Once[NDArray[np.bool_]] = Once()

    def _decode(self) -> NDArray[Any]:
        pixels = self.inner.read(whole(self.shape))
        pixels.flags.writeable = False
        return pixels

    def read(self, box: Box) -> NDArray[Any]:
        return self._pixels.get(self._decode)[box]

    def _decode_mask(self) -> NDArray[np.bool_]:
        return full_mask(self.inner, whole(self.shape))

    def mask(self, box: Box) -> NDArray[np.bool_] | None:
        return self._hidden.get(self._decode_mask)[box]

    def work_memory(self, shape: tuple[int, ...]) -> int:
        held = self.bytes_of(self.shape)
        if self.metadata.holes.masked:
            held += math.prod(self.shape)
        return held + self.inner.work_memory(self.shape)


def hold_if_small(stored: Stored) -> Stored:
    """Return a small file of whole frames or strips as one kept in memory, since it is not worth staging."""
    if stored.file_count >= MANY_FILES:  # each worker would open them all, on one thread, in every pass
        return stored
    if stored.axes and stored.locations and stored.bytes_of(stored.shape) <= HELD_BYTES:
        columns = stored.axes.index("X")
        if stored.chunks[columns] >= stored.shape[columns]:
            return Held(stored)
    return stored
