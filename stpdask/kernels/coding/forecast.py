"""The error and the size that any step would give, from a few terms."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.analysis import analyse, whole
from stpdask.kernels.coding.bases import Basis
from stpdask.kernels.coding.choice import PICTURE, groups_of, largest_block, patches
from stpdask.kernels.coding.streams import aligned

BINS = 160
LOWEST = -16
"""Terms are counted in quarters of octaves, from this power of two on."""
SAMPLES = 2**15
_SIZES = 2.0 ** (LOWEST + np.arange(BINS) // 4) * (1.125 + np.arange(BINS) % 4 / 4)


class Forecast(NamedTuple):
    counts: NDArray[Any]
    """How many terms of each size there are, in all the planes. Their unit is the caller's."""

    @classmethod
    def of(
        cls, planes: NDArray[Any], units: NDArray[np.float64], holes: Any = None, samples: int = SAMPLES
    ) -> Self:
        """Patches with holes are left out."""
        slices, *size = planes.shape
        corners, (rows, columns) = patches([0], size, max(samples // (256 * slices), 8), 16)

        def cut(array: NDArray[Any]) -> NDArray[Any]:
            pieces = [array[:, y : y + rows, x : x + columns] for _, y, x in corners.tolist()]
            return np.stack(pieces, axis=1).reshape(slices, len(corners), -1)

        some = cut(planes).astype(np.float64)
        if holes is not None:
            hidden = cut(holes)
            some[hidden] = 0
            means = (some / np.maximum((~hidden).sum(axis=2, keepdims=True), 1)).sum(axis=2, keepdims=True)
            some = np.where(hidden, means, some)
        with np.errstate(all="ignore"):
            some -= some[..., :1].copy()
            some /= units[:, None, None]
        some[np.isnan(some)] = 0
        scaled = aligned(some.size).reshape(-1, rows, columns)
        scaled[...] = some.clip(-1e9, 1e9, out=some).reshape(scaled.shape)
        basis = Basis(min(16, largest_block((rows, columns))), 0)
        terms = analyse(scaled, whole(range(len(scaled))), (rows, columns), basis).values.reshape(slices, -1)
        for group in groups_of(slices, 32 if slices > PICTURE else slices) if slices > 1 else ():
            terms[group] = (
                np.linalg.eigh((terms[group] @ terms[group].T).astype(np.float64))[1].T.astype(np.float32)
                @ terms[group]
            )
        quarters = (np.abs(terms).view(np.int32) >> 21) - 4 * (127 + LOWEST)
        counts = np.bincount(quarters.clip(0, BINS - 1).ravel(), minlength=BINS) * (planes.size / terms.size)
        return cls(counts)

    def error(self, steps: Any) -> Any:
        """The sum of squared errors, in squared steps."""
        sizes = _SIZES / np.asarray(steps)[..., None]
        dropped = np.clip(3.2 - 3.6 * sizes, 0, 1)
        return (self.counts * (dropped * np.minimum(sizes, 1) ** 2 + (1 - dropped) * 0.088)).sum(axis=-1)

    def size(self, steps: Any) -> Any:
        """In bytes."""
        sizes = _SIZES / np.asarray(steps)[..., None]
        coded = 1 - np.clip(3.2 - 3.6 * sizes, 0, 1)
        return (self.counts * coded * (4.3 + 1.2 * np.log2(np.maximum(sizes, 1)))).sum(axis=-1) / 8

    def step_for(self, error: float) -> float:
        """The step, from 1/4 to 8 units, whose squared errors add up to this."""
        steps = 2.0 ** np.linspace(-2, 3, 41)
        return float(np.interp(error, np.maximum.accumulate(self.error(steps) * steps**2), steps))
