"""What a raster's numbers mean. docs/store-format.md specifies its JSON."""

import base64
import json
import math
import re
import zlib
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from typing import Any, Self

from stpdask.base.meaning.coordinates import Coordinate, inflate

BANDS = "GDAL_METADATA"
ORIGIN = "origin"
GLOBALS = "attributes"
"""The part of a description with the attributes or tags of the whole file, by name."""
GDAL_DOMAINS = "GDAL domains"
"""The part with GDAL's other tags of the whole file, by domain and name."""
COLOUR_SAMPLES = {"gray": 1, "rgb": 3, "lab": 3, "cmyk": 4}
_PER_AXIS = ("spacing", "origin", "dimension_names")
_PER_CHANNEL = ("channel_names", "channel_colours", "channel_windows")


@dataclass(frozen=True)
class Metadata:
    """What makes the pixels usable. It travels from the source through the store to every output.

    Axes are named by the layout's letters.
    """

    colour: str | None = None
    """'gray', 'rgb', 'cmyk' or 'lab': the meaning of the leading samples of `Layout.colour_axis`."""
    alpha: str | None = None
    """'straight' or 'premultiplied', where the sample after the colours is alpha."""
    bits: int | None = None
    """Bits in use, where fewer than the dtype has. Output is clipped to them."""
    nodata: int | float | None = None
    other_nodata: tuple[int | float, ...] = ()
    """Up to three more finite values that mark a hole, such as a `missing_value` beside a `_FillValue`."""
    masked: bool = False
    """Whether `Raster.mask` may hide samples, whatever their values."""
    icc: bytes | None = None
    spacing: dict[str, tuple[float, str | None]] = field(default_factory=dict)
    """Per axis, the size of one step and its unit as OME-Zarr spells it ('micrometer', 'second')."""
    channel_names: tuple[str, ...] = ()
    geo: dict[str, Any] = field(default_factory=dict)
    """GeoTIFF tags by tifffile's names ('ModelPixelScaleTag'), as lists of numbers or text.

    Under BANDS, each band's 'scale', 'offset', 'unittype', 'description', 'colorinterp' and 'tag:NAME', as
    text. That list repeats along the slices.
    """
    shared_mask: bool = False
    """Whether the mask is known to be the same in every slice."""
    name: str | None = None
    """Of the variable or image in its file."""
    units: str | None = None
    """Of stored number x `scale` + `offset`."""
    scale: float | None = None
    offset: float | None = None
    valid_range: tuple[int | float | None, int | float | None] | None = None
    """The least and greatest stored number that the source declares valid. It may hold others."""
    attributes: dict[str, Any] = field(default_factory=dict)
    """The variable's other attributes, such as CF's `long_name`, as JSON values."""
    dimension_names: dict[str, str] = field(default_factory=dict)
    coordinates: dict[str, Coordinate] = field(default_factory=dict)
    origin: dict[str, float] = field(default_factory=dict)
    """Per axis, where the centre of the first sample is, in the unit of `spacing`."""
    affine: dict[str, tuple[float, ...]] = field(default_factory=dict)
    """Per axis, the move in the world that one step makes; under ORIGIN, the centre of the first sample."""
    crs: str | None = None
    """The world of `affine`: WKT or 'EPSG:N' on a map, 'RAS' or 'LPS' in a body. GeoTIFF uses `geo`."""
    channel_colours: tuple[str, ...] = ()
    """'RRGGBB', or '' where unknown."""
    channel_windows: tuple[tuple[float, float, float, float] | None, ...] = ()
    """The stored numbers shown as black and as white, then the least and greatest that may be chosen."""
    description: bytes | None = None
    """The source's own description, packed: see `described`. Views leave it as it is."""
    labels: bool = False
    """Whether the samples name classes or objects, as a palette's do. `codes.py` knows the other codes."""

    def described(self) -> dict[str, Any]:
        """The description's parts by name, such as 'OME-XML' or GLOBALS."""
        parts: dict[str, Any] = json.loads(inflate(self.description)) if self.description else {}
        return parts

    def describing(self, parts: dict[str, Any]) -> Self:
        """With these JSON values as its description."""
        text = json.dumps(parts, separators=(",", ":"), allow_nan=False)
        return replace(self, description=zlib.compress(text.encode(), 9) if parts else None)

    def renamed(self, letters: dict[str, str]) -> Self:
        """With each axis under its new letter. What belongs to an axis that has none is left out."""
        changes: dict[str, Any] = {
            name: {letters[axis]: value for axis, value in getattr(self, name).items() if axis in letters}
            for name in _PER_AXIS
        }
        affine = {letters[axis]: move for axis, move in self.affine.items() if axis in letters}
        coordinates = {
            name: replace(coordinate, axes="".join(letters[axis] for axis in coordinate.axes))
            for name, coordinate in self.coordinates.items()
            if all(axis in letters for axis in coordinate.axes)
        }
        affine |= {ORIGIN: self.affine[ORIGIN]} if affine else {}
        return replace(self, **changes, affine=affine, coordinates=coordinates)

    def of_channels(self, run: slice) -> Self:
        """With the names, colours and windows of these channels only."""
        return replace(self, **{name: getattr(self, name)[run] for name in _PER_CHANNEL})

    def is_alpha_band(self, index: int) -> bool:
        """Whether GDAL takes this slice as alpha, wherever it stands, as after the bands of a survey."""
        bands = self.geo.get(BANDS) or [{}]
        return bool(bands[index % len(bands)].get("colorinterp", "").lower() == "alpha")

    def geo_of(self, run: slice) -> dict[str, Any]:
        """`geo` for a run of the slices."""
        if not (bands := self.geo.get(BANDS)):
            return self.geo
        count = run.stop - run.start
        count = count if count % len(bands) else len(bands)
        return {**self.geo, BANDS: [bands[(run.start + index) % len(bands)] for index in range(count)]}

    def to_json(self) -> dict[str, Any]:
        fields = _stated(asdict(self))
        if self.coordinates:
            fields["coordinates"] = {name: _stated(one) for name, one in fields["coordinates"].items()}
        if isinstance(self.nodata, float) and not math.isfinite(self.nodata):
            fields["nodata"] = str(self.nodata)
        return fields

    def unpacked(self) -> dict[str, Any]:
        """As Python users get it: the description's parts, and each coordinate's `values` as an array."""
        fields = self.to_json() | ({"description": self.described()} if self.description else {})
        for name, one in self.coordinates.items():
            fields["coordinates"][name] = {
                "axes": one.axes,
                "values": one.values(),
                "attributes": one.attributes,
            }
        return fields

    def summary(self) -> dict[str, Any]:
        """As `info` shows it: what is long by its size or its ends."""
        fields: dict[str, Any] = self.to_json() | ({"icc": f"{len(self.icc)} bytes"} if self.icc else {})
        if self.description:
            fields["description"] = list(self.described())
        for name, one in self.coordinates.items():
            values = one.values().ravel()
            ends = f"{values[0]} to {values[-1]}" if len(values) > 1 else str(values[0])
            fields["coordinates"][name] = f"{ends} {one.attributes.get('units', '')}".strip()
        return fields

    @classmethod
    def from_json(cls, fields: Any) -> "Metadata":
        """Ignores unknown keys. Raises ValueError, naming the field, for a value that is not valid."""
        from pydantic import ValidationError

        try:
            metadata: Metadata = _parser().validate_python(_with_bytes(fields))
            _check(metadata)
        except ValidationError as error:
            first = error.errors()[0]
            where = ".".join(map(str, first["loc"][:2])) or "as a whole"
            raise ValueError(f"its metadata are invalid ({where}: {first['msg']})") from None
        except (ValueError, TypeError, RecursionError) as error:
            raise ValueError(f"its metadata are invalid ({error})") from None
        return metadata


