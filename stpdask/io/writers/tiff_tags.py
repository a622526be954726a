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
from stpdask.io.writers.tiff_directory import Field, numbers, text
from stpdask.io.writers.writer import profile_for

# Colour model: PhotometricInterpretation, and its number of samples.
PHOTOMETRIC = {"gray": (1, 1), "rgb": (2, 3), "cmyk": (5, 4), "lab": (8, 3)}
_PALETTE = 3


def colour_tags(metadata: Metadata, colour: str, samples: int) -> dict[int, Field]:
    photometric, colours = PHOTOMETRIC[colour]
    tags = {262: numbers("u2", photometric)}
    if samples > colours:
        alpha = {"premultiplied": 1, "straight": 2}.get(metadata.colour.alpha or "", 0)
        later = (2 * metadata.bands.of_slice(band).is_alpha for band in range(colours + 1, samples))
        tags[338] = numbers("u2", alpha, *later)
    if icc := profile_for(metadata, colour):
        tags[34675] = Field("u1", len(icc), icc)
    if metadata.holes.nodata is not None:
        tags[42113] = text(repr(metadata.holes.nodata))
    return tags


def palette_tags(palette: bytes, bits: int) -> dict[int, Field]:
    """TIFF lists all reds, then all greens and all blues, in 16 bits, with an entry for every code."""
    table = np.zeros((2**bits, 3), np.uint16)
    colours = np.frombuffer(palette, np.uint8).reshape(-1, 3)[: len(table)]
    table[: len(colours)] = colours
    return {262: numbers("u2", _PALETTE), 320: numbers("u2", *(table.T.ravel() * 257).tolist())}


def resolution_tags(place: Place) -> dict[int, Field]:
    """Without a unit of length, the resolution gives only the pixels' aspect."""
    across, down = (place.steps.get(axis, Step(1.0)) for axis in "XY")
    name, code = ("inch", 2) if across.unit == "inch" else ("centimeter", 3)
    density = place.pixels_per(name)
    if density is None:
        density, code = (1 / (across.size or 1), 1 / (down.size or 1)), 1
    if not all(2**-31 < value < 2**31 for value in density):
        density, code = (1, 1), 1
    x, y = (Fraction(value).limit_denominator(int(2**31 / max(value, 1))) for value in density)
    return {
        282: numbers("rational", x.as_integer_ratio()),
        283: numbers("rational", y.as_integer_ratio()),
        296: numbers("u2", code),
    }


def gdal_tags(layout: Layout, metadata: Metadata, samples: int) -> dict[int, Field]:
    """The file's attributes, and what each band's numbers mean."""
    xml, words = write_items(layout, metadata, samples)
    return {TEXT_TAGS[name]: text(value) for name, value in words.items()} | (
        {42112: text(xml)} if xml else {}
    )


def geo_tags(place: Place) -> dict[int, Field]:
    place = replace(place, geotiff=replace(place.geotiff, key_tags=crs_tags(place)))
    if place.transform and not place.geotiff.placed_by:
        place = with_transform(place, place.transform)
    geo = tags_of(place)
    fields = {}
    for name, value in geo.items():
        code, kind = GEO_TAGS[name]
        try:
            fields[code] = text(value, text_encoding(geo)) if kind == "S1" else numbers(kind, *value)
        except (AttributeError, OverflowError, TypeError, ValueError):
            raise InputError(
                f"the input's {name} is damaged: TIFF cannot hold its values. Write another format"
            ) from None
    return fields
