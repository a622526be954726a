"""The meaning of a variable under the CF conventions, as NetCDF, Zarr and xarray all state it."""

import json
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from stpdask.base.meaning.coordinates import MAX_VALUES, Coordinate
from stpdask.base.meaning.metadata import GLOBALS, ORIGIN, Metadata, map_affine
from stpdask.base.meaning.units import unit_name
from stpdask.io.output import MARK
from stpdask.io.readers.meaning.axes import distinct, from_names
from stpdask.io.readers.meaning.description import describe, plain
from stpdask.io.readers.meaning.nodata import parse_nodata, representable
from stpdask.io.readers.stored import Stored

MAX_COORDINATE_BYTES = 2**21
"""Of all coordinates, packed, since every task carries them. A curvilinear grid of 500 x 500 fits."""
MAX_ATTRIBUTE_BYTES = 2**14
"""A longer attribute goes to the description, which is packed."""
_FILLS = ("_FillValue", "missing_value", "nodata")
_STORAGE = re.compile(
    r"_(ARRAY_DIM|Netcdf4|NC|nc|Chunk|Storage|Deflate|Shuffle|Endian|Quantize|Encoding|Unsigned).*"
    r"|CLASS|NAME|DIMENSION_(LIST|LABELS)|REFERENCE_LIST|coordinates|GeoTransform|stpdask_output"
)
"""Attributes that describe the container, or that an output makes anew."""
_ON_A_MAP = {
    "Y": r"(grid_|nav_|[rx])?lat(itude)?|projection_y_coordinate|northing|degrees?_?n(orth)?",
    "X": r"(grid_|nav_|[rx])?lon(g|gitude)?|projection_x_coordinate|easting|degrees?_?e(ast)?",
}
_SIGNS = {
    "Y": rf"{_ON_A_MAP['Y']}|y|south_north(_stag)?|nlat|ny|nj",
    "X": rf"{_ON_A_MAP['X']}|x|west_east(_stag)?|nlon|nx|ni",
    "T": r"t|(valid_)?time(_counter)?|\w+ since .*",
    "Z": r"z|p?lev(el)?|pressure(_level)?|altitude|bottom_top(_stag)?|depth[tuvw]?",
}
"""A dimension's name, or its coordinate's axis, standard name or units, by the letter that it stands for."""


class Variable(NamedTuple):
    """An array of a file or a group, with nothing decoded."""

    dimensions: tuple[str, ...]
    """Empty where they have no names."""
    shape: tuple[int, ...]
    attributes: Mapping[str, Any]
    read: Callable[[], Any]
    """All its stored values. Called only for coordinates."""


def apply_cf(
    stored: Stored, name: str, variables: Mapping[str, Variable], attributes: Mapping[str, Any] | None = None
) -> None:
    """Give `stored` the axes, metadata and notes of `variables[name]`. `attributes` are the whole file's.

    `stored` needs its shape and dtype. It keeps axes that it has already.
    """
    variable = variables[name]
    own = _attributes(variable)
    metadata = _values(stored, own, "_Unsigned" in variable.attributes)
    long = {key: own.pop(key) for key in list(own) if len(json.dumps(own[key])) > MAX_ATTRIBUTE_BYTES}
    stored.metadata = replace(metadata, name=name or None, attributes=own)
    named = len(set(variable.dimensions)) == len(stored.shape)
    if named and not stored.axes:
        stored.axes, stored.guess = _axes(variable.dimensions, variables)
    if named and stored.axes:
        _add_coordinates(stored, name, variables)
        stored.metadata = _placed(stored.metadata, variables)
    whole = {key: value for key, value in (attributes or {}).items() if not _STORAGE.fullmatch(key)}
    _apply_ours(stored, name, (attributes or {}).get(MARK))
    describe(stored, {GLOBALS: whole, "long attributes": long})


def _apply_ours(stored: Stored, name: str, mark: Any) -> None:
    """What `reconstruct` wrote because CF cannot say it, unless another program has changed the array."""
    mark = json.loads(mark) if isinstance(mark, str | bytes) else mark
    if not isinstance(mark, dict) or [mark.get(key) for key in ("variable", "shape")] != [
        name,
        [*stored.shape],
    ]:
        return
    if mark["dtype"] not in (stored.dtype.name, "bool") or not stored.axes:
        return
    ours, found = Metadata.from_json(mark["metadata"]), stored.metadata
    found = found.renamed(dict(zip(stored.axes, mark["axes"], strict=True)))
    stated = {key: getattr(ours, key) for key in mark["metadata"] if hasattr(ours, key)}
    # The writer makes those anew from what is stated.
    coordinates = {key: one for key, one in found.coordinates.items() if key not in mark["implied"]}
    stored.metadata = replace(found, **stated, coordinates=coordinates)
    stored.axes, stored.guess = mark["axes"], ""


