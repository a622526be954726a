"""What a TIFF says about its pixels: colour, pixel size, channels and georeferencing."""

import json
import math
import re
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from stpdask.base.raster import BANDS, Metadata
from stpdask.io.output import MARK
from stpdask.io.readers.nodata import parse_nodata
from stpdask.io.readers.tiff.series import Choice

Spacing = dict[str, tuple[float, str | None]]

COLOUR_SAMPLES = {"gray": 1, "rgb": 3, "lab": 3, "cmyk": 4}
_COLOURS = {0: "gray", 1: "gray", 2: "rgb", 3: "gray", 5: "cmyk", 6: "rgb", 8: "lab", 9: "lab"}
_GEO_TAGS = {
    33550: "ModelPixelScaleTag",
    33922: "ModelTiepointTag",
    34264: "ModelTransformationTag",
    34735: "GeoKeyDirectoryTag",
    34736: "GeoDoubleParamsTag",
    34737: "GeoAsciiParamsTag",
    50844: "RPCCoefficientTag",
}
_SPELLINGS = {
    "angstrom": "å",
    "picometer": "pm",
    "nanometer": "nm",
    "micrometer": "µm μm um micron microns \\u00b5m",
    "millimeter": "mm",
    "centimeter": "cm",
    "meter": "m",
    "kilometer": "km",
    "inch": "in inches",
    "nanosecond": "ns",
    "microsecond": "µs μs us",
    "millisecond": "ms msec",
    "second": "s sec",
    "minute": "min",
    "hour": "h hr",
    "day": "d",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in (unit, *words.split())}


def read_metadata(choice: Choice) -> Metadata:
    page, base = choice.parts[0].keyframe, choice.base.keyframe
    colour = _COLOURS.get(page.photometric)
    if colour and (
        page.samplesperpixel < COLOUR_SAMPLES[colour] or (colour == "cmyk" and base.tags.valueof(332) == 2)
    ):
        colour = None
    first_extra = page.extrasamples[0] if page.extrasamples else 0
    follows = colour and page.samplesperpixel - len(page.extrasamples) == COLOUR_SAMPLES[colour]
    dtype, bits = np.dtype(page.dtype), page.bitspersample
    # Tags often stand on the first page alone.
    first = choice.tiff.pages.first
    tags = first.tags if first.shaped == base.shaped and 34735 not in base.tags else base.tags
    down, across = base.imagelength / page.imagelength, base.imagewidth / page.imagewidth
    spacing, channels = _describe(choice)
    for axis, factor in (("Y", down), ("X", across)):
        if axis in spacing:
            spacing[axis] = (spacing[axis][0] * factor, spacing[axis][1])
    icc = base.tags.valueof(34675)
    metadata = Metadata(
        colour=colour,
        alpha={1: "premultiplied", 2: "straight"}.get(first_extra) if follows else None,
        bits=bits if dtype.kind in "ui" and isinstance(bits, int) and bits < 8 * dtype.itemsize else None,
        nodata=parse_nodata(base.tags.valueof(42113, tags.valueof(42113))),
        icc=icc if isinstance(icc, bytes) and icc else None,
        spacing={axis: step for axis, step in spacing.items() if 0 < step[0] < math.inf},
        channel_names=channels if any(channels) else (),
        geo=_geo(tags, down, across) | _bands(choice),
    )
    return _with_ours(metadata, base.description) if page is base else metadata


def _with_ours(metadata: Metadata, description: str) -> Metadata:
    """What `reconstruct` wrote into the description because no tag can say it."""
    if description.startswith("{") and f'"{MARK}"' in description:
        return Metadata.from_json({**metadata.to_json(), **json.loads(description)[MARK]["metadata"]})
    # Other writers' SignificantBits is often wrong, and outputs would be clipped to it.
    if 'Creator="stpdask"' in description and (found := re.search(r'SignificantBits="(\d+)"', description)):
        return replace(metadata, bits=int(found[1]))
    return metadata


