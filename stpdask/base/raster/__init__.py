"""Pixels that can be read a window at a time: a source, a store's model, or a view of either."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.coordinates import Coordinate
from stpdask.base.meaning.metadata import Metadata

__all__ = ["Layout", "Metadata", "Raster", "Window"]


class Window(NamedTuple):
    """A box of the rows x columns x slices tensor. Every slice has a start and a stop inside it."""

    rows: slice
    columns: slice
    slices: slice

    @classmethod
    def whole(cls, shape: tuple[int, int, int]) -> Self:
        return cls(*(slice(0, side) for side in shape))

    @property
    def shape(self) -> tuple[int, int, int]:
        rows, columns, slices = (part.stop - part.start for part in self)
        return rows, columns, slices


@dataclass(frozen=True)
class Layout:
    """How an array of any order is seen as a tensor: Y and X first, then all other axes in C order."""

    shape: tuple[int, ...]
    axes: str
    """One distinct capital letter per axis, with Y and X among them."""
    dtype: np.dtype[Any]
    """In the machine's byte order."""

    @property
    def slice_axes(self) -> str:
        return "".join(axis for axis in self.axes if axis not in "YX")

    @property
    def slice_shape(self) -> tuple[int, ...]:
        return tuple(self.size_of(axis) for axis in self.slice_axes)

    @property
    def channel_axis(self) -> str | None:
        """The axis that `Metadata`'s channel names run along."""
        return next((axis for axis in "CS" if axis in self.axes), None)

    @property
    def colour_axis(self) -> str | None:
        """The axis of `Metadata`'s colours and alpha. OME-Zarr has them along C."""
        return next((axis for axis in "SC" if axis in self.axes), None)

    @property
    def tensor_shape(self) -> tuple[int, int, int]:
        return self.size_of("Y"), self.size_of("X"), math.prod(self.slice_shape)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def sides(self) -> dict[str, int]:
        return dict(zip(self.axes, self.shape, strict=True))

    def size_of(self, axis: str) -> int:
        return self.shape[self.axes.index(axis)]

    def fits(self, coordinate: Coordinate) -> bool:
        """Return whether this layout has a coordinate's axes, with the same sizes."""
        return tuple(map(self.sides.get, coordinate.axes)) == coordinate.shape[: len(coordinate.axes)]

    def to_tensor(self, array: NDArray[Any]) -> NDArray[Any]:
        """Return an array in this axis order, of any extent, as rows x columns x slices."""
        moved = np.moveaxis(array, (self.axes.index("Y"), self.axes.index("X")), (0, 1))
        return moved.reshape(*moved.shape[:2], math.prod(moved.shape[2:]))

    def from_tensor(self, tensor: NDArray[Any]) -> NDArray[Any]:
        """Return rows x columns x all slices as an array in this axis order."""
        split = tensor.reshape(*tensor.shape[:2], *self.slice_shape)
        return np.moveaxis(split, (0, 1), (self.axes.index("Y"), self.axes.index("X")))


class Raster(ABC):
    """Pickles small, holds no open file, and may be read from several threads at once."""

    name: str
    """For messages. Holds no credentials."""
    layout: Layout
    metadata: Metadata
    chunks: tuple[int, int, int]
    """Rows x columns x slices decoded together. Windows on this grid waste no work."""
    locations: tuple[str, ...] = ()
    """The files, folders or URLs that `read` opens. Empty where the pixels are in this process."""

    @abstractmethod
    def read(self, window: Window) -> NDArray[Any]:
        """Return the window as rows x columns x slices, in the layout's dtype.

        The array may have any strides, and may be read-only.
        """

    def mask(self, window: Window) -> NDArray[np.bool_] | None:
        """Return True for each hidden sample of the window. None if none is, as without `masked`."""
        return None

    def read_memory(self, shape: tuple[int, int, int]) -> int:
        """Return the peak bytes of one `read` of this shape, its result included."""
        return (math.prod(shape) + 3 * math.prod(self.chunks)) * self.layout.dtype.itemsize
