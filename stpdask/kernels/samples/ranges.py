"""The robust range of a channel, from the tails of an even sample of it."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

OUTER, INNER = 0.001, 0.01
"""The shares of samples that two ranges leave out at each end."""
STRETCH = 4
"""The outer range counts up to this many times the inner. Beyond that, it is a bright object's."""

Tails = NDArray[np.float64]
"""(slices, 2, n): the highest samples, and the lowest negated. Missing ones are -∞."""


class Sampling(NamedTuple):
    stride: int
    kept: int
    """How many samples are kept in each tail of a slice."""

    @classmethod
    def of(cls, area: int, slices: int, channels: int) -> Self:
        """Up to a quarter of a million samples a channel, and fewer where there are many channels."""
        wanted, depth = min(max(2**25 // channels, 2**13), 2**18), slices // channels
        stride = max(area * depth // wanted, 1)
        while stride > 1 and math.gcd(stride, 30030) > 1:  # or it would keep to a few columns
            stride += 1
        each = -(-area // stride)
        return cls(stride, min(each + 8, int(1.2 * INNER * area * depth / stride) + 2))

    def tails(self, planes: NDArray[Any], holes: NDArray[np.bool_] | None, seed: int) -> tuple[Tails, Any]:
        """Of one tile, and how many valid samples of each plane they are from."""
        starts = np.random.default_rng(seed).integers(self.stride, size=len(planes)).tolist()
        found, counts = np.full((len(planes), 2, self.kept), -np.inf), np.zeros(len(planes), np.int64)
        for index, start in enumerate(starts):
            some = np.s_[start :: self.stride]
            values = planes[index].ravel()[some]
            values = values if holes is None else values[~holes[index].ravel()[some]]
            values = np.sort(values.astype(np.float32 if values.itemsize <= 2 else np.float64))
            counts[index], kept = len(values), min(len(values), self.kept)
            found[index, :, :kept] = values[::-1][:kept], -values[:kept]
        return found, counts

    def trimmed(self, tails: Tails) -> Tails:
        if tails.shape[2] <= self.kept:
            return tails
        return np.partition(tails, -self.kept, axis=2)[..., -self.kept :].copy()

    def robust_range(self, tails: list[Tails], sampled: int) -> float:
        """From the tails of all a channel's slices. It errs towards too small a range."""
        ordered = -np.sort(-np.concatenate([each.swapaxes(0, 1).reshape(2, -1) for each in tails], axis=1))

        def half_width(share: float) -> float:
            rank = share * sampled
            rank = min(math.ceil(rank + 2 * math.sqrt(rank) * (self.stride > 1)), ordered.shape[1] - 1)
            return max(float(ordered[0, rank] / 2 + ordered[1, rank] / 2), 0.0)

        return min(2 * min(half_width(OUTER), STRETCH * half_width(INNER)), float(np.finfo(float).max))
