"""The SVD of every B_kj. Factors stay in scratch; only singular values come back."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.stp.linalg import BANDS, Spread
from stpdask.kernels.stp.lowrank import Truncation, exact_svd, randomized_svd
from stpdask.kernels.stp.threshold import Spectra
from stpdask.passes.decompose.blocked import blocked_svds
from stpdask.passes.decompose.job import concatenate
from stpdask.passes.decompose.measure import Sums
from stpdask.passes.decompose.project import Coefficients, Projection
from stpdask.passes.runner import Pass, Run
from stpdask.store.workspace import Arrays

SPREAD_NUMBERS = 2**17
"""The products of a smaller B are over before a second thread would have begun."""


@dataclass(frozen=True)
class Factors:
    """The leading singular triples found so far."""

    projection: Projection
    spectra: Spectra
    homes: NDArray[np.intp]
    """For each matrix i, which of `keys` names the workspace entry with its arrays u{i} and v{i}."""
    keys: tuple[str, ...] = ()
    rounds: int = 0

    @classmethod
    def none(cls, projection: Projection) -> "Factors":
        plan, tails = projection.job.plan, projection.energies.ravel()
        zeros, weights = np.zeros(len(tails), np.intp), np.repeat(plan.spectrum.weights, plan.terms)
        return cls(projection, Spectra(np.zeros(0), zeros, tails, weights, min(plan.factoring.sides)), zeros)


@dataclass(frozen=True)
class Fit:
    """Factors in scratch, and how many of them the settings ask for."""

    factors: Factors
    ranks: NDArray[np.intp]
    sums: Sums | None = None
    """Their errors, where those were measured on the way."""

    def cut_to(self, rank: Any) -> "Fit":
        """The same factors at lower ranks."""
        job = self.factors.projection.job
        return Fit(self.factors, job.plan.matrix_ranks(job.source.name, rank))


@dataclass(frozen=True)
class _Request:
    """Enough to say what is asked of any matrix, in a few arrays."""

    coefficients: Coefficients
    ranks: NDArray[np.intp]
    energies: NDArray[np.float64]
    floors: NDArray[np.float64]

    def goal(self, matrix: int) -> Truncation:
        job = self.coefficients.job
        plane, term = divmod(matrix, job.plan.terms)
        energy, floor = float(self.energies[plane, term]), float(self.floors[plane])
        return Truncation(
            int(self.ranks[matrix]), energy, floor, (job.seed, plane, term), job.plan.factoring.cheap
        )


def fit_ranks(run: Run, projection: Projection, ranks: NDArray[np.intp]) -> Fit:
    return Fit(factor(run, Factors.none(projection), ranks), ranks)


def factor(run: Run, known: Factors, ranks: NDArray[np.intp]) -> Factors:
    """Factor anew each matrix that is not yet known to the rank that `ranks` gives it."""
    projection, spectra = known.projection, known.spectra
    job, factoring = projection.job, projection.job.plan.factoring
    name = f"factor-{known.rounds + 1}" if known.rounds else "factor"
    request = _Request(Coefficients(job, projection.name), ranks, projection.energies, _floors(projection))
    wanted = np.flatnonzero(ranks > spectra.counts)
    streamed = (ranks[wanted] > factoring.whole_until) & (ranks[wanted] < factoring.exact_from)
    homes, keys, found = known.homes.copy(), list(known.keys), []
    if len(whole := wanted[~streamed]):
        groups, place = np.unique(whole // factoring.group, return_inverse=True)
        # A colour picture has two matrices, and the complex one is four times the work of the real one.
        capacity = run.workers.capacity
        threads = min(capacity.slots, 2 * capacity.slots // len(groups), BANDS) if capacity.local else 1
        work = partial(_factor_group, request, name, whole, groups, threads)
        found.append(run.execute(Pass(name, len(groups), work, merge=concatenate)))
        homes[whole] = len(keys) + place
        keys += [f"{name}.{group}" for group in groups]
    if len(large := wanted[streamed]):
        run.workers.capacity.require(
            factoring.blocked_bytes(int(ranks[large].max())),
            f"{job.source.name}: the SVD of B at rank {ranks[large].max()}",
        )
        goals = {int(matrix): request.goal(int(matrix)) for matrix in large}
        for matrix, (key, sigma, tail) in blocked_svds(run, request.coefficients, goals, name).items():
            homes[matrix] = len(keys)
            keys.append(key)
            found.append({"matrices": np.array([matrix]), "sigma": sigma, "tails": np.array([tail])})
    sigmas, tails = np.split(spectra.sigma, np.cumsum(spectra.counts)[:-1]), spectra.tails.copy()
    for result in found:
        tails[result["matrices"]] = result["tails"]
        pieces = np.split(result["sigma"], np.cumsum(ranks[result["matrices"]])[:-1])
        for matrix, sigma in zip(result["matrices"], pieces, strict=True):
            sigmas[matrix] = sigma
    spectra = replace(
        spectra, sigma=np.concatenate(sigmas), counts=np.maximum(ranks, spectra.counts), tails=tails
    )
    return Factors(projection, spectra, homes, tuple(keys), known.rounds + 1)


def _floors(projection: Projection) -> NDArray[np.float64]:
    """The Kronecker error, shared among the matrices by the cost of a step, so the dearest stop soonest."""
    plan = projection.job.plan
    costs = plan.spectrum.parts**2
    return np.asarray(
        projection.kronecker_energy * costs / (costs.sum() * plan.terms * plan.spectrum.weights)
    )


def _factor_group(
    request: _Request, name: str, wanted: NDArray[np.intp], groups: NDArray[np.intp], threads: int, index: int
) -> Arrays:
    job = request.coefficients.job
    factoring = job.plan.factoring
    matrices = wanted[wanted // factoring.group == groups[index]].tolist()
    vectors: Arrays = {}
    sigmas, tails = [], []
    for matrix, b in zip(matrices, request.coefficients.whole(matrices), strict=True):
        goal = request.goal(matrix)
        exact = factoring.method(goal.rank) == "exact"
        with ThreadPoolExecutor(max(threads, 1)) as pool:
            spread: Spread = pool.map if threads > 1 and b.size > SPREAD_NUMBERS else map
            (u, sigma, v), tail = exact_svd(b, goal.rank) if exact else randomized_svd(b, goal, spread)
        vectors |= {f"u{matrix}": u.astype(b.dtype, copy=False), f"v{matrix}": v.astype(b.dtype, copy=False)}
        sigmas.append(sigma)
        tails.append(tail)
    job.workspace.put(f"{name}.{groups[index]}", vectors)
    return {"matrices": np.array(matrices), "sigma": np.concatenate(sigmas), "tails": np.array(tails)}
