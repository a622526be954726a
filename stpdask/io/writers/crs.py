"""A CRS between WKT and GeoTIFF's keys. GDAL knows how; without it, only a bare EPSG code can cross."""

import io
import json
import re
import warnings
from functools import lru_cache
from importlib.util import find_spec
from typing import Any

import numpy as np

from stpdask.base.meaning.geo import (
    BODY_FRAMES,
    GEO_TAGS,
    GEOGRAPHIC_TYPE,
    KEY_TAGS,
    MODEL_TYPE,
    PROJECTED_TYPE,
    RASTER_TYPE,
    geo_keys,
    text_encoding,
)
from stpdask.base.meaning.metadata import Metadata

_USER_DEFINED = 32767


def crs_text(metadata: Metadata) -> str | None:
    """WKT if possible, else 'EPSG:N'. None if there is no CRS, or it cannot be told."""
    if metadata.crs in BODY_FRAMES:
        return None
    if metadata.crs and not metadata.crs.upper().startswith("EPSG:"):
        return metadata.crs
    tags = crs_tags(metadata)
    keys = geo_keys(tags)
    code = keys.get(GEOGRAPHIC_TYPE if keys.get(MODEL_TYPE) == 2 else PROJECTED_TYPE, _USER_DEFINED)
    wkt = _wkt_of(json.dumps(tags)) if tags and find_spec("rasterio") else None
    return wkt or metadata.crs or (f"EPSG:{code}" if code < _USER_DEFINED else None)


def is_geographic(crs: str) -> bool:
    """EPSG gives its codes from 4000 to 4999 to latitude and longitude, with few exceptions."""
    return bool(
        re.match(r"(COMPD_CS\[[^,]*,\s*)?GEO(GCS|GCRS|DCRS)|EPSG:4\d{3}$", crs.strip(), re.IGNORECASE)
    )


def crs_tags(metadata: Metadata) -> dict[str, Any]:
    """The tags with GeoTIFF's keys. Empty if there is no CRS, or it cannot be told."""
    if metadata.crs in (None, *BODY_FRAMES) or KEY_TAGS[0] in metadata.geo:
        return {name: metadata.geo[name] for name in KEY_TAGS if name in metadata.geo}
    crs = str(metadata.crs)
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
