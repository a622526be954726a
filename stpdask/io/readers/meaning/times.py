"""The times of several CF files, on one scale."""

from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from stpdask.base.meaning.coordinates import Coordinate
from stpdask.base.meaning.metadata import Metadata
from stpdask.io.source import Caution

_GREGORIAN = ("standard", "proleptic_gregorian")
"""Calendars that agree from 1582 on."""


class Header(NamedTuple):
    """What is held of each file of a stack while they are compared."""

    location: str
    axes: str
    shape: tuple[int, ...]
    metadata: Metadata
    cautions: tuple[Caution, ...]
    """Its cautions that the first file does not have."""


def time_name(metadata: Metadata) -> str | None:
    """Return the name of the coordinate that gives the dates along the axis T."""
    coordinates = metadata.axes.coordinates
    own = metadata.axes.names.get("T")
    if not own:
        return None
    for name in (own, *coordinates):
        if (one := coordinates.get(name)) and one.axes == "T" and _is_date(one) and not one.vertices:
            return name
    return None


def _is_date(coordinate: Coordinate) -> bool:
    return coordinate.dtype != "str" and " since " in str(coordinate.attributes.get("units"))


def on_scale_of(first: Metadata, own: Metadata) -> dict[str, Coordinate]:
    """Return the coordinates of `own`, with its dates and their bounds in the units of `first`.

    Each file often counts from its own first day. Dates that cannot be converted stay as they are.
    """
    coordinates = dict(own.axes.coordinates)
    for name, dates in own.axes.coordinates.items():
        theirs = first.axes.coordinates.get(name)
        if not (theirs and _is_date(theirs) and _is_date(dates)) or dates.vertices:
            continue
        if (conversion := _conversion(dates.attributes, theirs.attributes)) is None:
            continue
        bounds = (str(dates.attributes.get(key)) for key in ("bounds", "climatology"))
        for key in (name, *bounds):
            if key in coordinates and key in first.axes.coordinates:
                coordinates[key] = _converted(coordinates[key], *conversion, first.axes.coordinates[key])
    return coordinates


def _conversion(own: dict[str, Any], wanted: dict[str, Any]) -> tuple[float, float] | None:
    """Return the factor and the shift from one 'UNIT since DATE' to another of the same calendar."""
    if {"scale_factor", "add_offset"} & {*own, *wanted}:
        return None
    scales = [(one["units"], str(one.get("calendar", "standard")).lower()) for one in (own, wanted)]
    if scales[0] == scales[1]:
        return 1, 0
    try:
        import cftime

        (start, step), (epoch, unit) = (cftime.num2date([0, 1], *scale) for scale in scales)
        factor = (step - start) / (unit - epoch)
        if {start.calendar, epoch.calendar} == set(_GREGORIAN):
            start = start.change_calendar(epoch.calendar)
        return factor, (start - epoch) / (unit - epoch)
    except (OverflowError, TypeError, ValueError):
        return None


def _converted(coordinate: Coordinate, factor: float, shift: float, like: Coordinate) -> Coordinate:
    if (factor, shift) == (1, 0) or coordinate.dtype == "str":
        return replace(coordinate, attributes=like.attributes)
    values = coordinate.values().astype(float) * factor + shift
    with np.errstate(invalid="ignore", over="ignore"):
        as_stored = values.astype(coordinate.dtype)
    if np.array_equal(as_stored, values):  # the stored type holds them exactly
        values = as_stored
    return Coordinate.of(coordinate.axes, values, like.attributes, coordinate.vertices)


def in_order_of_time(headers: list[Header], axes: str | None) -> list[Header] | None:
    """Return the files by their first dates, if they are parts of one record. `axes` is the user's flag.

    Files of equal length whose times overlap are no such parts, but members of an ensemble or forecasts.
    """
    first = headers[0]
    name = time_name(first.metadata)
    if not name or len(axes or first.shape) != len(first.shape):
        return None
    scale = first.metadata.axes.coordinates[name].attributes
    spans = []
    for header in headers:
        dates = on_scale_of(first.metadata, header.metadata).get(name)
        if not dates or dates.attributes != scale or not _has_grid_of(header, first):
            return None
        spans.append((dates.values().min(), dates.values().max()))
    order = sorted(range(len(headers)), key=spans.__getitem__)
    overlap = any(spans[one][1] >= spans[other][0] for one, other in pairwise(order))
    if overlap and len({header.shape for header in headers}) == 1:
        return None
    return [headers[index] for index in order]


def _has_grid_of(header: Header, first: Header) -> bool:
    """Return whether a file has the first one's axes, and its coordinates along all of them but time."""
    ours, theirs = header.metadata.axes, first.metadata.axes
    if header.axes != first.axes or ours.names != theirs.names:
        return False
    for name, one in theirs.coordinates.items():
        other = ours.coordinates.get(name)
        if one.axes and "T" not in one.axes and other and not same_values(one, other):
            return False
    return True


def same_values(one: Coordinate, other: Coordinate) -> bool:
    return one is other or (one.shape, one.steps, one.data) == (other.shape, other.steps, other.data)
