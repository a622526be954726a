"""Fill values that a file does not declare: a value far outside all the rest, such as 1e20 or -9999."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

KEPT = 4
"""Distinct values that are kept at each end of the data."""
HUGE = 1e19
"""No measurement is this large, where the others are a million times smaller."""
NEGATIVE_MARKS = (
    -99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -9999999,
    -32767, -32768, 1 - 2**31, -(2**31),
)  # fmt: skip
NINES = (999, 9999, 99999, 999999)
HUGE_MARKS = (9.96921e36, 2.0**100, 2.0**127, 3.4e38)
"""Of either sign, beside powers of ten: those of NetCDF, GrADS and Surfer, and the largest floats."""
SATURATED = (32767, 65535, 2**31 - 1, 2**32 - 1)
"""These are used as marks too, but a hot pixel or a clipped highlight has such a value as well."""
COMMON = 0.001
"""A value with this share of the samples is no accident."""

TILE_SAMPLES = 8191
"""Enough to meet a `COMMON` value eight times."""

Ends = NDArray[np.float64]
"""The lowest and highest few values, each with how often it was sampled. Row 0 is (NaN, all sampled)."""


def may_have_fill(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "uif" and dtype.itemsize > 1


def is_customary(value: float) -> bool:
    """Return whether files commonly mark missing samples with this value.

    >>> [is_customary(value) for value in (-9999, 1e20, -9.99e33, 9.96921e36, 0, 65535, 7.3e22)]
    [True, True, True, True, False, False, False]
    """
    size = abs(float(value))
    if size < HUGE:
        return value in NINES or _is_negative_mark(value)
    if size > 1e300:  # the largest double, however it was rounded
        return True
    power_of_ten = 10.0 ** round(math.log10(size))
    return any(math.isclose(size, mark, rel_tol=2e-3) for mark in (power_of_ten, *HUGE_MARKS))


def _is_negative_mark(value: float) -> bool:
    return any(math.isclose(value, mark, rel_tol=1e-6) for mark in NEGATIVE_MARKS)


def ends_of(sample: NDArray[Any], extremes: Any = ()) -> Ends:
    """From some valid samples, and from any true minima and maxima that are known."""
    values, counts = np.unique(sample, return_counts=True)
    known = np.asarray(extremes, np.float64).ravel()
    known = known[np.isfinite(known)]
    return merge_ends(
        np.r_[[[np.nan, sample.size]], _outermost(np.c_[values.astype(np.float64), counts])],
        np.c_[np.r_[np.nan, known], np.zeros(len(known) + 1)],
    )


def ends_of_tile(samples: NDArray[Any], holes: NDArray[np.bool_] | None, extremes: Any = ()) -> Ends:
    """Return the ends of about `TILE_SAMPLES` of these samples, spread evenly, without the holes.

    >>> tile = np.zeros((300, 300, 3)) + [0, 1, 2]
    >>> ends_of_tile(tile, None)[1:, 0].tolist()
    [0.0, 1.0, 2.0]
    """
    stride = samples.size // TILE_SAMPLES | 1
    while math.gcd(stride, samples.size) > 1:  # or it could stay within one slice or one column
        stride += 2
    some = samples.flat[::stride]
    if holes is not None:
        some = some[~holes.flat[::stride]]
    return ends_of(some, extremes)


def merge_ends(first: Ends, second: Ends) -> Ends:
    rows = np.r_[first[1:], second[1:]]
    values, places = np.unique(rows[:, 0], return_inverse=True)
    return np.r_[first[:1] + second[:1], _outermost(np.c_[values, np.bincount(places, rows[:, 1])])]


def _outermost(rows: NDArray[np.float64]) -> NDArray[np.float64]:
    return rows if len(rows) <= 2 * KEPT else np.r_[rows[:KEPT], rows[-KEPT:]]


def fill_values(ends: Ends, dtype: np.dtype[Any], customary: bool = False) -> tuple[int | float, ...]:
    """Up to three values that stand apart from the rest, the commonest first, and `customary` if asked.

    A sample can miss what lies between. So look again with these as holes, and ask `stand_apart`.

    >>> sea = np.r_[np.linspace(270, 300, 50), np.full(20, -9999)]
    >>> fill_values(ends_of(sea), sea.dtype), fill_values(ends_of(sea[:50]), sea.dtype)
    ((-9999.0,), ())
    """
    rows, sampled = ends[1:], max(ends[0, 1], 1)
    for below, above in ((2, 1), (1, 2), (2, 0), (1, 1), (0, 2), (1, 0), (0, 1)):
        rest = rows[below : len(rows) - above, 0]
        if len(rest) and len(rows) > below + above:
            apart = np.r_[rows[:below], rows[len(rows) - above :]]
            apart = apart[np.argsort(-apart[:, 1], kind="stable")]
            if customary and not all(map(is_customary, apart[:, 0])):
                continue
            # Among a handful of values, as in a mask, one that lies far off is just another label.
            shares = np.where(apart[:, 1] >= 8, apart[:, 1] / sampled, 0) * (len(rows) == 2 * KEPT)
            if all(_is_fill(v, rest[0], rest[-1], s) for v, s in zip(apart[:, 0], shares, strict=True)):
                exact = dtype.kind == "f" or np.abs(apart[:, 0]).max() < 2**53
                return tuple(dtype.type(value).item() for value in apart[:, 0]) if exact else ()
    return ()


def stand_apart(values: tuple[int | float, ...], low: float, high: float) -> bool:
    """Whether these are still far outside the rest, now that its true range is known."""
    return low <= high and all(_is_fill(value, low, high, 1.0) for value in values)


def _is_fill(value: float, low: float, high: float, share: float) -> bool:
    value, low, high = float(value), float(low), float(high)
    gap, span = max(low / 2 - value / 2, value / 2 - high / 2), high / 2 - low / 2
    if abs(value) >= HUGE and abs(value) / 1e6 > max(-low, high):
        return True
    if _is_negative_mark(value):
        return gap > -value / 16 and (gap > span / 4 or share >= COMMON)
    if value in NINES + SATURATED:
        return share >= (COMMON if value in NINES else 10 * COMMON) and gap > span > 0
    return share >= COMMON and gap > 20 * span > 0
