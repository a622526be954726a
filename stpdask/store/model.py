"""What both kinds of store have in common: a model that decodes any window."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.codes import are_all_codes
from stpdask.base.raster import Raster, Window
from stpdask.base.raster.grid import Shape
from stpdask.kernels.samples.holes import MASKED, restore_holes
from stpdask.kernels.samples.kept import Kept
from stpdask.kernels.samples.pixels import to_pixels
from stpdask.store.arrays import ArraySpec, ModelArrays
from stpdask.store.manifest import Manifest

MASKS = "holes/2"
"""The feature of a store whose hole codes may say that a sample is masked, or has another nodata value."""
HOLES = "holes"
"""The array of hole codes. It is absent if there are none."""


def create_holes(arrays: ModelArrays, shape: Shape, chunk: Shape, window: Shape) -> None:
    """Make room for hole codes. A task writes each `window`, a multiple of `chunk`, that has holes."""
    shard = None if window == chunk else window
    arrays.create(HOLES, ArraySpec(shape, "uint8", chunk, shard, zstd=9, sparse=True))


def with_hole_features(manifest: Manifest) -> Manifest:
    """Return the manifest with the feature that a store of its metadata must have."""
    needed = manifest.metadata.holes.masked or manifest.metadata.holes.other_nodata
    if not needed or MASKS in manifest.features:
        return manifest
    return replace(manifest, features=(*manifest.features, MASKS))


class Model(Raster):
    """A subclass sets `chunks` and `block`, and implements `decode`."""

    block: tuple[int, int]
    kept = Kept()
    """Which of its samples are exact, whatever its target."""

    def __init__(self, name: str, manifest: Manifest, arrays: ModelArrays) -> None:
        self.name = name
        self.manifest = manifest
        self.arrays = arrays
        self.layout = manifest.layout
        self.metadata = manifest.metadata
        self.locations = arrays.locations

    @property
    def floats(self) -> np.dtype[Any]:
        """The dtype that `decode` gives."""
        return np.result_type(self.layout.dtype, np.float64)

    @property
    def has_codes(self) -> bool:
        """Whether it may hold samples that downsampling must not average."""
        return are_all_codes(self.metadata, self.layout.dtype)

    @abstractmethod
    def decode(self, window: Window, step: tuple[int, int] = (1, 1), shrink: int = 1) -> NDArray[Any]:
        """The window before rounding, as floats that the caller may overwrite. Holes hold their fill.

        Parameters
        ----------
        step : (int, int)
            Return the mean of each cell of this size. Each side divides the block's, and the window
            starts on a cell. A cell that the window's end cuts is averaged whole, padding included.
        shrink : int
            The result will be averaged over this many pixels each way, so finer detail may be left out.
        """

    def fingerprint(self) -> str:
        """Return text that is the same for each opening of one unchanged store, and for no other model."""
        return f"{type(self).__name__} {self.arrays.fingerprint} {self.manifest}"

    def holes(self, window: Window) -> NDArray[np.uint8] | None:
        codes = self.arrays.read(HOLES, window) if HOLES in self.arrays else None
        return codes if codes is not None and codes.any() else None

    def rounded(self, window: Window) -> NDArray[Any]:
        """The window in the source's dtype, before holes are put back."""
        return to_pixels(self.decode(window), self.layout.dtype, self.metadata.values.bits)

    def read(self, window: Window) -> NDArray[Any]:
        pixels = self.rounded(window)
        restore_holes(pixels, self.holes(window), self.metadata)
        return pixels

    def mask(self, window: Window) -> NDArray[np.bool_] | None:
        codes = self.holes(window) if self.metadata.holes.masked else None
        return None if codes is None else codes >= MASKED