def _describe(choice: Choice) -> tuple[Spacing, tuple[str, ...]]:
    """Spacing at full resolution, and the channels' names."""
    tiff, page = choice.tiff, choice.base.keyframe
    if choice.base.kind == "ome":
        return _from_ome(choice)
    found = re.search(r"\|MPP = ([0-9]*\.?[0-9]+)", page.description)
    if found and choice.base is tiff.series[0]:  # Aperio
        return dict.fromkeys("YX", (float(found[1]), "micrometer")), ()
    imagej = tiff.imagej_metadata or {}
    unit = {2: "inch", 3: "centimeter", 4: "millimeter", 5: "micrometer"}.get(page.tags.valueof(296, 2))
    unit = _unit(imagej["unit"]) if "unit" in imagej else unit
    spacing: Spacing = {}
    for axis, code in (("Y", 283), ("X", 282)):
        value = page.tags.valueof(code)
        if isinstance(value, tuple) and len(value) == 2 and all(value) and (unit or value[0] != value[1]):
            spacing[axis] = (value[1] / value[0], _unit(imagej.get(f"{axis.lower()}unit")) or unit)
    if isinstance(imagej.get("spacing"), int | float):
        spacing["Z"] = (abs(float(imagej["spacing"])), _unit(imagej.get("zunit")) or unit)
    if isinstance(imagej.get("finterval"), int | float):
        spacing["T"] = (float(imagej["finterval"]), _unit(imagej.get("tunit", "s")))
    return spacing, ()


def _unit(word: Any) -> str | None:
    return _UNITS.get(str(word).lower())


def _from_ome(choice: Choice) -> tuple[Spacing, tuple[str, ...]]:
    images = ElementTree.fromstring(choice.tiff.ome_metadata).findall("{*}Image")
    named = [image for image in images if image.get("Name", "") == choice.base.name]
    index = next(index for index, series in enumerate(choice.tiff.series) if series is choice.base)
    image = named[0] if len(named) == 1 else images[index] if len(images) == len(choice.tiff.series) else None
    if image is None or (pixels := image.find("{*}Pixels")) is None:
        return {}, ()
    spacing: Spacing = {}
    for axis in "TZYX":
        key, default = ("TimeIncrement", "s") if axis == "T" else (f"PhysicalSize{axis}", "µm")
        if size := parse_nodata(pixels.get(key)):
            spacing[axis] = (float(size), _unit(pixels.get(f"{key}Unit", default)))
    return spacing, tuple(channel.get("Name", "") for channel in pixels.findall("{*}Channel"))


def _bands(choice: Choice) -> dict[str, Any]:
    """GDAL's items that say what each band's numbers mean. Statistics would be stale, so they are left."""
    key = choice.base.keyframe
    if not (xml := key.tags.valueof(42112)):
        return {}
    pages = [*choice.base, *(choice.pages if len(choice.parts) > 1 else ())]
    if any(page is not None and page.offset and page.aspage().tags.valueof(42112) != xml for page in pages):
        return {}
    try:
        items = ElementTree.fromstring(xml).findall("Item")
    except (ElementTree.ParseError, TypeError):  # GDAL ignores it too
        return {}
    bands: dict[str, dict[str, str]] = {str(sample): {} for sample in range(key.samplesperpixel)}
    for item in items:
        role, sample = item.get("role", "").lower(), item.get("sample", "")
        if role in ("scale", "offset", "unittype", "description") and sample in bands and item.text:
            bands[sample][role] = item.text
    return {BANDS: list(bands.values())} if any(bands.values()) else {}


def _geo(tags: Any, down: float, across: float) -> dict[str, Any]:
    """The GeoTIFF tags, for pixels that are larger by these factors."""
    geo: dict[str, Any] = {}
    for code, name in _GEO_TAGS.items():
        if (value := tags.valueof(code)) is not None:
            geo[name] = value.decode("latin-1") if isinstance(value, bytes) else value
            geo[name] = geo[name] if isinstance(geo[name], str) else np.ravel(value).tolist()
    if (down, across) == (1, 1):
        return geo
    geo.pop("RPCCoefficientTag", None)
    keys = geo.get("GeoKeyDirectoryTag", [])
    # With PixelIsPoint, raster coordinates count from the first pixel's centre.
    half = 0.5 if [1025, 0, 1, 2] in (keys[start : start + 4] for start in range(4, len(keys), 4)) else 0.0
    for index, factor in enumerate((across, down)):
        if "ModelPixelScaleTag" in geo:
            geo["ModelPixelScaleTag"][index] *= factor
        if points := geo.get("ModelTiepointTag"):
            points[index::6] = [(place + half) / factor - half for place in points[index::6]]
        if matrix := geo.get("ModelTransformationTag"):
            for row in (0, 4, 8):
                matrix[row + 3] += matrix[row + index] * half * (factor - 1)
                matrix[row + index] *= factor
    return geo