def apply_xarray(stored: Stored, array: Any) -> None:
    """`apply_cf` for a DataArray whose values, as they are, are the pixels."""
    from xarray.conventions import encode_cf_variable

    def as_stored(coordinate: Any) -> Variable:
        if coordinate.dtype.kind in "mMO":  # times become numbers, with units and a calendar
            coordinate = encode_cf_variable(coordinate.to_base_variable())
        links = {key: value for key, value in coordinate.encoding.items() if key == "bounds"}
        names = tuple(map(str, coordinate.dims))
        return Variable(names, coordinate.shape, links | coordinate.attrs, lambda: coordinate.values)

    variables = {str(key): as_stored(one.variable) for key, one in array.coords.items()}
    own, packing = dict(array.attrs), array.encoding
    if "grid_mapping" in packing:
        own["grid_mapping"] = packing["grid_mapping"]
    if "scale_factor" in packing or "add_offset" in packing:  # xarray unpacks the values, but not their range
        for key in {"valid_range", "valid_min", "valid_max"} & set(own):
            if (limit := np.asarray(own[key])).dtype.kind in "iu":
                own[key] = limit * packing.get("scale_factor", 1) + packing.get("add_offset", 0)
    name = "" if array.name is None or str(array.name) in variables else str(array.name)
    own["coordinates"] = " ".join(variables)
    variables[name] = Variable(tuple(map(str, array.dims)), array.shape, own, lambda: array.values)
    apply_cf(stored, name, variables)


def helpers_of(variables: Mapping[str, Variable]) -> set[str]:
    """The names of those that only describe others: coordinates, bounds and grid mappings."""
    found = {name for name, variable in variables.items() if variable.dimensions == (name,)}
    return found.union(*(_linked(variable) for variable in variables.values()))


def _linked(variable: Variable) -> list[str]:
    keys = ("coordinates", "grid_mapping", "bounds", "climatology")
    return " ".join(str(plain(variable.attributes.get(key, ""))) for key in keys).replace(":", " ").split()


def _attributes(variable: Variable) -> dict[str, Any]:
    found = plain({key: value for key, value in variable.attributes.items() if not _STORAGE.fullmatch(key)})
    # NetCDF has no scalar attributes, and HDF5 shows that.
    return {
        key: value[0] if isinstance(value, list) and len(value) == 1 else value
        for key, value in found.items()
    }


def _numbers(value: Any) -> list[int | float]:
    found = map(parse_nodata, value if isinstance(value, list) else [value])
    return [number for number in found if number is not None]


def _values(stored: Stored, own: dict[str, Any], signed: bool) -> Metadata:
    """Take from `own` what says how stored numbers become values. `signed`: the file's type was."""
    fills = [number for key in _FILLS for number in _numbers(own.pop(key, None))]
    if stored.dtype.kind == "u" and signed:
        fills = [
            number % 256**stored.dtype.itemsize if isinstance(number, int) else number for number in fills
        ]
    held = [representable(number, stored.dtype) for number in fills]
    finite = list(dict.fromkeys(number for number in held if number is not None and math.isfinite(number)))
    if finite[4:]:
        stored.notes += (f"only four values can mark missing pixels, so {finite[4:]} count as data",)

    def take(key: str, count: int = 1) -> list[Any]:
        found = _numbers(own.get(key))
        if len(found) != count or not all(map(math.isfinite, found)):
            return [None] * count
        del own[key]
        return found

    (scale,), (offset,), (low, high) = take("scale_factor"), take("add_offset"), take("valid_range", 2)
    if low is None:
        (low,), (high,) = take("valid_min"), take("valid_max")
    return replace(
        stored.metadata,
        nodata=next(iter(finite or fills), stored.metadata.nodata),
        other_nodata=tuple(finite[1:4]),
        units=own.pop("units") if isinstance(own.get("units"), str) else None,
        scale=None if scale is None else float(scale),
        offset=None if offset is None else float(offset),
        valid_range=None if low is None and high is None else (low, high),
    )


def _signs(name: str, attributes: Mapping[str, Any]) -> list[str]:
    words = (plain(attributes.get(key, "")) for key in ("axis", "standard_name", "units"))
    return [str(word).lower() for word in (*words, name)]


def _axes(dimensions: tuple[str, ...], variables: Mapping[str, Variable]) -> tuple[str | None, str]:
    """The letters, and what was assumed."""
    if all(re.fullmatch(r"(phony_)?dim_\d+|None", name) for name in dimensions):
        return None, ""
    words = []
    for name in dimensions:
        signs = _signs(name, variables[name].attributes if name in variables else {})
        found = (letter for sign in signs for letter, form in _SIGNS.items() if re.fullmatch(form, sign))
        words.append(next(found, name))
    if "Y" in words:  # beside a latitude, 'height' is no row
        words = ["Z" if word.lower() == "height" else word for word in words]
    if axes := from_names(words):
        return axes, ""
    letters = [(from_names([word, "y", "x"]) or "?")[0] for word in words]
    free = [index for index, letter in enumerate(letters) if letter not in "TZCS"]
    rows, columns = (free if len(free) > 1 else range(len(words)))[-2:]
    letters = ["" if letter in "?QYX" else letter for letter in letters]
    letters[rows], letters[columns] = "Y", "X"
    guess = f"{dimensions[rows]} and {dimensions[columns]} are taken as rows and columns"
    return distinct(letters), guess * (len(words) > 2)


