"""A box of another source."""

from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from stpdask.base.grid import Shape
from stpdask.base.raster import BANDS, Layout, Window
from stpdask.io.source import Source


class Cropped(Source):
    def __init__(self, inner: Source, window: Window) -> None:
        self._inner, self._window = inner, window
        self.name, self.format, self.locations = inner.name, inner.format, inner.locations
        self.backwards, self.advice = inner.backwards, inner.advice
        self.layout, self.metadata = _layout(inner.layout, window), inner.metadata
        self.chunks = self._clipped(inner.chunks)
        self.stream = inner.stream and self._clipped(inner.stream)
        rows, columns, slices = (f"{part.start}:{part.stop}" for part in window)
        self.notes = (*inner.notes, f"cropped to rows {rows}, columns {columns}, slices {slices}")
        if window.shape[2] < inner.layout.tensor_shape[2]:
            self.metadata = replace(self.metadata, colour=None, alpha=None, icc=None, channel_names=())
        geo = inner.metadata.geo_of(window.slices)
        if window.rows.start or window.columns.start:
            geo = {BANDS: geo[BANDS]} if BANDS in geo else {}
        self.metadata = replace(self.metadata, geo=geo)

    def _clipped(self, shape: Shape) -> Shape:
        rows, columns, slices = map(min, shape, self._window.shape)
        return rows, columns, slices

    def read(self, window: Window) -> NDArray[Any]:
        moved = (
            slice(a.start + b.start, a.stop + b.start) for a, b in zip(window, self._window, strict=True)
        )
        return self._inner.read(Window(*moved))

    def read_memory(self, shape: Shape) -> int:
        return self._inner.read_memory(shape)

    def fingerprint(self) -> str:
        return f"{self._inner.fingerprint()} {self._window}"

    def graph(self) -> Any:
        graph = self._inner.graph()
        return None if graph is None else graph[tuple(self._window)]


def _layout(layout: Layout, window: Window) -> Layout:
    """The same axes, unless the slices cut across several: those then become one."""
    rows, columns, slices = window.shape
    sizes = {**dict(zip(layout.axes, layout.shape, strict=True)), "Y": rows, "X": columns}
    if slices < layout.tensor_shape[2]:
        first = next(axis for axis in layout.slice_axes if sizes[axis] > 1)
        inner = layout.tensor_shape[2] // sizes[first]
        if slices % inner or window.slices.start % inner:
            return Layout((slices, rows, columns), "QYX", layout.dtype)
        sizes[first] = slices // inner
    return Layout(tuple(sizes.values()), layout.axes, layout.dtype)
