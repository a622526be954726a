"""What is asked of a tile's coding, and what comes of it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]


@dataclass(frozen=True)
class Demand:
    """For each slice. Infinity asks for nothing, and 0 for an exact copy."""

    bounds: Reals
    """No valid sample may be further off."""
    errors: Reals
    """The root of the mean squared error may not be larger, over the slices of one pool."""
    pools: NDArray[np.int64]
    families: NDArray[np.int64]
    """Slices of different families are never mixed."""
    steps: Reals
    """No term is rounded more coarsely."""
    quick: bool = False
    """Whether a few more bytes are a fair price for less time."""
    spacing: float = 0
    """A step that the samples are known to be multiples of, which makes an exact copy small."""

    @classmethod
    def alike(
        cls, slices: int, *, bound: float = np.inf, error: float = np.inf, step: float = np.inf
    ) -> Self:
        together = np.zeros(slices, np.int64)
        bounds, errors, steps = (np.full(slices, float(value)) for value in (bound, error, step))
        return cls(bounds, errors, together, together, steps)

    def at_most(self, step: float) -> Self:
        return replace(self, steps=np.minimum(self.steps, step))

    def __getitem__(self, slices: Any) -> Self:
        own = {name: each[slices] for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        return replace(self, **own)

    @property
    def exact(self) -> NDArray[np.bool_]:
        return np.asarray((self.bounds == 0) | (self.errors == 0) | (self.steps == 0))


class Coded(NamedTuple):
    layers: list[bytes]
    errors: Reals
    """For each slice, decoded from those bytes: the root mean square over all its pixels; the largest."""
    recipe: tuple[int, ...] = ()
    """How it was transformed. Given this, another coding of the tile is spared the search."""

    @property
    def size(self) -> int:
        return sum(map(len, self.layers))
