"""Metadata as flat fields: the JSON of a store, and the dictionary that users get.

docs/formats/store.md specifies them. They are released, so a field never changes its name or its meaning.
"""

import base64
import math
import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from stpdask.base.meaning.axes import Axes
from stpdask.base.meaning.bands import Bands, bands_from_items
from stpdask.base.meaning.coordinates import Coordinate
from stpdask.base.meaning.geotiff import GEO_TAGS, tags_of, with_tags
from stpdask.base.meaning.metadata import (
    COLOUR_SAMPLES,
    GDAL_DOMAINS,
    GLOBALS,
    LATER_FILES,
    Colour,
    Holes,
    Metadata,
    Values,
)
from stpdask.base.meaning.place import Affine, Place, Step, Vector

BANDS = "GDAL_METADATA"
"""The key of `geo` that lists the bands' items."""
ORIGIN = "origin"
"""The key of `affine` with the centre of the first sample."""
_IN_BASE64 = ("icc", "description", "data", "palette")


@dataclass(frozen=True)
class _Fields:
    colour: str | None = None
    alpha: str | None = None
    bits: int | None = None
    nodata: int | float | None = None
    other_nodata: tuple[int | float, ...] = ()
    masked: bool = False
    icc: bytes | None = None
    spacing: dict[str, tuple[float, str | None]] = field(default_factory=dict)
    channel_names: tuple[str, ...] = ()
    geo: dict[str, Any] = field(default_factory=dict)
    shared_mask: bool = False
    name: str | None = None
    units: str | None = None
    scale: float | None = None
    offset: float | None = None
    valid_range: tuple[int | float | None, int | float | None] | None = None
    attributes: dict[str, Any] = field(default_factory=dict)
    dimension_names: dict[str, str] = field(default_factory=dict)
    coordinates: dict[str, Coordinate] = field(default_factory=dict)
    origin: dict[str, float] = field(default_factory=dict)
    affine: dict[str, Vector] = field(default_factory=dict)
    crs: str | None = None
    channel_colours: tuple[str, ...] = ()
    channel_windows: tuple[tuple[float, float, float, float] | None, ...] = ()
    description: bytes | None = None
    labels: bool = False
    palette: bytes = b""
    background: int | None = None
    packing_dtype: str | None = None
    affine_offsets: dict[str, tuple[Vector, ...]] = field(default_factory=dict)
    objective_power: float | None = None


def to_json(metadata: Metadata) -> dict[str, Any]:
    fields = _stated(asdict(_flattened(metadata)))
    if "coordinates" in fields:
        fields["coordinates"] = {name: _stated(one) for name, one in fields["coordinates"].items()}
    nodata = metadata.holes.nodata
    if isinstance(nodata, float) and not math.isfinite(nodata):  # JSON has no such numbers
        fields["nodata"] = str(nodata)
    return fields


def from_json(fields: Any) -> Metadata:
    """Return the metadata of a store's JSON.

    Unknown keys are ignored. A value that is not valid raises ValueError, which names the field.
    """
    from pydantic import ValidationError

    try:
        flat: _Fields = _parser().validate_python(_with_bytes(fields))
        _check(flat)
        return _nested(flat)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"][:2])) or "as a whole"
        raise ValueError(f"its metadata are invalid ({where}: {first['msg']})") from None
    except (ValueError, TypeError, RecursionError) as error:
        raise ValueError(f"its metadata are invalid ({error})") from None


def overlaid(metadata: Metadata, other: Metadata, names: Iterable[str]) -> Metadata:
    """Return the metadata with the other's value for each of these fields. Unknown names are ignored."""
    theirs = vars(_flattened(other))
    names = set(names)
    if "spacing" in names:  # an origin is in its unit
        names.add("origin")
    return _nested(replace(_flattened(metadata), **{name: theirs[name] for name in names if name in theirs}))


def for_users(metadata: Metadata) -> dict[str, Any]:
    """Return the fields with the description's parts, and with coordinates and a palette as arrays."""
    fields = to_json(metadata)
    if metadata.description:
        fields["description"] = metadata.described()
    if palette := metadata.colour.palette:
        fields["palette"] = np.frombuffer(palette, np.uint8).reshape(-1, 3)
    for name, one in metadata.axes.coordinates.items():
        fields["coordinates"][name] = {"axes": one.axes, "values": one.values(), "attributes": one.attributes}
    return fields


def summary(metadata: Metadata) -> dict[str, Any]:
    """Return the fields as `info` shows them: what is long by its size or its ends."""
    fields = to_json(metadata)
    if metadata.colour.icc:
        fields["icc"] = f"{len(metadata.colour.icc)} bytes"
    if metadata.colour.palette:
        fields["palette"] = f"{len(metadata.colour.palette) // 3} colours"
    if metadata.description:
        fields["description"] = list(metadata.described())
    for axis, offsets in fields.get("affine_offsets", {}).items():
        fields["affine_offsets"][axis] = f"{len(offsets)} uneven steps"
    for name, one in metadata.axes.coordinates.items():
        values = one.values().ravel()
        ends = str(values[0])
        if len(values) > 1:
            ends = f"{values[0]} to {values[-1]}"
        fields["coordinates"][name] = f"{ends} {one.attributes.get('units', '')}".strip()
    return fields


