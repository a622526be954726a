"""The truncated SVD of one B: by LAPACK, or on chunks in bounded memory."""

import itertools
from bisect import bisect_right
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster.grid import ceil_div
from stpdask.kernels.stp.chunked import Chunked, cut, side_by_side
from stpdask.kernels.stp.convergence import DEPTHS, Goal, TooCoarseError, block_width, require_precision
from stpdask.kernels.stp.in_memory import InMemory
from stpdask.kernels.stp.jacobi import whole_svd
from stpdask.kernels.stp.krylov import Triples, krylov_svd
from stpdask.kernels.stp.linalg import adjoint, energy, leading_triples, phases

STAGE_RANK = 256
"""A higher rank is found this many triples at a time, since a space's own SVD would cost more than B's."""
SUBTRACTS_ABOVE = {32: 2e-3, 64: 1e-8}
"""By the precision's bits: the least share of ‖B‖² for which ‖B‖² - Σσ² gives the error accurately."""
MEASURED_SIDE = 512
"""The side of the parts of B that are compared with their approximation at once."""


class Truncated(NamedTuple):
    """The leading triples of B. The largest entry of each column of U is real and positive."""

    u: Chunked
    sigma: NDArray[np.float64]
    v: Chunked
    tail: float
    """The energy that they leave out."""
    doubt: float
    """Where the goal was not reached: by what share the values may be too low."""


def lapack_svd(b: NDArray[Any], rank: int) -> Truncated:
    if b.shape[0] >= b.shape[1]:
        u, sigma, v = leading_triples(b, rank, b.dtype)
    else:
        v, sigma, u = leading_triples(adjoint(b), rank, b.dtype)
    phase = phases(u)
    home = InMemory()
    triples = Triples(home.hold(u * phase), sigma, home.hold(v * phase))
    whole = energy(b)
    tail = whole - energy(sigma)
    if rank == min(b.shape):
        tail = 0
    elif tail <= SUBTRACTS_ABOVE[64] * whole:
        tail = _measured_tail(home.hold(b).widened(), [triples])
    return Truncated(triples.u, sigma, triples.v, tail, 0)


def truncated_svd(b: Chunked, goal: Goal, exact: bool = False) -> Truncated:
    """Return the leading triples of B, from Krylov spaces.

    With `exact`, or where the rank leaves no room for such a space, they come from a whole SVD.
    """
    if exact or not iterates(goal.rank, min(b.shape), goal.widest, goal.tolerance):
        b = b.widened()
        panels = _all_triples(b, goal)
    else:
        try:
            panels = _by_iteration(b, goal)
        except TooCoarseError:
            panels = []  # The retry waits until the exception has let go of the first try's vectors.
        if not panels:
            b = b.widened()
            panels = _by_iteration(b, goal)
    # One at a time, so that the vectors that each panel is a view of can be freed.
    panels = [_with_sign_convention(panels.pop(0)) for _ in range(len(panels))]
    sigma = np.concatenate([panel.sigma for panel in panels])
    tail = goal.energy - float(sigma @ sigma)
    if tail <= SUBTRACTS_ABOVE[np.finfo(b.dtype).bits] * goal.energy:
        tail = _measured_tail(b, panels)
    u, v = side_by_side([panel.u for panel in panels]), side_by_side([panel.v for panel in panels])
    return Truncated(u, sigma, v, tail, max(panel.doubt for panel in panels))


def stage_rank(rank: int, widest: int, tolerance: float | None) -> int:
    """Return the triples that one Krylov space is asked for: all, or as many as leave it its least depth."""
    stages = range(1, min(rank, STAGE_RANK) + 1)
    return max(1, bisect_right(stages, widest, key=lambda stage: DEPTHS[0] * block_width(stage, tolerance)))


def iterates(rank: int, side: int, widest: int, tolerance: float | None) -> bool:
    """Return whether a Krylov space has room beside the triples of the stages before it."""
    stage = stage_rank(rank, widest, tolerance)
    before = 0 if stage == rank else block_width(rank, tolerance)
    return before + DEPTHS[0] * block_width(stage, tolerance) <= side


def _all_triples(b: Chunked, goal: Goal) -> list[Triples]:
    """Take the whole SVD of B, written as I·(Bᴴ)ᴴ with the identity on its shorter side."""
    if b.shape[0] > b.shape[1]:
        return [panel.adjoint() for panel in _all_triples(b.adjoint(), goal)]
    return whole_svd(b.view(b.shape[0], _identity), b.adjoint(), goal.rank, goal.widest)


def _identity(rows: slice, columns: slice) -> NDArray[np.float32]:
    return np.eye(
        rows.stop - rows.start, columns.stop - columns.start, rows.start - columns.start, np.float32
    )


def _by_iteration(b: Chunked, goal: Goal) -> list[Triples]:
    """Iterate on B or on Bᴴ, whichever is cheaper.

    The first product is with Bᴴ: times real vectors, that is half the work of B. But the first product's
    side gets the most blocks, so a far longer side must not come first.
    """
    if b.shape[1] > 2 * b.shape[0]:
        return _in_stages(b, goal)
    return [panel.adjoint() for panel in _in_stages(b.adjoint(), goal)]


def _in_stages(a: Chunked, goal: Goal) -> list[Triples]:
    """Find the triples in stages, each on what the earlier ones left, and join them by one more SVD."""
    most = stage_rank(goal.rank, goal.widest, goal.tolerance)
    if most == goal.rank:
        return [krylov_svd(a, goal)]
    found: list[Chunked] = []
    images: list[Chunked] = []
    remaining, doubt = goal.energy, 0.0
    stages = ceil_div(goal.width, most)
    for span in cut(goal.width, ceil_div(goal.width, stages)):
        rank = span.stop - span.start
        watched = min(max(goal.watched - span.start, 1), rank)
        stage = replace(goal, rank=rank, watched=watched, energy=remaining, seed=(*goal.seed, span.start))
        triples = krylov_svd(a, stage, found)
        found.append(triples.u.keep())
        images.append(a.adjoint().multiply(found[-1]))
        remaining = max(remaining - energy(triples.sigma), 0)
        doubt = max(doubt, triples.doubt)
    panels = whole_svd(side_by_side(found), side_by_side(images), goal.rank, goal.widest)
    require_precision(np.concatenate([panel.sigma for panel in panels]), goal, a.dtype)
    return [panel._replace(doubt=doubt) for panel in panels]


def _with_sign_convention(triples: Triples) -> Triples:
    u, v = triples.u.keep(), triples.v.keep()
    phase = phases(u.peaks()[None])[0]
    return triples._replace(u=u.scaled(phase), v=v.scaled(phase))


def _measured_tail(b: Chunked, panels: list[Triples]) -> float:
    """Measure ‖B - UΣVᴴ‖²."""
    # A narrow matrix is taken in parts of the same area.
    side = MEASURED_SIDE**2 // min(MEASURED_SIDE, *b.shape)
    parts = list(itertools.product(cut(b.shape[0], side), cut(b.shape[1], side)))
    return float(b.home.reduce(parts, partial(_error_within, b, panels), np.add))


def _error_within(b: Chunked, panels: list[Triples], part: tuple[slice, slice]) -> NDArray[np.float64]:
    rows, columns = part
    error = b.part(rows, columns)
    for u, sigma, v, _ in panels:
        error = error - u.scaled(sigma).part(rows) @ adjoint(v.part(columns))
    return np.array(energy(error))
