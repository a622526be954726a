"""The truncated SVD of one B: exact, or by seeded subspace iteration."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.stp.linalg import Spread, Triple, adjoint, banded_product, energy, phases, svd, tall_svd

TOLERANCE = 0.008
"""Iteration stops when a step lowers the squared error by less than this share. Later steps gain about as
much in all as that one, which keeps the error within about 0.5% of the exact solver's."""
EARLY_TOLERANCES, STEEP = {3: 0.024, 4: 0.014}, 0.1
"""Where one of these steps gains `STEEP` of the truncation's own error, later ones gain less than that."""
FLAT_TOLERANCE, FLAT = 0.005, 0.55
"""Where a step gains `FLAT` of what the one before did, as on noise, later ones gain up to three times it."""
MAX_STEPS = 16
FIRST_STEP = 1
"""Bᴴ times real vectors is half the work of a complex product, and needs no copy of B."""
SETTLED = 0.002
"""Where steps are cheap they go on until no singular value rises by this share, and all are within 1%."""
FINE = 3e-5
"""Float32 sums over flat data are off by up to 4e-6 of the norm. Where the squared error is under this
share of the energy that would show, so steps from the third on are taken in float64."""


@dataclass(frozen=True)
class Truncation:
    """What is asked of one matrix."""

    rank: int
    energy: float
    """‖B‖²."""
    floor: float
    """The squared error that remains whatever the SVD does: this matrix's share of the Kronecker error."""
    seed: tuple[int, ...]
    cheap: bool = False
    """Whether steps cost so little that each singular value should settle, and not only the error."""


def sketch_width(rank: int, side: int) -> int:
    return min(side, rank + max(12, rank // 8))


def start_vectors(rows: int, width: int, dtype: Any, seed: Sequence[int]) -> NDArray[Any]:
    return np.random.default_rng(seed).standard_normal((rows, width), np.float32).astype(dtype)


def multiply(matrix: NDArray[Any], vectors: NDArray[Any], step: int, spread: Spread = map) -> NDArray[Any]:
    """B Q on even steps and Bᴴ Q on odd ones, without copying B."""
    if step % 2 and matrix.dtype.kind == "c" and vectors.dtype.kind == "f":
        both = banded_product(matrix.view(vectors.dtype).T, vectors, spread)
        return both[::2] - 1j * both[1::2]
    if step % 2:
        return np.conjugate(product := banded_product(matrix.T, vectors.conj(), spread), out=product)
    return banded_product(matrix, vectors, spread)


def precision(history: Sequence[NDArray[np.float64]], goal: Truncation, dtype: Any) -> np.dtype[Any]:
    """Of the next step's vectors, for a B of this dtype. It changes at most once."""
    if len(history) < 2 or goal.energy + goal.floor - energy(history[1][: goal.rank]) > FINE * goal.energy:
        return np.dtype(dtype)
    return np.result_type(dtype, np.float64)


def has_converged(history: Sequence[NDArray[np.float64]], goal: Truncation, dtype: Any) -> bool:
    """Judge by the singular values after each step. Those of the first, a random one, mean nothing."""
    used = precision(history, goal, dtype)
    if len(history) < (3 if used == dtype else 4):
        return False
    earlier, before, now = (sigma**2 for sigma in history[-3:])
    noise = 16 * np.finfo(used).eps
    gain = np.maximum(now * (1 - noise) - before, 0)[: goal.rank].sum()
    tail = max(goal.energy * (1 - noise) - now[: goal.rank].sum(), now[goal.rank :].sum())
    rising = goal.cheap and (now - before * (1 + SETTLED) ** 2)[: goal.rank].max() > noise**2 * goal.energy
    tolerance = EARLY_TOLERANCES.get(len(history), TOLERANCE) if gain >= STEEP * tail else TOLERANCE
    if len(history) > 3 and gain >= FLAT * (before - earlier)[: goal.rank].sum():
        tolerance = FLAT_TOLERANCE
    enough = gain <= tolerance * (tail + goal.floor) + noise**2 * goal.energy
    return len(history) >= MAX_STEPS or (enough and not rising)


def assemble(vectors: NDArray[Any], image: Triple, step: int, rank: int) -> Triple:
    """B's factors from orthonormal Q and the SVD of `multiply(B, Q, step)`: B projected on Q's span."""
    far, sigma, rotation = image
    near = vectors @ rotation[:, :rank]
    return _canonical(near, sigma, far, rank) if step % 2 else _canonical(far, sigma, near, rank)


def _canonical(u: NDArray[Any], sigma: NDArray[np.float64], v: NDArray[Any], rank: int) -> Triple:
    phase = phases(u[:, :rank])
    return u[:, :rank] * phase, sigma[:rank], v[:, :rank] * phase


def tail_by_subtraction(sigma: NDArray[np.float64], goal: Truncation, dtype: Any) -> float | None:
    """‖B - UΣVᴴ‖², or None where it is too small a part of ‖B‖² to be had this way."""
    tail = goal.energy - float(sigma @ sigma)
    return tail if tail > goal.energy * (2e-3 if np.finfo(dtype).bits == 32 else 1e-8) else None


def measure_tail(matrix: NDArray[Any], factors: Triple) -> float:
    u, sigma, v = factors
    right = adjoint(v * sigma.astype(v.real.dtype))
    rows = max(64, 2**18 // matrix.shape[1])
    return sum(energy(matrix[i : i + rows] - u[i : i + rows] @ right) for i in range(0, len(matrix), rows))


def exact_svd(matrix: NDArray[Any], rank: int) -> tuple[Triple, float]:
    """The leading factors, and the energy that they leave out."""
    u, sigma, v = svd(matrix)
    return _canonical(u, sigma, v, rank), float(sigma[rank:] @ sigma[rank:])


def randomized_svd(matrix: NDArray[Any], goal: Truncation, spread: Spread = map) -> tuple[Triple, float]:
    """The same to within `TOLERANCE`. Each step multiplies by B or Bᴴ once, and could be the last."""
    width = sketch_width(goal.rank, min(matrix.shape))
    vectors = start_vectors(len(matrix), width, matrix.real.dtype, goal.seed)
    history: list[NDArray[np.float64]] = []
    while True:
        step = FIRST_STEP + len(history)
        image = tall_svd(multiply(matrix, vectors, step, spread), spread)
        history.append(image[1])
        if has_converged(history, goal, matrix.dtype):
            break
        vectors = image[0].astype(precision(history, goal, matrix.dtype), copy=False)
    factors = assemble(vectors, image, step, goal.rank)
    tail = tail_by_subtraction(factors[1], goal, vectors.dtype)
    return factors, measure_tail(matrix, factors) if tail is None else tail
