"""What a section would cost as terms, on a grid or exactly, without coding all of it."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.demand import Coded, Reals
from stpdask.kernels.coding.forecast import Forecast
from stpdask.kernels.coding.integers import glance, repeats
from stpdask.kernels.coding.lossy import SourcePlanes
from stpdask.kernels.coding.patches import cut_patches, patches
from stpdask.kernels.samples.planes import difference
from stpdask.kernels.zstandard import deflate

TRIAL_SAMPLES = 2**17
"""About so many stand for a section in a trial. With fewer, what the tables must learn hides the rest."""
PLANE_BYTES = 30
"""About what a plane costs by itself, whatever its size: its limits, weights or vector."""

# The constants below were read off 18 pictures, films, cubes and fields, at five bounds each.
FORECAST_STEP = 2.5
"""In bounds."""
DENSE_BITS, DENSE_ERROR = 0.95, 0.66
"""Past both, so many samples need a correction that the terms before them do not pay."""
CORRECTION_BITS = 0.9
"""What corrections cost a sample at about that error."""
_ERRORS, _STEPS = (0.1, 0.2, 0.33, 0.45, 0.66, 0.8), (5.0, 3.2, 2.5, 2.2, 2.3, 3.5)
"""Both in bounds: the best step at each error. It is coarse where the terms leave little error, and again
where noise needs corrections at any step."""


class TermsOutlook(NamedTuple):
    """What terms at `FORECAST_STEP` bounds would give, before any correction."""

    bits: float
    """For each sample."""
    error: float
    """The root mean square, in bounds."""

    @classmethod
    def of(cls, source: SourcePlanes, bounds: Reals) -> Self:
        # Holes must be filled as they will be, which takes long for a whole section.
        seen = source if source.holes is None else trial_of(source)
        if not seen.valid.any():
            seen = source
        forecast = Forecast.of(seen.filled, bounds)
        error = FORECAST_STEP * np.sqrt(forecast.error(FORECAST_STEP) / seen.planes.size)
        return cls(float(8 * forecast.size(FORECAST_STEP) / seen.valid.sum()), float(error))

    @property
    def favours_grid(self) -> bool:
        return self.bits > DENSE_BITS and self.error > DENSE_ERROR

    @property
    def best_step(self) -> float:
        """In bounds."""
        return float(np.interp(self.error, _ERRORS, _STEPS))


def trial_of(source: SourcePlanes) -> SourcePlanes:
    """Return a few patches, side by side, through all the planes. A small section is its own trial."""
    slices, *size = source.planes.shape
    if source.planes.size <= 2 * TRIAL_SAMPLES:
        return source
    side = 64 if slices <= 16 else 32
    corners, box = patches([0], size, max(TRIAL_SAMPLES // (slices * side * side), 2), side)

    def cut(planes: NDArray[np.generic]) -> NDArray[np.generic]:
        return np.concatenate(cut_patches(planes, corners, box), axis=2)

    holes = None if source.holes is None else cut(source.holes).view(bool)
    return SourcePlanes(cut(source.planes), holes, source.markers, source.demand)


def scaled_size(coded: Coded, trial: SourcePlanes, source: SourcePlanes) -> float:
    """Return a low estimate of a section's bytes from those of its trial."""
    fixed = min(coded.size * 0.9, PLANE_BYTES * len(source.planes))
    return float((coded.size - fixed) * source.valid.sum() / max(trial.valid.sum(), 1))


def is_plain(source: SourcePlanes) -> bool:
    """Return whether the samples are mostly flat or foreseeable, or have few values. Terms suit none such."""
    some = glance(source.planes)
    if source.holes is not None and (known := some[~glance(source.holes)]).size:
        some = known
    return (
        repeats(some) > 0.8 or len(np.unique(some.ravel()[::5])) <= 32 or _planar_share(source.planes) > 0.7
    )


def _planar_share(planes: NDArray[np.generic]) -> float:
    """Return the share of samples that step from the left as those above do, as in ramps and enlargements."""
    rows = planes.reshape(-1, planes.shape[2])
    stride = planes.size // 8192 | 1
    with np.errstate(all="ignore"):
        down = difference(rows[1::stride], rows[:-1:stride])
    return repeats(down) if down.size else 0


def least_gap(source: SourcePlanes) -> float:
    """Return the least difference between the values of whole numbers, if many of them show it. Else 1."""
    some = glance(source.planes)
    values = np.unique(some).astype(np.float64)
    return max(float(np.diff(values).min()), 1) if 8 <= len(values) <= some.size / 6 else 1


def is_flat_on_grid(source: SourcePlanes, quanta: Reals) -> bool:
    """Return whether nearly every sample would round like its neighbour, as around sparse spots."""
    some = source.planes[:, :: source.planes.size // 2**15 | 1]
    with np.errstate(all="ignore"):
        counts = np.rint(difference(some, source.limits[:, :1, None]) / quanta[:, None, None])
    return repeats(counts) > 0.99


def grid_errors(source: SourcePlanes, quanta: Reals) -> Reals:
    """Return each plane's root mean square error on a grid, from a few samples."""
    some = source.planes.reshape(len(quanta), -1)[:, :: source.planes.size // 8192 | 1]
    with np.errstate(all="ignore"):
        counts = difference(some, source.limits[:, :1]) / quanta[:, None]
        return np.asarray(np.sqrt(np.mean((counts - np.rint(counts)) ** 2, axis=1)) * quanta)


def deflated_size(source: SourcePlanes) -> float:
    """Return about what Zstandard would need for the samples, or for the steps between them."""
    some = np.ascontiguousarray(glance(source.planes))
    steps = np.diff(some.view(f"u{some.itemsize}").ravel())
    return min(len(deflate(some)), len(deflate(steps))) * source.planes.size / some.size
