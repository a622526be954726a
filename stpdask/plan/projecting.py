"""Which kernel projects the blocks, and whether a sample of them gives the basis."""

import math
from dataclasses import dataclass
from typing import Literal

from stpdask.base.raster import Layout
from stpdask.base.raster.grid import ceil_div
from stpdask.kernels.stp.transforms import MATRIX_SLICES, Spectrum, radices

ProjectorKind = Literal["numpy", "folded", "tubes"]

FOLDED_ROWS = 6
"""The folded kernel's work grows with a block's real coefficients. Past this many, BLAS is faster."""
FOLDED_SAMPLES = range(48, 4097)
"""The samples of a block that suit the folded kernel.
A smaller one does not fill the vectors, and a larger one leaves the cache."""
STACK_SLICES = 16
"""From here on some planes hold mostly noise, and a panel's channels no longer stay in the cache."""
TUBE_TERMS = 2
"""The kernel for stacks takes a term at a time, so with more BLAS is faster."""
TUBE_PIXELS = range(32, 257)
"""The pixels of a block that suit the kernel for stacks.
A smaller one makes its loops too short, and a few larger ones leave the cache."""
TUBE_RADICES = 600
"""That kernel's DFT costs about the sum of the length's prime factors. Past this, SciPy's is faster."""
CALL_SAMPLES = 2**24
"""A program loads Numba once, which calls of this size soon repay."""
PICTURE_SAMPLES, STACK_SAMPLES = 2**29, 2**26
"""A command loads it every time. The kernels save eight times as much on a stack as on a picture."""

SAMPLE_PANELS = 48
"""Enough places to see every large part of a picture."""
SAMPLE_BLOCKS = 192 * SAMPLE_PANELS
"""C then has a hundredth of the noise that one block has."""
SAMPLE_PIXELS = 2**18
"""The most pixels in a sample, since fewer large blocks do as well as many small ones."""
SAMPLE_SAVING = 8
"""A sample may be in vain, so the input must be this many times larger."""
PCA_PANELS = 192
"""Colours differ more from place to place than blocks' patterns do, and no proof checks their sample."""


@dataclass(frozen=True)
class Sample:
    """Blocks drawn evenly from some of the panels."""

    panels: int
    blocks: int
    tasks: int
    pays: bool


def projector_kind(layout: Layout, spectrum: Spectrum, size: int, terms: int, command: bool) -> ProjectorKind:
    """Return the fastest kernel for a block of `size` pixels, counting the time to load Numba."""
    samples = math.prod(layout.shape)
    slices = spectrum.slices
    if samples < _samples_to_repay_numba(slices, command):
        return "numpy"
    if spectrum.complex_input or layout.dtype.kind == "b" or layout.dtype == "float16":
        return "numpy"  # the compiled kernels do not take these
    if slices * terms <= FOLDED_ROWS and slices * size in FOLDED_SAMPLES:
        return "folded"
    # On short tubes the next is no faster than BLAS, and pays only by bringing the Gram kernel with it.
    pays = slices > MATRIX_SLICES or samples >= STACK_SAMPLES
    if pays and _suits_tubes(spectrum, size, terms):
        return "tubes"
    return "numpy"


def _samples_to_repay_numba(slices: int, command: bool) -> int:
    if not command:
        return CALL_SAMPLES
    if slices >= STACK_SLICES:
        return STACK_SAMPLES
    return PICTURE_SAMPLES


def _suits_tubes(spectrum: Spectrum, size: int, terms: int) -> bool:
    if spectrum.slices < STACK_SLICES or len(spectrum.lengths) != 1:
        return False
    if spectrum.halved and sum(radices(spectrum.slices)) > TUBE_RADICES:
        return False
    return terms <= TUBE_TERMS and size in TUBE_PIXELS


def plan_sample(layout: Layout, block: tuple[int, int], panels: int, ways: int) -> Sample:
    """Return the size of a sample of the blocks, and whether taking one pays.

    It never does for a stack, whose planes of noise could hide a faint pattern from a sample, and from the
    proof that checks it.
    """
    count = math.prod(map(ceil_div, layout.tensor_shape, block))
    pays = layout.tensor_shape[2] < STACK_SLICES and count > SAMPLE_SAVING * SAMPLE_BLOCKS
    panels = min(panels, SAMPLE_PANELS)
    blocks = min(SAMPLE_BLOCKS, SAMPLE_PIXELS // math.prod(block))
    return Sample(panels, blocks, min(panels, ways), pays)
