"""What a slice is called: by a channel's name, a date, a coordinate or a place."""

import math
import re
from contextlib import suppress
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.coordinates import Coordinate
from stpdask.base.meaning.units import SYMBOLS
from stpdask.base.raster import Raster

_USUAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


def axis_labels(raster: Raster, axis: str, part: slice = slice(None)) -> list[str]:
    """Return the name, date, coordinate or place of these indices of an axis, or nothing if it has none."""
    metadata, size = raster.metadata, raster.layout.size_of(axis)
    if axis == raster.layout.channel_axis and len(metadata.bands.names) == size:
        return list(metadata.bands.names[part])
    along = {
        name: one
        for name, one in metadata.axes.coordinates.items()
        if (one.axes, one.shape) == (axis, (size,))
    }
    if along:
        dated = [one for one in along.values() if " since " in str(one.attributes.get("units"))]
        coordinate = along.get(metadata.axes.names.get(axis, "")) or next(iter(dated or along.values()))
        return spell(coordinate, coordinate.unpacked()[part])
    if step := metadata.place.steps.get(axis):
        places = ((step.first or 0) + step.size * index for index in range(size)[part])
        unit = SYMBOLS.get(step.unit or "", step.unit or "")
        return [f"{place:.7g} {unit}".strip() for place in places]
    return []


def spell(coordinate: Coordinate, values: NDArray[Any]) -> list[str]:
    """Write some of a coordinate's unpacked values with their unit, or as dates of its calendar.

    >>> time = Coordinate.of("T", [59, 60], {"units": "days since 2001-01-01", "calendar": "360_day"})
    >>> spell(time, time.unpacked())
    ['2001-02-30 (360_day)', '2001-03-01 (360_day)']
    """
    unit = str(coordinate.attributes.get("units") or "")
    if " since " in unit and coordinate.dtype != "str":
        # Such as months, whose length most calendars leave open. The numbers are still true.
        with suppress(ValueError, OverflowError, TypeError):
            return _dates(values, unit, str(coordinate.attributes.get("calendar", "standard")).lower())
    if unit == "1":  # CF's word for no unit
        unit = ""
    if values.dtype == np.float64:
        words = [f"{value:.12g}" for value in values]
    else:
        words = values.astype(str).tolist()
    return [f"{word} {unit}".strip() for word in words]


def _dates(values: NDArray[Any], unit: str, calendar: str) -> list[str]:
    import cftime

    if unit.startswith("nanosecond"):  # xarray writes these, and cftime does not know them
        if (values % 1000).any() and np.abs(values).max() < 1e9:
            raise ValueError("a date cannot tell these times apart")
        values, unit = values // 1000, unit.replace("nano", "micro", 1)
    known = np.isfinite(values)
    dates = list(cftime.num2date(values[known], unit, calendar))
    if re.match("d|h|min", unit.strip().lower()):
        # A float of days or hours seldom holds the very second that was meant.
        dates = [(date + timedelta(seconds=0.5)).replace(microsecond=0) for date in dates]
    words = [date.isoformat(" ") for date in dates]
    for nothing in (":00", " 00:00"):
        if all(word.endswith(nothing) for word in words):
            words = [word.removesuffix(nothing) for word in words]
        else:
            break
    if calendar not in _USUAL_CALENDARS:
        words = [f"{word} ({calendar})" for word in words]
    labels = np.full(len(values), "no date", object)
    labels[known] = words
    return list(labels)


def name_slices(raster: Raster, slices: range) -> str:
    """Say which slices make one picture, as in 'slice 7 of 12: time 3 (6 h), Z 1'. Empty if they are all."""
    layout = raster.layout
    total = math.prod(layout.slice_shape)
    if len(slices) == total:
        return ""
    firsts = np.unravel_index(slices[0], layout.slice_shape)
    lasts = np.unravel_index(slices[-1], layout.slice_shape)
    places = []
    for axis, first, last in zip(layout.slice_axes, firsts, lasts, strict=True):
        if layout.size_of(axis) > 1 and first == last:
            place = f"{raster.metadata.axes.names.get(axis, axis)} {first}"
            labels = axis_labels(raster, axis, slice(first, first + 1))
            places.append(f"{place} ({labels[0]})" if labels else place)
    noun = "slice" if len(slices) == 1 else "slices"
    return f"{noun} {', '.join(map(str, slices))} of {total}: {', '.join(places)}".removesuffix(": ")
