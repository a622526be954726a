"""The tags that say what a TIFF's samples mean."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from stpdask.base.errors import InputError
from stpdask.base.meaning.geotiff import GEO_TAGS, tags_of, text_encoding, with_transform
from stpdask.base.meaning.metadata import Metadata
from stpdask.base.meaning.place import Place, Step
from stpdask.base.raster import Layout
from stpdask.io.gdal_items import TEXT_TAGS, write_items
from stpdask.io.writers.crs import crs_tags
from stpdask.io.writers.tiff_directory import Field, Tag, numbers, text
from stpdask.io.writers.writer import profile_for

# Colour model: PhotometricInterpretation, and its number of samples.
PHOTOMETRIC = {"gray": (1, 1), "rgb": (2, 3), "cmyk": (5, 4), "lab": (8, 3)}
_PALETTE = 3
_EXTRA_SAMPLES = {None: 0, "premultiplied": 1, "straight": 2}
"""TIFF's code for a sample after the colours, by the kind of alpha that it is."""
_NO_UNIT, _INCH, _CENTIMETRE = 1, 2, 3


def colour_tags(metadata: Metadata, colour: str, samples: int) -> dict[int, Field]:
    """Return the tags of the colour model, alpha, the ICC profile and the nodata value."""
    photometric, colours = PHOTOMETRIC[colour]
    tags: dict[int, Field] = {Tag.PHOTOMETRIC: numbers("u2", photometric)}
    if samples > colours:
        extra = [_EXTRA_SAMPLES.get(metadata.colour.alpha, 0)]
        for band in range(colours + 1, samples):
            alpha = "straight" if metadata.bands.of_slice(band).is_alpha else None
            extra.append(_EXTRA_SAMPLES[alpha])
        tags[Tag.EXTRA_SAMPLES] = numbers("u2", *extra)
    if icc := profile_for(metadata, colour):
        tags[Tag.ICC_PROFILE] = Field("u1", len(icc), icc)
    if metadata.holes.nodata is not None:
        tags[Tag.GDAL_NODATA] = text(repr(metadata.holes.nodata))
    return tags


def palette_tags(palette: bytes, bits: int) -> dict[int, Field]:
    """Return a palette's tags: all reds, all greens, then all blues, in 16 bits and for every code."""
    table = np.zeros((2**bits, 3), np.uint16)
    colours = np.frombuffer(palette, np.uint8).reshape(-1, 3)[: len(table)]
    table[: len(colours)] = colours
    colour_map = table.T.ravel() * 257  # which takes 255 to 65535
    return {Tag.PHOTOMETRIC: numbers("u2", _PALETTE), Tag.COLOUR_MAP: numbers("u2", *colour_map.tolist())}


def resolution_tags(place: Place) -> dict[int, Field]:
    """Return the tags of the pixel size. Without a unit of length, they give only the pixels' aspect."""
    across, down = (place.steps.get(axis, Step(1.0)) for axis in "XY")
    if across.unit == "inch":
        density, unit = place.pixels_per("inch"), _INCH
    else:
        density, unit = place.pixels_per("centimeter"), _CENTIMETRE
    if density is None:
        density, unit = (1 / (across.size or 1), 1 / (down.size or 1)), _NO_UNIT
    if not all(2**-31 < value < 2**31 for value in density):  # beyond a ratio of 32-bit numbers
        density, unit = (1, 1), _NO_UNIT
    x, y = (Fraction(value).limit_denominator(int(2**31 / max(value, 1))) for value in density)
    return {
        Tag.X_RESOLUTION: numbers("rational", x.as_integer_ratio()),
        Tag.Y_RESOLUTION: numbers("rational", y.as_integer_ratio()),
        Tag.RESOLUTION_UNIT: numbers("u2", unit),
    }


def gdal_tags(layout: Layout, metadata: Metadata, samples: int) -> dict[int, Field]:
    """Return the tags with the file's attributes, and with what each band's numbers mean."""
    xml, words = write_items(layout, metadata, samples)
    tags = {TEXT_TAGS[name]: text(value) for name, value in words.items()}
    if xml:
        tags[Tag.GDAL_METADATA] = text(xml)
    return tags


def geo_tags(place: Place) -> dict[int, Field]:
    place = replace(place, geotiff=replace(place.geotiff, key_tags=crs_tags(place)))
    if place.transform and not place.geotiff.placed_by:
        place = with_transform(place, place.transform)
    geo = tags_of(place)
    fields = {}
    for name, value in geo.items():
        code, kind = GEO_TAGS[name]
        try:
            if kind == "S1":
                fields[code] = text(value, text_encoding(geo))
            else:
                fields[code] = numbers(kind, *value)
        except (AttributeError, OverflowError, TypeError, ValueError):
            raise InputError(
                f"the input's {name} is damaged: TIFF cannot hold its values. Write another format"
            ) from None
    return fields
