"""Choose how to transform a tile, from the prices of a few of its terms."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster.grid import round_up
from stpdask.kernels.coding.analysis import Floats, analyse, whole
from stpdask.kernels.coding.bases import Basis, Matrix, dct
from stpdask.kernels.coding.climbing import climb
from stpdask.kernels.coding.prices import BIT_PRICE, price, prices
from stpdask.kernels.coding.streams import Numbers, aligned

BASES = tuple(
    Basis(*pair) for pair in ((4, 2), (8, 0), (8, 2), (8, 4), (16, 4), (16, 8), (32, 16), (64, 32), (4, 0))
)
"""A tile names them by their place here."""
NARROWER = {0: (8,), 3: (2, 1, 8), 5: (4,)}
"""What is tried next when a wide lap has won. A lap makes noise dearer."""
JPEG = 1
BLOCK_BITS = 0.2
"""What an empty block costs."""
GROUPS = (8, 16, 32, 64, 512)
USUAL_GROUP = 32
PICTURE = 4
"""Up to this many slices are a picture: one group, with a PCA and a filter."""
PATCH = 64
JUDGED = 4096
"""About so many tubes of terms are enough to price a transform along mode 3."""
SINGLE = 3e4
"""Up to this mean energy of a tube, float32 tells its weakest components apart."""


class Probe(NamedTuple):
    """How a basis is searched for."""

    patches: int
    start: int
    """The number of the first basis that is tried."""


STACK_PROBES = (Probe(20, 5), Probe(48, 5))
"""For the leaders of groups and for the other components, which differ more from one to another."""
PICTURE_PROBES = (Probe(20, 5), Probe(20, 6))
QUICK_PROBES = (Probe(8, 5), Probe(8, 6))
QUICK_STACK_PROBES = (Probe(6, 5), Probe(16, 5))
CLEARLY = 0.94
"""A block as large as a patch is flattered, as none overlaps it. It yields to this share of its price."""


class Recipe(NamedTuple):
    group: int
    """How many slices are transformed together."""
    learnt: bool
    """Whether that is by their PCA, or else by the DCT."""
    bases: tuple[int, int]
    """Of the first component of each group, and of the others."""


def describe_recipes(recipes: NDArray[Any]) -> tuple[int, str]:
    """The commonest block and transform along mode 3, from rows that are `Coded.recipe` or zeros."""
    used = recipes[recipes[:, 0] > 0]
    block = int(np.bincount([BASES[number].block for number in used[:, 2]] or [16]).argmax())
    return block, "pca" if 2 * used[:, 1].sum() > len(used) else "dct"


def usual_recipe(shape: Sequence[int]) -> Recipe:
    """Return a recipe that is seldom far from the best, for when a search would cost more than it gains."""
    basis = next(number for number in (5, 3, 0) if BASES[number].block <= largest_block(shape[1:]))
    return Recipe(min(shape[0], USUAL_GROUP), shape[0] > 1, (basis, basis))


def largest_block(size: Sequence[int]) -> int:
    """Thin planes get small blocks, which bounds their padding."""
    return max(4, 2 ** (min(size) - 1).bit_length())


def patches(
    planes: Sequence[int] | Numbers, size: Sequence[int], most: int, side: int = PATCH
) -> tuple[Numbers, Any]:
    """The corners and the size of at most this many squares, spread evenly over the planes."""
    box = (min(side, size[0]), min(side, size[1]))
    down, across = size[0] // box[0], size[1] // box[1]
    count = min(most, len(planes) * down * across)
    turns = np.arange(count)
    if count > len(planes) * down * across // 2:
        plane, row, column = np.unravel_index(
            np.arange(len(planes) * down * across), (len(planes), down, across)
        )
    else:
        plane, row = turns * len(planes) // count, ((turns * 0.7549 + 0.3) % 1 * down).astype(int)
        column = ((turns * 0.5698 + 0.5) % 1 * across).astype(int)
    return np.stack([np.asarray(planes)[plane], row * box[0], column * box[1]], axis=1).astype(np.int64), box


def choose_basis(planes: Floats, which: Numbers, probe: Probe) -> int:
    size = planes.shape[1:]
    corners, box = patches(which, size, probe.patches)

    @cache
    def cost(number: int) -> float:
        basis = BASES[number]
        terms = analyse(planes, corners, box, basis)
        total, blocks = prices(terms)[:, 0].sum(), terms.leading.shape[1:]
        if max(blocks) > 1:
            upper = Basis(largest_block((max(blocks),)), 0)
            total += prices(analyse(terms.leading, whole(range(len(corners))), blocks, upper))[:, 0].sum()
        # Patches miss the padding, which is plainer than the rest.
        padding = math.prod(round_up(side, basis.block) / round_up(side, 4) for side in size if side > PATCH)
        return float((total + BLOCK_BITS * terms.live.size) * padding**0.4)

    fitting = [number for number, basis in enumerate(BASES) if basis.block <= largest_block(size)]
    wide = [number for number in fitting if 2 * BASES[number].lap == BASES[number].block]
    least, best = climb(wide, min(wide.index(probe.start) if probe.start in wide else 2, len(wide) - 1), cost)
    if BASES[best].block == PATCH and (found := cost(wide[2])) < CLEARLY * least:
        least, best = found, wide[2]
    for number in NARROWER.get(best, ()):
        if (found := cost(number)) >= least:
            break
        least, best = found, number
    # A picture that was once a JPEG has its terms on that basis, and on none near it.
    return JPEG if BASES[best].block > 8 and cost(JPEG) < least else best


class Spectra:
    """Tubes of a few terms through all the slices, from which mode 3 is learnt."""

    def __init__(self, cut: Callable[[Numbers, Any], Floats], shape: Sequence[int], quick: bool) -> None:
        """`cut` gives patches as (slices, patches, rows, columns), centred and in steps."""
        slices, height, width = shape
        self._quick, count = quick, 32
        if slices > PICTURE:
            count = 12 if quick else 28 + slices // 16
        corners, box = patches([0], (height, width), count, 16)
        some = cut(corners, box)
        planes = aligned(some.size).reshape(-1, *box)
        planes[...] = some.reshape(planes.shape)
        terms = analyse(planes, whole(range(len(planes))), box, Basis(min(16, largest_block(box)), 0))
        terms.values[..., 0, 0] = 0
        self.details = terms.values.reshape(slices, -1)
        self.share = min(self.details.shape[1] / (height * width), 1)
        self._stride = max(self.details.shape[1] // JUDGED - 1, 0) | 1
        flat = some.reshape(slices, -1)[:, :: self._stride].astype(np.float64)
        self._spread = self._stride * (flat @ flat.T)
        # Bits are spent on terms that reach a step, and hardly more on those that reach many.
        energy = np.einsum("ij,ij->j", self.details, self.details).astype(np.float64)
        weights = (1 + energy / (4 * slices)) ** -0.25
        weighted = self.details * weights.astype(
            np.float32 if (energy * weights**2).mean() < SINGLE else float
        )
        gram = (weighted @ weighted.T).astype(np.float64)
        self._gram = gram + self._spread * (0.1 * np.trace(gram) / (np.trace(self._spread) or 1))

    def components(self, group: slice) -> tuple[Numbers, Numbers]:
        """A complete basis of a group, as DCT coefficients of each vector and their binary places.

        Rounding a vector moves its component's energy into the others, so the stronger it is the more
        places it gets. The weakest still get enough for the basis to stay close to orthonormal.
        """
        size = group.stop - group.start
        gram, spread = (
            dct(size) @ matrix[group, group] @ dct(size).T for matrix in (self._gram, self._spread)
        )
        # This settles on the DCT wherever the sample shows nothing.
        gram += np.diag(np.linspace(2e-3, 1e-3, size) * self.details.shape[1])
        vectors = np.linalg.eigh(gram)[1].T[::-1]
        energies = np.maximum(((vectors @ spread) * vectors).sum(axis=1), 0) / self.share
        places = np.ceil(0.5 * np.log2(np.maximum(0.2 * energies, 12 * size))).clip(max=22).astype(np.int64)
        return np.rint(np.ldexp(vectors, places[:, None])).astype(np.int64), places

    def choose(self) -> tuple[int, bool]:
        """Return the size of a group, and whether its PCA is worth its bytes."""
        slices = len(self.details)
        if slices <= PICTURE:
            return slices, slices > 1
        judged = np.ascontiguousarray(self.details[:, :: self._stride])

        def cost(size: int, learnt: bool) -> float:
            total = 0.0
            for group in groups_of(slices, size):
                count = group.stop - group.start
                numbers, places = self.components(group) if learnt else (None, None)
                mixed = vectors_of(count, numbers, places).astype(np.float32) @ judged[group]
                total += self._stride * price(mixed)
                if numbers is not None:
                    used = (mixed**2).clip(1).sum(axis=1) > mixed.shape[1] + 4 * BIT_PRICE / self._stride
                    total += vector_bits(numbers)[used].sum() * self.share
                    # A basis fits its own sample better than it fits the rest.
                    total += count * used.sum() * (1 - self.share)
            return total

        sizes = sorted({min(size, slices) for size in ((USUAL_GROUP,) if self._quick else GROUPS)})
        learnt = climb(sizes, min(2, len(sizes) - 1), lambda size: cost(size, True))
        plain = climb(sizes, min(3, len(sizes) - 1), lambda size: cost(size, False))
        return min(learnt, plain)[1], bool(learnt < plain)


def groups_of(slices: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, slices)) for start in range(0, slices, size)]


def vectors_of(size: int, numbers: Numbers | None, places: Any) -> Matrix:
    """The rows of the DCT, or these sums of them. Every product and sum is exact in float64."""
    return dct(size) if numbers is None else np.asarray(np.ldexp(numbers @ dct(size), -places[:, None]))


def vector_bits(numbers: Numbers) -> NDArray[np.float64]:
    return np.asarray(np.log2(1 + 3.0 * np.abs(numbers)).sum(axis=1) + 0.6 * numbers.shape[1])
