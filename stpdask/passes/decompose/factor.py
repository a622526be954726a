"""Algorithm 4, step 2, the SVD of every B_kj. Factors stay in scratch; only singular values come back."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster.grid import round_up
from stpdask.base.settings import DecomposeSettings
from stpdask.kernels.stp.chunked import Chunked, Reader
from stpdask.kernels.stp.convergence import Goal
from stpdask.kernels.stp.in_memory import BANDS, InMemory
from stpdask.kernels.stp.lowrank import Truncated, lapack_svd, truncated_svd
from stpdask.kernels.stp.threshold import Spectra
from stpdask.passes.decompose.coefficients import Coefficients
from stpdask.passes.decompose.in_scratch import InScratch
from stpdask.passes.decompose.job import concatenate
from stpdask.passes.decompose.measure import Sums
from stpdask.passes.decompose.project import Projection
from stpdask.passes.decompose.side_by_side import run_side_by_side
from stpdask.passes.runner import Pass, Run
from stpdask.store.scratch_matrix import ScratchMatrix
from stpdask.store.workspace import Arrays

THREADED_NUMBERS = 2**19
"""A B with more entries gets threads. A smaller one's products are over before a second thread has begun."""
PIECE_NUMBERS = 2**19
"""Entries in each piece of a group's U and V in scratch. Larger pieces mean fewer reads, but more memory."""


class Batch(NamedTuple):
    """The SVDs of some matrices."""

    matrices: NDArray[np.intp]
    sigma: NDArray[np.float64]
    """One matrix's values after another's."""
    tails: NDArray[np.float64]
    doubts: NDArray[np.float64]
    vectors: tuple[Reader, Reader]
    """All their U side by side, and their V. A complex column is two real ones, as in a store."""


@dataclass(frozen=True)
class Factors:
    """The leading singular triples found so far. The arrays have an entry for each matrix."""

    projection: Projection
    spectra: Spectra
    doubts: NDArray[np.float64]
    """By what share the values may be too low, where the solver did not reach its goal."""
    batches: NDArray[np.intp]
    """Which entry of `vectors` holds the matrix's U and V."""
    columns: NDArray[np.intp]
    """The column of that entry at which they start."""
    vectors: tuple[tuple[Reader, Reader], ...] = ()
    rounds: int = 0

    @classmethod
    def none(cls, projection: Projection) -> "Factors":
        """Return the state before any SVD, in which all of a matrix's energy is in its tail."""
        plan = projection.job.plan
        tails = projection.energies.ravel()
        zeros = np.zeros(len(tails), np.intp)
        weights = np.repeat(plan.spectrum.weights, plan.terms)
        spectra = Spectra(np.zeros(0), zeros, tails, weights, min(plan.factoring.sides))
        return cls(projection, spectra, np.zeros(len(tails)), zeros, zeros)

    def updated(self, found: list[Batch], ranks: NDArray[np.intp]) -> "Factors":
        """Return a copy in which these batches, factored to `ranks`, replace what was known of them."""
        spectra = self.spectra
        parts = self.projection.job.plan.matrix_parts
        sigmas = np.split(spectra.sigma, np.cumsum(spectra.counts)[:-1])
        tails, doubts = spectra.tails.copy(), self.doubts.copy()
        batches, columns = self.batches.copy(), self.columns.copy()
        for number, batch in enumerate(found, len(self.vectors)):
            own = batch.matrices
            widths = ranks[own] * parts[own]
            tails[own] = batch.tails
            doubts[own] = batch.doubts
            batches[own] = number
            columns[own] = np.cumsum(widths) - widths
            for matrix, sigma in zip(own, np.split(batch.sigma, np.cumsum(ranks[own])[:-1]), strict=True):
                sigmas[matrix] = sigma
        counts = np.maximum(ranks, spectra.counts)
        spectra = replace(spectra, sigma=np.concatenate(sigmas), counts=counts, tails=tails)
        vectors = (*self.vectors, *(batch.vectors for batch in found))
        return Factors(self.projection, spectra, doubts, batches, columns, vectors, self.rounds + 1)


