"""What the settings of `decompose` ask for on one input: ranks, terms and precision."""

import math
from typing import Any

from stpdask.base.errors import InputError
from stpdask.base.raster import Layout
from stpdask.base.settings import DecomposeSettings
from stpdask.base.settings.unitary import Unitary
from stpdask.kernels.stp.transforms import Spectrum

GRAM_SIZE = {"auto": 256, "randomized": 256, "exact": 2048}
"""The largest block, in pixels, whose Gram matrix is formed to find a few terms."""
ITERATED_TERMS = 128
"""The most terms that --max-error may use with a block that is too large for a Gram matrix."""
SAMPLES_A_SECOND = 10**8
"""About what one core reads and factors with one term of a block of 16 pixels or more."""
SEARCH_COST = 20
"""An error target projects on every term, and measures several tries."""


def core_seconds(layout: Layout, settings: DecomposeSettings) -> float:
    """Roughly how long the work takes. The SVDs of a small block's large B cost more than reading does."""
    size = math.prod(settings.block or (2, 2))
    cost = SEARCH_COST if settings.max_error else (settings.terms or 1) * max(1, 4 / math.sqrt(size))
    return math.prod(layout.shape) * cost / SAMPLES_A_SECOND


def spectrum_of(name: str, layout: Layout, transform: str | Unitary) -> Spectrum:
    """A complex matrix makes every plane of a real input complex."""
    slices, is_complex = layout.tensor_shape[2], layout.dtype.kind == "c"
    if isinstance(transform, str):
        return Spectrum(transform, slices, is_complex)
    if (side := len(transform.matrix)) != slices:
        raise InputError(f"{name} has {slices} slice(s), but the matrix of --transform is {side} x {side}")
    return Spectrum("matrix", slices, is_complex or transform.matrix.dtype.kind == "c")


def plane_ranks(name: str, rank: Any, spectrum: Spectrum, sides: tuple[int, int]) -> list[int]:
    """The rank of each plane."""
    most = min(sides)
    if not isinstance(rank, tuple):
        rank = (most if rank == "full" else rank,) * spectrum.slices
    if len(rank) != spectrum.slices:
        raise InputError(
            f"{name} has {spectrum.slices} slice(s), but --rank lists {len(rank)}; give one for each"
        )
    if max(rank) > most:
        raise InputError(
            f"{name}: rank {max(rank)} is above {most}, the smaller side of B ({sides[0]} x {sides[1]}); "
            "lower the rank or the block"
        )
    for index, plane in enumerate(spectrum.plane_of_slice):
        if rank[index] != rank[plane]:
            raise InputError(
                f"{name} is real, so Fourier slices {plane} and {index} are conjugates and need one rank, "
                f"not {rank[plane]} and {rank[index]}"
            )
    return list(rank[: spectrum.planes])


def precisions(layout: Layout, settings: DecomposeSettings) -> tuple[str, str]:
    """Of the kernels, and of the stored factors. float32 input is widened, as its squares may not fit."""
    width = layout.dtype.itemsize // (2 if layout.dtype.kind == "c" else 1)
    if settings.solver == "exact" or (settings.max_error or 1) < 1e-4:
        return "float64", "float64"
    narrow = width <= 2 or (width == 4 and layout.dtype.kind in "fc")
    return "float32" if width <= 2 else "float64", "float32" if narrow else "float64"


def term_count(name: str, settings: DecomposeSettings, block: tuple[int, int], blocks: int) -> int:
    size = block[0] * block[1]
    if settings.terms and settings.terms > size:
        raise InputError(
            f"{name}: a {block[0]}x{block[1]} block has at most {size} term(s), not {settings.terms}"
        )
    any_number = min(size, blocks, size if size <= GRAM_SIZE["exact"] else ITERATED_TERMS)
    return settings.terms or (any_number if settings.max_error else 1)
