"""What a target needs to know of each tile. Squares are in units of its peak, so none overflows."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.contexts import LAYERS
from stpdask.kernels.coding.scheme import as_real
from stpdask.kernels.coding.summing import is_small, small_squared_error

TALLY = np.dtype(
    [
        *((name, np.float64) for name in ("low", "high", "peak", "energy", "error")),
        ("valid", np.int64),
        ("symbols", np.int64),
        ("header", np.int64),
        ("lengths", np.int64, LAYERS),
    ]
)
Tally = NDArray[np.void]


def survey_tile(tile: NDArray[Any], codes: NDArray[np.uint8] | None) -> Tally:
    """The range, energy and number of a tile's valid samples, as an array of no dimensions."""
    tally = np.zeros((), TALLY)
    tally["low"], tally["high"] = np.inf, -np.inf
    band = max(1, 2**17 // tile[0].size)
    bands = [
        (tile[top : top + band], None if codes is None else codes[top : top + band])
        for top in range(0, len(tile), band)
    ]
    peaks, energies = [], []
    for pixels, holes in bands:
        valid = pixels if holes is None else pixels[holes == 0]
        if valid.size:
            tally["valid"] += valid.size
            values = as_real(valid)
            low, high = float(values.min()), float(values.max())
            tally["low"], tally["high"] = min(low, tally["low"]), max(high, tally["high"])
            peaks.append(max(-low, high))
            energies.append(squares(values, peaks[-1]))
    tally["peak"] = peak = max(peaks, default=0.0)
    tally["energy"] = sum(
        energy * (part / peak) ** 2 for energy, part in zip(energies, peaks, strict=True) if part
    )
    return tally


def roughness(
    tile: NDArray[Any], codes: NDArray[np.uint8] | None, cell: tuple[int, int]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """For each whole cell: a quick measure of detail, 0 if it is flat, and the share of valid samples."""
    rows, columns = tile.shape[0] // cell[0], tile.shape[1] // cell[1]
    lines = np.arange(rows)[:, None] * cell[0] + np.arange(cell[0] // 2 % 8, cell[0], 16)
    below = (lines + 2).clip(max=len(tile) - 1)
    beside = (np.arange(columns * cell[1]) + 2).clip(max=tile.shape[1] - 1)
    here, there = tile[lines, : len(beside)], tile[below].take(beside, axis=2)
    with np.errstate(all="ignore"):
        changes = np.abs(np.subtract(here, there, dtype=np.result_type(tile, np.float32)))
    shape, valid = (rows, lines.shape[1], columns, cell[1] * tile.shape[2]), np.ones((rows, columns))
    if codes is not None:
        holes = codes[lines, : len(beside)] != 0
        valid -= holes.reshape(shape).mean(axis=(1, 3))
        changes[holes | (codes[below].take(beside, axis=2) != 0)] = 0
    # A root, because the error of a cell levels off as its detail grows.
    return np.sqrt(changes).reshape(shape).sum(axis=3).sum(axis=1, dtype=np.float64), valid


def squares(values: NDArray[Any], peak: float) -> float:
    """Σ (value / peak)². Small integers are summed in single precision."""
    if not peak:
        return 0.0
    if is_small(values.dtype):
        flat = values.astype(np.float32, copy=False).ravel(order="K")
        return float(flat @ flat) / peak**2
    flat = np.divide(values, peak, dtype=np.float64).ravel(order="K")
    return float(flat @ flat)


def squared_error(copy: NDArray[Any], original: NDArray[Any], peak: float) -> float:
    """Σ ((copy - original) / peak)², for real arrays of one dtype."""
    if is_small(copy.dtype):
        return small_squared_error(copy.ravel(), original.ravel()) / peak**2 if peak else 0.0
    if copy.dtype.kind in "ui" and copy.itemsize == 8:
        # Floats cannot tell all these apart.
        return squares((np.maximum(copy, original) - np.minimum(copy, original)).view(np.uint64), peak)
    return squares(np.subtract(copy, original, dtype=np.float64), peak)


def log_sum(tallies: Tally, name: str) -> float:
    """log₂ of the total 'energy' or 'error'."""
    peak = tallies["peak"].max()
    total = tallies[name] @ (tallies["peak"] / peak) ** 2 if peak else 0
    return math.log2(total) + 2 * math.log2(peak) if total else -math.inf