def _add_coordinates(stored: Stored, name: str, variables: Mapping[str, Variable]) -> None:
    dimensions = variables[name].dimensions
    letters = dict(zip(dimensions, stored.axes or "", strict=True))
    sides = dict(zip(dimensions, stored.shape, strict=True))
    wanted = [key for key in (*dimensions, *_linked(variables[name])) if key in variables]
    wanted += [key for one in wanted for key in _linked(variables[one]) if key in variables]
    coordinates, left, room = {}, [], MAX_COORDINATE_BYTES
    for key in dict.fromkeys(key for key in wanted if key != name):
        one = variables[key]
        along = [dimension for dimension in one.dimensions if dimension in letters]
        extra = one.dimensions[len(along) :]
        fits = [*map(sides.get, one.dimensions[: len(along)])] == [*one.shape[: len(along)]]
        if fits and len(extra) == len(one.shape) - len(along) <= 1 and 0 < math.prod(one.shape) <= MAX_VALUES:
            values, own = np.asarray(one.read()).reshape(one.shape), _attributes(one)
            if extra and values.dtype == "S1":  # NetCDF 3 spells text as an array of characters
                values, extra = np.ascontiguousarray(values).view(f"S{one.shape[-1]}")[..., 0], ()
            if own.get("_FillValue") == "nan":
                del own["_FillValue"]
            coordinate = Coordinate.of("".join(letters[axis] for axis in along), values, own, *extra)
            if (size := len(coordinate.data) + len(json.dumps(own))) <= room:
                coordinates[key], room = coordinate, room - size
                continue
        left.append(key)
    if left:
        stored.notes += (
            f"its coordinates {', '.join(left)} are too large, or of another shape, and are not kept",
        )
    names = {letter: dimension for dimension, letter in letters.items()}
    plain_letters = not coordinates and all(letter.lower() == word for letter, word in names.items())
    names = {} if plain_letters and not stored.metadata.units else names
    stored.metadata = replace(stored.metadata, dimension_names=names, coordinates=coordinates)


def _even_steps(coordinate: Coordinate) -> tuple[float, float] | None:
    """The first value and the step, if the values are evenly spaced to within their rounding."""
    if coordinate.dtype == "str" or len(coordinate.shape) != 1 or coordinate.shape[0] < 2:
        return None
    stored = coordinate.values()
    scale, offset = (_numbers(coordinate.attributes.get(key)) for key in ("scale_factor", "add_offset"))
    values = stored.astype(float) * (scale or [1])[0] + (offset or [0])[0]
    if not np.isfinite(values).all():
        return None
    line, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    rounding = 2 * float(np.spacing(np.abs(stored).max())) if stored.dtype.kind == "f" else 0
    even = step and np.abs(values - line).max() <= max(1e-3 * abs(step), rounding)
    return (float(values[0]), float(step)) if even else None


def _placed(metadata: Metadata, variables: Mapping[str, Variable]) -> Metadata:
    """With the pixel size and the place on a map that its coordinates imply, for outputs that have none."""
    spacing, origin, on_map = dict(metadata.spacing), dict(metadata.origin), {}
    mappings = [name for name, one in metadata.coordinates.items() if not one.axes]
    stated = [metadata.coordinates[name].attributes for name in mappings]
    crs = next((str(own[key]) for own in stated for key in ("crs_wkt", "spatial_ref") if key in own), None)
    for axis, name in metadata.dimension_names.items():
        if (one := metadata.coordinates.get(name)) and (steps := _even_steps(one)):
            unit = unit_name(str(one.attributes.get("units")).partition(" since ")[0])
            if unit:
                spacing[axis] = (abs(steps[1]), unit)
                origin |= {axis: steps[0]} if steps[0] and steps[1] > 0 and axis != "T" else {}
            if axis in "YX" and (
                crs or any(re.fullmatch(_ON_A_MAP[axis], s) for s in _signs(name, one.attributes))
            ):
                on_map[axis] = steps
    affine: dict[str, tuple[float, ...]] = {}
    if len(on_map) == 2:
        (x, across), (y, down) = on_map["X"], on_map["Y"]
        affine = {"X": (across, 0.0), "Y": (0.0, down), ORIGIN: (x, y)}
    for name in mappings:  # GDAL's way, and the only one for a grid that is turned
        numbers = _numbers(str(plain(variables[name].attributes.get("GeoTransform", ""))).split())
        if not affine and len(numbers) == 6 and all(map(math.isfinite, numbers)):
            affine = map_affine(*(numbers[index] for index in (1, 2, 0, 4, 5, 3)))
    return replace(metadata, spacing=spacing, origin=origin, affine=affine, crs=crs)