@dataclass(frozen=True)
class Fit:
    """Factors in scratch, and how many of them the settings ask for."""

    factors: Factors
    ranks: NDArray[np.intp]
    sums: Sums | None = None
    """Their errors, where those were measured on the way."""

    def cut_to(self, settings: DecomposeSettings) -> "Fit":
        """Return the same factors at the lower ranks of these settings."""
        job = self.factors.projection.job
        return Fit(self.factors, job.plan.matrix_ranks(job.source.name, settings))


@dataclass(frozen=True)
class _Request:
    """What is asked of every matrix, held in a few arrays so that it pickles small."""

    name: str
    coefficients: Coefficients
    seed: int
    ranks: NDArray[np.intp]
    energies: NDArray[np.float64]
    floors: NDArray[np.float64]

    def solve(self, matrix: int, b: Chunked) -> Truncated:
        plan = self.coefficients.plan
        rank = int(self.ranks[matrix])
        plane, term = divmod(matrix, plan.terms)
        goal = Goal(
            rank=rank,
            energy=float(self.energies[plane, term]),
            floor=float(self.floors[plane]),
            seed=(self.seed, plane, term),
            watched=plan.factoring.watched(rank),
            widest=plan.factoring.widest,
            tolerance=plan.factoring.tolerance,
        )
        return truncated_svd(b, goal, plan.factoring.exact)

    def stored_vectors(self, matrices: NDArray[np.intp]) -> list[ScratchMatrix]:
        """Return where one task leaves the U and the V of these matrices."""
        plan = self.coefficients.plan
        workspace = self.coefficients.workspace
        dtype = np.dtype(plan.stored_dtype)
        width = int(self.ranks[matrices] @ plan.spectrum.parts[matrices // plan.terms])
        stored = []
        for side, rows, chunk in zip("uv", plan.factoring.sides, plan.factoring.chunks, strict=True):
            name = f"{self.name}.{matrices[0]}.{side}"
            chunks = (chunk, max(1, PIECE_NUMBERS // chunk))
            stored.append(ScratchMatrix(workspace, name, (rows, width), dtype, chunks, round_up(rows, chunk)))
        return stored


def fit_ranks(run: Run, projection: Projection, ranks: NDArray[np.intp]) -> Fit:
    return Fit(factor(run, Factors.none(projection), ranks), ranks)


def factor(run: Run, known: Factors, ranks: NDArray[np.intp]) -> Factors:
    """Factor anew each matrix that is not yet known to the rank that `ranks` gives it."""
    projection = known.projection
    job = projection.job
    factoring = job.plan.factoring
    name = job.pass_name("factor")
    if known.rounds:
        name = job.pass_name(f"factor-{known.rounds + 1}")
    request = _Request(
        name, projection.coefficients, job.seed, ranks, projection.energies, _floors(projection)
    )
    wanted = np.flatnonzero(ranks > known.spectra.counts)
    blocked = (ranks[wanted] > factoring.whole_until) & (ranks[wanted] < factoring.lapack_from)
    found: list[Batch] = []
    if not blocked.all():
        found += _in_tasks(run, request, wanted[~blocked])
    if blocked.any():
        if found:  # the pass above has taken the plain name
            name = f"{name}-blocked"
        found += _over_workers(run, request, wanted[blocked], name)
    return known.updated(found, ranks)


def _floors(projection: Projection) -> NDArray[np.float64]:
    """Share the Kronecker error among the matrices by their cost, so that the dearest stop soonest."""
    plan = projection.job.plan
    costs = plan.spectrum.parts**2
    return np.asarray(
        projection.kronecker_energy * costs / (costs.sum() * plan.terms * plan.spectrum.weights)
    )


def _in_tasks(run: Run, request: _Request, matrices: NDArray[np.intp]) -> list[Batch]:
    """Factor these matrices in one pass, with a task for each group of them."""
    numbers = matrices // request.coefficients.plan.factoring.group
    groups = np.split(matrices, np.flatnonzero(np.diff(numbers)) + 1)
    # A colour picture has two matrices, and the complex one is four times the work of the real one.
    capacity = run.workers.capacity
    threads = 1
    if capacity.local:
        twice_its_share = 2 * capacity.slots // len(groups)
        threads = max(1, min(capacity.slots, twice_its_share, BANDS))
    work = partial(_factor_group, request, groups, threads)
    total = run.execute(Pass(request.name, len(groups), work, merge=concatenate))

    # The results of all groups come back end to end.
    ends = np.cumsum([len(group) for group in groups])[:-1]
    sigmas = np.split(total["sigma"], np.cumsum(request.ranks[matrices])[ends - 1])
    tails, doubts = np.split(total["tails"], ends), np.split(total["doubts"], ends)
    batches = []
    for number, group in enumerate(groups):
        u, v = request.stored_vectors(group)
        batches.append(Batch(group, sigmas[number], tails[number], doubts[number], (u.read, v.read)))
    return batches


def _factor_group(request: _Request, groups: list[NDArray[np.intp]], threads: int, index: int) -> Arrays:
    """Factor one group's matrices, leave their U and V in scratch, and return their singular values."""
    matrices = groups[index].tolist()
    factoring = request.coefficients.plan.factoring
    stored = request.stored_vectors(groups[index])
    u, v = (np.empty(each.shape, each.dtype) for each in stored)
    sigmas, tails, doubts = [], [], []
    column = 0
    with ThreadPoolExecutor(threads) as pool:
        for matrix, b in zip(matrices, request.coefficients.whole(matrices), strict=True):
            rank = int(request.ranks[matrix])
            threaded = threads > 1 and b.size > THREADED_NUMBERS
            home = InMemory(pool.map) if threaded else InMemory(map)
            if factoring.method(rank) == "exact":
                found = lapack_svd(b, rank)
            else:
                found = request.solve(matrix, home.hold(b))
            width = 2 * rank if np.iscomplexobj(b) else rank
            for into, vectors in ((u, found.u), (v, found.v)):
                into[:, column : column + width] = _real_part(vectors, slice(0, len(into)), slice(0, width))
            column += width
            sigmas.append(found.sigma)
            tails.append(found.tail)
            doubts.append(found.doubt)
    stored[0].write(0, InMemory().share(u))
    stored[1].write(0, InMemory().share(v))
    return {"sigma": np.concatenate(sigmas), "tails": np.array(tails), "doubts": np.array(doubts)}


def _over_workers(run: Run, request: _Request, matrices: NDArray[np.intp], name: str) -> list[Batch]:
    """Factor matrices that are too much for one task. Each product with each matrix is a pass."""
    factoring = request.coefficients.plan.factoring
    at_once = factoring.at_once(len(matrices), int(request.ranks[matrices].max()))

    def solve(matrix: int, own: Run) -> Batch:
        home = InScratch(own, f"{request.name}-m{matrix}", factoring.ways_each(at_once))
        u, sigma, v, tail, doubt = request.solve(matrix, request.coefficients.chunked(matrix, home))
        home.tidy()
        vectors = partial(_real_part, u), partial(_real_part, v)
        return Batch(np.array([matrix]), sigma, np.array([tail]), np.array([doubt]), vectors)

    return run_side_by_side(run, name, [partial(solve, matrix) for matrix in matrices.tolist()], at_once)


def _real_part(vectors: Chunked, rows: slice, columns: slice) -> NDArray[Any]:
    """Return a window of the real matrix in which each complex column of `vectors` is two columns."""
    if vectors.dtype.kind != "c":
        return vectors.part(rows, columns)
    pairs = vectors.part(rows, slice(columns.start // 2, (columns.stop + 1) // 2))
    real = np.ascontiguousarray(pairs).view(pairs.real.dtype)
    return real[:, columns.start % 2 :][:, : columns.stop - columns.start]
