"""What a TIFF's tags say about its pixels: colour, holes, bands and place."""

import base64
import json
import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from stpdask.base.meaning.bands import bands_from_items
from stpdask.base.meaning.cuts import level_cuts
from stpdask.base.meaning.fields import from_json, overlaid
from stpdask.base.meaning.geotiff import GEO_TAGS, with_tags
from stpdask.base.meaning.metadata import COLOUR_SAMPLES, GLOBALS, Colour, Holes
from stpdask.base.meaning.view_metadata import describe_level
from stpdask.base.raster import Layout
from stpdask.io.gdal_items import band_items, parse_items, sort_items
from stpdask.io.output import MARK
from stpdask.io.readers.meaning.description import describe, plain
from stpdask.io.readers.meaning.nodata import parse_nodata
from stpdask.io.readers.meaning.sidecars import apply_sidecars
from stpdask.io.readers.stored import Stored
from stpdask.io.readers.tiff import codes
from stpdask.io.readers.tiff.description import describe_tiff, raw_value
from stpdask.io.readers.tiff.dialects import read_dialect
from stpdask.io.readers.tiff.series import Choice

_COLOURS = {0: "gray", 1: "gray", 2: "rgb", 3: "gray", 5: "cmyk", 6: "rgb", 8: "lab", 9: "lab"}
"""The colour model of each photometric interpretation."""
_ALPHAS = {1: "premultiplied", 2: "straight"}
"""The kinds of extra sample that are alpha."""
_NOT_CMYK = 2
"""The ink set of a separated image whose inks are others."""


def apply_tags(stored: Stored, choice: Choice) -> None:
    """Give `stored` the metadata of its tags and its sidecar files, at the scale of the chosen level."""
    page = choice.parts[0].keyframe
    base = choice.base.keyframe
    first = choice.tiff.pages.first
    tags = base.tags
    if first.shaped == base.shaped and codes.GEO_KEY_DIRECTORY not in base.tags:
        tags = first.tags  # tags often stand on the first page alone

    model = _colour_model(page, base)
    stated, notes = read_dialect(choice)
    stored.notes += notes
    bands, parts = _gdal_items(choice)
    nodata = base.tags.valueof(codes.GDAL_NODATA, tags.valueof(codes.GDAL_NODATA))
    stored.metadata = replace(
        stated.with_values(bits=_narrow_bits(page)),
        colour=Colour(model, _alpha(page, model), _icc_profile(base)),
        holes=Holes(parse_nodata(nodata)),
        bands=replace(stated.bands, each=bands_from_items(_with_other_alphas(bands, page, model))),
        place=with_tags(stated.place, _geo(tags)),
    )
    describe_tiff(stored, choice, tags, parts)
    if base.offset == first.offset:
        apply_sidecars(stored, choice.file, base.samplesperpixel)

    rows, columns = base.imagelength, base.imagewidth
    cuts = level_cuts(rows, columns, rows / page.imagelength, columns / page.imagewidth)
    stored.metadata = stored.metadata.resampled({"Y": rows, "X": columns}, cuts)


def _colour_model(page: Any, base: Any) -> str | None:
    model = _COLOURS.get(page.photometric)
    if model is None or page.samplesperpixel < COLOUR_SAMPLES[model]:
        return None
    if model == "cmyk" and base.tags.valueof(codes.INK_SET) == _NOT_CMYK:
        return None
    return model


def _alpha(page: Any, model: str | None) -> str | None:
    """Return the kind of alpha that the sample right after the colours is, if it is alpha."""
    if model is None or not page.extrasamples:
        return None
    if page.samplesperpixel - len(page.extrasamples) != COLOUR_SAMPLES[model]:
        return None
    return _ALPHAS.get(page.extrasamples[0])


