"""A CRS between WKT and GeoTIFF's keys. GDAL knows how; without it, only a bare EPSG code can cross."""

import io
import json
import re
import warnings
from functools import lru_cache
from importlib.util import find_spec
from typing import Any

import numpy as np

from stpdask.base.meaning.geotiff import GEO_TAGS, KEY_TAGS, text_encoding
from stpdask.base.meaning.place import (
    BODY_FRAMES,
    GEOGRAPHIC_TYPE,
    MODEL_TYPE,
    PROJECTED_TYPE,
    RASTER_TYPE,
    GeoTiffForm,
    Place,
    is_geographic,
)

_USER_DEFINED = 32767
"""GeoTIFF's code for a CRS that has no EPSG code. Only smaller numbers are EPSG's."""
_PROJECTED_MODEL, _GEOGRAPHIC_MODEL = 1, 2
_PIXEL_IS_AREA = 1
_EPSG_CODE = re.compile(r'^EPSG:(\d{1,5})$|"EPSG",\s*"?(\d{1,5})"?\]\]$', re.IGNORECASE)
"""Matches 'EPSG:N', or the authority at the end of a WKT."""
_TIFFFILE_TYPES = {"S1": "s", "u2": "H", "f8": "d"}


def crs_text(place: Place) -> str | None:
    """Return the CRS as WKT if possible, else as 'EPSG:N'. None if there is none, or it cannot be told."""
    if place.crs in BODY_FRAMES:
        return None
    if place.crs and not place.crs.upper().startswith("EPSG:"):
        return place.crs
    tags = crs_tags(place)
    if tags and find_spec("rasterio") and (wkt := _wkt_of(json.dumps(tags))):
        return wkt
    return place.crs or _epsg_of(tags)


def _epsg_of(tags: dict[str, Any]) -> str | None:
    """Return 'EPSG:N' if GeoTIFF's keys give such a code."""
    keys = GeoTiffForm(tags).keys
    key = GEOGRAPHIC_TYPE if keys.get(MODEL_TYPE) == _GEOGRAPHIC_MODEL else PROJECTED_TYPE
    code = keys.get(key, _USER_DEFINED)
    if code >= _USER_DEFINED:
        return None
    return f"EPSG:{code}"


def crs_tags(place: Place) -> dict[str, Any]:
    """Return the tags with GeoTIFF's keys. They are empty if there is no CRS, or it cannot be told."""
    if place.crs in (None, *BODY_FRAMES) or KEY_TAGS[0] in place.geotiff.key_tags:
        return place.geotiff.key_tags
    if find_spec("rasterio"):
        return _tags_of(str(place.crs))
    return _epsg_tags(str(place.crs))


def _epsg_tags(crs: str) -> dict[str, Any]:
    """Return tags that give just the CRS's EPSG code, or none if its text names no code."""
    found = _EPSG_CODE.search(crs.strip())
    if not found:
        return {}
    code = int(found[1] or found[2])
    if code >= _USER_DEFINED:
        return {}
    if is_geographic(crs):
        keys = {MODEL_TYPE: _GEOGRAPHIC_MODEL, RASTER_TYPE: _PIXEL_IS_AREA, GEOGRAPHIC_TYPE: code}
    else:
        keys = {MODEL_TYPE: _PROJECTED_MODEL, RASTER_TYPE: _PIXEL_IS_AREA, PROJECTED_TYPE: code}
    directory = [1, 1, 0, len(keys)]  # version 1, revision 1.0
    for key, value in keys.items():
        directory += [key, 0, 1, value]  # one value, held in the entry itself
    return {KEY_TAGS[0]: directory}


@lru_cache(maxsize=8)
def _tags_of(crs: str) -> dict[str, Any]:
    """Have GDAL write a GeoTIFF of one pixel in this CRS, and return the tags that hold its keys."""
    import rasterio
    import tifffile

    with rasterio.Env(), rasterio.MemoryFile() as memory, warnings.catch_warnings(action="ignore"):
        try:
            # Not from_user_input, which would open a path or a URL that a file names as its CRS.
            code = re.fullmatch(r"EPSG:(\d+)", crs, re.IGNORECASE)
            known = rasterio.CRS.from_epsg(int(code[1])) if code else rasterio.CRS.from_wkt(crs)
        except ValueError:
            return {}
        memory.open(driver="GTiff", width=1, height=1, count=1, dtype="uint8", crs=known).close()
        with tifffile.TiffFile(io.BytesIO(memory.read())) as tiff:
            found = {name: tiff.pages.first.tags.valueof(GEO_TAGS[name][0]) for name in KEY_TAGS}
    tags: dict[str, Any] = {}
    for name, value in found.items():
        if isinstance(value, str):
            tags[name] = value
        elif value is not None:
            tags[name] = np.ravel(value).tolist()
    return tags


@lru_cache(maxsize=8)
def _wkt_of(tags: str) -> str | None:
    """Have GDAL read a TIFF of one pixel with these tags, given as JSON, and return its CRS as WKT."""
    import rasterio
    import tifffile

    extra: list[Any] = []
    known = json.loads(tags)
    for name, value in known.items():
        code, kind = GEO_TAGS[name]
        if kind == "S1":
            value = value.encode(text_encoding(known), "replace")
        extra.append((code, _TIFFFILE_TYPES[kind], len(value), value))
    file = io.BytesIO()
    tifffile.imwrite(file, np.zeros((1, 1), "uint8"), extratags=extra)
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.MemoryFile(file.getvalue()) as memory,
        memory.open() as image,
    ):
        try:
            return str(image.crs.to_wkt()) if image.crs else None
        except ValueError:
            return None
