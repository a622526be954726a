"""A raster under the CF conventions: what NetCDF, Zarr and xarray are all given.

A source without coordinates gets them from its pixel size, its place on the map and its channel names. Its
variable is called 'image' unless it had a name. Where a GeoTIFF's bands differ in scale or offset, theirs
become the coordinates `band_scale` and `band_offset`, with a warning.
"""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.bands import Band
from stpdask.base.meaning.codes import valid_limits
from stpdask.base.meaning.coordinates import Coordinate
from stpdask.base.meaning.fields import BANDS, to_json
from stpdask.base.meaning.geotiff import RPC
from stpdask.base.meaning.metadata import GLOBALS, Metadata, Values
from stpdask.base.meaning.place import Place, Vector, is_geographic, is_in_metres
from stpdask.base.raster import Layout
from stpdask.io.writers.crs import crs_text
from stpdask.io.writers.losses import VALUES

_IN_STORED_NUMBERS = (
    "_FillValue",
    "missing_value",
    "valid_range",
    "valid_min",
    "valid_max",
    "flag_values",
    "flag_masks",
)
"""Attributes that CF wants in the variable's own dtype."""
_LINKS = ("bounds", "climatology", "grid_mapping")
"""Attributes that make readers fail if the variable that they name is missing."""
_MAPPINGS = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
"""Attributes by which a variable states a CRS."""
_SAID = "nodata other_nodata name units scale offset packing_dtype valid_range attributes dimension_names"
"""With the coordinates, the fields of metadata that CF's own attributes always hold."""
STORED_NUMBERS = (
    "its bands differ in scale or offset, and CF has one for all, so xarray will give stored numbers; "
    "the coordinates band_scale and band_offset have each band's"
)
_DEGREES = {"X": ("longitude", "degrees_east"), "Y": ("latitude", "degrees_north")}


class Array(NamedTuple):
    dimensions: tuple[str, ...]
    values: NDArray[Any] | None
    """None for the pixels."""
    attributes: dict[str, Any]
    """Undecoded. Numbers that CF wants in the variable's dtype are NumPy's."""


def cf_variables(layout: Layout, metadata: Metadata) -> tuple[str, dict[str, Array], dict[str, Any]]:
    """Return the name of the pixels' variable, every variable by name, and the file's attributes.

    >>> layout = Layout((2, 3), "YX", np.dtype("uint8"))
    >>> from stpdask.base.meaning.place import Step
    >>> name, variables, _ = cf_variables(layout, Metadata(place=Place({"X": Step(2, "meter")})))
    >>> variables[name].dimensions, variables["x"].values, variables["x"].attributes
    (('y', 'x'), array([0., 2., 4.]), {'units': 'meter'})
    """
    metadata = _with_common_bands(metadata)
    dimensions: dict[str, str] = {}
    for axis in layout.axes:
        dimensions[axis] = _free(metadata.axes.names.get(axis, axis.lower()), *dimensions.values())
    variables = {
        _free(name): _coordinate_variable(one, dimensions)
        for name, one in metadata.axes.coordinates.items()
        if layout.fits(one)
    }
    own = value_attributes(layout, metadata)
    for name, one in _implied(layout, metadata, dimensions).items():
        variables.setdefault(name, one)
    _add_mapping(metadata.place, variables, own)
    for attributes in (own, *(one.attributes for one in variables.values())):
        _drop_broken_links(attributes, variables)
    if auxiliary := _auxiliary_coordinates(variables):
        own["coordinates"] = " ".join(auxiliary)
    name = _free((metadata.name or "image").rpartition("/")[2], *variables, *dimensions.values())
    variables[name] = Array(tuple(dimensions.values()), None, own)
    return name, variables, metadata.described().get(GLOBALS, {}) | metadata.place.as_attributes()


def _coordinate_variable(coordinate: Coordinate, dimensions: dict[str, str]) -> Array:
    along = [dimensions[axis] for axis in coordinate.axes]
    if coordinate.vertices:
        along.append(_free(coordinate.vertices))
    return Array(tuple(along), coordinate.values(), _typed(coordinate.attributes, coordinate.dtype))


def _auxiliary_coordinates(variables: dict[str, Array]) -> list[str]:
    """Return the names for the attribute `coordinates`: those that are neither a dimension's nor bounds.

    The attribute separates names by spaces, so it cannot list a name that has one.
    """
    bounds = {one.attributes.get(key) for one in variables.values() for key in ("bounds", "climatology")}
    names = [name for name, one in variables.items() if one.dimensions != (name,) and name not in bounds]
    return [name for name in names if " " not in name]