def map_affine(a: float, b: float, c: float, d: float, e: float, f: float) -> dict[str, tuple[float, ...]]:
    """`affine` from rasterio's transform, which counts from the first pixel's corner.

    >>> map_affine(10, 0, 500, 0, -10, 400)
    {'X': (10, 0), 'Y': (0, -10), 'origin': (505.0, 395.0)}
    """
    return {"X": (a, d), "Y": (b, e), ORIGIN: (c + (a + b) / 2, f + (d + e) / 2)}


def _stated(fields: dict[str, Any]) -> dict[str, Any]:
    """Without defaults, and with bytes in base64."""
    empty: tuple[Any, ...] = (None, {}, (), b"")
    return {
        name: base64.b64encode(value).decode() if isinstance(value, bytes) else value
        for name, value in fields.items()
        if name == "shape" or (value is not False and value not in empty)
    }


def _with_bytes(fields: Any) -> Any:
    """The reverse of `_stated`."""
    if not isinstance(fields, dict):
        return fields
    packed = [name for name in ("icc", "description", "data") if isinstance(fields.get(name), str)]
    fields = fields | {name: base64.b64decode(fields[name], validate=True) for name in packed}
    if isinstance(coordinates := fields.get("coordinates"), dict):
        fields["coordinates"] = {name: _with_bytes(one) for name, one in coordinates.items()}
    return fields


@cache
def _parser() -> Any:
    from pydantic import TypeAdapter

    return TypeAdapter(Metadata)


def _check(metadata: Metadata) -> None:
    """What the types cannot say."""
    moves, bands = metadata.affine.values(), metadata.geo.get(BANDS, [])
    numbers = [metadata.scale or 0, metadata.offset or 0, *metadata.other_nodata, *metadata.origin.values()]
    rules = {
        "colour": metadata.colour in (None, *COLOUR_SAMPLES),
        "alpha": metadata.alpha in (None, "straight", "premultiplied"),
        "bits": metadata.bits is None or 1 <= metadata.bits <= 64,
        "other_nodata": len(metadata.other_nodata) <= 3,
        "scale, offset, other_nodata or origin": all(map(math.isfinite, numbers)),
        "affine": not moves or (ORIGIN in metadata.affine and len(set(map(len, moves))) == 1),
        "geo": all(isinstance(value, str | list) for value in metadata.geo.values())
        and all(isinstance(band, dict) and all(isinstance(v, str) for v in band.values()) for band in bands),
        "channel_colours": all(re.fullmatch("([0-9A-Fa-f]{6})?", one) for one in metadata.channel_colours),
        "description": isinstance(parts := metadata.described(), dict)
        and isinstance(domains := parts.get(GDAL_DOMAINS, {}), dict)
        and all(isinstance(tags, dict) for tags in (parts.get(GLOBALS, {}), *domains.values())),
    }
    for name, holds in rules.items():
        if not holds:
            raise ValueError(f"{name}: not a value that it can have")
    for name, coordinate in metadata.coordinates.items():
        try:
            coordinate.check()
        except ValueError as error:
            raise ValueError(f"coordinates.{name}: {error}") from None
