"""Places on a map: the arithmetic of GeoTIFF's tags."""

from typing import Any

import numpy as np

from stpdask.base.meaning.metadata import ORIGIN, Metadata, map_affine

GEO_TAGS = {
    "ModelPixelScaleTag": (33550, "f8"),
    "ModelTiepointTag": (33922, "f8"),
    "ModelTransformationTag": (34264, "f8"),
    "GeoKeyDirectoryTag": (34735, "u2"),
    "GeoDoubleParamsTag": (34736, "f8"),
    "GeoAsciiParamsTag": (34737, "S1"),
    "RPCCoefficientTag": (50844, "f8"),
}
"""Each one's code and type."""
PLACING_TAGS = ("ModelPixelScaleTag", "ModelTiepointTag", "ModelTransformationTag")
KEY_TAGS = ("GeoKeyDirectoryTag", "GeoDoubleParamsTag", "GeoAsciiParamsTag")
MODEL_TYPE, RASTER_TYPE, GEOGRAPHIC_TYPE, PROJECTED_TYPE = 1024, 1025, 2048, 3072
_PIXEL_IS_POINT = 2
BODY_FRAMES = ("RAS", "LPS")


def geo_keys(geo: dict[str, Any]) -> dict[int, int]:
    """Those GeoTIFF keys whose value is one small number."""
    keys = geo.get("GeoKeyDirectoryTag", [])
    return {keys[at]: keys[at + 3] for at in range(4, len(keys) - 3, 4) if not keys[at + 1]}


def centred(geo: dict[str, Any]) -> bool:
    """Whether the tags count from the centre of the first pixel, and not from its corner."""
    return geo_keys(geo).get(RASTER_TYPE) == _PIXEL_IS_POINT


def text_encoding(geo: dict[str, Any]) -> str:
    """The keys count bytes of the text, so they show whether it had one for each character."""
    keys, words = geo.get("GeoKeyDirectoryTag", []), geo["GeoAsciiParamsTag"]
    ends = (keys[at + 2] + keys[at + 3] for at in range(4, len(keys) - 3, 4) if keys[at + 1] == 34737)
    return "latin-1" if max(ends, default=0) <= len(words) else "utf-8"


def map_transform(metadata: Metadata) -> tuple[float, ...] | None:
    """The six numbers of rasterio's transform, from the tags or else from `affine`. None if not on a map.

    >>> map_transform(Metadata(affine=map_affine(10, 0, 500, 0, -10, 400)))
    (10, 0, 500.0, 0, -10, 400.0)
    """
    geo, affine = metadata.geo, metadata.affine
    scale, points, matrix = (geo.get(name, []) for name in PLACING_TAGS)
    half = 0.5 * centred(geo)
    if len(scale) >= 2 and len(points) >= 6:
        (a, b), (d, e) = (scale[0], 0.0), (0.0, -scale[1])
        x, y = points[3] - a * points[0], points[4] - e * points[1]
    elif len(matrix) == 16:
        a, b, _, x, d, e, _, y = matrix[:8]
    elif len(affine.get(ORIGIN, ())) == 2 and {"X", "Y"} <= set(affine) and metadata.crs not in BODY_FRAMES:
        (a, d), (b, e), (x, y), half = affine["X"], affine["Y"], affine[ORIGIN], 0.5
    else:
        return None
    return a, b, x - half * (a + b), d, e, y - half * (d + e)


def placing_tags(transform: tuple[float, ...], from_centre: bool) -> dict[str, list[float]]:
    """The reverse of `map_transform`."""
    a, b, x, d, e, y = transform
    x, y = map_affine(*transform)[ORIGIN] if from_centre else (x, y)
    if b == d == 0 and e < 0 < a:
        return {"ModelPixelScaleTag": [a, -e, 0.0], "ModelTiepointTag": [0.0, 0.0, 0.0, x, y, 0.0]}
    return {"ModelTransformationTag": [a, b, 0, x, d, e, 0, y, 0, 0, 0, 0, 0, 0, 0, 1]}


def moved_geo(geo: dict[str, Any], top: int, left: int, down: float, across: float) -> dict[str, Any]:
    """The tags for raster coordinates (i, j) that were (left + across·i, top + down·j)."""
    if not geo or (top, left, down, across) == (0, 0, 1, 1):
        return geo
    geo, size = dict(geo), np.array([across, down])
    # Where coordinates count from the centre of the first pixel, that centre moves as the pixel grows.
    origin = np.array([left, top]) + (size - 1) / 2 * centred(geo)
    points = np.array(geo.get("ModelTiepointTag", []), float).reshape(-1, 6)
    points[:, :2] = (points[:, :2] - origin) / size
    if "ModelPixelScaleTag" in geo:
        x, y, *rest = geo["ModelPixelScaleTag"]
        geo["ModelPixelScaleTag"] = [x * across, y * down, *rest]
        if len(points) == 1:  # many readers take the tie point to be the corner
            points[0, 3:5] -= points[0, :2] * (x * across, -y * down)
            points[0, :2] = 0
    if len(points):
        geo["ModelTiepointTag"] = points.ravel().tolist()
    if "ModelTransformationTag" in geo:
        change = np.diag([across, down, 1.0, 1.0])
        change[:2, 3] = origin
        matrix = np.reshape(geo["ModelTransformationTag"], (4, 4)) @ change
        geo["ModelTransformationTag"] = matrix.ravel().tolist()
    if "RPCCoefficientTag" in geo:
        rpc, size = np.array(geo["RPCCoefficientTag"], float), size[::-1]
        rpc[2:4] = (rpc[2:4] - (top, left) - (size - 1) / 2) / size  # offsets of line and sample
        rpc[7:9] /= size  # their scales
        geo["RPCCoefficientTag"] = rpc.tolist()
    return geo
