"""What the settings of `decompose` ask for on one input: ranks, terms and precision."""

import math
from bisect import bisect_right
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.messages import Flag
from stpdask.base.raster import Layout
from stpdask.base.raster.grid import Shape, ceil_div
from stpdask.base.settings import DecomposeSettings
from stpdask.base.settings.spelling import RankList
from stpdask.base.settings.unitary import Unitary
from stpdask.io.source import Source
from stpdask.kernels.stp.ranks import listed_ranks
from stpdask.kernels.stp.transforms import Spectrum
from stpdask.plan.projecting import STACK_SLICES

GRAM_SIZE = {"auto": 256, "randomized": 256, "exact": 2048}
"""The largest block, in pixels, whose Gram matrix is formed to find a few terms."""
ITERATED_TERMS = 128
"""The most terms that --max-error may use with a block that is too large for a Gram matrix."""
SINGLE_TOLERANCE = 0.01
"""A finer one selects float64. In float32, a value 10⁴ times under the largest has only three digits."""
SAMPLES_A_SECOND = 10**8
"""About what one core reads and factors with one term of a block of 16 pixels or more."""
THREADED_CHUNK = 2**17
"""Samples. Decoding this many takes ten times as long as the Python around it."""
SEARCH_COST = 20
"""An error target projects on every term, and measures several tries."""


def core_seconds(layout: Layout, settings: DecomposeSettings) -> float:
    """Estimate roughly how long the work takes on one core."""
    cost: float = SEARCH_COST
    if not settings.max_error:
        # The SVDs of a small block's large B cost more than reading does.
        size = math.prod(settings.block or (2, 2))
        cost = (settings.terms or 1) * max(1, 4 / math.sqrt(size))
    return math.prod(layout.shape) * cost / SAMPLES_A_SECOND


def suits_threads(source: Source) -> bool:
    """Return whether it is a picture in large chunks. Many planes, or small chunks, keep Python busy."""
    few_slices = source.layout.tensor_shape[2] < STACK_SLICES
    return source.threaded and few_slices and math.prod(source.chunks) >= THREADED_CHUNK


def spectrum_of(name: str, layout: Layout, transform: str | Unitary) -> Spectrum:
    """Return the planes that a transform gives. A complex matrix makes all those of a real input complex."""
    slices = layout.tensor_shape[2]
    is_complex = layout.dtype.kind == "c"
    if isinstance(transform, str):
        return Spectrum.of(transform, layout.slice_shape, is_complex)
    if (side := len(transform.matrix)) != slices:
        raise InputError(
            f"{name} has {slices} slice(s), but the matrix of {Flag('transform')} is {side} x {side}"
        )
    return Spectrum("matrix", (slices,), is_complex or transform.matrix.dtype.kind == "c")


def largest_rank(name: str, rank: Any, spectrum: Spectrum, sides: tuple[int, int]) -> int:
    """Check a setting's ranks, and return the largest. One number is checked without listing the slices."""
    most = min(sides)
    if isinstance(rank, tuple):
        largest = int(listed_ranks(name, rank, spectrum).max())
    elif rank == "full":
        largest = most
    else:
        largest = rank
    if largest > most:
        raise InputError(
            f"{name}: rank {largest} is above {most}, the smaller side of B ({sides[0]} x {sides[1]}); "
            "lower the rank or the block"
        )
    return largest


def plane_ranks(name: str, rank: Any, spectrum: Spectrum, sides: tuple[int, int]) -> NDArray[np.intp]:
    """Check a setting's ranks, and return the rank of each plane."""
    largest = largest_rank(name, rank, spectrum, sides)
    if isinstance(rank, tuple):
        return listed_ranks(name, rank, spectrum)
    return np.full(spectrum.planes, largest)


def asked_rank(
    name: str, settings: DecomposeSettings, shape: Shape, block: tuple[int, int]
) -> int | RankList | str | None:
    """Return the setting's rank, or the largest equal rank within `max_cr`, or None for an error target."""
    if settings.max_cr is None:
        return settings.rank
    sides = (ceil_div(shape[0], block[0]), ceil_div(shape[1], block[1]))
    size = math.prod(block)

    def cr(rank: int) -> float:
        numbers = rank * (sum(sides) + 1)
        if size > 1:  # the C of a single pixel is always 1
            numbers += size
        return numbers * (settings.terms or 1) * shape[2] / math.prod(shape)

    rank = bisect_right(range(1, min(sides) + 1), settings.max_cr, key=cr)
    if not rank:
        raise InputError(
            f"{name}: {Flag('max_cr', settings.max_cr):g} is out of reach of block "
            f"{block[0]}x{block[1]}, whose Cr at rank 1 is {cr(1):.4g}"
        )
    return rank


def precisions(layout: Layout, settings: DecomposeSettings) -> tuple[str, str]:
    """Return the dtype of the kernels, and that of the stored factors."""
    fine_tolerance = settings.tolerance is not None and settings.tolerance < SINGLE_TOLERANCE
    fine_target = (settings.max_error or 1) < 1e-4
    if settings.solver == "exact" or fine_target or fine_tolerance:
        return "float64", "float64"

    real_bytes = layout.dtype.itemsize
    if layout.dtype.kind == "c":
        real_bytes //= 2
    if real_bytes <= 2:
        return "float32", "float32"
    if real_bytes == 4 and layout.dtype.kind in "fc":
        return "float64", "float32"  # the squares of float32 input may not fit float32
    return "float64", "float64"


def term_count(name: str, settings: DecomposeSettings, block: tuple[int, int], blocks: int) -> int:
    """Return the terms to plan for: the setting's, or all that an error target could use, or 1."""
    size = block[0] * block[1]
    if settings.terms and settings.terms > size:
        raise InputError(
            f"{name}: a {block[0]}x{block[1]} block has at most {size} term(s), not {settings.terms}"
        )
    if settings.terms:
        return settings.terms
    if not settings.max_error:
        return 1
    if size > GRAM_SIZE["exact"]:
        return min(size, blocks, ITERATED_TERMS)
    return min(size, blocks)