def cf_holds(metadata: Metadata) -> set[str]:
    """Return the keys of `losses.meanings` whose items CF's attributes and variables keep."""
    held = {*VALUES, GLOBALS, "nodata", "other_nodata", "coordinates", "channel_names", "bands"}
    held |= {"spacing", "steps", "origin", "place", "objective"}
    if crs_text(metadata.place):
        held.add("crs")
    if not any(band.is_calibrated for band in _with_common_bands(metadata).bands.each):
        held.add("band_calibration")
    return held


def beyond_cf(layout: Layout, metadata: Metadata) -> dict[str, Any]:
    """Return what CF cannot say, with the shape that it is true of, for our own reader to find."""
    parts = {name: part for name, part in metadata.described().items() if name != GLOBALS}
    known = to_json(_with_common_bands(metadata).describing(parts))
    said = [*_SAID.split(), "coordinates"]
    if metadata.place.transform:
        said += ["affine", "crs"]
        known["geo"] = {key: value for key, value in known.get("geo", {}).items() if key in (BANDS, RPC)}
    rest = {key: value for key, value in known.items() if key not in said and value != {}}
    name, variables, _ = cf_variables(layout, metadata)
    implied = sorted(set(variables) - {name, *map(_free, metadata.axes.coordinates)})
    array = {"variable": name, "shape": list(layout.shape), "dtype": layout.dtype.name, "axes": layout.axes}
    return array | {"implied": implied, "metadata": rest}


def _free(name: str, *taken: str) -> str:
    """Return the name changed so that NetCDF takes it, it is safe as a folder's, and it is not taken."""
    name = re.sub(r"[^\w.+@() -]|^\W|[. ]$|(?<=^_)_|(?<=^zarr)\.", "_", name)[:200] or "_"
    while name in taken:
        name += "_"
    return name


def _with_common_bands(metadata: Metadata) -> Metadata:
    """Move the scale, offset and unit that all bands share from the bands to the variable.

    CF has just one of each for a variable, so it can take no others.
    """
    bands = metadata.bands.each
    if len({(band.scale, band.offset) for band in bands}) != 1:
        return metadata
    roles = ["scale", "offset"]
    if len({band.units for band in bands}) == 1:
        roles.append("units")
    common = {role: value for role in roles if (value := getattr(bands[0], role)) is not None}
    cleared: dict[str, Any] = dict.fromkeys(roles)
    rest = tuple(replace(band, **cleared) for band in bands)
    if all(band == Band() for band in rest):
        rest = ()
    return metadata.with_values(**common).with_bands(each=rest)


def value_attributes(layout: Layout, metadata: Metadata) -> dict[str, Any]:
    """Return those attributes of the pixels' variable that name no other variable."""
    values, holes = metadata.values, metadata.holes
    packing = {"scale_factor": values.scale, "add_offset": values.offset}
    kind = unpacked_dtype(values, packing.values()).type
    low, high = valid_limits(metadata, layout.dtype) or values.valid_range or (None, None)
    found: dict[str, Any] = {
        **{key: kind(value) for key, value in packing.items() if value is not None},
        "units": values.units,
        "_FillValue": holes.nodata,
        "missing_value": list(holes.other_nodata) or None,
    }
    if low is None or high is None:
        found |= {"valid_min": low, "valid_max": high}
    else:
        found["valid_range"] = [low, high]
    stated = {key: value for key, value in found.items() if value is not None} | values.attributes
    stated.pop("actual_range", None)  # approximation and views both change it
    return _typed(stated, layout.dtype.name)


def unpacked_dtype(values: Values, packing: Iterable[float | None]) -> np.dtype[Any]:
    """Return the dtype of these scales and offsets, which CF gives to the unpacked values."""
    if values.packing_dtype:
        return np.dtype(values.packing_dtype)
    numbers = [number for number in packing if number is not None]
    # The source did not say. A number that needs over ten decimal digits, yet is exact as a float32, was one.
    with np.errstate(over="ignore"):
        is_exact = all(float(np.float32(number)) == number for number in numbers)
    is_long = any(float(f"{number:.10g}") != number for number in numbers)
    if is_exact and is_long:
        return np.dtype("float32")
    return np.dtype("float64")


