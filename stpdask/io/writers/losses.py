"""Lists what a raster's metadata say, so that an output can tell the user what it loses.

No format has a place for everything: a PNG has none for a CRS, and a .npy has none for units. So `meanings`
lists what the source states, each item under a key. `Writer.holds` gives the keys that a format keeps, and
`Writer.notes` names the rest to the user.
"""

import math
from collections.abc import Iterator

from stpdask.base.meaning.bands import Bands
from stpdask.base.meaning.metadata import Colour, Holes, Metadata, Values
from stpdask.base.meaning.place import BODY_FRAMES, Place

VALUES = ("units", "calibration", "valid_range", "own_attributes")
"""The keys for what a stored number stands for, which a format tends to keep all of or none of."""
CHANNELS = ("channel_names", "channel_colours", "channel_windows")
"""The keys for how a microscopy viewer labels and draws each channel."""

_Items = Iterator[tuple[str, str]]
"""Pairs of a key and a phrase."""


def meanings(metadata: Metadata) -> dict[str, str]:
    """Return every item of these metadata that an output format could lose, as {key: phrase}.

    The key is what a writer lists in `Writer.holds` if its format keeps the item. The phrase names the item
    to the user if it does not, as in "This PNG has no place for these, ...: units (K); the CRS". The items
    come in the order of that note. What the source does not state is left out, as there is nothing to lose.

    >>> meanings(Metadata())
    {}
    >>> meanings(Metadata().with_holes(nodata=-9999).with_values(units="K"))
    {'nodata': 'nodata -9999', 'units': 'units (K)'}
    """
    phrases: dict[str, str] = {}
    phrases.update(_colour_items(metadata.colour))
    phrases.update(_hole_items(metadata.holes))
    phrases.update(_value_items(metadata.values))
    phrases.update(_band_items(metadata.bands))
    phrases.update(_spacing_items(metadata.place))
    phrases.update(_position_items(metadata.place))
    if metadata.axes.coordinates:
        phrases["coordinates"] = f"coordinates ({', '.join(metadata.axes.coordinates)})"
    # Each part of the source's own description, such as "OME-XML" or "FITS header", has its name as its key.
    for part in metadata.described():
        phrases[part] = f"the source's {part}"
    return phrases


def _colour_items(colour: Colour) -> _Items:
    # Gray and RGB are not listed: they are what a program assumes where a file names no colour model.
    if colour.model in ("cmyk", "lab"):
        yield "colour", f"{colour.model.upper()} colour"
    if colour.alpha:
        yield "alpha", "which sample is alpha"
    if colour.icc:
        yield "icc", "the ICC profile"
    if colour.palette:
        yield "palette", "the colours of its classes"


def _hole_items(holes: Holes) -> _Items:
    # NaN and the infinities are holes whether or not a file says so.
    if holes.nodata is not None and math.isfinite(holes.nodata):
        yield "nodata", f"nodata {holes.nodata:.10g}"
    if holes.other_nodata:
        yield "other_nodata", f"further nodata values {list(holes.other_nodata)}"


def _value_items(values: Values) -> _Items:
    if values.units:
        yield "units", f"units ({values.units})"
    scale = values.scale or 1
    offset = values.offset or 0
    if scale != 1 or offset != 0:
        yield "calibration", f"scale {scale:.10g} and offset {offset:.10g}"
    if values.valid_range:
        yield "valid_range", "the valid range"
    if values.attributes:
        yield "own_attributes", "the variable's attributes"


def _band_items(bands: Bands) -> _Items:
    if any(band.is_calibrated for band in bands.each):
        yield "band_calibration", "the bands' scale, offset and unit"
    if any(band.name or band.role or band.tags for band in bands.each):
        yield "bands", "the bands' names and tags"
    if bands.names:
        yield "channel_names", "channel names"
    if any(bands.colours):
        yield "channel_colours", "channel colours"
    if any(bands.windows):
        yield "channel_windows", "display windows"


def _spacing_items(place: Place) -> _Items:
    """Yield what is measured along the image's own axes, as by a microscope or a clock."""
    # Pixel size is an item of its own, since picture formats keep it but no spacing along Z or T.
    if "Y" in place.steps or "X" in place.steps:
        yield "spacing", "pixel size"
    other_axes = [axis for axis in place.steps if axis not in "YX"]
    if other_axes:
        yield "steps", f"the spacing along {' and '.join(other_axes)}"
    if any(step.first is not None for step in place.steps.values()):
        yield "origin", "the origin"
    if place.objective_power:
        yield "objective", "the objective's power"


def _position_items(place: Place) -> _Items:
    """Yield what places the image in the world: on a map, or in a patient's body."""
    if place.transform:
        yield "place", "the place on the map"
    if place.control_points:
        yield "control", "control points"
    if place.rpc:
        yield "rpc", "RPCs"
    # A body's frame, such as RAS, is no map's CRS. It is kept or lost with the affine below.
    names_a_map = place.crs is not None and place.crs not in BODY_FRAMES
    if names_a_map or place.geotiff.keys:
        yield "crs", "the CRS"
    # An affine that is a map's transform was listed above, as "place".
    if place.affine and not place.transform:
        yield "affine", "orientation and position in space"
