"""A raster under the CF conventions: what NetCDF, Zarr and xarray are all given."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.bands import Band
from stpdask.base.meaning.codes import valid_limits
from stpdask.base.meaning.fields import BANDS, to_json
from stpdask.base.meaning.geotiff import RPC
from stpdask.base.meaning.metadata import GLOBALS, Metadata, Values
from stpdask.base.meaning.place import Place, is_geographic, is_in_metres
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
    """The name of the pixels, every variable by name, and the attributes of the whole file.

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
        _free(name): Array(
            (*(dimensions[axis] for axis in one.axes), *([_free(one.vertices)] if one.vertices else [])),
            one.values(),
            _typed(one.attributes, one.dtype),
        )
        for name, one in metadata.axes.coordinates.items()
        if layout.fits(one)
    }
    own = value_attributes(layout, metadata)
    for name, one in _implied(layout, metadata, dimensions).items():
        variables.setdefault(name, one)
    _add_mapping(metadata.place, variables, own)
    for attributes in (own, *(one.attributes for one in variables.values())):
        _drop_broken_links(attributes, variables)
    bounds = {one.attributes.get(key) for one in variables.values() for key in ("bounds", "climatology")}
    labels = [name for name, one in variables.items() if one.dimensions != (name,) and name not in bounds]
    if labels := [name for name in labels if " " not in name]:
        own["coordinates"] = " ".join(labels)
    name = _free((metadata.name or "image").rpartition("/")[2], *variables, *dimensions.values())
    variables[name] = Array(tuple(dimensions.values()), None, own)
    return name, variables, metadata.described().get(GLOBALS, {}) | metadata.place.as_attributes()


def cf_holds(metadata: Metadata) -> set[str]:
    """For `Writer.holds`."""
    held = {*VALUES, GLOBALS, "nodata", "other_nodata", "coordinates", "channel_names", "bands"}
    held |= {"spacing", "steps", "origin", "place", "objective"}
    if crs_text(metadata.place):
        held.add("crs")
    if not any(band.is_calibrated for band in _with_common_bands(metadata).bands.each):
        held.add("band_calibration")
    return held


def beyond_cf(layout: Layout, metadata: Metadata) -> dict[str, Any]:
    """What CF cannot say, with the shape that it is true of, for `readers.cf` to find."""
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
    """A name that NetCDF takes and that is safe as a folder's."""
    name = re.sub(r"[^\w.+@() -]|^\W|[. ]$|(?<=^_)_|(?<=^zarr)\.", "_", name)[:200] or "_"
    while name in taken:
        name += "_"
    return name


def _with_common_bands(metadata: Metadata) -> Metadata:
    """CF has one scale, offset and unit for a variable, so it can take only those that all bands share."""
    bands = metadata.bands.each
    if len({(band.scale, band.offset) for band in bands}) != 1:
        return metadata
    roles = ["scale", "offset"]
    if len({band.units for band in bands}) == 1:
        roles.append("units")
    common = {role: value for role in roles if (value := getattr(bands[0], role)) is not None}
    cleared: dict[str, Any] = dict.fromkeys(roles)
    rest = tuple(replace(band, **cleared) for band in bands)
    is_empty = all(band == Band() for band in rest)
    return metadata.with_values(**common).with_bands(each=() if is_empty else rest)


def value_attributes(layout: Layout, metadata: Metadata) -> dict[str, Any]:
    """Those of the pixels' own attributes that need no other variable."""
    values, holes = metadata.values, metadata.holes
    packing = {"scale_factor": values.scale, "add_offset": values.offset}
    kind = unpacked_dtype(values, packing.values()).type
    low, high = valid_limits(metadata, layout.dtype) or values.valid_range or (None, None)
    found = {
        **{key: kind(value) for key, value in packing.items() if value is not None},
        "units": values.units,
        "_FillValue": holes.nodata,
        "missing_value": list(holes.other_nodata) or None,
        **({"valid_min": low, "valid_max": high} if None in (low, high) else {"valid_range": [low, high]}),
    }
    stated = {key: value for key, value in found.items() if value is not None} | values.attributes
    stated.pop("actual_range", None)  # approximation and views both change it
    return _typed(stated, layout.dtype.name)


