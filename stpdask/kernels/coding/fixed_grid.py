"""A grid of values that is the same for every write to a Zarr array.

Zarr appends to a chunk by decoding it, adding samples and coding it all again. Rounding to a fixed grid
does not move a sample that is already on it, so the errors of many writes do not add up.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

STEP_BITS = 4
"""Of a float step's mantissa. Its multiples are then exact, and it is at most an eighth too fine."""
MOSTLY = 0.75
"""More of a chunk than this is not on the grid by chance, which gives a third of whole numbers at most."""


def grid_step(bound: float, dtype: np.dtype[Any]) -> float:
    """Return the widest step that moves no sample by more than `bound`.

    >>> grid_step(0.1, np.dtype("float32")), grid_step(2.5, np.dtype("uint8"))
    (0.1875, 5)
    """
    if dtype.kind in "ui":
        return 2 * min(math.floor(bound), int(np.iinfo(dtype).max) // 4, 2**50) + 1
    if dtype.kind == "c":
        bound *= math.sqrt(0.5)
    mantissa, exponent = math.frexp(min(bound, 1e300))
    return math.ldexp(math.floor(mantissa * 2**STEP_BITS), exponent + 1 - STEP_BITS)


def to_grid(values: NDArray[Any], step: float, markers: Sequence[Any]) -> NDArray[Any]:
    """Round to multiples of the step. Doing so again changes nothing.

    A sample stays as it is if it is no number, is one of the `markers` or would become one, or has no
    multiple near it that the dtype holds.
    """
    if values.dtype.kind == "c":
        rounded = np.empty_like(values)
        rounded.real, rounded.imag = to_grid(values.real, step, ()), to_grid(values.imag, step, ())
        return rounded
    with np.errstate(all="ignore"):
        rounded, fits = (
            _round_floats(values, step) if values.dtype.kind == "f" else _round_whole(values, step)
        )
    for marker in markers:
        fits &= (values != marker) & (rounded != marker)
    return np.where(fits, rounded, values)


def _round_floats(values: NDArray[Any], step: float) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    wide = values.astype(np.float64)
    counts = np.rint(wide / step)
    multiples = counts * step + 0.0  # without a negative zero
    rounded = multiples.astype(values.dtype)
    is_exact = (np.abs(counts) < 2.0 ** (53 - STEP_BITS)) & (rounded == multiples)
    return rounded, is_exact & (np.abs(multiples - wide) <= step / 2)


def _round_whole(values: NDArray[Any], step: float) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """A sum that overflows wraps around, and so lands on the wrong side of its sample."""
    spacing = values.dtype.type(step)
    rest = values % spacing
    up = rest > spacing // 2
    rounded = np.where(up, values + (spacing - rest), values - rest)
    return rounded, np.where(up, rounded > values, rounded <= values)


def is_mostly_on_grid(values: NDArray[Any], on_grid: NDArray[np.bool_]) -> bool:
    """Return whether earlier writes made most of this chunk. A flat area, as of zeros, counts only once."""
    flat = values.ravel()
    differs = (flat[1:] != flat[:-1]) & np.isfinite(flat[1:])
    return bool(differs.any() and on_grid.ravel()[1:][differs].mean() > MOSTLY)


def written_before(on_grid: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return the samples that earlier writes may have left on the grid.

    Appending leaves a box at the chunk's start, and other writes leave whole slices along its first axis.
    """
    earlier = on_grid
    for axis in range(on_grid.ndim):
        earlier = np.logical_and.accumulate(earlier, axis)
    if on_grid.ndim > 2:
        earlier |= on_grid.all(axis=tuple(range(1, on_grid.ndim)), keepdims=True)
    return earlier
