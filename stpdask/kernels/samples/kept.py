"""Samples that are no measurements, or may be none, and so come back exactly from a lossy store."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.codes import Limits


@dataclass(frozen=True)
class Kept:
    """Says which samples are kept. Unlike holes, they are values in every output."""

    values: tuple[int | float, ...] = ()
    """Those that lie far outside all the rest."""
    outside: Limits | None = None
    """The valid range, beyond which a sample is a code."""

    def find(self, pixels: NDArray[Any]) -> NDArray[np.bool_] | None:
        """Return where they are, or None if there is none.

        >>> Kept((7,), (0, 100)).find(np.array([5, 7, 100, 250], "uint8"))
        array([False,  True, False,  True])
        """
        if not self.values and self.outside is None:
            return None
        found = np.zeros_like(pixels, bool)
        low, high = self.outside or (None, None)
        with np.errstate(over="ignore"):  # a limit may be more than the dtype holds
            for value in self.values:
                found |= pixels == value
            if low is not None:
                found |= pixels < low
            if high is not None:
                found |= pixels > high
        return found if found.any() else None