def _with_other_alphas(bands: list[dict[str, str]], page: Any, model: str | None) -> list[dict[str, str]]:
    """Mark alpha samples in their bands' items. `Colour.alpha` covers only the sample after the colours."""
    first_extra = page.samplesperpixel - len(page.extrasamples)
    after_colours = COLOUR_SAMPLES.get(model or "")
    for band, kind in enumerate(page.extrasamples, first_extra):
        if kind and band != after_colours:
            bands = bands or [{} for _ in range(page.samplesperpixel)]
            bands[band]["colorinterp"] = "Alpha"
    return bands


def _icc_profile(page: Any) -> bytes | None:
    profile = page.tags.valueof(codes.ICC_PROFILE)
    return profile if isinstance(profile, bytes) and profile else None


def _narrow_bits(page: Any) -> int | None:
    """Return the bits of an integer sample, if they are fewer than its dtype has."""
    dtype = np.dtype(page.dtype)
    bits = page.bitspersample
    if dtype.kind in "ui" and isinstance(bits, int) and bits < 8 * dtype.itemsize:
        return bits
    return None


def _geo(tags: Any) -> dict[str, Any]:
    geo: dict[str, Any] = {}
    for name, (code, kind) in GEO_TAGS.items():
        tag = tags.get(code)
        if tag is None:
            continue
        if kind == "S1":  # GeoTIFF's keys count this text's bytes, and tifffile trims them
            geo[name] = plain(raw_value(tag).rstrip(b"\0"))
        else:
            geo[name] = np.ravel(tag.value).tolist()
    return geo


def _gdal_items(choice: Choice) -> tuple[list[dict[str, str]], dict[str, Any]]:
    """Return GDAL's items for each band, and the rest as parts of a description.

    The bands' items count only if every page has the same.
    """
    key = choice.base.keyframe
    xml = key.tags.valueof(codes.GDAL_METADATA)
    bands, parts = sort_items(parse_items(xml), key.samplesperpixel)
    if not any(bands):
        return bands, parts
    pages = list(choice.base)
    if len(choice.parts) > 1:
        pages += choice.pages
    for page in pages:
        if page is not None and page.offset and page.aspage().tags.valueof(codes.GDAL_METADATA) != xml:
            return [], parts | {"GDAL tags of the first page": bands}
    return bands, parts


def _our_fields(choice: Choice) -> dict[str, Any] | None:
    """Return the fields of metadata that stpdask wrote into the description, if it did."""
    words = choice.base.keyframe.description
    if words.startswith("{") and f'"{MARK}"' in words:
        described = json.loads(words)
        # Another program may have cut the image and copied the text.
        if math.prod(described["shape"]) != math.prod(choice.base.shape):
            return None
        return described[MARK]["metadata"]
    if found := re.search(f'K="{MARK}">([^<]*)<', words):
        return json.loads(base64.b64decode(found[1]))["metadata"]
    # Other writers' SignificantBits is often wrong, and outputs would be clipped to it.
    if 'Creator="stpdask"' in words and (found := re.search(r'SignificantBits="(\d+)"', words)):
        return {"bits": int(found[1])}
    return None


def apply_ours(image: Stored, choice: Choice) -> None:
    """Apply what `reconstruct` wrote into the description because no tag can say it.

    `image` must have its final axes.
    """
    fields = _our_fields(choice)
    if fields is None:
        return
    base = choice.base.keyframe
    metadata = image.metadata
    axes = image.axes or ""
    ours = from_json(fields)
    sides = {"Y": base.imagelength, "X": base.imagewidth}
    shape = tuple(sides.get(axis, side) for axis, side in zip(axes, image.shape, strict=True))
    layout = Layout(shape, axes, image.dtype)
    ours = describe_level(layout, ours, choice.level)
    merged = replace(overlaid(metadata, ours, set(fields) - {"geo"}), description=ours.description)
    written = bands_from_items(band_items(layout, ours, base.samplesperpixel))
    if metadata.bands.each in (written, ()):  # unless they were edited since
        merged = merged.with_bands(each=ours.bands.each)
    image.metadata = merged
    known = ours.described()
    whole = metadata.described().get(GLOBALS, {}) | known.get(GLOBALS, {})
    describe(image, {**metadata.described(), **known, GLOBALS: whole})