def unpacked_dtype(values: Values, packing: Iterable[float | None]) -> np.dtype[Any]:
    """Return the dtype of these scales and offsets, which CF gives to the unpacked values."""
    if values.packing_dtype:
        return np.dtype(values.packing_dtype)
    numbers = [number for number in packing if number is not None]
    # Where the source did not say: only a float32 is as long as this in decimal, and exact.
    with np.errstate(over="ignore"):
        is_exact = all(float(np.float32(number)) == number for number in numbers)
    is_long = any(float(f"{number:.10g}") != number for number in numbers)
    return np.dtype("float32" if is_exact and is_long else "float64")


def _typed(attributes: dict[str, Any], dtype: str) -> dict[str, Any]:
    typed = dict(attributes)
    for key in _IN_STORED_NUMBERS if dtype != "str" else ():
        if key in typed and (value := np.asarray(typed[key])).dtype.kind in "uif":
            with np.errstate(all="ignore"):
                cast = value.astype(dtype)
            if cast.dtype.kind in "fc" or np.array_equal(cast, value):
                typed[key] = cast.ravel()[0] if cast.size == 1 else cast
            elif key == "_FillValue":
                del typed[key]
    return typed


def _implied(layout: Layout, metadata: Metadata, dimensions: dict[str, str]) -> dict[str, Array]:
    """Coordinates from the pixel size, the place on the map, and the names of channels and bands."""
    found: dict[str, Array] = {}

    def steps(axis: str, first: float, step: float, attributes: dict[str, Any]) -> None:
        values = first + step * np.arange(layout.size_of(axis), dtype=float)
        found[dimensions[axis]] = Array((dimensions[axis],), values, attributes)

    place, transform = metadata.place, metadata.place.transform
    for axis, step in place.steps.items():
        if axis in dimensions and not (transform and axis in "YX"):
            steps(axis, step.first or 0.0, step.size, {"units": step.unit} if step.unit else {})
    if place.affine and transform and transform[1] == transform[3] == 0:
        crs = crs_text(place) or ""
        for index, axis in enumerate("XY"):
            projected = (f"projection_{axis.lower()}_coordinate", "m" if is_in_metres(crs) else None)
            standard, unit = _DEGREES[axis] if is_geographic(crs) else projected
            attributes = {"axis": axis, "standard_name": standard} | ({"units": unit} if unit else {})
            steps(axis, place.affine.point(0)[index], place.affine.moves[axis][index], attributes)
    if (channel := layout.channel_axis) and len(names := metadata.bands.names) == layout.size_of(channel):
        name = dimensions[channel] if dimensions[channel] not in metadata.axes.coordinates else "channel_name"
        found[name] = Array((dimensions[channel],), np.array(names), {})
    bands = [band.items() for band in metadata.bands.each]
    every = [bands[index % len(bands)] for index in range(math.prod(layout.slice_shape))] if bands else []
    for role in dict.fromkeys(role for band in bands for role in band):
        values = np.array([band.get(role, "") for band in every]).reshape(layout.slice_shape)
        along = tuple(dimensions[axis] for axis in layout.slice_axes)
        found[_free(f"band_{role.removeprefix('tag:')}")] = Array(along, values, {})
    return found


def _add_mapping(place: Place, variables: dict[str, Array], own: dict[str, Any]) -> None:
    """The CRS and the transform, as GDAL and rioxarray read them."""
    crs, transform = crs_text(place), place.transform
    if not (crs or (transform and (transform[1] or transform[3]))):
        return
    stated = (name for name, one in variables.items() if _MAPPINGS & set(one.attributes))
    if (name := next(stated, None)) is None:
        name = _free("spatial_ref", *variables)
        variables[name] = Array(
            (), np.zeros((), "int32"), {"crs_wkt": crs, "spatial_ref": crs} if crs else {}
        )
    own.setdefault("grid_mapping", name)
    if transform:
        variables[name].attributes["GeoTransform"] = " ".join(
            repr(float(transform[i])) for i in (2, 0, 1, 5, 3, 4)
        )


def _drop_broken_links(attributes: dict[str, Any], variables: dict[str, Array]) -> None:
    for key in _LINKS:
        names = [word for word in str(attributes.get(key, "")).split() if not word.endswith(":")]
        if not set(names) <= set(variables):
            del attributes[key]
