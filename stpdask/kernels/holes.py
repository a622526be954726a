"""Holes are samples without a value: nodata, NaN and the infinities."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.pixels import limits

NODATA, NAN, PLUS_INFINITY, MINUS_INFINITY = 1, 2, 3, 4
_VALUES = (None, None, np.nan, np.inf, -np.inf)


def may_have_holes(dtype: np.dtype[Any], nodata: float | None) -> bool:
    return nodata is not None or dtype.kind in "fc"


def find_holes(tile: NDArray[Any], nodata: float | None) -> NDArray[np.uint8] | None:
    """A code for each sample, 0 where it is valid. None if all are."""
    codes = None
    if tile.dtype.kind in "fc" and not (finite := np.isfinite(tile)).all():
        codes = (~finite).astype(np.uint8) * np.uint8(NAN)
        codes[tile == np.inf] = PLUS_INFINITY
        codes[tile == -np.inf] = MINUS_INFINITY
    if nodata is not None and np.isfinite(nodata) and (missing := tile == tile.dtype.type(nodata)).any():
        codes = missing.astype(np.uint8) if codes is None else codes + missing
    return codes


def fill_holes(tile: NDArray[Any], codes: NDArray[np.uint8], fallback: Any, dtype: Any) -> NDArray[Any]:
    """A copy in a float dtype, with the holes of each slice filled smoothly from the values around them.

    Parameters
    ----------
    tile, codes : (h, w, l) arrays
    fallback : scalar or (l,) array
        The fill of a tile with no valid sample. An empty slice of any other copies its nearest neighbour.

    Notes
    -----
    Push-pull interpolation: average the valid samples into ever coarser grids until every cell has
    a value, then refine, keeping what is known at each level.
    """
    out = np.empty_like(tile, dtype)
    fallback = np.broadcast_to(fallback, tile.shape[2:])
    step = max(1, 2**18 // (tile.shape[0] * tile.shape[1]))
    for part in (slice(start, start + step) for start in range(0, tile.shape[2], step)):
        valid = codes[..., part] == 0
        values = np.where(valid, tile[..., part], 0).astype(dtype)
        out[..., part] = _push_pull(values, valid.astype(values.real.dtype), fallback[part])
    empty = codes.all(axis=(0, 1))
    if len(usable := np.flatnonzero(~empty)):
        for index in np.flatnonzero(empty):
            out[..., index] = out[..., usable[np.abs(usable - index).argmin()]]
    return out


def _push_pull(sums: NDArray[Any], counts: NDArray[Any], fallback: Any) -> NDArray[Any]:
    empty = counts == 0
    if not empty.any():
        return sums / counts
    if sums.shape[:2] == (1, 1):
        guess = np.asarray(fallback, sums.dtype)
    else:
        guess = _push_pull(_halve(sums), _halve(counts), fallback)
        for axis in (0, 1):
            guess = _double(guess, axis, sums.shape[axis])
    sums /= np.maximum(counts, 1)
    np.copyto(sums, guess, where=empty)
    return sums


def _halve(array: NDArray[Any]) -> NDArray[Any]:
    rows = array[::2].copy()
    rows[: len(array) // 2] += array[1::2]
    out = rows[:, ::2].copy()
    out[:, : array.shape[1] // 2] += rows[:, 1::2]
    return out


def _double(coarse: NDArray[Any], axis: int, size: int) -> NDArray[Any]:
    """Linear interpolation to twice the resolution."""
    fine = np.arange(size)
    neighbour = np.clip(fine // 2 + 2 * (fine % 2) - 1, 0, coarse.shape[axis] - 1)
    return 0.75 * coarse.take(fine // 2, axis) + 0.25 * coarse.take(neighbour, axis)


def restore_holes(
    pixels: NDArray[Any], codes: NDArray[np.uint8] | None, nodata: float | None, bits: int | None = None
) -> None:
    """Put the holes back, in place. A valid pixel that came out as `nodata` moves one step off it."""
    if nodata is not None and np.isfinite(nodata):
        marker = pixels.dtype.type(nodata)
        pixels[pixels == marker] = _beside(marker, bits)
    if codes is not None:
        for code in range(1, int(codes.max(initial=0)) + 1):
            if (where := codes == code).any():
                pixels[where] = nodata if code == NODATA else _VALUES[code]


def _beside(marker: Any, bits: int | None) -> Any:
    if marker.dtype.kind in "fc":
        real = marker.real
        return np.nextafter(real, real.dtype.type(0)) if real else np.finfo(real.dtype).tiny
    return int(marker) - 1 if int(marker) >= limits(marker.dtype, bits)[1] else int(marker) + 1
