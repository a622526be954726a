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
"""Of a block. A smaller one does not fill the vectors, and a larger one leaves the cache."""
STACK_SLICES = 16
"""From here on some planes hold mostly noise, and a panel's channels no longer stay in the cache."""
TUBE_TERMS = 2
"""The kernel for stacks takes a term at a time, so with more BLAS is faster."""
TUBE_PIXELS = range(32, 257)
"""Of a block. A smaller one makes its loops too short, and a few larger ones leave the cache."""
TUBE_RADICES = 600
"""Its DFT costs about the sum of the length's prime factors. Past this, SciPy's is faster."""
CALL_SAMPLES = 2**24
"""A program loads Numba once, which calls of this size soon repay."""
PICTURE_SAMPLES, STACK_SAMPLES = 2**29, 2**26
"""A command loads it every time. A sample of a stack saves eight times what one of a picture does."""

PICTURE_PANELS = 48
"""Enough places to see every large part of a picture."""
PICTURE_BLOCKS = 192 * PICTURE_PANELS
"""C then has a hundredth of the noise that one block has."""
STACK_PANELS = 512
"""A stack's panels are narrow, and no proof will notice a part that they miss, so there are more."""
SAMPLE_PIXELS = 2**17
"""Of large blocks, fewer do as well. On pure noise this many cost 0.2% of the squared error."""
PICTURE_SAVING, STACK_SAVING = 8, 4
"""A sample may be in vain, so the input must be this many times larger. A stack's Gram sums are dearer."""
TASK_PANELS = (12, 32)
"""Each task leaves its sums in scratch, so it takes this many of a picture's panels, or of a stack's."""


@dataclass(frozen=True)
class Sample:
    """Blocks drawn evenly from some of the panels."""

    panels: int
    blocks: int
    tasks: int
    deep: bool
    """Whether it is a stack's."""
    pays: bool


def projector_kind(layout: Layout, spectrum: Spectrum, size: int, terms: int, command: bool) -> ProjectorKind:
    """The fastest for a block of `size` pixels, counting the time to load Numba."""
    samples, slices = math.prod(layout.shape), spectrum.slices
    least = (STACK_SAMPLES if slices >= STACK_SLICES else PICTURE_SAMPLES) if command else CALL_SAMPLES
    if samples < least or spectrum.complex_input or layout.dtype.kind == "b" or layout.dtype == "float16":
        return "numpy"
    if slices * terms <= FOLDED_ROWS and slices * size in FOLDED_SAMPLES:
        return "folded"
    suits = slices >= STACK_SLICES and terms <= TUBE_TERMS and size in TUBE_PIXELS
    suits = suits and not (spectrum.halved and sum(radices(slices)) > TUBE_RADICES)
    # On short tubes it is no faster than BLAS, and pays only by letting a sample give the basis.
    pays = slices > MATRIX_SLICES or (terms == 1 and samples >= STACK_SAMPLES)
    return "tubes" if suits and pays else "numpy"


def plan_sample(
    layout: Layout, projector: ProjectorKind, block: tuple[int, int], panels: int, most_tasks: int
) -> Sample:
    size, deep = block[0] * block[1], layout.tensor_shape[2] >= STACK_SLICES
    count = math.prod(map(ceil_div, layout.tensor_shape, block))
    if deep:
        # Only the compiled kernel gathers what the estimate of a stack's loss needs.
        checked = projector == "tubes" and math.prod(layout.shape) >= STACK_SAMPLES
        panels, blocks = min(panels, STACK_PANELS), SAMPLE_PIXELS // size
        pays = checked and count >= STACK_SAVING * blocks
    else:
        panels, blocks = min(panels, PICTURE_PANELS), min(PICTURE_BLOCKS, 2 * SAMPLE_PIXELS // size)
        pays = count > PICTURE_SAVING * PICTURE_BLOCKS
    return Sample(panels, blocks, min(ceil_div(panels, TASK_PANELS[deep]), most_tasks), deep, pays)
