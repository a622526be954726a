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
"""Bounds all coordinates, packed, since every task carries them. A curvilinear grid of 500 x 500 fits."""
MAX_COORDINATE_READ = 2**27
"""The most bytes of one coordinate that are read, unpacked."""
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
    gdal_crs = _take_text(own, "_CRS")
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
    """Apply what `reconstruct` wrote because CF cannot say it, unless the array was changed since."""
    if isinstance(mark, str | bytes):
        with suppress(ValueError):
            mark = json.loads(mark)
    if not isinstance(mark, dict) or mark.get("variable") != name or mark.get("shape") != list(stored.shape):
        return
    if mark["dtype"] not in (stored.dtype.name, "bool") or not stored.axes:
        return
    found = stored.metadata.renamed(dict(zip(stored.axes, mark["axes"], strict=True)))
    # The writer makes the implied coordinates anew from the metadata.
    coordinates = {key: one for key, one in found.axes.coordinates.items() if key not in mark["implied"]}
    merged = overlaid(found, from_json(mark["metadata"]), mark["metadata"])
    stored.metadata = merged.with_axes(coordinates=coordinates)
    stored.axes = mark["axes"]
    stored.guess = ""


def apply_xarray(stored: Stored, array: Any) -> None:
    """Do as `apply_cf` for a DataArray whose values, as they are, are the pixels."""
    from xarray.conventions import encode_cf_variable

    def as_stored(coordinate: Any) -> Variable:
        if coordinate.dtype.kind in "mMO":  # times become numbers, with units and a calendar
            coordinate = encode_cf_variable(coordinate.to_base_variable())
        links = {key: value for key, value in coordinate.encoding.items() if key == "bounds"}
        names = tuple(map(str, coordinate.dims))
        return Variable(names, coordinate.shape, links | coordinate.attrs, lambda: coordinate.values)

    variables = {str(key): as_stored(one.variable) for key, one in array.coords.items()}
    own = dict(array.attrs)
    packing = array.encoding
    if "grid_mapping" in packing:
        own["grid_mapping"] = packing["grid_mapping"]
    own |= _decoded_range(own, packing, array.dtype)
    name = str(array.name)
    if array.name is None or name in variables:
        name = ""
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
            if scale is not None:
                limits *= scale
            limits += offset or 0
        if scale is not None and scale < 0:
            key = {"valid_min": "valid_max", "valid_max": "valid_min"}.get(key, key)
            limits = np.flip(limits)
        decoded[key] = limits
    return decoded


def helpers_of(variables: Mapping[str, Variable]) -> set[str]:
    """Return the names of the variables that only describe others: coordinates, bounds, grid mappings."""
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
    """Return attributes as JSON values, with a list of one as its element.

    NetCDF has no scalar attributes, and HDF5 shows that.
    """
    unwrapped = plain(attributes)
    for key, value in unwrapped.items():
        if isinstance(value, list) and len(value) == 1:
            unwrapped[key] = value[0]
    return unwrapped


def _values(stored: Stored, own: dict[str, Any], as_stored: Mapping[str, Any]) -> Metadata:
    """Take from `own` what says how stored numbers become values. `as_stored` still has their dtypes."""
    fills = [number for key in _FILLS for number in parse_numbers(own.pop(key, None))]
    if stored.dtype.kind == "u" and "_Unsigned" in as_stored:
        fills = [_as_unsigned(number, stored.dtype) for number in fills]
    held = [representable(number, stored.dtype) for number in fills]
    finite = list(dict.fromkeys(number for number in held if number is not None and math.isfinite(number)))
    if finite[4:]:
        stored.notes += (LeftOut(f"only four values can mark missing pixels, so {finite[4:]} count as data"),)
    nodata = next(iter(finite or fills), stored.metadata.holes.nodata)
    return stored.metadata.with_holes(nodata=nodata, other_nodata=tuple(finite[1:4])).with_values(
        units=_take_text(own, "units"),
        scale=_take_float(own, "scale_factor"),
        offset=_take_float(own, "add_offset"),
        packing_dtype=_packing_dtype(as_stored),
        valid_range=_take_valid_range(own),
    )


def _as_unsigned(number: int | float, dtype: np.dtype[Any]) -> int | float:
    if isinstance(number, int):
        return number % 256**dtype.itemsize
    return number


def _take_text(own: dict[str, Any], key: str) -> str | None:
    """Remove an attribute from `own` and return it, if it is text."""
    if isinstance(own.get(key), str):
        return own.pop(key)
    return None


def _take_numbers(own: dict[str, Any], key: str, count: int) -> list[Any]:
    """Remove an attribute from `own` and return it, if it is `count` finite numbers. Else return Nones."""
    found = parse_numbers(own.get(key))
    if len(found) != count or not all(map(math.isfinite, found)):
        return [None] * count
    del own[key]
    return found


def _take_float(own: dict[str, Any], key: str) -> float | None:
    (number,) = _take_numbers(own, key, 1)
    return None if number is None else float(number)


