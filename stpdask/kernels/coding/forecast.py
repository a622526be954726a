"""The error and the size that any step would give, from a few terms."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.analysis import analyse, whole
from stpdask.kernels.coding.bases import Basis
from stpdask.kernels.coding.patches import cut_patches, patches
from stpdask.kernels.coding.recipes import USUAL_GROUP, groups_of, largest_block
from stpdask.kernels.coding.streams import aligned

BINS = 160
LOWEST = -16
"""Terms are counted in quarters of octaves, from this power of two on."""
SAMPLES = 2**15
PATCH = 16
ROUNDING_ERROR = 0.088
"""The squared error of a coded term, in steps. It is over 1/12, as rounding leans towards 0."""
TERM_BITS, OCTAVE_BITS = 4.3, 1.2
"""What a term of one step costs, with the zeros around it, and what each doubling adds."""
_SIZES = 2.0 ** (LOWEST + np.arange(BINS) // 4) * (1.125 + np.arange(BINS) % 4 / 4)


class Forecast(NamedTuple):
    counts: NDArray[Any]
    """How many terms of each size there are, in all the planes. Their unit is the caller's."""

    @classmethod
    def of(
        cls, planes: NDArray[Any], units: NDArray[np.float64], holes: Any = None, samples: int = SAMPLES
    ) -> Self:
        """Count the terms of a few patches, after a plain DCT and a PCA. Holes take their patch's mean."""
        slices, *size = planes.shape
        corners, box = patches([0], size, max(samples // (PATCH**2 * slices), 8), PATCH)

        def cut(array: NDArray[Any]) -> NDArray[Any]:
            return np.stack(cut_patches(array, corners, box), axis=1).reshape(slices, len(corners), -1)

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
        scaled = aligned(some.size).reshape(-1, *box)
        scaled[...] = some.clip(-1e9, 1e9, out=some).reshape(scaled.shape)
        basis = Basis(min(PATCH, largest_block(box)), 0)
        terms = analyse(scaled, whole(range(len(scaled))), box, basis).values.reshape(slices, -1)
        if slices > 1:
            for group in groups_of(slices, USUAL_GROUP):
                vectors = np.linalg.eigh((terms[group] @ terms[group].T).astype(np.float64))[1]
                terms[group] = vectors.T.astype(np.float32) @ terms[group]
        # A float's exponent and its next two bits count quarters of octaves.
        quarters = (np.abs(terms).view(np.int32) >> 21) - 4 * (127 + LOWEST)
        counts = np.bincount(quarters.clip(0, BINS - 1).ravel(), minlength=BINS) * (planes.size / terms.size)
        return cls(counts)

    def error(self, steps: Any) -> Any:
        """Return the sum of squared errors, in squared steps."""
        sizes = _SIZES / np.asarray(steps)[..., None]
        dropped = _share_dropped(sizes)
        errors = dropped * np.minimum(sizes, 1) ** 2 + (1 - dropped) * ROUNDING_ERROR
        return (self.counts * errors).sum(axis=-1)

    def size(self, steps: Any) -> Any:
        """Return the bytes."""
        sizes = _SIZES / np.asarray(steps)[..., None]
        bits = TERM_BITS + OCTAVE_BITS * np.log2(np.maximum(sizes, 1))
        return (self.counts * (1 - _share_dropped(sizes)) * bits).sum(axis=-1) / 8

    def step_for(self, error: float) -> float:
        """The step, from 1/4 to 8 units, whose squared errors add up to this."""
        steps = 2.0 ** np.linspace(-2, 3, 41)
        return float(np.interp(error, np.maximum.accumulate(self.error(steps) * steps**2), steps))


def _share_dropped(sizes: NDArray[np.float64]) -> NDArray[np.float64]:
    """Model the dead zone: a term under 0.6 steps becomes 0, one over 0.9 never, and between it depends."""
    return np.clip(3.2 - 3.6 * sizes, 0, 1)
