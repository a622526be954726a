"""A few slices of a raster, which need not be neighbours."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Layout, Raster, Window


class Picked(Raster):
    """Some evenly spaced slices, such as the channels at one time and depth.

    Its metadata are the other raster's, so they tell its holes, but not what each of its slices is.
    """

    def __init__(self, inner: Raster, slices: range) -> None:
        self._inner = inner
        self._slices = slices
        self.name = inner.name
        self.metadata = inner.metadata
        self.locations = inner.locations
        self.layout = Layout((*inner.layout.tensor_shape[:2], len(slices)), "YXS", inner.layout.dtype)
        self.chunks = (*inner.chunks[:2], len(slices))

    def _inner_windows(self, window: Window) -> list[Window]:
        wanted = self._slices[window.slices]
        if wanted.step == 1:
            return [window._replace(slices=slice(wanted.start, wanted.stop))]
        return [window._replace(slices=slice(index, index + 1)) for index in wanted]

    def read(self, window: Window) -> NDArray[Any]:
        return np.concatenate([self._inner.read(part) for part in self._inner_windows(window)], axis=2)

    def mask(self, window: Window) -> NDArray[np.bool_] | None:
        if not self.metadata.holes.masked:
            return None
        masks = []
        for part in self._inner_windows(window):
            mask = self._inner.mask(part)
            masks.append(np.zeros(part.shape, bool) if mask is None else mask)
        return np.concatenate(masks, axis=2)

    def read_memory(self, shape: tuple[int, int, int]) -> int:
        return 2 * self._inner.read_memory(shape)
