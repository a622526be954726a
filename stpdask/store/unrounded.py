"""A model's values as floats, before they become pixels."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Layout, Metadata, Window
from stpdask.kernels.samples.holes import NAN
from stpdask.store.model import Model


class Unrounded(Model):
    """Gives another model's values neither rounded nor clipped, with NaN for every kind of hole.

    Parameters
    ----------
    layout : Layout, optional
        Another order of axes for the same tensor.
    filled : bool
        Give the model's own values in the holes too.
    """

    def __init__(self, model: Model, layout: Layout | None = None, filled: bool = False) -> None:
        floats = replace(layout or model.layout, dtype=model.floats)
        # With no metadata, no value steps aside for a nodata value.
        manifest = replace(model.manifest, layout=floats, metadata=Metadata())
        super().__init__(model.name, manifest, model.arrays)
        self._model, self._filled = model, filled
        self.block, self.chunks, self.locations = model.block, model.chunks, model.locations

    @property
    def floats(self) -> np.dtype[Any]:
        return self._model.floats

    def fingerprint(self) -> str:
        return f"{self._model.fingerprint()} unrounded {self.layout} {self._filled}"

    def decode(self, window: Window, step: tuple[int, int] = (1, 1), shrink: int = 1) -> NDArray[Any]:
        return self._model.decode(window, step, shrink)

    def holes(self, window: Window) -> NDArray[np.uint8] | None:
        if self._filled:
            return None
        codes = self._model.holes(window)
        if codes is None:
            return None
        return (codes != 0) * np.uint8(NAN)
