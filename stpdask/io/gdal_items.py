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
    """Return the items of a GDAL_METADATA tag. One that is damaged has none, as for GDAL."""
    try:
        return [_item_of(element) for element in ElementTree.fromstring(xml).findall("Item")]
    except (ElementTree.ParseError, TypeError, ValueError):
        return []


def _item_of(element: ElementTree.Element) -> Item:
    sample = element.get("sample")
    band = None if sample is None else int(sample)
    return Item(
        name=element.get("name", ""),
        value=_unescaped(element.text or ""),
        band=band,
        role=element.get("role", "").lower(),
        domain=element.get("domain", ""),
    )


def _unescaped(text: str) -> str:
    """Undo the second escaping that GDAL gives a value, beyond what XML needs."""
    return unescape(text, {"&quot;": '"', "&apos;": "'"})


def sort_items(items: Iterable[Item], samples: int) -> tuple[list[dict[str, str]], dict[str, Any]]:
    """Sort items into those of each band, and those of the whole file as parts of a description."""
    bands: list[dict[str, str]] = [{} for _ in range(samples)]
    domains: dict[str, dict[str, str]] = {}
    for name, value, band, role, domain in items:
        if not value or name.startswith(_STALE) or domain == "IMAGE_STRUCTURE":
            continue
        if band is None:
            domains.setdefault(domain, {})[name] = value
        elif 0 <= band < samples:
            bands[band][_band_key(name, role, domain)] = value
    return bands, {GLOBALS: domains.pop("", {}), GDAL_DOMAINS: domains}


def _band_key(name: str, role: str, domain: str) -> str:
    """Return the key under which a band keeps an item: its role, 'domain:DOMAIN:NAME' or 'tag:NAME'."""
    if role in _ROLES:
        return role
    if domain:
        return f"domain:{domain}:{name}"
    return f"tag:{name}"


def _split_band_key(key: str) -> tuple[str, str, str]:
    """Return the name, role and domain of the item with this key. It reverses `_band_key`."""
    kind, _, name = key.partition(":")
    domain = ""
    if kind == "domain":
        domain, _, name = name.partition(":")
    if name:
        return name, "", domain
    return key.upper(), key, domain


def band_axis(layout: Layout, samples: int) -> str | None:
    """Return the axis that the bands of a page run along, if there is just one."""
    long_axes = [axis for axis in layout.slice_axes if layout.size_of(axis) > 1]
    candidates = long_axes or list(layout.slice_axes)
    if candidates and layout.size_of(candidates[-1]) == samples:
        return candidates[-1]
    return None


def band_items(layout: Layout, metadata: Metadata, samples: int) -> list[dict[str, str]]:
    """Return the items of each band of a page.

    They are what all bands share, then the band's name and coordinates, then the source's own items for it.
    """
    values = metadata.values
    low, high = values.valid_range or (None, None)
    tags = {"valid_min": low, "valid_max": high, **values.attributes}
    common = {"scale": values.scale, "offset": values.offset, "unittype": values.units}
    common |= {f"tag:{name}": value for name, value in tags.items()}

    axis = band_axis(layout, samples)
    by_band: dict[str, Any] = {}
    if len(metadata.bands.names) == samples and layout.channel_axis in (axis, None):
        by_band["description"] = metadata.bands.names
    for name, coordinate in metadata.axes.coordinates.items():
        if coordinate.axes == axis and not coordinate.vertices:
            by_band[f"tag:{name}"] = coordinate.values().tolist()
            common[f"tag:{name}_units"] = coordinate.attributes.get("units")

    own = [band.items() for band in metadata.bands.each]
    if not own or samples % len(own):  # all pages share their tags, so the bands must repeat with the pages
        own = [{}]
    bands = []
    for band in range(samples):
        items = common | {key: each[band] for key, each in by_band.items()} | own[band % len(own)]
        texts = {key: _text(value) for key, value in items.items() if value is not None}
        bands.append({key: text for key, text in texts.items() if text})
    return bands


def _text(value: Any) -> str:
    """Return text as it is and any other value as JSON, without the characters that XML forbids."""
    text = value if isinstance(value, str) else json.dumps(value)
    return text.translate(_NOT_XML)


def write_items(layout: Layout, metadata: Metadata, samples: int) -> tuple[str, dict[str, str]]:
    """Return the XML of GDAL_METADATA, empty if it has no item, and the values of TEXT_TAGS."""
    parts = metadata.described()
    root = ElementTree.Element("GDALMetadata")

    def add(name: str, value: Any, **more: str) -> None:
        attributes = {key: _text(word) for key, word in more.items() if word}
        element = ElementTree.SubElement(root, "Item", attributes, name=_text(name))
        element.text = escape(_unescaped(_text(value)))

    whole = parts.get(GLOBALS, {}) | metadata.place.as_attributes()
    words = {name: _text(whole.pop(name)) for name in TEXT_TAGS if name in whole}
    for domain, items in {"": whole, **parts.get(GDAL_DOMAINS, {})}.items():
        for name, value in items.items():
            add(name, value, domain=domain)
    for band, items in enumerate(band_items(layout, metadata, samples)):
        for key, value in items.items():
            name, role, domain = _split_band_key(key)
            add(name, value, sample=str(band), role=role, domain=domain)
    if len(root) == 0:
        return "", words
    return ElementTree.tostring(root, "unicode"), words