def _take_valid_range(own: dict[str, Any]) -> tuple[Any, Any] | None:
    if "_Unsigned" in own:  # the range is of other numbers than these, and stays an attribute
        return None
    low, high = _take_numbers(own, "valid_range", 2)
    if low is None:
        (low,) = _take_numbers(own, "valid_min", 1)
        (high,) = _take_numbers(own, "valid_max", 1)
    if low is None and high is None:
        return None
    return low, high


def _packing_dtype(attributes: Mapping[str, Any]) -> str | None:
    """Return the float type that the scale and the offset share, which CF gives to the unpacked values."""
    names = set()
    for key in ("scale_factor", "add_offset"):
        if key in attributes:
            dtype = getattr(attributes[key], "dtype", None)
            names.add(getattr(dtype, "name", None))
    if names in ({"float32"}, {"float64"}):
        return names.pop()
    return None


def _axes(dimensions: tuple[str, ...], variables: Mapping[str, Variable]) -> tuple[str | None, str]:
    """Return a letter for each dimension, and what was assumed to find them."""
    if all(re.fullmatch(r"(phony_)?dim_\d+|None", name) for name in dimensions):
        return None, ""
    words = [_letter_or_name(name, variables) for name in dimensions]
    if "Y" in words:  # beside a latitude, 'height' is no row
        for index, word in enumerate(words):
            if word.lower() == "height":
                words[index] = "Z"
    if axes := from_names(words):
        return axes, ""

    # Take the last two dimensions that are not time, depth, channels or samples as rows and columns.
    letters = [_slice_letter(word) for word in words]
    free = [index for index, letter in enumerate(letters) if letter not in ("T", "Z", "C", "S")]
    if len(free) < 2:
        free = list(range(len(words)))
    rows, columns = free[-2:]
    letters[rows], letters[columns] = "Y", "X"
    guess = ""
    if len(words) > 2:
        guess = f"{dimensions[rows]} and {dimensions[columns]} are taken as rows and columns"
    return distinct(letters), guess


def _slice_letter(word: str) -> str:
    """Return the letter of a dimension that is neither rows nor columns, or empty text if it has none."""
    axes = from_names([word, "y", "x"])
    if axes is None or axes[0] in "QYX":
        return ""
    return axes[0]


def _letter_or_name(dimension: str, variables: Mapping[str, Variable]) -> str:
    """Return the letter that a dimension or its coordinate points to, or else the dimension's name."""
    attributes = variables[dimension].attributes if dimension in variables else {}
    for sign in signs_of(dimension, attributes):
        for letter, form in _SIGNS.items():
            if re.fullmatch(form, sign):
                return letter
    return dimension


def _read_coordinate(variable: Variable, axes: str) -> Coordinate | None:
    """Read a coordinate, or return None if it is too large or cannot be decoded.

    Neither must keep the pixels from being read.
    """
    if not 0 < math.prod(variable.shape) <= MAX_VALUES or variable.size > MAX_COORDINATE_READ:
        return None
    own = _attributes(variable)
    extra = variable.dimensions[len(axes) :]
    if own.get("_FillValue") == "nan":
        del own["_FillValue"]
    try:
        values = np.asarray(variable.read()).reshape(variable.shape)
        if extra and values.dtype == "S1":  # NetCDF 3 spells text as an array of characters
            values = np.ascontiguousarray(values).view(f"S{variable.shape[-1]}")[..., 0]
            extra = ()
        return Coordinate.of(axes, values, own, *extra)
    except (ValueError, TypeError):
        return None


def _fitting_coordinate(
    variable: Variable, letters: dict[str, str], sides: dict[str, int]
) -> Coordinate | None:
    """Read a variable that lies along the image's dimensions, with at most one more of its own after them."""
    along = [dimension for dimension in variable.dimensions if dimension in letters]
    shared = len(along)
    expected_sides = [sides.get(dimension) for dimension in variable.dimensions[:shared]]
    if expected_sides != list(variable.shape[:shared]):
        return None
    if len(variable.dimensions) != len(variable.shape) or len(variable.shape) > shared + 1:
        return None
    return _read_coordinate(variable, "".join(letters[dimension] for dimension in along))


def _add_coordinates(stored: Stored, name: str, variables: Mapping[str, Variable]) -> None:
    """Give `stored` the names of its dimensions, and as many of its coordinates as there is room for."""
    dimensions = variables[name].dimensions
    letters = dict(zip(dimensions, stored.axes or "", strict=True))
    sides = dict(zip(dimensions, stored.shape, strict=True))
    wanted = [key for key in (*dimensions, *_linked(variables[name])) if key in variables]
    wanted += [key for one in wanted for key in _linked(variables[one]) if key in variables]
    coordinates = {}
    left = []
    room = MAX_COORDINATE_BYTES
    for key in dict.fromkeys(key for key in wanted if key != name):
        coordinate = _fitting_coordinate(variables[key], letters, sides)
        if coordinate and (size := len(coordinate.data) + len(json.dumps(coordinate.attributes))) <= room:
            coordinates[key] = coordinate
            room -= size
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
    if plain_letters and not stored.metadata.values.units:
        names = {}
    stored.metadata = stored.metadata.with_axes(names=names, coordinates=coordinates)
