"""A source with damage drawn from a seed, so that a restoration can be scored against the truth."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.raster import Window
from stpdask.base.raster.grid import Grid, Shape
from stpdask.base.settings.restore import DamageSettings
from stpdask.io.source import Source
from stpdask.kernels.quality.metrics import extremes
from stpdask.kernels.samples.holes import find_holes, restore_holes
from stpdask.kernels.samples.pixels import limits, to_pixels

_SAMPLES, _PIXELS, _ROWS, _OUTLIERS, _VALUES, _NOISE = range(6)
"""Each kind of damage draws from a random stream of its own."""
RANGE_PATCH, RANGE_PATCHES = (128, 128, 256), 16
"""The range of outliers is read from so many patches, evenly spread."""
SAMPLE_BYTES = 48
"""The bytes that a draw's 64-bit temporaries take for each sample."""


class Damaged(Source):
    """A source with noise, outliers and dropped samples, which are masked and read as 0.

    A sample's fate depends only on the seed and its place.
    """

    def __init__(self, clean: Source, damage: DamageSettings) -> None:
        self._clean = clean.for_tasks()
        self._damage = damage
        self.versions = clean.versions
        self.name = clean.name
        self.format = clean.format
        self.layout = clean.layout
        self.notes = clean.notes
        self.chunks = clean.chunks
        self.stream = clean.stream
        self.backwards = clean.backwards
        self.locations = clean.locations
        self.advice = clean.advice
        self.provable = clean.provable
        self.metadata = clean.metadata.with_holes(masked=True, shared_mask=False)
        if self.layout.dtype.kind == "c" and (damage.add_noise or damage.add_outliers):
            raise InputError(f"{clean.name} is complex; add_noise and add_outliers are for real samples")
        self._range = self._find_range() if damage.add_outliers else (0, 0)

    def _find_range(self) -> tuple[float, float]:
        """Return the range of outliers: all that a one-byte sample holds, or else what some patches span."""
        if self.layout.dtype.itemsize == 1:
            return limits(self.layout.dtype, self.metadata.values.bits)
        grid = Grid.over(self.layout.tensor_shape, RANGE_PATCH)
        found = []
        for index in sorted({n * len(grid) // RANGE_PATCHES for n in range(RANGE_PATCHES)}):
            pixels = self._clean.read(grid[index])
            codes = find_holes(pixels, self.metadata, self._clean.mask(grid[index]))
            known = None if codes is None else codes == 0
            found.append(extremes(pixels, known))
        low = min(low for low, _ in found)
        high = max(high for _, high in found)
        if low <= high:
            return low, high
        return 0, 1  # the patches hold only holes

    def _uniform(self, stream: int, window: Window, axes: int = 3) -> NDArray[np.float64]:
        """Draw a number in (0, 1) for each place in a window, as SplitMix64 of that place.

        The numbers are constant along all but the first `axes` axes.
        """
        state = np.random.SeedSequence([self._damage.seed, stream]).generate_state(1, np.uint64)
        place: Any = np.zeros((1, 1, 1), np.uint64)
        for index, side in zip(np.ogrid[window][:axes], self.layout.tensor_shape, strict=False):
            place = place * np.uint64(side) + index.astype(np.uint64)
        z = place * np.uint64(0x9E3779B97F4A7C15) + state
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
        return ((z >> np.uint64(12)) + 0.5) / 2**52

    def _dropped(self, window: Window) -> NDArray[np.bool_]:
        damage = self._damage
        dropped = np.zeros(window.shape, bool)
        drops = (
            (_SAMPLES, damage.drop_samples, 3),
            (_PIXELS, damage.drop_pixels, 2),
            (_ROWS, damage.drop_rows, 1),
        )
        for stream, share, axes in drops:
            if share:
                dropped |= self._uniform(stream, window, axes) < share
        return dropped

    def read(self, window: Window) -> NDArray[Any]:
        from scipy.special import ndtri

        damage = self._damage
        pixels = np.array(self._clean.read(window))
        codes = find_holes(pixels, self.metadata)
        if damage.add_noise:
            noisy = pixels + damage.add_noise * ndtri(self._uniform(_NOISE, window))
            pixels = to_pixels(noisy, pixels.dtype, self.metadata.values.bits)
        if damage.add_outliers:
            hit = self._uniform(_OUTLIERS, window) < damage.add_outliers
            outliers = np.interp(self._uniform(_VALUES, window)[hit], (0, 1), self._range)
            pixels[hit] = to_pixels(outliers, pixels.dtype)
        pixels[self._dropped(window)] = 0
        restore_holes(pixels, codes, self.metadata)
        return pixels

    def mask(self, window: Window) -> NDArray[np.bool_]:
        own = self._clean.mask(window)
        dropped = self._dropped(window)
        return dropped if own is None else dropped | own

    def read_memory(self, shape: Shape) -> int:
        return self._clean.read_memory(shape) + math.prod(shape) * SAMPLE_BYTES

    def fingerprint(self) -> str:
        return f"{self._clean.fingerprint()} {self._damage.model_dump_json()}"
