"""Ranks for an error target: one threshold on the singular values of every slice and term.

A singular value costs the same count of numbers wherever it is, per slice that it stands for, and removes
its square from the error. So keeping the largest meets a target with the fewest.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Spectra:
    """What is known of the singular values of several matrices."""

    sigma: NDArray[np.float64]
    """The leading values of each matrix, in descending order, one matrix after another."""
    counts: NDArray[np.intp]
    """How many of them each matrix has."""
    tails: NDArray[np.float64]
    """The energy of each matrix beyond those."""
    weights: NDArray[np.float64]
    """Parseval's weight of each matrix."""
    side: int
    """The most singular values that a matrix can have."""

    @property
    def owners(self) -> NDArray[np.intp]:
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def kept(self, ranks: NDArray[np.intp]) -> NDArray[np.bool_]:
        """Mark the entries of `sigma` that these ranks keep."""
        starts = np.cumsum(self.counts) - self.counts
        return np.arange(len(self.sigma)) < np.repeat(starts + ranks, self.counts)

    def dropped(self, ranks: NDArray[np.intp]) -> NDArray[np.float64]:
        """Return the unweighted energy that each matrix loses at these ranks."""
        lost = np.where(self.kept(ranks), 0, self.sigma**2)
        return self.tails + np.bincount(self.owners, lost, len(self.counts))

    def ranks_within(self, allowance: float) -> NDArray[np.intp]:
        """Return the least ranks that lose at most this weighted energy, or all that are known if none do."""
        order = np.argsort(-self.sigma, kind="stable")[::-1]
        lost = self.weights @ self.tails + np.cumsum((self.weights[self.owners] * self.sigma**2)[order])
        dropped = np.searchsorted(lost, allowance, side="right")
        return np.bincount(self.owners[order[dropped:]], minlength=len(self.counts))

    def too_short(self, allowance: float) -> NDArray[np.bool_]:
        """Mark the matrices whose unknown singular values might be above the threshold.

        A tail spread evenly over the unknown values is the dearest case, and so gives the lowest threshold.
        """
        unknown = self.side - self.counts
        level = np.sqrt(self.tails / np.maximum(unknown, 1))
        values = np.concatenate([self.sigma, level])
        order = np.argsort(values)
        energies = np.concatenate([self.weights[self.owners] * self.sigma**2, self.weights * self.tails])
        first_kept = np.searchsorted(np.cumsum(energies[order]), allowance, side="right")
        if first_kept == len(values):
            return np.zeros(len(self.counts), bool)
        last = np.sqrt(self.tails)
        known = self.counts > 0
        last[known] = np.minimum(last[known], self.sigma[np.cumsum(self.counts)[known] - 1])
        return (unknown > 0) & (self.tails > 0) & (np.maximum(last, level) >= values[order[first_kept]])
