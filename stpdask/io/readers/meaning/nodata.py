"""The value that marks missing pixels: from --nodata or the file, and exactly as the dtype holds it."""

import math
from typing import Any

import numpy as np

from stpdask.base.errors import InputError
from stpdask.base.messages import Flag
from stpdask.io.readers.stored import Stored
from stpdask.io.source import LeftOut
from stpdask.kernels.samples.pixels import limits


def parse_nodata(text: Any) -> int | float | None:
    """Return the number in a tag or an attribute, if any. A 64-bit integer must not pass through a float."""
    for kind in (int, float):
        try:
            return kind(str(text).strip("\0 ").replace(",", "."))
        except ValueError:
            continue
    return None


def parse_numbers(value: Any) -> list[int | float]:
    """Return the numbers of an attribute, which may be one, a list, or text."""
    if not isinstance(value, list):
        value = [value]
    found = map(parse_nodata, value)
    return [number for number in found if number is not None]


def representable(value: float, dtype: np.dtype[Any], bits: int | None = None) -> int | float | None:
    """Return the value as a pixel holds it, or None if no pixel can."""
    low, high = limits(dtype, bits)
    if dtype.kind not in "fc":
        is_held = low <= value <= high and value == int(value)
        return int(value) if is_held else None
    if isinstance(value, float) and not math.isfinite(value):
        return value
    # Tags print the largest float with too few digits, rounded either way; GDAL forgives that too.
    if high * (1 - 2e-6) <= abs(value) <= min(high * (1 + 2e-6), limits(np.dtype(float))[1]):
        return math.copysign(high, value)
    if abs(value) <= high:
        return float(dtype.type(value).real)
    return None


def final_nodata(stored: Stored, wanted: float | str | None) -> tuple[int | float | None, tuple[str, ...]]:
    """Return the value that marks holes, given what --nodata asks, and notes on the file's own."""
    dtype = stored.dtype
    bits = stored.metadata.values.bits
    tagged = stored.metadata.holes.nodata
    if wanted is None and tagged is None:
        return None, ()
    if isinstance(wanted, str):
        return None, _overridden(stored, None)
    if wanted is not None:
        if (value := representable(wanted, dtype, bits)) is None:
            raise InputError(
                f"{Flag('nodata', wanted)}: the {dtype.name} pixels of {stored.name} cannot hold it"
            )
        return value, _overridden(stored, value)
    assert tagged is not None
    if (value := representable(tagged, dtype, bits)) is None:
        if not math.isfinite(tagged):  # xarray gives packed integers a fill value of NaN
            return None, ()
        return None, (f"its nodata value {tagged} is ignored: no {dtype.name} holds it; --nodata sets one",)
    return value, (f"{value:.10g} marks missing pixels, as the file says; --nodata none ignores that",)


def _overridden(stored: Stored, value: int | float | None) -> tuple[str, ...]:
    """Return a note if using `value` turns the file's own nodata value into data."""
    own = stored.metadata.holes.nodata
    if own is None or not math.isfinite(own) or representable(own, stored.dtype) in (None, value):
        return ()
    return (LeftOut(f"it marks {own:.10g} as missing, and with this {Flag('nodata')} that counts as data"),)
