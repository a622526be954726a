"""Making an image smaller as its meaning asks: quantities by their mean, and codes by their mode."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.codes import are_all_codes, valid_limits
from stpdask.base.raster import Layout, Metadata
from stpdask.base.raster.grid import Shape, ceil_div
from stpdask.kernels.samples.holes import MASKED, find_holes
from stpdask.kernels.samples.kept import Kept
from stpdask.kernels.samples.means import CellMeans
from stpdask.kernels.samples.modes import CellModes, from_keys, modes_of_four, to_keys
from stpdask.kernels.samples.pixels import limits

BAND_SAMPLES = 2**17
"""A level is halved in bands of about this many samples, which stay in the processor's cache."""
KEY_BYTES = 8
"""A colour votes as a whole only if it fits one key of `to_keys`."""


def colour_samples(layout: Layout, metadata: Metadata) -> int:
    """Return how many consecutive slices make one code: a palette's colour has three or four."""
    coloured = (
        metadata.values.labels
        and metadata.colour.model == "rgb"
        and layout.slice_axes[-1:] == layout.colour_axis
    )
    if not coloured:
        return 1
    samples = layout.slice_shape[-1]
    if samples * layout.dtype.itemsize > KEY_BYTES:
        return 1
    return samples


class Cells:
    """Makes one pixel of each `size` x `size` cell of an area that arrives in pieces of whole `samples`.

    Where codes lie among quantities, all the quantities of a cell vote together. If they win, it gets their
    mean.
    """

    def __init__(
        self, area: Shape, size: int, dtype: np.dtype[Any], metadata: Metadata, samples: int
    ) -> None:
        self._area = area
        self._size = size
        self._dtype = dtype
        self._metadata = metadata
        self._samples = samples
        self._all_codes = are_all_codes(metadata, dtype)
        self._outside = Kept(outside=valid_limits(metadata, dtype))
        self._means = None if self._all_codes else CellMeans(area, size, dtype)
        self._modes = CellModes((*area[:2], area[2] // samples), size)
        self._winners: NDArray[np.uint64] | None = None

    def add(self, corner: Shape, pixels: NDArray[Any], codes: NDArray[np.uint8] | None) -> None:
        """Take a piece at `corner` of the area, with the `codes` of its holes."""
        holes = None if codes is None else codes != 0
        if self._means is None:
            self._vote(corner, pixels, holes)
            return
        outside = self._outside.find(pixels)
        if outside is None:
            self._means.add(corner, pixels, codes=codes)
            if pixels.shape != self._area:  # another piece may have codes
                self._vote(corner, np.full_like(pixels, self._a_quantity()), holes)
            return
        if holes is not None:
            outside &= ~holes
        # Samples outside the valid range are codes. They vote, and are masked from the mean.
        hidden = outside * np.uint8(MASKED)
        if codes is not None:
            hidden = codes | hidden
        self._means.add(corner, pixels, codes=hidden)
        self._vote(corner, np.where(outside, pixels, self._a_quantity()), holes)

    def _a_quantity(self) -> Any:
        """Return any value within the valid range, to stand for them all."""
        least, most = limits(self._dtype)
        low, high = self._outside.outside or (None, None)
        is_float = self._dtype.kind == "f"
        if low is not None and low > 0:
            if not is_float:
                low = math.ceil(low)
            return self._dtype.type(min(low, most))
        if high is not None and high < 0:
            if not is_float:
                high = math.floor(high)
            return self._dtype.type(max(high, least))
        return self._dtype.type(0)

    def _vote(self, corner: Shape, pixels: NDArray[Any], holes: NDArray[np.bool_] | None) -> None:
        keys = to_keys(pixels, self._samples)
        if holes is not None:
            holes = holes[..., :: self._samples]
        if self._size == 2 and pixels.shape == self._area:
            self._winners = modes_of_four(keys, holes)
        else:
            self._modes.add((*corner[:2], corner[2] // self._samples), keys, holes)

    def pixels(self) -> NDArray[Any]:
        """Return each cell's mode where a code won its vote, and its mean elsewhere."""
        winners = self._winners
        if winners is None and self._modes.begun:
            winners = self._modes.modes()
        if winners is None:
            assert self._means is not None
            return self._means.pixels(self._metadata)
        modes = from_keys(winners, self._samples, self._dtype)
        if self._means is None:
            return modes
        pixels = self._means.pixels(self._metadata)
        if (is_code := self._outside.find(modes)) is not None:
            np.copyto(pixels, modes, where=is_code)
        return pixels


def halve(
    pixels: NDArray[Any], metadata: Metadata, mask: NDArray[np.bool_] | None = None, samples: int = 1
) -> NDArray[Any]:
    """Return the next level of a pyramid. `samples` is as `colour_samples` gives it.

    >>> halve(np.array([[2, 4, 9], [6, 0, 9]], "uint8")[..., None], Metadata().with_holes(nodata=0)).ravel()
    array([4, 9], dtype=uint8)
    """
    rows, columns, slices = pixels.shape
    if slices % samples:  # a part of each colour cannot vote, but all its parts can take the same pixel
        return pixels[::2, ::2].copy()
    out = np.empty((ceil_div(rows, 2), ceil_div(columns, 2), slices), pixels.dtype)
    band = 2 * max(1, BAND_SAMPLES // (columns * slices))
    for top in range(0, rows, band):
        piece = pixels[top : top + band]
        cells = Cells((len(piece), columns, slices), 2, pixels.dtype, metadata, samples)
        hidden = None if mask is None else mask[top : top + band]
        cells.add((0, 0, 0), piece, find_holes(piece, metadata, hidden))
        out[top // 2 : (top + band) // 2] = cells.pixels()
    return out
