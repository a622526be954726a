"""Where a pixel is, in words: on the globe, on a map, in a body or under a microscope."""

import math
from collections.abc import Callable
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.api.showing.labels import spell
from stpdask.api.showing.orientation import DEGREES
from stpdask.base.meaning.coordinates import Coordinate
from stpdask.base.meaning.place import BODY_FRAMES
from stpdask.base.meaning.units import SYMBOLS
from stpdask.base.raster import Raster
from stpdask.io.writers.crs import crs_text

Lines = list[tuple[str, str]]
"""Names, each with its text."""
ToGlobe = Callable[[float, float], tuple[float, float]]
"""From a map's x and y to longitude and latitude."""
_GLOBE = {"latitude": ("lat", DEGREES["Y"]), "longitude": ("lon", DEGREES["X"])}
"""CF's standard name of each, with its usual short name and the spellings of its unit."""


class Places:
    """Tells the place of any pixel of one raster."""

    def __init__(self, raster: Raster) -> None:
        self._layout = raster.layout
        self._axes = raster.metadata.axes
        self._place = raster.metadata.place
        self._unpacked: dict[str, NDArray[Any]] = {}

    def describe(self, row: int, column: int, index: int) -> Lines:
        """Return the pixel's latitude and longitude if they can be told, then its place on its own grid."""
        slice_place = np.unravel_index(index, self._layout.slice_shape)
        at = dict(zip(self._layout.slice_axes, map(int, slice_place), strict=True), Y=row, X=column)
        latitude, longitude = self._find("latitude"), self._find("longitude")
        if latitude and longitude:
            on_globe = _on_globe(self._value(latitude, at).item(), self._value(longitude, at).item())
            return on_globe + self._coordinates(at, told=(latitude, longitude))
        on_grid = self._coordinates(at) or self._measured(at)
        if self._to_globe:
            east, north = self._to_globe(*self._point(at))
            return _on_globe(north, east) + on_grid
        return on_grid

    def _coordinates(self, at: dict[str, int], told: tuple[str, ...] = ()) -> Lines:
        """Return the coordinates that are named after the rows and the columns, but for those `told`."""
        lines = []
        for axis in "YX":
            name = self._axes.names.get(axis, "")
            coordinate = self._axes.coordinates.get(name)
            if coordinate and name not in told:
                lines.append((name, spell(coordinate, self._value(name, at))[0]))
        return lines

    def _find(self, kind: str) -> str | None:
        """Return the name of the coordinate that gives the pixels' 'latitude' or 'longitude'."""
        for name, coordinate in self._axes.coordinates.items():
            runs_along_picture = {"Y", "X"} & set(coordinate.axes) and not coordinate.vertices
            if runs_along_picture and coordinate.dtype != "str" and _is_of_globe(kind, name, coordinate):
                return name
        return None

    def _value(self, name: str, at: dict[str, int]) -> NDArray[Any]:
        """Return a coordinate's value at a pixel, as an array of one."""
        coordinate = self._axes.coordinates[name]
        if name not in self._unpacked:
            self._unpacked[name] = coordinate.unpacked()
        return np.atleast_1d(self._unpacked[name][tuple(at[axis] for axis in coordinate.axes)])

    def _point(self, at: dict[str, int]) -> list[float]:
        """Return the pixel's centre in the world of the affine transform."""
        affine = self._place.affine
        assert affine
        shifts = [affine.shifts(axis, np.array([index]))[0] for axis, index in at.items()]
        point: list[float] = (affine.point(0) + np.sum(shifts, axis=0)).tolist()
        return point

    def _measured(self, at: dict[str, int]) -> Lines:
        """Return the place that the affine transform gives, or else the steps along the rows and columns."""
        place = self._place
        if place.affine and place.crs in BODY_FRAMES:
            numbers = ", ".join(f"{number:.6g}" for number in self._point(at))
            return [(f"x, y, z ({place.crs})", numbers)]
        if place.transform:
            return [("map x, y", ", ".join(f"{number:.10g}" for number in self._point(at)))]
        lines = []
        for axis in "YX":
            step = place.steps.get(axis)
            if step and step.unit != "inch":  # dots per inch place nothing
                distance = (step.first or 0) + step.size * at[axis]
                lines.append((axis.lower(), f"{distance:.7g} {SYMBOLS.get(step.unit or '', '')}".strip()))
        return lines

    @cached_property
    def _to_globe(self) -> ToGlobe | None:
        """The conversion for a map on the Earth, if pyproj is installed."""
        crs = self._place.transform and crs_text(self._place)
        if not crs or not find_spec("pyproj"):
            return None
        import pyproj

        try:
            return pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform
        except pyproj.exceptions.ProjError:
            return None


def _is_of_globe(kind: str, name: str, coordinate: Coordinate) -> bool:
    """Return whether a coordinate is a true latitude or longitude, and not that of a rotated grid."""
    short_name, units = _GLOBE[kind]
    unit = str(coordinate.attributes.get("units", "degrees")).lower()
    if standard_name := coordinate.attributes.get("standard_name"):
        return standard_name == kind and unit.startswith("deg")
    return unit in units or (name.lower() in (kind, short_name) and unit.startswith("deg"))


def _on_globe(latitude: float, longitude: float) -> Lines:
    """Write a place in degrees.

    >>> _on_globe(-15.5, 225.0)
    [('latitude', '15.5° S'), ('longitude', '135° W')]
    """
    if not (math.isfinite(latitude) and math.isfinite(longitude)):
        return []
    if abs(longitude) > 180:
        longitude = (longitude + 180) % 360 - 180
    return [("latitude", _degrees(latitude, "NS")), ("longitude", _degrees(longitude, "EW"))]


def _degrees(angle: float, sides: str) -> str:
    # Five decimals are about a metre.
    return f"{round(abs(angle), 5):.8g}° {sides[angle < 0]}"