def _flattened(metadata: Metadata) -> _Fields:
    colour, bands, place = metadata.colour, metadata.bands, metadata.place
    affine, affine_offsets = {}, {}
    if place.affine:
        affine = place.affine.moves | {ORIGIN: place.affine.point(0)}
        affine_offsets = place.affine.offsets
    geo = tags_of(place)
    if bands.each:
        geo[BANDS] = [band.items() for band in bands.each]
    return _Fields(
        **vars(metadata.holes),
        **vars(metadata.values),
        name=metadata.name,
        description=metadata.description,
        colour=colour.model,
        alpha=colour.alpha,
        icc=colour.icc,
        palette=colour.palette,
        channel_names=bands.names,
        channel_colours=bands.colours,
        channel_windows=bands.windows,
        dimension_names=metadata.axes.names,
        coordinates=metadata.axes.coordinates,
        spacing={axis: (step.size, step.unit) for axis, step in place.steps.items()},
        origin={axis: step.first for axis, step in place.steps.items() if step.first is not None},
        affine=affine,
        affine_offsets=affine_offsets,
        crs=place.crs,
        geo=geo,
        objective_power=place.objective_power,
    )


def _nested(flat: _Fields) -> Metadata:
    spacing = dict.fromkeys(flat.origin, (1.0, None)) | flat.spacing
    steps = {axis: Step(size, unit, flat.origin.get(axis)) for axis, (size, unit) in spacing.items()}
    place = Place(steps, crs=flat.crs, objective_power=flat.objective_power)
    if moves := {axis: move for axis, move in flat.affine.items() if axis != ORIGIN}:
        place = replace(place, affine=Affine(moves, flat.affine[ORIGIN], offsets=flat.affine_offsets))
    each = bands_from_items(flat.geo.get(BANDS, []))
    return Metadata(
        name=flat.name,
        colour=Colour(flat.colour, flat.alpha, flat.icc, flat.palette),
        holes=Holes(**{name: getattr(flat, name) for name in vars(Holes())}),
        values=Values(**{name: getattr(flat, name) for name in vars(Values())}),
        bands=Bands(flat.channel_names, flat.channel_colours, flat.channel_windows, each),
        axes=Axes(flat.dimension_names, flat.coordinates),
        place=with_tags(place, flat.geo),
        description=flat.description,
    )


def _stated(fields: dict[str, Any]) -> dict[str, Any]:
    """Return the fields without defaults, and with bytes in base64."""
    empty: tuple[Any, ...] = (None, {}, (), b"")
    stated = {}
    for name, value in fields.items():
        is_default = value is False or value in empty
        if is_default and name != "shape":  # a single value has the shape ()
            continue
        if isinstance(value, bytes):
            value = base64.b64encode(value).decode()
        stated[name] = value
    return stated


def _with_bytes(fields: Any) -> Any:
    """Return the fields with the base64 that `_stated` wrote as bytes again."""
    if not isinstance(fields, dict):
        return fields
    packed = [name for name in _IN_BASE64 if isinstance(fields.get(name), str)]
    fields = fields | {name: base64.b64decode(fields[name], validate=True) for name in packed}
    if isinstance(coordinates := fields.get("coordinates"), dict):
        fields["coordinates"] = {name: _with_bytes(one) for name, one in coordinates.items()}
    return fields


@cache
def _parser() -> Any:
    from pydantic import TypeAdapter

    return TypeAdapter(_Fields)


def _check(flat: _Fields) -> None:
    """Check what the types cannot say."""
    vectors = [*flat.affine.values(), *(one for each in flat.affine_offsets.values() for one in each)]
    numbers = [flat.scale or 0, flat.offset or 0, *flat.other_nodata, *flat.origin.values()]
    rules = {
        "colour": flat.colour in (None, *COLOUR_SAMPLES),
        "alpha": flat.alpha in (None, "straight", "premultiplied"),
        "bits": flat.bits is None or 1 <= flat.bits <= 64,
        "other_nodata": len(flat.other_nodata) <= 3,
        "scale, offset, other_nodata or origin": all(map(math.isfinite, numbers)),
        "affine": not vectors or (ORIGIN in flat.affine and len(set(map(len, vectors))) == 1),
        "geo": _is_geo(flat.geo),
        "channel_colours": all(re.fullmatch("([0-9A-Fa-f]{6})?", one) for one in flat.channel_colours),
        "description": _is_description(Metadata(description=flat.description).described()),
        "palette": len(flat.palette) % 3 == 0,
        "background": 0 <= (flat.background or 0) <= 255,
        "packing_dtype": flat.packing_dtype in (None, "float32", "float64"),
    }
    for name, holds in rules.items():
        if not holds:
            raise ValueError(f"{name}: not a value that it can have")
    for name, coordinate in flat.coordinates.items():
        try:
            coordinate.check()
        except ValueError as error:
            raise ValueError(f"coordinates.{name}: {error}") from None


def _is_geo(geo: dict[str, Any]) -> bool:
    if not all(isinstance(value, str | list) for value in geo.values()):
        return False
    numbers = [one for name, (_, kind) in GEO_TAGS.items() if kind != "S1" for one in geo.get(name, [])]
    if not all(isinstance(one, int | float) for one in numbers):
        return False
    return all(
        isinstance(band, dict) and all(isinstance(item, str) for item in band.values())
        for band in geo.get(BANDS, [])
    )


def _is_description(parts: Any) -> bool:
    if not isinstance(parts, dict) or not isinstance(parts.get(GLOBALS, {}), dict):
        return False
    nested = [parts.get(name, {}) for name in (GDAL_DOMAINS, LATER_FILES)]
    return all(
        isinstance(part, dict) and all(isinstance(one, dict) for one in part.values()) for part in nested
    )
