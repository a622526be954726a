"""The tags that say what a TIFF's samples mean."""

from fractions import Fraction
from xml.etree import ElementTree

from stpdask.base.raster import BANDS, Metadata
from stpdask.base.units import pixels_per
from stpdask.io.writers.tiff_directory import Field, numbers, text
from stpdask.io.writers.writer import profile_for

# Colour model: PhotometricInterpretation, and its number of samples.
PHOTOMETRIC = {"gray": (1, 1), "rgb": (2, 3), "cmyk": (5, 4), "lab": (8, 3)}
_GEO_TAGS = {
    "ModelPixelScaleTag": (33550, "f8"),
    "ModelTiepointTag": (33922, "f8"),
    "ModelTransformationTag": (34264, "f8"),
    "GeoKeyDirectoryTag": (34735, "u2"),
    "GeoDoubleParamsTag": (34736, "f8"),
    "GeoAsciiParamsTag": (34737, "S1"),
    "RPCCoefficientTag": (50844, "f8"),
}


def colour_tags(metadata: Metadata, colour: str, samples: int) -> dict[int, Field]:
    photometric, colours = PHOTOMETRIC[colour]
    tags = {262: numbers("u2", photometric)}
    if samples > colours:
        alpha = {"premultiplied": 1, "straight": 2}.get(metadata.alpha or "", 0)
        tags[338] = numbers("u2", alpha, *[0] * (samples - colours - 1))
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


def band_tags(metadata: Metadata, samples: int) -> dict[int, Field]:
    """Scale, offset, unit and description as GDAL keeps them, where every page has the same bands."""
    bands = metadata.geo.get(BANDS)
    if not bands or samples % len(bands):
        return {}
    root = ElementTree.Element("GDALMetadata")
    for sample in range(samples):
        for role, value in bands[sample % len(bands)].items():
            ElementTree.SubElement(
                root, "Item", name=role.upper(), sample=str(sample), role=role
            ).text = value
    return {42112: text(ElementTree.tostring(root, "unicode"))}


def geo_tags(metadata: Metadata) -> dict[int, Field]:
    return {
        code: text(value) if kind == "S1" else numbers(kind, *value)
        for name, (code, kind) in _GEO_TAGS.items()
        if (value := metadata.geo.get(name))
    }
