"""Comparing the coordinates of other data with a model's."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import warn_caller
from stpdask.base.meaning.axes import Axes
from stpdask.base.meaning.coordinates import Coordinate
from stpdask.base.raster import Raster

STEP_SHARE = 1e-3
"""Coordinates that differ by less than this share of a step are the same, as files round them."""
_SECONDS: dict[str, float] = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
_SECONDS |= {"millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9}


def warn_if_coordinates_differ(source: Raster, model: Raster, meeting: str) -> None:
    """Warn for each axis that must match. `meeting` is as for `aligned`."""
    theirs, ours = source.metadata.axes, model.metadata.axes
    letters = {axis: axis for axis in source.layout.slice_axes} | dict(zip("YX", meeting, strict=False))
    if meeting == "X" and theirs.names.get("Y") != ours.names.get("X"):
        del letters["Y"]  # the coordinates of these rows do not claim to be those of the model's columns
    told: set[str] = set()
    for name, mine, other in _pairs(theirs, ours, letters):
        if not told & set(mine.axes) and _differ(mine, other):
            told |= set(mine.axes)
            warn_caller(
                f"{source.name} and {model.name} differ in the coordinate {name} (axis {mine.axes}); "
                "samples are paired by position, so sort or reindex first if that is wrong"
            )


def _pairs(theirs: Axes, ours: Axes, letters: dict[str, str]) -> Iterator[tuple[str, Coordinate, Coordinate]]:
    """Yield the coordinates of dimensions that meet, and then any others that share a name."""
    names = [(theirs.names.get(own, ""), ours.names.get(met, "")) for own, met in letters.items()]
    for own, met in [*names, *((name, name) for name in theirs.coordinates)]:
        mine, other = theirs.coordinates.get(own), ours.coordinates.get(met)
        if not (mine and other and mine.axes and mine.shape == other.shape):
            continue
        if [letters.get(axis) for axis in mine.axes] == list(other.axes):
            yield own, mine, other


def _differ(first: Coordinate, second: Coordinate) -> bool:
    if "str" in (first.dtype, second.dtype):
        return not np.array_equal(first.values().astype(str), second.values().astype(str))
    (a, a_rounding), (b, b_rounding) = _decoded(first), _decoded(second)
    steps = np.abs(np.diff(a.ravel()))
    step = steps[steps > 0].min() if (steps > 0).any() else 0
    tolerance = np.maximum(STEP_SHARE * step, a_rounding + b_rounding)
    return bool((np.abs(a - b) > tolerance).any())


def _decoded(coordinate: Coordinate) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the values, with times in seconds since 1970, and how far the dtype may have rounded each."""
    stored, attributes = coordinate.values(), coordinate.attributes
    rounding = np.zeros(stored.shape)
    if stored.dtype.kind == "f":
        rounding = np.spacing(np.abs(stored))
    scale, offset = _number(attributes.get("scale_factor"), 1), _number(attributes.get("add_offset"), 0)
    unit, epoch = _time_scale(str(attributes.get("units")))
    return (stored.astype(float) * scale + offset) * unit + epoch, rounding.astype(float) * abs(scale) * unit


def _number(value: Any, default: float) -> float:
    return value if isinstance(value, int | float) else default


def _time_scale(units: str) -> tuple[float, float]:
    """Return the seconds in a unit such as 'hours since 1900-01-01', and those from 1970 to its start."""
    unit, _, start = units.partition(" since ")
    fields: list[Any] = [int(field) for field in re.findall(r"\d+", start)[:6]]
    with suppress(KeyError, TypeError, ValueError, OverflowError):  # not a time
        epoch = datetime(*fields) - datetime(1970, 1, 1)
        return _SECONDS[unit.lower().removesuffix("s")], epoch.total_seconds()
    return 1, 0
