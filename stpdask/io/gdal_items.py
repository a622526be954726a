"""GDAL's tags: the items of a TIFF's GDAL_METADATA or of an .aux.xml, read and written."""

import json
from collections.abc import Iterable
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.sax.saxutils import escape, unescape

from stpdask.base.meaning.metadata import GDAL_DOMAINS, GLOBALS, Metadata
from stpdask.base.raster import Layout

TEXT_TAGS = {
    "TIFFTAG_DOCUMENTNAME": 269,
    "TIFFTAG_DATETIME": 306,
    "TIFFTAG_ARTIST": 315,
    "TIFFTAG_HOSTCOMPUTER": 316,
    "TIFFTAG_COPYRIGHT": 33432,
}
"""TIFF's own tags of text, by GDAL's names for them."""
_ROLES = ("scale", "offset", "unittype", "description", "colorinterp")
_STALE = ("STATISTICS_", "OVR_RESAMPLING_ALG", "AREA_OR_POINT")
"""Items that a new file would make untrue, or that its other tags say."""
_NOT_XML = dict.fromkeys({*range(32), *range(0xD800, 0xE000), 0xFFFE, 0xFFFF} - {9, 10, 13})


class Item(NamedTuple):
    name: str
    value: str
    band: int | None = None
    role: str = ""
    domain: str = ""


def parse_items(xml: Any) -> list[Item]:
    """Of a GDAL_METADATA tag. One that is damaged has none, as for GDAL."""
    try:
        found = ElementTree.fromstring(xml).findall("Item")
        return [
            Item(
                item.get("name", ""),
                _unescaped(item.text or ""),
                int(item.attrib["sample"]) if "sample" in item.attrib else None,
                item.get("role", "").lower(),
                item.get("domain", ""),
            )
            for item in found
        ]
    except (ElementTree.ParseError, TypeError, ValueError):
        return []


def _unescaped(text: str) -> str:
    """GDAL escapes a value once more than XML needs."""
    return unescape(text, {"&quot;": '"', "&apos;": "'"})


def sort_items(items: Iterable[Item], samples: int) -> tuple[list[dict[str, str]], dict[str, Any]]:
    """The items of each band, and the parts of a description."""
    bands: list[dict[str, str]] = [{} for _ in range(samples)]
    domains: dict[str, dict[str, str]] = {}
    for name, value, band, role, domain in items:
        if not value or name.startswith(_STALE) or domain == "IMAGE_STRUCTURE":
            continue
        if band is None:
            domains.setdefault(domain, {})[name] = value
        elif 0 <= band < samples:
            bands[band][
                role if role in _ROLES else f"domain:{domain}:{name}" if domain else f"tag:{name}"
            ] = value
    return bands, {GLOBALS: domains.pop("", {}), GDAL_DOMAINS: domains}


def band_axis(layout: Layout, samples: int) -> str | None:
    """The axis that the bands of a page run along, if there is just one."""
    long = [axis for axis in layout.slice_axes if layout.size_of(axis) > 1] or [*layout.slice_axes]
    return long[-1] if long and layout.size_of(long[-1]) == samples else None


def band_items(layout: Layout, metadata: Metadata, samples: int) -> list[dict[str, str]]:
    """Those of each band of a page: the source's own, where every page has the same, and what all share."""
    own = [band.items() for band in metadata.bands.each] or [{}]
    own = [{}] if samples % len(own) else own
    low, high = metadata.values.valid_range or (None, None)
    tags = {"valid_min": low, "valid_max": high, **metadata.values.attributes}
    common = {
        "scale": metadata.values.scale,
        "offset": metadata.values.offset,
        "unittype": metadata.values.units,
    }
    common |= {f"tag:{name}": value for name, value in tags.items()}
    axis, each = band_axis(layout, samples), dict[str, Any]()
    if len(metadata.bands.names) == samples and layout.channel_axis in (axis, None):
        each["description"] = metadata.bands.names
    for name, coordinate in metadata.axes.coordinates.items():
        if coordinate.axes == axis and not coordinate.vertices:
            each[f"tag:{name}"] = coordinate.values().tolist()
            common[f"tag:{name}_units"] = coordinate.attributes.get("units")
    bands = (
        common | {key: values[band] for key, values in each.items()} | own[band % len(own)]
        for band in range(samples)
    )
    return [
        {key: words for key, value in band.items() if value is not None and (words := _text(value))}
        for band in bands
    ]


def _text(value: Any) -> str:
    return (value if isinstance(value, str) else json.dumps(value)).translate(_NOT_XML)


def write_items(layout: Layout, metadata: Metadata, samples: int) -> tuple[str, dict[str, str]]:
    """The XML of GDAL_METADATA, empty if it has no item, and the values of TEXT_TAGS."""
    parts, root = metadata.described(), ElementTree.Element("GDALMetadata")

    def add(name: str, value: Any, **more: str) -> None:
        attributes = {key: _text(word) for key, word in more.items() if word}
        ElementTree.SubElement(root, "Item", attributes, name=_text(name)).text = escape(
            _unescaped(_text(value))
        )

    whole = parts.get(GLOBALS, {}) | metadata.place.as_attributes()
    words = {name: _text(whole.pop(name)) for name in TEXT_TAGS if name in whole}
    for domain, items in {"": whole, **parts.get(GDAL_DOMAINS, {})}.items():
        for name, value in items.items():
            add(name, value, domain=domain)
    for band, items in enumerate(band_items(layout, metadata, samples)):
        for key, value in items.items():
            kind, _, name = key.partition(":")
            domain, _, name = name.partition(":") if kind == "domain" else ("", "", name)
            add(name or key.upper(), value, sample=str(band), role="" if name else key, domain=domain)
    return ElementTree.tostring(root, "unicode") if len(root) else "", words
