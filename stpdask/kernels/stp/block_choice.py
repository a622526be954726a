"""Choosing a block by fitting every candidate to a small sample."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.samples.pixels import pad_to_blocks
from stpdask.kernels.stp.blocks import gather
from stpdask.kernels.stp.linalg import adjoint, leading_eigenvectors
from stpdask.kernels.stp.threshold import Spectra
from stpdask.kernels.stp.transforms import Spectrum

Spread = Callable[..., Iterable[Any]]
"""`map`, or a thread pool's."""
Block = tuple[int, int]
ALLOWED_LOSS = 1.1
"""At a given rank, a larger block is taken if its error is within this factor of the least."""


def _spectra(
    planes: NDArray[Any], spectrum: Spectrum, block: Block, terms: int | None
) -> tuple[Spectra, float]:
    """Return all singular values of a (h, w, planes) sample, and its Kronecker error, per sample pixel."""
    padded = pad_to_blocks(planes, block)
    shape = (padded.shape[0] // block[0], padded.shape[1] // block[1])
    x = gather(padded, block) / np.sqrt(padded[..., 0].size)
    count = min(terms or x.shape[1], x.shape[1])
    values, vectors = leading_eigenvectors(x @ adjoint(x), x.shape[1])
    b = (adjoint(vectors[..., :count]) @ x).reshape(-1, *shape)
    # Several times faster than an SVD, and accurate enough to choose by.
    smaller_gram = b @ adjoint(b) if shape[0] < shape[1] else adjoint(b) @ b
    squares = np.linalg.eigvalsh(smaller_gram)
    sigma = np.sqrt(np.maximum(squares[:, ::-1], 0))
    sizes = np.full(len(sigma), min(shape))
    spectra = Spectra(
        sigma.ravel(), sizes, np.zeros(len(sigma)), np.repeat(spectrum.weights, count), min(shape)
    )
    return spectra, float(spectrum.weights @ values[:, count:].sum(axis=1))


def block_for_error(
    planes: NDArray[Any],
    spectrum: Spectrum,
    blocks: list[Block],
    terms: int | None,
    error: float,
    share: float,
    spread: Spread = map,
) -> Block:
    """Return the block that meets the error with the fewest numbers, on this `share` of the input."""
    allowed = error**2 * float(spectrum.weights @ (np.abs(planes) ** 2).mean(axis=(0, 1)))

    def cost(block: Block) -> tuple[float, float]:
        spectra, kronecker = _spectra(planes, spectrum, block, terms)
        ranks = spectra.ranks_within(allowed - kronecker)
        each = planes.shape[0] / block[0] + planes.shape[1] / block[1] + 1
        numbers = spectra.weights @ (ranks * each + (ranks > 0) * block[0] * block[1] * share)
        # The rest of the input may be harder than the sample, and the Kronecker error cannot be lowered.
        safe = allowed if share == 1 else allowed * 0.5
        return max(kronecker - safe, 0), float(numbers)

    costs = list(spread(cost, blocks))
    return blocks[costs.index(min(costs))]


def block_for_rank(
    planes: NDArray[Any], spectrum: Spectrum, blocks: list[Block], terms: int, rank: int, spread: Spread = map
) -> Block:
    """Return the largest block that costs little error at this rank."""

    def error(block: Block) -> float:
        spectra, kronecker = _spectra(planes, spectrum, block, terms)
        return float(kronecker + spectra.weights @ spectra.dropped(np.minimum(spectra.counts, rank)))

    errors = dict(zip(blocks, spread(error, blocks), strict=True))
    noise = 1e-12 * float(spectrum.weights @ (np.abs(planes) ** 2).mean(axis=(0, 1)))
    limit = ALLOWED_LOSS**2 * min(errors.values()) + noise
    return max((block for block in blocks if errors[block] <= limit), key=lambda block: block[0] * block[1])


def block_for_storage(
    planes: NDArray[Any], spectrum: Spectrum, ranks: dict[Block, float], terms: int, spread: Spread = map
) -> Block:
    """Return the block with the least error at its own rank. Scaled to a sample, a rank need not be whole."""

    def error(block: Block) -> float:
        spectra, kronecker = _spectra(planes, spectrum, block, terms)
        whole, fraction = divmod(ranks[block], 1)
        below, above = (spectra.dropped(np.minimum(spectra.counts, int(whole) + more)) for more in (0, 1))
        return float(kronecker + spectra.weights @ ((1 - fraction) * below + fraction * above))

    errors = dict(zip(ranks, spread(error, ranks), strict=True))
    return min(errors, key=errors.__getitem__)
