"""What terms would cost, in bits and in error, without coding them."""

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.analysis import Floats, Terms
from stpdask.kernels.jit.compiled import kernel

BIT_PRICE = 0.14
"""The squared error, in steps, that one bit is worth."""
BLOCK_PRICE, TERM_PRICE, OCTAVE_PRICE = 3.0, 3.5, 0.3
"""In bits: of a block with any term, of a term, and of each octave of its square. Fitted to real choices."""


def prices(terms: Terms) -> NDArray[np.float64]:
    """For each plane, in bits: what its terms cost, coded or left out; and what leaving all out costs."""
    count, _, _, block, _ = terms.values.shape
    found = np.zeros((count, 2))
    _add_prices(
        terms.values.reshape(count, -1, block * block), terms.live.reshape(count, -1) * np.int32(block), found
    )
    return found


def price(values: Floats) -> float:
    found = np.zeros((1, 2))
    _add_prices(values.reshape(1, 1, -1), np.full((1, 1), values.size, np.int32), found)
    return float(found[0, 0])


@kernel
def _add_prices(values: Floats, live: NDArray[np.int32], found: NDArray[np.float64]) -> None:
    for plane in range(len(values)):
        for block in range(values.shape[1]):
            cost = energy = np.float32(0)
            for index in range(np.uint64(live[plane, block])):
                square = values[plane, block, index] ** 2
                # A float's bits are nearly its logarithm.
                octaves = np.float32(np.float32(square + np.float32(0.5)).view(np.int32)) * np.float32(
                    2**-23
                ) - np.float32(127)
                coded = np.float32(TERM_PRICE) + np.float32(OCTAVE_PRICE) * octaves
                dropped = square * np.float32(1 / BIT_PRICE)
                cost += coded if coded < dropped else dropped
                energy += dropped
            found[plane, 0] += min(cost + BLOCK_PRICE, energy)
            found[plane, 1] += energy
