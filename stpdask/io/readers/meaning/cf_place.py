"""The pixel size and the place on a map that a CF variable's coordinates imply."""

import math
import re
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np

from stpdask.base.meaning.coordinates import Coordinate
from stpdask.base.meaning.place import Affine, Step, is_in_metres
from stpdask.base.meaning.units import LENGTHS, unit_name
from stpdask.io.readers.meaning.description import plain
from stpdask.io.readers.meaning.nodata import parse_numbers
from stpdask.io.readers.stored import Stored

ON_A_MAP = {
    "Y": r"(grid_|nav_|[rx])?lat(itude)?|projection_y_coordinate|northing|degrees?_?n(orth)?",
    "X": r"(grid_|nav_|[rx])?lon(g|gitude)?|projection_x_coordinate|easting|degrees?_?e(ast)?",
}
"""What the signs of a coordinate look like, if it runs along a map."""
_UNEVENNESS = 1e-3
"""Values within this share of a step of a straight line count as evenly spaced."""


def signs_of(name: str, attributes: Mapping[str, Any]) -> list[str]:
    """Return the words that tell what a dimension is: its axis, standard name, units and name."""
    words = (plain(attributes.get(key, "")) for key in ("axis", "standard_name", "units"))
    return [str(word).lower() for word in (*words, name)]


def add_place(stored: Stored, mappings: list[Mapping[str, Any]]) -> None:
    """Give `stored` the steps, the affine map and the CRS that its coordinates imply.

    `stored` must have its coordinates. `mappings` are the attributes of those without axes, which hold a CRS.
    """
    axes = stored.metadata.axes
    steps = dict(stored.metadata.place.steps)
    on_map = {}
    crs = _crs_of(stored, mappings)
    for axis, name in axes.names.items():
        if not ((coordinate := axes.coordinates.get(name)) and (even := _even_steps(coordinate))):
            continue
        first, step = even
        attributes = coordinate.attributes
        if unit := unit_name(str(attributes.get("units")).partition(" since ")[0]):
            has_origin = first and step > 0 and axis != "T"
            origin = first if has_origin else None
            steps[axis] = Step(abs(step), unit, origin)
        if axis in "YX" and (
            crs or any(re.fullmatch(ON_A_MAP[axis], one) for one in signs_of(name, attributes))
        ):
            factor = _to_map_units(attributes.get("units"), crs, mappings)
            on_map[axis] = (first * factor, step * factor)
    if len(on_map) == 2:
        x, across = on_map["X"]
        y, down = on_map["Y"]
        affine: Affine | None = Affine({"X": (across, 0.0), "Y": (0.0, down)}, (x, y))
    else:
        affine = _geotransform(mappings)
    stored.metadata = stored.metadata.with_place(steps=steps, affine=affine, crs=crs)


def _crs_of(stored: Stored, mappings: list[Mapping[str, Any]]) -> str | None:
    """Return the WKT that a grid mapping has, or that its parameters come to."""
    for mapping in mappings:
        if text := mapping.get("crs_wkt") or mapping.get("spatial_ref"):
            return str(plain(text))
    mapping = next((one for one in mappings if "grid_mapping_name" in one), {})
    if not mapping:
        return None
    if not find_spec("pyproj"):
        stored.notes += ("its grid mapping is kept, but only with the geo extra can a TIFF get it as a CRS",)
        return None
    import pyproj

    try:
        return str(pyproj.CRS.from_cf(dict(mapping)).to_wkt())
    except (pyproj.exceptions.ProjError, KeyError, TypeError, ValueError, AttributeError):
        stored.notes += ("its grid mapping is kept, but is not understood as a CRS",)
        return None


def _to_map_units(units: Any, crs: str | None, mappings: list[Mapping[str, Any]]) -> float:
    """Return the factor from a coordinate to the metres of its CRS."""
    if not (crs and is_in_metres(crs)):
        return 1.0
    if (unit := unit_name(units)) in LENGTHS:
        return LENGTHS[unit][1]
    # A geostationary satellite's coordinates are the angles of its scan.
    heights = [height for one in mappings for height in parse_numbers(one.get("perspective_point_height"))]
    if heights and str(units).startswith("rad"):
        return heights[0]
    return 1.0


def _geotransform(mappings: list[Mapping[str, Any]]) -> Affine | None:
    """Return the map in GDAL's attribute, which is the only way to state a grid that is turned."""
    for mapping in mappings:
        numbers = parse_numbers(str(mapping.get("GeoTransform", "")).split())
        if len(numbers) == 6 and all(map(math.isfinite, numbers)):
            x, a, b, y, d, e = numbers
            return Affine.on_map((a, b, x, d, e, y))
    return None


def _even_steps(coordinate: Coordinate) -> tuple[float, float] | None:
    """Return the first value and the step, if the values are evenly spaced to within their rounding."""
    if coordinate.dtype == "str" or len(coordinate.shape) != 1 or coordinate.shape[0] < 2:
        return None
    stored = coordinate.values()
    scales = parse_numbers(coordinate.attributes.get("scale_factor")) or [1]
    offsets = parse_numbers(coordinate.attributes.get("add_offset")) or [0]
    values = stored.astype(float) * scales[0] + offsets[0]
    if not np.isfinite(values).all():
        return None
    line, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    tolerance = _UNEVENNESS * abs(step)
    if stored.dtype.kind == "f":
        rounding = 2 * float(np.spacing(np.abs(stored).max()))
        tolerance = max(tolerance, rounding)
    if step and np.abs(values - line).max() <= tolerance:
        return float(values[0]), float(step)
    return None
