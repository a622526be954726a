"""A box of another source."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.view_metadata import describe_view
from stpdask.base.raster import Window
from stpdask.base.raster.grid import Shape, ceil_div
from stpdask.io.source import Crop, Source


class Cropped(Source):
    def __init__(self, inner: Source, window: Window) -> None:
        self._inner = inner.for_tasks()
        self._window = window
        start = (window.rows.start, window.columns.start, window.slices.start)
        self.crop = Crop(start, inner.layout.tensor_shape)
        self.versions = inner.versions
        self.name = inner.name
        self.format = inner.format
        self.locations = inner.locations
        self.backwards = inner.backwards
        self.advice = inner.advice
        self.portable = inner.portable
        self.rereading = inner.rereading
        self.provable = inner.provable
        self.layout, self.metadata = describe_view(inner.layout, inner.metadata, window, 1)
        self.chunks = self._clipped(inner.chunks)
        self.file_count = ceil_div(inner.file_count * window.shape[2], inner.layout.tensor_shape[2])
        self.stream = self._clipped(inner.stream) if inner.stream else None
        rows, columns, slices = (f"{part.start}:{part.stop}" for part in window)
        self.notes = (*inner.notes, f"cropped to rows {rows}, columns {columns}, slices {slices}")

    def _clipped(self, shape: Shape) -> Shape:
        rows, columns, slices = map(min, shape, self._window.shape)
        return rows, columns, slices

    def _inward(self, window: Window) -> Window:
        pairs = zip(window, self._window, strict=True)
        return Window(*(slice(crop.start + part.start, crop.start + part.stop) for part, crop in pairs))

    def read(self, window: Window) -> NDArray[Any]:
        return self._inner.read(self._inward(window))

    def mask(self, window: Window) -> NDArray[np.bool_] | None:
        return self._inner.mask(self._inward(window))

    def read_memory(self, shape: Shape) -> int:
        return self._inner.read_memory(shape)

    def fingerprint(self) -> str:
        self.versions.begin()
        return f"{self._inner.fingerprint()} {self._window}"

    def rework(self) -> int:
        return self._inner.rework()

    def graph(self) -> Any:
        graph = self._inner.graph()
        return None if graph is None else graph[tuple(self._window)]
