"""The meaning of a variable under the CF conventions, as NetCDF, Zarr and xarray all state it."""

import json
import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from stpdask.base.meaning.coordinates import MAX_VALUES, Coordinate
from stpdask.base.meaning.fields import from_json, overlaid
from stpdask.base.meaning.metadata import GLOBALS, Metadata
from stpdask.io.output import MARK
from stpdask.io.readers.meaning.axes import distinct, from_names
from stpdask.io.readers.meaning.cf_place import ON_A_MAP, add_place, signs_of
from stpdask.io.readers.meaning.description import describe, plain
from stpdask.io.readers.meaning.nodata import parse_numbers, representable
from stpdask.io.readers.stored import Stored
from stpdask.io.source import LeftOut

MAX_COORDINATE_BYTES = 2**21
"""Of all coordinates, packed, since every task carries them. A curvilinear grid of 500 x 500 fits."""
MAX_COORDINATE_READ = 2**27
"""Bytes of one coordinate, unpacked."""
MAX_ATTRIBUTE_BYTES = 2**14
"""A longer attribute goes to the description, which is packed."""
_FILLS = ("_FillValue", "missing_value", "nodata")
_STORAGE = re.compile(
    r"_(ARRAY_DIM|Netcdf4|NC|nc|Chunk|Storage|Deflate|Shuffle|Endian|Quantize|Encoding|Unsigned).*"
    r"|CLASS|NAME|DIMENSION_(LIST|LABELS)|REFERENCE_LIST|coordinates|GeoTransform|stpdask_output"
)
"""Attributes that describe the container, or that an output makes anew."""
_SIGNS = {
    "Y": rf"{ON_A_MAP['Y']}|y|south_north(_stag)?|nlat|ny|nj",
    "X": rf"{ON_A_MAP['X']}|x|west_east(_stag)?|nlon|nx|ni",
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
    size: int = 0
    """The bytes that reading it takes, where a value or a chunk may be of any size."""


def apply_cf(
    stored: Stored, name: str, variables: Mapping[str, Variable], attributes: Mapping[str, Any] | None = None
) -> None:
    """Give `stored` the axes, metadata and notes of `variables[name]`. `attributes` are the whole file's.

    `stored` needs its shape and dtype. It keeps axes that it has already.
    """
    variable = variables[name]
    own = _attributes(variable)
    if stored.dtype.kind == "i" and _is_unsigned(variable.attributes):  # no one has applied it
        own["_Unsigned"] = "true"
    gdal_crs = own.pop("_CRS") if isinstance(own.get("_CRS"), str) else None
    metadata = _values(stored, own, variable.attributes)
    long = {key: own.pop(key) for key in list(own) if len(json.dumps(own[key])) > MAX_ATTRIBUTE_BYTES}
    stored.metadata = replace(metadata.with_values(attributes=own), name=name or None)
    named = len(set(variable.dimensions)) == len(stored.shape)
    if named and not stored.axes:
        stored.axes, stored.guess = _axes(variable.dimensions, variables)
    if named and stored.axes:
        _add_coordinates(stored, name, variables)
        single = [key for key, one in stored.metadata.axes.coordinates.items() if not one.axes]
        mappings = [_unwrapped(variables[key].attributes) for key in single]
        add_place(stored, [*mappings, {"crs_wkt": gdal_crs}])
    elif gdal_crs:
        stored.metadata = stored.metadata.with_place(crs=gdal_crs)
    whole = {key: value for key, value in (attributes or {}).items() if not _STORAGE.fullmatch(key)}
    _apply_ours(stored, name, (attributes or {}).get(MARK))
    describe(stored, {GLOBALS: whole, "long attributes": long})


def _apply_ours(stored: Stored, name: str, mark: Any) -> None:
    """What `reconstruct` wrote because CF cannot say it, unless another program has changed the array."""
    if isinstance(mark, str | bytes):
        with suppress(ValueError):
            mark = json.loads(mark)
    if not isinstance(mark, dict) or [mark.get(key) for key in ("variable", "shape")] != [
        name,
        [*stored.shape],
    ]:
        return
    if mark["dtype"] not in (stored.dtype.name, "bool") or not stored.axes:
        return
    found = stored.metadata.renamed(dict(zip(stored.axes, mark["axes"], strict=True)))
    # The writer makes those anew from what is stated.
    coordinates = {key: one for key, one in found.axes.coordinates.items() if key not in mark["implied"]}
    merged = overlaid(found, from_json(mark["metadata"]), mark["metadata"])
    stored.metadata = merged.with_axes(coordinates=coordinates)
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
    own |= _decoded_range(own, packing, array.dtype)
    name = "" if array.name is None or str(array.name) in variables else str(array.name)
    own["coordinates"] = " ".join(variables)
    variables[name] = Variable(tuple(map(str, array.dims)), array.shape, own, lambda: array.values)
    apply_cf(stored, name, variables)


def _is_unsigned(attributes: Mapping[Any, Any]) -> bool:
    return str(plain(attributes.get("_Unsigned"))).lower() == "true"


def _decoded_range(own: dict[Any, Any], encoding: dict[Any, Any], dtype: np.dtype[Any]) -> dict[str, Any]:
    """Take the valid range from `own`, and return it decoded as the values are. xarray does not."""
    decoded = {}
    scale, offset = encoding.get("scale_factor"), encoding.get("add_offset")
    for key in sorted({"valid_range", "valid_min", "valid_max"} & set(own)):
        limits = np.asarray(own[key])
        if limits.dtype.kind not in "iu":
            continue
        del own[key]
        if _is_unsigned(encoding):
            limits = limits.astype(f"u{np.dtype(encoding.get('dtype', limits.dtype)).itemsize}")
        if scale is not None or offset is not None:
            # In the same steps and precision, so that a sample at a limit stays inside it.
            limits = limits.astype(dtype)
            limits *= 1 if scale is None else scale
            limits += offset or 0
        if scale is not None and scale < 0:
            key = {"valid_min": "valid_max", "valid_max": "valid_min"}.get(key, key)
            limits = np.flip(limits)
        decoded[key] = limits
    return decoded


def helpers_of(variables: Mapping[str, Variable]) -> set[str]:
    """The names of those that only describe others: coordinates, bounds and grid mappings."""
    found = {name for name, variable in variables.items() if variable.dimensions == (name,)}
    return found.union(*(_linked(variable) for variable in variables.values()))


def _linked(variable: Variable) -> list[str]:
    keys = ("coordinates", "grid_mapping", "bounds", "climatology")
    return " ".join(str(plain(variable.attributes.get(key, ""))) for key in keys).replace(":", " ").split()


def _attributes(variable: Variable) -> dict[str, Any]:
    return _unwrapped(
        {key: value for key, value in variable.attributes.items() if not _STORAGE.fullmatch(key)}
    )


def _unwrapped(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return them as JSON values. NetCDF has no scalar attributes, and HDF5 shows that."""
    return {
        key: value[0] if isinstance(value, list) and len(value) == 1 else value
        for key, value in plain(attributes).items()
    }


def _values(stored: Stored, own: dict[str, Any], as_stored: Mapping[str, Any]) -> Metadata:
    """Take from `own` what says how stored numbers become values. `as_stored` still has their dtypes."""
    fills = [number for key in _FILLS for number in parse_numbers(own.pop(key, None))]
    if stored.dtype.kind == "u" and "_Unsigned" in as_stored:
        fills = [
            number % 256**stored.dtype.itemsize if isinstance(number, int) else number for number in fills
        ]
    held = [representable(number, stored.dtype) for number in fills]
    finite = list(dict.fromkeys(number for number in held if number is not None and math.isfinite(number)))
    if finite[4:]:
        stored.notes += (LeftOut(f"only four values can mark missing pixels, so {finite[4:]} count as data"),)

    def take(key: str, count: int = 1) -> list[Any]:
        found = parse_numbers(own.get(key))
        if len(found) != count or not all(map(math.isfinite, found)):
            return [None] * count
        del own[key]
        return found

    (scale,), (offset,), low, high = take("scale_factor"), take("add_offset"), None, None
    if "_Unsigned" not in own:  # else the range is of other numbers than these, and stays an attribute
        low, high = take("valid_range", 2)
        if low is None:
            (low,), (high,) = take("valid_min"), take("valid_max")
    kinds = {
        getattr(as_stored[key], "dtype", None) for key in ("scale_factor", "add_offset") if key in as_stored
    }
    names = {kind.name if kind else None for kind in kinds}
    nodata = next(iter(finite or fills), stored.metadata.holes.nodata)
    return stored.metadata.with_holes(nodata=nodata, other_nodata=tuple(finite[1:4])).with_values(
        units=own.pop("units") if isinstance(own.get("units"), str) else None,
        scale=None if scale is None else float(scale),
        offset=None if offset is None else float(offset),
        packing_dtype=names.pop() if names in ({"float32"}, {"float64"}) else None,
        valid_range=None if low is None and high is None else (low, high),
    )


def _axes(dimensions: tuple[str, ...], variables: Mapping[str, Variable]) -> tuple[str | None, str]:
    """The letters, and what was assumed."""
    if all(re.fullmatch(r"(phony_)?dim_\d+|None", name) for name in dimensions):
        return None, ""
    words = []
    for name in dimensions:
        signs = signs_of(name, variables[name].attributes if name in variables else {})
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


def _read_coordinate(variable: Variable, axes: str) -> Coordinate | None:
    """Return None if it is too large or cannot be decoded, which must not keep the pixels from being read."""
    if not 0 < math.prod(variable.shape) <= MAX_VALUES or variable.size > MAX_COORDINATE_READ:
        return None
    own, extra = _attributes(variable), variable.dimensions[len(axes) :]
    if own.get("_FillValue") == "nan":
        del own["_FillValue"]
    try:
        values = np.asarray(variable.read()).reshape(variable.shape)
        if extra and values.dtype == "S1":  # NetCDF 3 spells text as an array of characters
            values, extra = np.ascontiguousarray(values).view(f"S{variable.shape[-1]}")[..., 0], ()
        return Coordinate.of(axes, values, own, *extra)
    except (ValueError, TypeError):
        return None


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
        fits = fits and len(extra) == len(one.shape) - len(along) <= 1
        coordinate = _read_coordinate(one, "".join(letters[axis] for axis in along)) if fits else None
        if coordinate and (size := len(coordinate.data) + len(json.dumps(coordinate.attributes))) <= room:
            coordinates[key], room = coordinate, room - size
        else:
            left.append(key)
    if left:
        stored.notes += (
            LeftOut(
                f"its coordinates {', '.join(left)} are too large, unreadable or of another shape, "
                "and are not kept"
            ),
        )
    names = {letter: dimension for dimension, letter in letters.items()}
    plain_letters = not coordinates and all(letter.lower() == word for letter, word in names.items())
    names = {} if plain_letters and not stored.metadata.values.units else names
    stored.metadata = stored.metadata.with_axes(names=names, coordinates=coordinates)
