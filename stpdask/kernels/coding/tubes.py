"""Choosing the transform along mode 3, and learning its PCA, from a sample of tubes.

A tube is one coefficient of one patch, through all the slices.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.analysis import Floats, analyse, whole
from stpdask.kernels.coding.bases import PLACES, Basis, dct
from stpdask.kernels.coding.climbing import climb
from stpdask.kernels.coding.patches import patches
from stpdask.kernels.coding.prices import BIT_PRICE, price
from stpdask.kernels.coding.recipes import PICTURE, USUAL_GROUP, groups_of, largest_block, vectors_of
from stpdask.kernels.coding.streams import Numbers, aligned

GROUPS = (8, 16, 32, 64, 512)
"""The sizes of a group that are tried."""
PATCH = 16
PRICED_TUBES = 4096
"""About so many are enough to price a transform."""
SINGLE_ENERGY = 3e4
"""Up to this mean energy of a tube, float32 tells its weakest components apart."""
PIXEL_SHARE = 0.1
"""The weight of the pixels' own covariance beside that of the tubes. Without it, slow changes go unseen."""


class TubeSample:
    """The tubes of a few patches of a section."""

    def __init__(
        self, cut: Callable[[Numbers, tuple[int, int]], Floats], shape: Sequence[int], quick: bool
    ) -> None:
        """`cut` gives patches as (slices, patches, rows, columns), centred and in steps."""
        slices, height, width = shape
        corners, box = patches([0], (height, width), _patch_count(slices, quick), PATCH)
        pixels = cut(corners, box)
        self._sizes = sorted({min(size, slices) for size in ((USUAL_GROUP,) if quick else GROUPS)})
        self._tubes = _ac_coefficients(pixels)
        self._share = min(self._tubes.shape[1] / (height * width), 1)
        """Of the section's tubes that the sample has."""
        self._stride = max(self._tubes.shape[1] // PRICED_TUBES - 1, 0) | 1
        some = pixels.reshape(slices, -1)[:, :: self._stride].astype(np.float64)
        self._covariance = self._stride * (some @ some.T)
        gram = _weighted_gram(self._tubes)
        scale = PIXEL_SHARE * np.trace(gram) / (np.trace(self._covariance) or 1)
        self._gram = gram + self._covariance * scale

    def components(self, group: slice) -> tuple[Numbers, Numbers]:
        """Return a group's PCA: the rounded DCT coefficients of each vector, and its binary places.

        Rounding a vector moves its component's energy into the others, so the stronger it is the more
        places it gets. The weakest still get enough for the basis to stay close to orthonormal.
        """
        size = group.stop - group.start
        gram = dct(size) @ self._gram[group, group] @ dct(size).T
        covariance = dct(size) @ self._covariance[group, group] @ dct(size).T
        # This settles on the DCT wherever the sample shows nothing.
        gram += np.diag(np.linspace(2e-3, 1e-3, size) * self._tubes.shape[1])
        vectors = np.linalg.eigh(gram)[1].T[::-1]
        energies = np.maximum(((vectors @ covariance) * vectors).sum(axis=1), 0) / self._share
        # 4^places must outweigh a share of the component's energy, or else the size of the group.
        places = np.ceil(0.5 * np.log2(np.maximum(0.2 * energies, 12 * size)))
        places = places.clip(max=PLACES).astype(np.int64)
        return np.rint(np.ldexp(vectors, places[:, None])).astype(np.int64), places

    def choose(self) -> tuple[int, bool]:
        """Return the size of a group, and whether its PCA is worth its bytes beside the DCT."""
        slices = len(self._tubes)
        if slices <= PICTURE:
            return slices, slices > 1
        bits = partial(self._bits, np.ascontiguousarray(self._tubes[:, :: self._stride]))
        last = len(self._sizes) - 1
        # The DCT has no vectors to pay for, so its search starts from larger groups.
        learnt = climb(self._sizes, min(2, last), partial(bits, learnt=True))
        plain = climb(self._sizes, min(3, last), partial(bits, learnt=False))
        return min(learnt, plain)[1], bool(learnt < plain)

    def _bits(self, tubes: Floats, size: int, learnt: bool) -> float:
        """Return what the sample would cost in groups of this size, with its share of the vectors."""
        total = 0.0
        for group in groups_of(len(tubes), size):
            count = group.stop - group.start
            if not learnt:
                total += self._stride * price(dct(count).astype(np.float32) @ tubes[group])
                continue
            numbers, places = self.components(group)
            mixed = vectors_of(count, numbers, places).astype(np.float32) @ tubes[group]
            total += self._stride * price(mixed)
            # A component with next to nothing above a step is dropped, and its vector with it.
            is_kept = (mixed**2).clip(1).sum(axis=1) > mixed.shape[1] + 4 * BIT_PRICE / self._stride
            total += vector_bits(numbers)[is_kept].sum() * self._share
            # A basis fits its own sample better than it fits the rest.
            total += count * is_kept.sum() * (1 - self._share)
        return total


def vector_bits(numbers: Numbers) -> NDArray[np.float64]:
    """Return about what each vector costs to store."""
    return np.asarray(np.log2(1 + 3.0 * np.abs(numbers)).sum(axis=1) + 0.6 * numbers.shape[1])


def _patch_count(slices: int, quick: bool) -> int:
    """The more slices a PCA has, the more tubes it needs."""
    if slices <= PICTURE:
        return 32
    return 12 if quick else 28 + slices // 16


def _ac_coefficients(pixels: Floats) -> Floats:
    """Return the DCT of each patch without its DC, as (slices, tubes)."""
    box = pixels.shape[2:]
    planes = aligned(pixels.size).reshape(-1, *box)
    planes[...] = pixels.reshape(planes.shape)
    terms = analyse(planes, whole(range(len(planes))), box, Basis(min(PATCH, largest_block(box)), 0))
    terms.values[..., 0, 0] = 0
    return terms.values.reshape(len(pixels), -1)


def _weighted_gram(tubes: Floats) -> NDArray[np.float64]:
    """Strong tubes count for less, as a term of many steps takes hardly more bits than one of a few."""
    energy = np.einsum("ij,ij->j", tubes, tubes).astype(np.float64)
    weights = (1 + energy / (4 * len(tubes))) ** -0.25
    precision = np.float32 if (energy * weights**2).mean() < SINGLE_ENERGY else np.float64
    weighted = tubes * weights.astype(precision)
    return np.asarray(weighted @ weighted.T, np.float64)
