"""Choosing the block and lap of some components, by the rate-distortion cost of a few patches."""

import math
from functools import cache
from typing import NamedTuple

from stpdask.base.raster.grid import round_up
from stpdask.kernels.coding.analysis import Floats, analyse, whole
from stpdask.kernels.coding.bases import Basis
from stpdask.kernels.coding.climbing import climb
from stpdask.kernels.coding.patches import patches
from stpdask.kernels.coding.prices import prices
from stpdask.kernels.coding.recipes import BASES, PICTURE, largest_block
from stpdask.kernels.coding.streams import Numbers

PATCH = 64
NARROWER = {
    Basis(4, 2): [Basis(4, 0)],
    Basis(8, 4): [Basis(8, 2), Basis(8, 0), Basis(4, 0)],
    Basis(16, 8): [Basis(16, 4)],
}
"""What is tried next when a basis with the widest lap has won. A lap smooths edges, but amplifies noise."""
JPEG = Basis(8, 0)
BLOCK_BITS = 0.2
"""What an empty block costs."""
CLEARLY = 0.94
"""A climb that ends on the largest block may have passed blocks of 16 by. They win only if they cost under
this share, since the price of a block that fills its patch is a rough one."""
PADDING_WEIGHT = 0.4
"""Patches miss the padding up to whole blocks. Being plainer than the rest, it counts to this power."""


class Probe(NamedTuple):
    """How a basis is searched for. More patches choose better, and take longer."""

    patches: int
    start: Basis


def probes_for(slices: int, quick: bool) -> tuple[Probe, Probe]:
    """Return the probe for the leaders of groups, and that for the other components.

    A picture's others are its chroma, which is smooth. A stack's differ much from one to another.
    """
    usual, smooth = Basis(16, 8), Basis(32, 16)
    if slices <= PICTURE:
        count = 8 if quick else 20
        return Probe(count, usual), Probe(count, smooth)
    if quick:
        return Probe(6, usual), Probe(16, usual)
    return Probe(20, usual), Probe(48, usual)


def choose_basis(planes: Floats, which: Numbers, probe: Probe) -> int:
    """Return the number of the cheapest basis found for these planes, whose values are in steps.

    The block is chosen first, with the widest lap; then narrower laps are tried.
    """
    size = planes.shape[1:]
    corners, box = patches(which, size, probe.patches, PATCH)

    @cache
    def cost(basis: Basis) -> float:
        return _bits(planes, corners, box, basis)

    widest = [basis for basis in BASES if 2 * basis.lap == basis.block <= largest_block(size)]
    start = widest.index(probe.start) if probe.start in widest else min(2, len(widest) - 1)
    least, best = climb(widest, start, cost)
    if best.block == PATCH and cost(Basis(16, 8)) < CLEARLY * least:
        best = Basis(16, 8)
    least, best = climb([best, *NARROWER.get(best, ())], 0, cost)
    # A picture that was once a JPEG has its terms on that basis, and on none near it.
    if best.block > JPEG.block and cost(JPEG) < least:
        best = JPEG
    return BASES.index(best)


def _bits(planes: Floats, corners: Numbers, box: tuple[int, int], basis: Basis) -> float:
    """Return what the patches would cost on this basis, with their error priced in bits too."""
    terms = analyse(planes, corners, box, basis)
    total = prices(terms)[:, 0].sum()
    blocks = terms.leading.shape[1:]
    if max(blocks) > 1:  # the blocks' DC terms are transformed in their turn
        upper = Basis(largest_block((max(blocks),)), 0)
        total += prices(analyse(terms.leading, whole(range(len(corners))), blocks, upper))[:, 0].sum()
    long_sides = [side for side in planes.shape[1:] if side > PATCH]
    padding = math.prod(round_up(side, basis.block) / round_up(side, 4) for side in long_sides)
    return float((total + BLOCK_BITS * terms.live.size) * padding**PADDING_WEIGHT)
