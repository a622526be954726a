"""Holes are samples without a value: nodata, NaN, the infinities, and what a mask hides."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Metadata
from stpdask.kernels.samples.pixels import limits

NODATA, NAN, PLUS_INFINITY, MINUS_INFINITY = 1, 2, 3, 4
OTHER_NODATA = (5, 6, 7)
MASKED = 8
"""Added to a sample's code where a mask hides it. Alone, it leaves the sample's value as it was decoded."""
FILL_SAMPLES = 2**18
"""About this many samples are filled at once. More would save calls, and take more memory."""


def may_have_holes(dtype: np.dtype[Any], metadata: Metadata) -> bool:
    return bool(_markers(metadata)) or metadata.holes.masked or dtype.kind in "fc"


def _markers(metadata: Metadata) -> dict[int, float]:
    """Return the finite values that mark a hole, by code."""
    values = zip((NODATA, *OTHER_NODATA), (metadata.holes.nodata, *metadata.holes.other_nodata), strict=False)
    return {code: value for code, value in values if value is not None and np.isfinite(value)}


def find_holes(
    tile: NDArray[Any], metadata: Metadata, mask: NDArray[np.bool_] | None = None
) -> NDArray[np.uint8] | None:
    """Return a code for each sample, which is 0 where it is valid, or None if all are valid.

    `mask` is as `Raster.mask` gives it.
    """
    codes = None
    if tile.dtype.kind in "fc" and not (finite := np.isfinite(tile)).all():
        codes = (~finite).astype(np.uint8) * np.uint8(NAN)
        codes[tile == np.inf] = PLUS_INFINITY
        codes[tile == -np.inf] = MINUS_INFINITY
    for code, value in _markers(metadata).items():
        if (missing := tile == tile.dtype.type(value)).any():
            if codes is None:
                codes = np.zeros_like(tile, np.uint8)
            codes[missing] = code
    if mask is not None and mask.any():
        if codes is None:
            codes = np.zeros_like(tile, np.uint8)
        codes |= mask * np.uint8(MASKED)
    return codes


def fill_holes(tile: NDArray[Any], codes: NDArray[np.uint8], fallback: Any, dtype: Any) -> NDArray[Any]:
    """Return a copy in a float dtype, with each slice's holes filled smoothly from the values around them.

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
    step = max(1, FILL_SAMPLES // (tile.shape[0] * tile.shape[1]))
    for start in range(0, tile.shape[2], step):
        part = slice(start, start + step)
        valid = codes[..., part] == 0
        values = np.where(valid, tile[..., part], 0).astype(dtype)
        out[..., part] = _push_pull(values, valid.astype(values.real.dtype), fallback[part])
    empty = codes.all(axis=(0, 1))
    usable = np.flatnonzero(~empty)
    if len(usable):
        for index in np.flatnonzero(empty):
            nearest = usable[np.abs(usable - index).argmin()]
            out[..., index] = out[..., nearest]
    return out


def _push_pull(sums: NDArray[Any], counts: NDArray[Any], fallback: Any) -> NDArray[Any]:
    """Return each cell's mean, or where it has no sample, a guess from the grid that is half as fine."""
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
    """Sum each 2 x 2 cell."""
    rows = array[::2].copy()
    rows[: len(array) // 2] += array[1::2]
    out = rows[:, ::2].copy()
    out[:, : array.shape[1] // 2] += rows[:, 1::2]
    return out


def _double(coarse: NDArray[Any], axis: int, size: int) -> NDArray[Any]:
    """Interpolate linearly to twice the resolution along an axis."""
    fine = np.arange(size)
    neighbour = np.clip(fine // 2 + 2 * (fine % 2) - 1, 0, coarse.shape[axis] - 1)
    return 0.75 * coarse.take(fine // 2, axis) + 0.25 * coarse.take(neighbour, axis)


def markers_of(dtype: np.dtype[Any], metadata: Metadata) -> list[Any]:
    """Return the finite values that mark a hole, in the dtype."""
    return [dtype.type(value) for value in _markers(metadata).values()]


def step_aside(pixels: NDArray[Any], markers: list[Any], bits: int | None = None) -> None:
    """Move each pixel that came out as a hole's value to a value beside it, in place."""
    for marker in markers:
        pixels[pixels == marker] = _beside(marker, markers, bits)


def restore_holes(pixels: NDArray[Any], codes: NDArray[np.uint8] | None, metadata: Metadata) -> None:
    """Put the holes back, in place, and let no valid pixel pass for one."""
    step_aside(pixels, markers_of(pixels.dtype, metadata), metadata.values.bits)
    if codes is None:
        return
    values = _markers(metadata)
    if pixels.dtype.kind in "fc":
        values |= {NAN: np.nan, PLUS_INFINITY: np.inf, MINUS_INFINITY: -np.inf}
    kinds = codes & np.uint8(MASKED - 1)
    for code, value in values.items():
        where = kinds == code
        if where.any():
            pixels[where] = value
    if metadata.holes.background is not None:
        pixels[codes >= MASKED] = metadata.holes.background


def _beside(marker: Any, taken: list[Any], bits: int | None) -> Any:
    """Return the nearest value that marks no hole: for an integer upwards, for a float towards zero."""
    if marker.dtype.kind in "fc":
        value = marker.real
        while value in taken:
            value = np.nextafter(value, value.dtype.type(0)) if value else np.finfo(value.dtype).tiny
        return value
    start = int(marker)
    _, top = limits(marker.dtype, bits)
    numbers = set(map(int, taken))
    # There are at most four markers. Values below are tried where the type has no room above.
    above = range(start + 1, start + 5)
    below = range(start - 1, start - 5, -1)
    return next(value for value in (*above, *below) if value <= max(top, start) and value not in numbers)
