"""The whole SVD of a matrix given as U·Wᴴ with orthonormal U, in memory that does not grow with its rank."""

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np

from stpdask.kernels.stp.chunked import Chunked, combined, cut, side_by_side
from stpdask.kernels.stp.krylov import Triples
from stpdask.kernels.stp.linalg import leading_triples

ROUNDING_ERRORS = 200
"""Two panels count as orthogonal when no cosine between them is above this many rounding errors."""
MOST_SWEEPS = 40
"""Convergence is quadratic in the end, and takes about ten."""


def whole_svd(u: Chunked, w: Chunked, rank: int, widest: int) -> list[Triples]:
    """Return the leading `rank` triples of U·Wᴴ, in panels. No dense matrix has more than `widest` columns.

    Notes
    -----
    A wider W takes one-sided block Jacobi: pairs of panels are rotated until all are orthogonal. A rotation
    puts the larger values first, so the panels also end up sorted.
    """
    if w.width <= widest:
        return [_rotated(u, w, rank)]
    spans = cut(w.width, widest // 2)
    panels = [_kept(_rotated(u.columns(span), w.columns(span), span.stop - span.start)) for span in spans]
    for _ in range(MOST_SWEEPS):
        if not _sweep(panels):
            return _leading(panels, rank)
    raise np.linalg.LinAlgError("the rotations did not converge")


def _rotated(u: Chunked, w: Chunked, count: int) -> Triples:
    """Return `count` triples of U·Wᴴ. With W = Q R and R = X Σ Yᴴ, it is (U Y) Σ (Q X)ᴴ."""
    q, r = w.qr()
    x, sigma, y = w.home.compute(partial(leading_triples, count=count, dtype=w.dtype), r)
    return Triples(combined([u], y), sigma, combined([q], x))


def _kept(triples: Triples) -> Triples:
    return Triples(triples.u.keep(), triples.sigma, triples.v.keep())


def _sweep(panels: list[Triples]) -> bool:
    """Rotate each pair that needs it, in place. Returns whether any did."""
    changed = False
    for i, j in itertools.combinations(range(len(panels)), 2):
        first, second = panels[i], panels[j]
        if _settled(first, second, panels[0].sigma[0]):
            continue
        u = side_by_side([first.u, second.u])
        w = side_by_side([first.v.scaled(first.sigma), second.v.scaled(second.sigma)])
        both = _kept(_rotated(u, w, w.width))
        panels[i] = both.columns(slice(0, first.u.width))
        panels[j] = both.columns(slice(first.u.width, w.width))
        changed = True
    return changed


def _settled(first: Triples, second: Triples, largest: float) -> bool:
    """Return whether two panels are in order, and orthogonal as far as their values exceed rounding."""
    eps = float(np.finfo(first.v.dtype).eps)
    if second.sigma[0] - first.sigma[-1] > eps * (ROUNDING_ERRORS * first.sigma[-1] + largest):
        return False
    overlap = np.abs(first.v.inner(second.v)).max(axis=0) * second.sigma
    return bool((overlap <= eps * (ROUNDING_ERRORS * second.sigma + largest)).all())


def _leading(panels: Sequence[Triples], rank: int) -> list[Triples]:
    """Return the first `rank` triples.

    Vectors of values near zero mean little, and are only now made orthogonal.
    """
    kept: list[Triples] = []
    ceiling = np.inf
    for panel in panels:
        count = min(panel.u.width, rank - sum(each.u.width for each in kept))
        if count:
            u, sigma, v, _ = panel.columns(slice(0, count))
            v, _ = v.qr([each.v for each in kept])
            kept.append(Triples(u, np.minimum(sigma, ceiling), v.keep()))
            ceiling = kept[-1].sigma[-1]
    return kept
