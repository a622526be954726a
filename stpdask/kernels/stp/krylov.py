"""The leading singular triples of a matrix, by restarted block Golub-Kahan bidiagonalisation.

Each product with the matrix adds a block of vectors to a Krylov space, and the SVD of the matrix within
that space gives the triples. Small gaps between values slow it only by their square root, so noise takes
a dozen products where subspace iteration takes dozens (Musco and Musco, NeurIPS 2015).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.stp.chunked import Chunked, combined
from stpdask.kernels.stp.convergence import UNKNOWN, Goal, judge, require_precision
from stpdask.kernels.stp.linalg import adjoint, leading_triples, singular_values


class Triples(NamedTuple):
    """U·diag(σ)·Vᴴ. U and V may be views."""

    u: Chunked
    sigma: NDArray[np.float64]
    v: Chunked
    doubt: float = 0
    """Where the goal was not reached: by what share the values may be too low."""

    def adjoint(self) -> "Triples":
        return Triples(self.v, self.sigma, self.u, self.doubt)

    def columns(self, span: slice) -> "Triples":
        return Triples(self.u.columns(span), self.sigma[span], self.v.columns(span), self.doubt)


@dataclass(frozen=True)
class _Space:
    """Orthonormal blocks of vectors on both sides of A, such that A·right = left·core."""

    a: Chunked
    left: tuple[Chunked, ...]
    right: tuple[Chunked, ...]
    core: NDArray[Any]
    avoided: tuple[Sequence[Chunked], Sequence[Chunked]]
    """Directions that the left and the right blocks stay orthogonal to."""

    @classmethod
    def start(cls, a: Chunked, found: Sequence[Chunked], goal: Goal) -> Self:
        block, _ = a.multiply(a.adjoint().random(goal.width, goal.seed)).qr(found)
        return cls(a, (block.keep(),), (), np.zeros((goal.width, 0)), (found, ()))

    def grown(self) -> "_Space":
        """Multiply the newest block by Aᴴ. That gives a space of Aᴴ, in which the two sides change places."""
        newest = self.left[-1]
        width = newest.width
        # The core already says how much of the product lies along the block before.
        before = None
        if self.right:
            before = combined(self.right[-1:], -adjoint(self.core[-width:, -width:]))
        block, r = self.a.adjoint().multiply(newest, plus=before).qr([*self.avoided[1], *self.right])
        core = np.pad(adjoint(self.core), ((0, width), (0, 0))).astype(r.dtype)
        core[:, -width:] += r[-len(core) :]
        return _Space(self.a.adjoint(), (*self.right, block.keep()), self.left, core, self.avoided[::-1])

    def values(self) -> NDArray[np.float64]:
        """Return the leading singular values within the space, a block's worth."""
        (sigma,) = self.a.home.compute(partial(singular_values, dtype=self.a.dtype), self.core)
        return np.asarray(sigma[: self.left[-1].width])

    def triples(self) -> Triples:
        """Return those values with their vectors, which takes twice as long."""
        leading = partial(leading_triples, count=self.left[-1].width, dtype=self.a.dtype)
        x, sigma, y = self.a.home.compute(leading, self.core)
        return Triples(combined(self.left, x), sigma, combined(self.right, y))

    def restarted(self, best: Triples) -> Self:
        """Return a space of only the best block of each side."""
        return replace(self, left=(best.u.keep(),), right=(best.v.keep(),), core=np.diag(best.sigma))


def krylov_svd(a: Chunked, goal: Goal, found: Sequence[Chunked] = ()) -> Triples:
    """Return the leading triples of what is left of A once the left vectors already `found` are taken out."""
    room = min(a.shape) - sum(block.width for block in found)
    depth = min(goal.depth, room // goal.width)
    assert depth > 1, "the caller takes a whole SVD where there is no room for a space"
    space = _Space.start(a, found, goal)
    history: list[NDArray[np.float64]] = []
    best: Triples | None = None
    verdict = UNKNOWN
    while not verdict.met and len(history) < goal.most_products:
        if best and len(space.right) == depth:
            space = space.restarted(best)
        best = None  # It would keep the old space alive.
        space = space.grown()
        if len(space.right) == depth or verdict.close:
            best = space.triples()
        sigma = best.sigma if best else space.values()
        history.append(sigma)
        require_precision(history[-1], goal, a.dtype)
        verdict = judge(history, goal, a.dtype, max(a.shape))
    triples = (best or space.triples()).columns(slice(0, goal.rank))
    if not verdict.met:
        triples = triples._replace(doubt=verdict.doubt)
    # Each product swapped the sides, so after an odd number the space is that of Aᴴ.
    return triples.adjoint() if len(history) % 2 else triples
