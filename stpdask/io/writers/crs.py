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


def crs_text(place: Place) -> str | None:
    """WKT if possible, else 'EPSG:N'. None if there is no CRS, or it cannot be told."""
    if place.crs in BODY_FRAMES:
        return None
    if place.crs and not place.crs.upper().startswith("EPSG:"):
        return place.crs
    tags = crs_tags(place)
    keys = GeoTiffForm(tags).keys
    code = keys.get(GEOGRAPHIC_TYPE if keys.get(MODEL_TYPE) == 2 else PROJECTED_TYPE, _USER_DEFINED)
    wkt = _wkt_of(json.dumps(tags)) if tags and find_spec("rasterio") else None
    return wkt or place.crs or (f"EPSG:{code}" if code < _USER_DEFINED else None)


def crs_tags(place: Place) -> dict[str, Any]:
    """The tags with GeoTIFF's keys. Empty if there is no CRS, or it cannot be told."""
    if place.crs in (None, *BODY_FRAMES) or KEY_TAGS[0] in place.geotiff.key_tags:
        return place.geotiff.key_tags
    crs = str(place.crs)
    if find_spec("rasterio"):
        return _tags_of(crs)
    if not (found := re.search(r'^EPSG:(\d{1,5})$|"EPSG",\s*"?(\d{1,5})"?\]\]$', crs.strip(), re.IGNORECASE)):
        return {}
    model, key = (2, GEOGRAPHIC_TYPE) if is_geographic(crs) else (1, PROJECTED_TYPE)
    code = int(found[1] or found[2])
    keys = [1, 1, 0, 3, MODEL_TYPE, 0, 1, model, RASTER_TYPE, 0, 1, 1, key, 0, 1, code]
    return {KEY_TAGS[0]: keys} if code < _USER_DEFINED else {}


@lru_cache(maxsize=8)
def _tags_of(crs: str) -> dict[str, Any]:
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
    return {
        name: value if isinstance(value, str) else np.ravel(value).tolist()
        for name, value in found.items()
        if value is not None
    }


@lru_cache(maxsize=8)
def _wkt_of(tags: str) -> str | None:
    import rasterio
    import tifffile

    extra: list[Any] = []
    for name, value in (known := json.loads(tags)).items():
        code, kind = GEO_TAGS[name]
        value = value.encode(text_encoding(known), "replace") if kind == "S1" else value
        extra.append((code, {"S1": "s", "u2": "H", "f8": "d"}[kind], len(value), value))
    tifffile.imwrite(file := io.BytesIO(), np.zeros((1, 1), "uint8"), extratags=extra)
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.MemoryFile(file.getvalue()) as memory,
        memory.open() as image,
    ):
        try:
            return str(image.crs.to_wkt()) if image.crs else None
        except ValueError:
            return None
