"""A raster under the CF conventions: what NetCDF, Zarr and xarray are all given."""

import math
import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.geo import map_transform
from stpdask.base.meaning.metadata import BANDS, GLOBALS, ORIGIN, Metadata, map_affine
from stpdask.base.raster import Layout
from stpdask.io.writers.crs import crs_text, is_geographic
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
_LINKS = ("bounds", "climatology", "grid_mapping", "ancillary_variables", "cell_measures", "formula_terms")
_BAND_VALUES = {"scale": "scale", "offset": "offset", "unittype": "units"}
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
    >>> name, variables, _ = cf_variables(layout, Metadata(spacing={"X": (2, "meter")}))
    >>> variables[name].dimensions, variables["x"].values, variables["x"].attributes
    (('y', 'x'), array([0., 2., 4.]), {'units': 'meter'})
    """
    metadata = _with_common_bands(metadata)
    dimensions: dict[str, str] = {}
    for axis in layout.axes:
        dimensions[axis] = _free(metadata.dimension_names.get(axis, axis.lower()), *dimensions.values())
    variables = {
        _free(name): Array(
            (*(dimensions[axis] for axis in one.axes), *([_free(one.vertices)] if one.vertices else [])),
            one.values(),
            _typed(one.attributes, one.dtype),
        )
        for name, one in metadata.coordinates.items()
        if layout.fits(one)
    }
    own = value_attributes(layout, metadata)
    for name, one in _implied(layout, metadata, dimensions).items():
        variables.setdefault(name, one)
    _add_mapping(metadata, variables, own)
    for attributes in (own, *(one.attributes for one in variables.values())):
        _drop_broken_links(attributes, variables)
    bounds = {one.attributes.get(key) for one in variables.values() for key in ("bounds", "climatology")}
    labels = [name for name, one in variables.items() if one.dimensions != (name,) and name not in bounds]
    if labels := [name for name in labels if " " not in name]:
        own["coordinates"] = " ".join(labels)
    name = _free((metadata.name or "image").rpartition("/")[2], *variables, *dimensions.values())
    variables[name] = Array(tuple(dimensions.values()), None, own)
    return name, variables, dict(metadata.described().get(GLOBALS, {}))


def cf_holds(metadata: Metadata) -> set[str]:
    """For `Writer.holds`."""
    always = {
        *VALUES,
        GLOBALS,
        "nodata",
        "other_nodata",
        "coordinates",
        "spacing",
        "steps",
        "origin",
        "place",
    }
    common = not any(
        set(band) & set(_BAND_VALUES) for band in _with_common_bands(metadata).geo.get(BANDS, [])
    )
    return always | {
        "channel_names",
        "bands",
        *["crs"] * bool(crs_text(metadata)),
        *["band_calibration"] * common,
    }


def beyond_cf(layout: Layout, metadata: Metadata) -> dict[str, Any]:
    """What CF cannot say, with the shape that it is true of, for `readers.cf` to find."""
    geo = _with_common_bands(metadata).geo
    if map_transform(metadata):
        geo = {key: value for key, value in geo.items() if key in (BANDS, "RPCCoefficientTag")}
    parts = {name: part for name, part in metadata.described().items() if name != GLOBALS}
    known = replace(metadata, geo=geo).describing(parts).to_json()
    said = ["nodata", "other_nodata", "name", "units", "scale", "offset", "valid_range", "attributes"]
    said += ("dimension_names", "coordinates", *(("affine", "crs") if map_transform(metadata) else ()))
    rest = {key: value for key, value in known.items() if key not in said}
    name, variables, _ = cf_variables(layout, metadata)
    implied = sorted(set(variables) - {name, *map(_free, metadata.coordinates)})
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
    bands, common = metadata.geo.get(BANDS, []), dict[str, Any]()
    if not bands or any(len({band.get(role) for band in bands}) > 1 for role in ("scale", "offset")):
        return metadata
    roles = [
        role for role in _BAND_VALUES if role in bands[0] and len({band.get(role) for band in bands}) == 1
    ]
    try:
        for role in roles:
            common[_BAND_VALUES[role]] = bands[0][role] if role == "unittype" else float(bands[0][role])
    except ValueError:
        return metadata
    rest = [{role: value for role, value in band.items() if role not in roles} for band in bands]
    geo = {key: value for key, value in metadata.geo.items() if key != BANDS} | (
        {BANDS: rest} if any(rest) else {}
    )
    return replace(metadata, geo=geo, **common)


def value_attributes(layout: Layout, metadata: Metadata) -> dict[str, Any]:
    """Those of the pixels' own attributes that need no other variable."""
    packing = {"scale_factor": metadata.scale, "add_offset": metadata.offset}
    numbers = {key: value for key, value in packing.items() if value is not None}
    # Their dtype is that of the unpacked values. Only a float32 is as long as this in decimal, and exact.
    with np.errstate(over="ignore"):
        exact = all(float(np.float32(value)) == value for value in numbers.values())
    single = exact and any(float(f"{value:.10g}") != value for value in numbers.values())
    low, high = metadata.valid_range or (None, None)
    found = {
        **{key: (np.float32 if single else np.float64)(value) for key, value in numbers.items()},
        "units": metadata.units,
        "_FillValue": metadata.nodata,
        "missing_value": list(metadata.other_nodata) or None,
        **({"valid_min": low, "valid_max": high} if None in (low, high) else {"valid_range": [low, high]}),
    }
    stated = {key: value for key, value in found.items() if value is not None} | metadata.attributes
    stated.pop("actual_range", None)  # approximation and views both change it
    return _typed(stated, layout.dtype.name)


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

    transform = map_transform(metadata)
    for axis, (step, unit) in metadata.spacing.items():
        if axis in dimensions and not (transform and axis in "YX"):
            steps(axis, metadata.origin.get(axis, 0.0), step, {"units": unit} if unit else {})
    if transform and transform[1] == transform[3] == 0:
        affine, crs = map_affine(*transform), crs_text(metadata) or ""
        metres = re.search(r'UNIT\["met(re|er)",1[],]', crs.rpartition("PARAMETER")[2])
        for index, axis in enumerate("XY"):
            projected = (f"projection_{axis.lower()}_coordinate", "m" if metres else None)
            standard, unit = _DEGREES[axis] if is_geographic(crs) else projected
            attributes = {"axis": axis, "standard_name": standard} | ({"units": unit} if unit else {})
            steps(axis, affine[ORIGIN][index], affine[axis][index], attributes)
    if (channel := layout.channel_axis) and len(names := metadata.channel_names) == layout.size_of(channel):
        name = dimensions[channel] if dimensions[channel] not in metadata.coordinates else "channel_name"
        found[name] = Array((dimensions[channel],), np.array(names), {})
    bands = metadata.geo.get(BANDS, [])
    every = [bands[index % len(bands)] for index in range(math.prod(layout.slice_shape))] if bands else []
    for role in dict.fromkeys(role for band in bands for role in band):
        values = np.array([band.get(role, "") for band in every]).reshape(layout.slice_shape)
        along = tuple(dimensions[axis] for axis in layout.slice_axes)
        found[_free(f"band_{role.removeprefix('tag:')}")] = Array(along, values, {})
    return found


def _add_mapping(metadata: Metadata, variables: dict[str, Array], own: dict[str, Any]) -> None:
    """The CRS and the transform, as GDAL and rioxarray read them."""
    crs, transform = crs_text(metadata), map_transform(metadata)
    if not (crs or (transform and (transform[1] or transform[3]))):
        return
    stated = (name for name, one in variables.items() if {"crs_wkt", "spatial_ref"} & set(one.attributes))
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
