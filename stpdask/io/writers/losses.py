"""The things that metadata can say, so that an output can name those that it has no place for."""

import math

from stpdask.base.meaning.geo import BODY_FRAMES, GEO_TAGS, KEY_TAGS, map_transform
from stpdask.base.meaning.metadata import BANDS, Metadata

VALUES = ("units", "calibration", "valid_range", "own_attributes")
CHANNELS = ("channel_names", "channel_colours", "channel_windows")


def meanings(metadata: Metadata) -> dict[str, str]:
    """Each thing that is stated, by a short name, in words for a note."""
    geo, on_map = metadata.geo, map_transform(metadata) is not None
    bands = geo.get(BANDS, [])
    other_steps = [axis for axis in metadata.spacing if axis not in "YX"]
    stated = {
        "colour": metadata.colour not in (None, "gray", "rgb") and f"{str(metadata.colour).upper()} colour",
        "alpha": metadata.alpha and "which sample is alpha",
        "icc": metadata.icc and "the ICC profile",
        "nodata": metadata.nodata is not None
        and math.isfinite(metadata.nodata)
        and f"nodata {metadata.nodata:.10g}",
        "other_nodata": metadata.other_nodata and f"further nodata values {list(metadata.other_nodata)}",
        "units": metadata.units and f"units ({metadata.units})",
        "calibration": (metadata.scale not in (None, 1) or metadata.offset)
        and f"scale {metadata.scale or 1:.10g} and offset {metadata.offset or 0:.10g}",
        "valid_range": metadata.valid_range and "the valid range",
        "own_attributes": metadata.attributes and "the variable's attributes",
        "band_calibration": any({"scale", "offset", "unittype"} & set(band) for band in bands)
        and "the bands' scale, offset and unit",
        "bands": any(set(band) - {"scale", "offset", "unittype"} for band in bands)
        and "the bands' names and tags",
        "spacing": len(other_steps) < len(metadata.spacing) and "pixel size",
        "steps": other_steps and f"the spacing along {' and '.join(other_steps)}",
        "origin": metadata.origin and "the origin",
        "coordinates": metadata.coordinates and f"coordinates ({', '.join(metadata.coordinates)})",
        "place": on_map and "the place on the map",
        "control": not on_map and set(geo) & set(GEO_TAGS) - set(KEY_TAGS) and "control points",
        "rpc": on_map and "RPCCoefficientTag" in geo and "RPCs",
        "crs": (KEY_TAGS[0] in geo or metadata.crs not in (None, *BODY_FRAMES)) and "the CRS",
        "affine": metadata.affine and not on_map and "orientation and position in space",
        "channel_names": metadata.channel_names and "channel names",
        "channel_colours": any(metadata.channel_colours) and "channel colours",
        "channel_windows": any(metadata.channel_windows) and "display windows",
    }
    parts = {name: f"the source's {name}" for name in metadata.described()}
    return {name: str(words) for name, words in stated.items() if words} | parts
