"""The things that metadata can say, so that an output can name those that it has no place for."""

import math
from typing import Any

from stpdask.base.meaning.bands import Bands
from stpdask.base.meaning.metadata import Colour, Holes, Metadata, Values
from stpdask.base.meaning.place import BODY_FRAMES, Place

VALUES = ("units", "calibration", "valid_range", "own_attributes")
CHANNELS = ("channel_names", "channel_colours", "channel_windows")

_Stated = dict[str, tuple[Any, str]]
"""By a short name: whether the thing is stated, and the words for it."""


def meanings(metadata: Metadata) -> dict[str, str]:
    """Return each thing that is stated, by a short name, in words for a note."""
    coordinates = metadata.axes.coordinates
    things = {
        **_of_colour(metadata.colour),
        **_of_holes(metadata.holes),
        **_of_values(metadata.values),
        **_of_bands(metadata.bands),
        **_of_place(metadata.place),
        "coordinates": (coordinates, f"coordinates ({', '.join(coordinates)})"),
    }
    parts = {name: f"the source's {name}" for name in metadata.described()}
    return {name: words for name, (is_stated, words) in things.items() if is_stated} | parts


def _of_colour(colour: Colour) -> _Stated:
    return {
        "colour": (colour.model in ("cmyk", "lab"), f"{str(colour.model).upper()} colour"),
        "alpha": (colour.alpha, "which sample is alpha"),
        "icc": (colour.icc, "the ICC profile"),
        "palette": (colour.palette, "the colours of its classes"),
    }


def _of_holes(holes: Holes) -> _Stated:
    nodata = math.nan if holes.nodata is None else holes.nodata
    return {
        "nodata": (math.isfinite(nodata), f"nodata {nodata:.10g}"),
        "other_nodata": (holes.other_nodata, f"further nodata values {list(holes.other_nodata)}"),
    }


def _of_values(values: Values) -> _Stated:
    scale, offset = values.scale or 1, values.offset or 0
    return {
        "units": (values.units, f"units ({values.units})"),
        "calibration": (scale != 1 or offset, f"scale {scale:.10g} and offset {offset:.10g}"),
        "valid_range": (values.valid_range, "the valid range"),
        "own_attributes": (values.attributes, "the variable's attributes"),
    }


def _of_bands(bands: Bands) -> _Stated:
    is_calibrated = any(band.is_calibrated for band in bands.each)
    is_tagged = any(band.name or band.role or band.tags for band in bands.each)
    return {
        "band_calibration": (is_calibrated, "the bands' scale, offset and unit"),
        "bands": (is_tagged, "the bands' names and tags"),
        "channel_names": (bands.names, "channel names"),
        "channel_colours": (any(bands.colours), "channel colours"),
        "channel_windows": (any(bands.windows), "display windows"),
    }


def _of_place(place: Place) -> _Stated:
    other_axes = [axis for axis in place.steps if axis not in "YX"]
    return {
        "spacing": (len(other_axes) < len(place.steps), "pixel size"),
        "steps": (other_axes, f"the spacing along {' and '.join(other_axes)}"),
        "origin": (any(step.first is not None for step in place.steps.values()), "the origin"),
        "objective": (place.objective_power, "the objective's power"),
        "place": (place.transform, "the place on the map"),
        "control": (place.control_points, "control points"),
        "rpc": (place.rpc, "RPCs"),
        "crs": (place.geotiff.keys or place.crs not in (None, *BODY_FRAMES), "the CRS"),
        "affine": (place.affine and not place.transform, "orientation and position in space"),
    }
