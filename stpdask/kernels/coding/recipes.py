"""How a section's terms are found: the transform along mode 3, and the basis of each block."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.bases import Basis, Matrix, dct
from stpdask.kernels.coding.streams import Numbers

BASES = tuple(
    Basis(*pair) for pair in ((4, 2), (8, 0), (8, 2), (8, 4), (16, 4), (16, 8), (32, 16), (64, 32), (4, 0))
)
"""A tile names them by their place here."""
PICTURE = 4
"""Up to this many slices are a picture: one group, with a PCA and a filter."""
USUAL_GROUP = 32
"""Slices that are transformed together. More find more that they share, and cost more for their vectors."""
_USUAL_BASES = (Basis(16, 8), Basis(8, 4), Basis(4, 2))


class Recipe(NamedTuple):
    group: int
    """How many slices are transformed together."""
    learnt: bool
    """Whether that is by their PCA, or else by the DCT."""
    bases: tuple[int, int]
    """Of the first component of each group, and of the others."""

    @classmethod
    def from_numbers(cls, numbers: Sequence[int]) -> Self | None:
        """Return the recipe that `Coded.recipe` lists. No numbers, or zeros, stand for none."""
        if not any(numbers):
            return None
        group, learnt, leaders, followers = numbers
        return cls(group, bool(learnt), (leaders, followers))


def describe_recipes(recipes: NDArray[Any]) -> tuple[int, str]:
    """Return the commonest block and transform along mode 3, from rows that are `Coded.recipe` or zeros."""
    used = recipes[recipes[:, 0] > 0]
    blocks = [BASES[number].block for number in used[:, 2]]
    block = int(np.bincount(blocks or [16]).argmax())
    return block, "pca" if 2 * used[:, 1].sum() > len(used) else "dct"


def usual_recipe(shape: Sequence[int]) -> Recipe:
    """Return a recipe that is seldom far from the best, for when a search would cost more than it gains."""
    basis = next(BASES.index(one) for one in _USUAL_BASES if one.block <= largest_block(shape[1:]))
    return Recipe(min(shape[0], USUAL_GROUP), shape[0] > 1, (basis, basis))


def largest_block(size: Sequence[int]) -> int:
    """Return the largest block for planes of this size. Thin ones get small blocks, to bound the padding."""
    return max(4, 2 ** (min(size) - 1).bit_length())


def groups_of(slices: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, slices)) for start in range(0, slices, size)]


def vectors_of(size: int, numbers: Numbers | None, places: Any) -> Matrix:
    """Return the rows of the DCT, or these sums of them. Every product and sum is exact in float64."""
    if numbers is None:
        return dct(size)
    return np.asarray(np.ldexp(numbers @ dct(size), -places[:, None]))
