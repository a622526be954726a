"""The robust range of each colour of a picture, from the tails of an even sample of it."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

OUTER, INNER = 0.001, 0.01
"""The shares of samples that two ranges leave out at each end."""
STRETCH = 4
"""The outer range counts up to this many times the inner. Beyond that, it is a bright object's."""
CHANNEL_SAMPLES = 2**18
"""About this many samples of a channel are looked at. More give a surer range, and take longer to sort."""
_SMALL_PRIMES = 2 * 3 * 5 * 7 * 11 * 13

Tails = NDArray[np.float64]
"""(slices, 2, n): the highest samples, and the lowest negated. Missing ones are -∞."""


class Sampling(NamedTuple):
    stride: int
    kept: int
    """How many samples are kept in each tail of a slice."""

    @classmethod
    def of(cls, area: int) -> Self:
        """Return the sampling for channels of one slice each."""
        stride = max(area // CHANNEL_SAMPLES, 1)
        while stride > 1 and math.gcd(stride, _SMALL_PRIMES) > 1:  # or it would keep to a few columns
            stride += 1
        return cls(stride, int(1.2 * INNER * area / stride) + 2)

    def tails(self, planes: NDArray[Any], seed: int) -> tuple[Tails, Any]:
        """Return the tails of one tile, and how many samples of each plane they are from."""
        starts = np.random.default_rng(seed).integers(self.stride, size=len(planes)).tolist()
        found = np.full((len(planes), 2, self.kept), -np.inf)
        counts = np.zeros(len(planes), np.int64)
        for index, start in enumerate(starts):
            values = np.sort(planes[index].ravel()[start :: self.stride].astype(np.float32))
            counts[index] = len(values)
            kept = min(len(values), self.kept)
            found[index, 0, :kept] = values[::-1][:kept]
            found[index, 1, :kept] = -values[:kept]
        return found, counts

    def trimmed(self, tails: Tails) -> Tails:
        if tails.shape[2] <= self.kept:
            return tails
        return np.partition(tails, -self.kept, axis=2)[..., -self.kept :].copy()

    def robust_range(self, tails: Tails, sampled: int) -> float:
        """Return the range of one slice from its two tails. It errs towards too small a range."""
        ordered = -np.sort(-tails)

        def half_width(share: float) -> float:
            rank = share * sampled
            if self.stride > 1:  # allow two standard deviations for the chance of the sample
                rank += 2 * math.sqrt(rank)
            index = min(math.ceil(rank), ordered.shape[1] - 1)
            return max(float(ordered[0, index] / 2 + ordered[1, index] / 2), 0.0)

        return 2 * min(half_width(OUTER), STRETCH * half_width(INNER))
