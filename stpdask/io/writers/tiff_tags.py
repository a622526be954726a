"""The tags that say what a TIFF's samples mean."""

from fractions import Fraction

from stpdask.base.meaning.geo import (
    GEO_TAGS,
    PLACING_TAGS,
    centred,
    map_transform,
    placing_tags,
    text_encoding,
)
from stpdask.base.meaning.metadata import Metadata
from stpdask.base.meaning.units import pixels_per
from stpdask.base.raster import Layout
from stpdask.io.gdal_items import TEXT_TAGS, write_items
from stpdask.io.writers.crs import crs_tags
from stpdask.io.writers.tiff_directory import Field, numbers, text
from stpdask.io.writers.writer import profile_for

# Colour model: PhotometricInterpretation, and its number of samples.
PHOTOMETRIC = {"gray": (1, 1), "rgb": (2, 3), "cmyk": (5, 4), "lab": (8, 3)}


def colour_tags(metadata: Metadata, colour: str, samples: int) -> dict[int, Field]:
    photometric, colours = PHOTOMETRIC[colour]
    tags = {262: numbers("u2", photometric)}
    if samples > colours:
        alpha = {"premultiplied": 1, "straight": 2}.get(metadata.alpha or "", 0)
        later = (2 * metadata.is_alpha_band(band) for band in range(colours + 1, samples))
        tags[338] = numbers("u2", alpha, *later)
    if icc := profile_for(metadata, colour):
        tags[34675] = Field("u1", len(icc), icc)
    if metadata.nodata is not None:
        tags[42113] = text(repr(metadata.nodata))
    return tags


def resolution_tags(metadata: Metadata, shrink: int) -> dict[int, Field]:
    """Without a unit of length, the resolution gives only the pixels' aspect."""
    steps = [metadata.spacing.get(axis, (1.0, None)) for axis in "XY"]
    name, code = ("inch", 2) if steps[0][1] == "inch" else ("centimeter", 3)
    density = pixels_per(metadata, name)
    if density is None:
        density, code = (1 / (steps[0][0] or 1), 1 / (steps[1][0] or 1)), 1
    if not all(2**-31 < value / shrink < 2**31 for value in density):
        density, code = (shrink, shrink), 1
    x, y = (Fraction(v / shrink).limit_denominator(int(2**31 / max(v / shrink, 1))) for v in density)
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


def geo_tags(metadata: Metadata) -> dict[int, Field]:
    geo = metadata.geo | crs_tags(metadata)
    if not set(geo) & set(PLACING_TAGS) and (transform := map_transform(metadata)):
        geo |= placing_tags(transform, centred(geo))
    return {
        code: text(value, text_encoding(geo)) if kind == "S1" else numbers(kind, *value)
        for name, (code, kind) in GEO_TAGS.items()
        if (value := geo.get(name))
    }