def _typed(attributes: dict[str, Any], dtype: str) -> dict[str, Any]:
    """Return the attributes with those that are stored numbers in the variable's dtype, where they fit it.

    A fill value that does not fit is left out.
    """
    typed = dict(attributes)
    if dtype == "str":
        return typed
    for key in _IN_STORED_NUMBERS:
        if key not in typed:
            continue
        value = np.asarray(typed[key])
        if value.dtype.kind not in "uif":
            continue
        with np.errstate(all="ignore"):
            cast = value.astype(dtype)
        if cast.dtype.kind in "fc" or np.array_equal(cast, value):
            typed[key] = cast.ravel()[0] if cast.size == 1 else cast
        elif key == "_FillValue":
            del typed[key]
    return typed


def _implied(layout: Layout, metadata: Metadata, dimensions: dict[str, str]) -> dict[str, Array]:
    """Return coordinates made from the pixel size, the place on the map, and the channels and bands."""
    found = _even_coordinates(layout, metadata.place, dimensions)
    channel = layout.channel_axis
    if channel and len(metadata.bands.names) == layout.size_of(channel):
        name = dimensions[channel]
        if name in metadata.axes.coordinates:
            name = "channel_name"
        found[name] = Array((dimensions[channel],), np.array(metadata.bands.names), {})
    return found | _band_coordinates(layout, metadata.bands.each, dimensions)


def _even_coordinates(layout: Layout, place: Place, dimensions: dict[str, str]) -> dict[str, Array]:
    """Return a coordinate for each axis with even steps. On a map, X and Y get one unless it is turned."""
    found: dict[str, Array] = {}

    def add(axis: str, first: float, step: float, attributes: dict[str, Any]) -> None:
        values = first + step * np.arange(layout.size_of(axis), dtype=float)
        found[dimensions[axis]] = Array((dimensions[axis],), values, attributes)

    transform = place.transform
    for axis, step in place.steps.items():
        if axis in dimensions and not (transform and axis in "YX"):
            attributes = {"units": step.unit} if step.unit else {}
            add(axis, step.first or 0.0, step.size, attributes)
    if place.affine and transform and not _is_turned(transform):
        crs = crs_text(place) or ""
        first_centre = place.affine.point(0)
        for index, axis in enumerate("XY"):
            add(axis, first_centre[index], place.affine.moves[axis][index], _map_axis_attributes(axis, crs))
    return found


def _is_turned(transform: Vector) -> bool:
    """Return whether a map's transform rotates or shears the grid of pixels."""
    return transform[1] != 0 or transform[3] != 0


def _map_axis_attributes(axis: str, crs: str) -> dict[str, Any]:
    if is_geographic(crs):
        standard_name, unit = _DEGREES[axis]
        return {"axis": axis, "standard_name": standard_name, "units": unit}
    attributes = {"axis": axis, "standard_name": f"projection_{axis.lower()}_coordinate"}
    if is_in_metres(crs):
        attributes["units"] = "m"
    return attributes


def _band_coordinates(
    layout: Layout, bands: tuple[Band, ...], dimensions: dict[str, str]
) -> dict[str, Array]:
    """Return a coordinate of text for each item that any band has, such as `band_scale`."""
    if not bands:
        return {}
    band_items = [band.items() for band in bands]
    slice_items = [band_items[index % len(bands)] for index in range(math.prod(layout.slice_shape))]
    along = tuple(dimensions[axis] for axis in layout.slice_axes)
    found = {}
    for role in dict.fromkeys(role for items in band_items for role in items):
        values = np.array([items.get(role, "") for items in slice_items]).reshape(layout.slice_shape)
        found[_free(f"band_{role.removeprefix('tag:')}")] = Array(along, values, {})
    return found


def _add_mapping(place: Place, variables: dict[str, Array], own: dict[str, Any]) -> None:
    """Add the CRS and the transform as a grid mapping, as GDAL and rioxarray read them."""
    crs = crs_text(place)
    transform = place.transform
    if not crs and not (transform and _is_turned(transform)):
        return  # the coordinates say it all
    mappings = [name for name, one in variables.items() if _MAPPINGS & set(one.attributes)]
    if mappings:
        name = mappings[0]
    else:
        name = _free("spatial_ref", *variables)
        variables[name] = Array((), np.zeros((), "int32"), {})
        if crs:
            variables[name].attributes.update(crs_wkt=crs, spatial_ref=crs)
    own.setdefault("grid_mapping", name)
    if transform:
        a, b, x, d, e, y = transform
        in_gdal_order = (x, a, b, y, d, e)
        variables[name].attributes["GeoTransform"] = " ".join(repr(float(one)) for one in in_gdal_order)


def _drop_broken_links(attributes: dict[str, Any], variables: dict[str, Array]) -> None:
    for key in _LINKS:
        names = [word for word in str(attributes.get(key, "")).split() if not word.endswith(":")]
        if not set(names) <= set(variables):
            del attributes[key]
