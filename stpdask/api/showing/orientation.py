"""How a map is flipped so that north is up and east is to the right."""

import math
from typing import NamedTuple

import numpy as np

from stpdask.base.meaning.coordinates import Coordinate
from stpdask.base.raster import Raster

DEGREES = {
    "Y": {"degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen"},
    "X": {"degrees_east", "degree_east", "degrees_e", "degree_e", "degreese", "degreee"},
}
"""CF's units of latitude and of longitude, in lower case."""
_NAMES = {
    "Y": {"lat", "latitude", "grid_latitude", "northing", "projection_y_coordinate"},
    "X": {"lon", "longitude", "grid_longitude", "easting", "projection_x_coordinate"},
}
_SKY_LATITUDES = ("dec-", "glat", "elat")
"""The starts of a FITS axis's CTYPE. The sky has north up too, but east to the left, as it is stored."""


class Orientation(NamedTuple):
    south_up: bool
    """Whether the first row is the southernmost, and so is drawn at the bottom."""
    east_first: bool
    """Whether the first column is the easternmost, and so is drawn on the right."""
    turn: float
    """The degrees, clockwise, by which the map's north is still off the top. Pictures are not rotated."""


def orientation_of(raster: Raster) -> Orientation:
    # Moving by a column adds (a, d) to the map's x and y, and moving by a row (b, e).
    a, b, _, d, e, _ = raster.metadata.place.transform or (1, 0, 0, 0, -1, 0)
    south_up = (_step_along(raster, "Y") or e) > 0
    east_first = (_step_along(raster, "X") or a) < 0
    if not (b or d):
        return Orientation(south_up, east_first, 0.0)
    # North is the move of (-b, a) columns and rows, over the determinant.
    sign = math.copysign(1, a * e - b * d)
    right, down = -b * sign, a * sign
    turn = math.atan2(-right if east_first else right, down if south_up else -down)
    return Orientation(south_up, east_first, math.degrees(turn))


def _step_along(raster: Raster, axis: str) -> float:
    """Return how far north the next row lies, or how far east the next column. 0 if no coordinate says."""
    for name, coordinate in raster.metadata.axes.coordinates.items():
        if axis in coordinate.axes and coordinate.dtype != "str" and _is_of_map(axis, name, coordinate):
            steps = np.diff(coordinate.unpacked().astype(float), axis=coordinate.axes.index(axis))
            known = steps[np.isfinite(steps)]
            # The median passes over a jump at the date line.
            return float(np.median(known)) if known.size else 0.0
    return 0.0


def _is_of_map(axis: str, name: str, coordinate: Coordinate) -> bool:
    """A plain 'y' does not count, since a microscope's runs down the picture."""
    attributes = {key: str(value).lower() for key, value in coordinate.attributes.items()}
    return (
        name.lower() in _NAMES[axis]
        or attributes.get("standard_name") in _NAMES[axis]
        or attributes.get("units") in DEGREES[axis]
        or (attributes.get("axis") == axis.lower() and attributes.get("units") in ("m", "km"))
        or (axis == "Y" and attributes.get("CTYPE", "").startswith(_SKY_LATITUDES))
    )
