"""What a TIFF's tags say about its pixels, and the rest of them as its description."""

import base64
import json
import math
import re
from contextlib import suppress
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
from stpdask.io.gdal_items import TEXT_TAGS, band_items, parse_items, sort_items
from stpdask.io.output import MARK
from stpdask.io.readers.meaning.description import BINARY_TAGS, LONGEST_BINARY, describe, plain
from stpdask.io.readers.meaning.nodata import parse_nodata
from stpdask.io.readers.meaning.sidecars import apply_sidecars
from stpdask.io.readers.stored import Stored
from stpdask.io.readers.tiff.dialects import read_dialect
from stpdask.io.readers.tiff.series import BY_LIKENESS, Choice
from stpdask.io.source import LeftOut

_COLOURS = {0: "gray", 1: "gray", 2: "rgb", 3: "gray", 5: "cmyk", 6: "rgb", 8: "lab", 9: "lab"}
_GDAL_METADATA, _GDAL_NODATA, _ICC, _FIRST_PRIVATE = 42112, 42113, 34675, 32768
_DESCRIBING = (271, 272, 285, 301, 318, 319, 700)
"""The public tags that describe a picture and have no field: its camera, name, colorimetry and XMP."""
_UNDERSTOOD = {
    *(code for code, _ in GEO_TAGS.values()),
    *TEXT_TAGS.values(),
    *(_GDAL_METADATA, _GDAL_NODATA, _ICC),
    *(32995, 32996, 32997, 32998, 50674, 65420, 65426, 65432),  # how samples and tiles are laid out
    *(50838, 50839),  # ImageJ's
}
_OF_A_PAGE = (270, 306)
"""The public tags that often differ from page to page: its description and its time."""
_COMPARED_PAGES = 32
_LARGEST_TAG = 1 << 20
_IMAGEJ_UNDERSTOOD = "ImageJ images channels slices frames hyperstack mode loop unit spacing finterval LUTs"


def apply_tags(stored: Stored, choice: Choice) -> None:
    page, base = choice.parts[0].keyframe, choice.base.keyframe
    colour = _COLOURS.get(page.photometric)
    if colour and (
        page.samplesperpixel < COLOUR_SAMPLES[colour] or (colour == "cmyk" and base.tags.valueof(332) == 2)
    ):
        colour = None
    first_extra = page.extrasamples[0] if page.extrasamples else 0
    follows = colour and page.samplesperpixel - len(page.extrasamples) == COLOUR_SAMPLES[colour]
    dtype, bits = np.dtype(page.dtype), page.bitspersample
    # Tags often stand on the first page alone.
    first = choice.tiff.pages.first
    tags = first.tags if first.shaped == base.shaped and 34735 not in base.tags else base.tags
    stated, notes = read_dialect(choice)
    icc, (bands, parts) = base.tags.valueof(_ICC), _gdal_items(choice)
    stored.notes += notes
    for band, kind in enumerate(page.extrasamples, page.samplesperpixel - len(page.extrasamples)):
        if kind and band != COLOUR_SAMPLES.get(
            colour or ""
        ):  # `alpha` can only say of the sample after the colours
            bands = bands or [{} for _ in range(page.samplesperpixel)]
            bands[band]["colorinterp"] = "Alpha"
    alpha = {1: "premultiplied", 2: "straight"}.get(first_extra) if follows else None
    is_narrow = dtype.kind in "ui" and isinstance(bits, int) and bits < 8 * dtype.itemsize
    stored.metadata = replace(
        stated.with_values(bits=bits if is_narrow else None),
        colour=Colour(colour, alpha, icc if isinstance(icc, bytes) and icc else None),
        holes=Holes(parse_nodata(base.tags.valueof(_GDAL_NODATA, tags.valueof(_GDAL_NODATA)))),
        bands=replace(stated.bands, each=bands_from_items(bands)),
        place=with_tags(stated.place, _geo(tags)),
    )
    _describe(stored, choice, tags, parts)
    if base.offset == first.offset:
        apply_sidecars(stored, choice.file, base.samplesperpixel)
    rows, columns = base.imagelength, base.imagewidth
    cuts = level_cuts(rows, columns, rows / page.imagelength, columns / page.imagewidth)
    stored.metadata = stored.metadata.resampled({"Y": rows, "X": columns}, cuts)


def _geo(tags: Any) -> dict[str, Any]:
    geo: dict[str, Any] = {}
    for name, (code, kind) in GEO_TAGS.items():
        if (
            tag := tags.get(code)
        ) is not None and kind == "S1":  # keys count its bytes, and tifffile trims them
            geo[name] = plain(_raw(tag).rstrip(b"\0"))
        elif tag is not None:
            geo[name] = np.ravel(tag.value).tolist()
    return geo


def _gdal_items(choice: Choice) -> tuple[list[dict[str, str]], dict[str, Any]]:
    """The bands' items count only if every page has the same."""
    key = choice.base.keyframe
    xml = key.tags.valueof(_GDAL_METADATA)
    bands, parts = sort_items(parse_items(xml), key.samplesperpixel)
    pages = [*choice.base, *(choice.pages if len(choice.parts) > 1 else ())] if any(bands) else []
    if any(
        page is not None and page.offset and page.aspage().tags.valueof(_GDAL_METADATA) != xml
        for page in pages
    ):
        return [], parts | {"GDAL tags of the first page": bands}
    return bands, parts


def _describe(stored: Stored, choice: Choice, tags: Any, parts: dict[str, Any]) -> None:
    tiff, words = choice.tiff, {name: tags.valueof(code) for name, code in TEXT_TAGS.items()}
    if (software := tags.valueof(305)) not in ("tifffile.py", "stpdask"):
        words["TIFFTAG_SOFTWARE"] = software
    if tiff.is_ome:
        parts["OME-XML"] = "" if 'Creator="stpdask"' in tiff.ome_metadata[:1000] else tiff.ome_metadata
    elif choice.base.kind == "shaped":
        own = tiff.shaped_metadata[0] if tiff.shaped_metadata else {}
        words |= {key: value for key, value in own.items() if key not in ("shape", "axes", "truncated", MARK)}
        texts = (plain(tag.value) for tag in tags.getall(270, ()))
        words["TIFFTAG_IMAGEDESCRIPTION"] = next(
            (one for one in texts if not re.search('"shape"|shape=', str(one))), None
        )
    elif (
        not tiff.is_imagej
        and choice.base.kind in (*BY_LIKENESS, "uniform")
        and MARK not in choice.base.keyframe.description
    ):
        words["TIFFTAG_IMAGEDESCRIPTION"] = choice.base.keyframe.description
    elif not tiff.is_imagej:
        parts[f"{choice.base.kind.upper()} description"] = choice.base.keyframe.description
    if imagej := tiff.imagej_metadata:
        kept = {key: value for key, value in imagej.items() if key not in _IMAGEJ_UNDERSTOOD.split()}
        drawn = {key: kept.pop(key) for key in ("ROI", "Overlays", "Plot") if key in kept}
        parts["ImageJ description"] = kept
        stored.notes += (LeftOut(f"its ImageJ {' and '.join(drawn)} are not read"),) * bool(drawn)
    others, binary = _other_tags(stored, tags)
    if differing := _tags_of_later_pages(choice):
        stored.notes += (
            LeftOut(f"its pages differ in {', '.join(differing[:8])}, and the first one's is kept"),
        )
    whole = {name: value for name, value in words.items() if value not in (None, "")} | parts[GLOBALS]
    describe(stored, {**parts, GLOBALS: whole, "TIFF tags": others, BINARY_TAGS: binary})


def _other_tags(stored: Stored, tags: Any) -> tuple[dict[str, Any], dict[str, bytes]]:
    """Return the values of the tags that no field holds, and those that are only bytes in base64."""
    values, binary, unread = {}, {}, []
    for tag in filter(_only_describes, tags.values()):
        value = None
        with suppress(Exception):  # damage to a maker's tag is no reason to refuse the pixels
            value = tag.value if tag.valuebytecount <= _LARGEST_TAG else None
        if value is not None and not (isinstance(value, bytes) and b"\0" in value.rstrip(b"\0")):
            values[tag.name] = value
        elif tag.valuebytecount <= LONGEST_BINARY:
            binary[tag.name] = base64.b64encode(_raw(tag))
        else:
            unread.append(tag.name)
    if unread:
        stored.notes += (LeftOut(f"its long binary tags {', '.join(unread[:8])} are not kept"),)
    return values, binary


def _only_describes(tag: Any) -> bool:
    return bool(tag.code in _DESCRIBING or (tag.code >= _FIRST_PRIVATE and tag.code not in _UNDERSTOOD))


def _tags_of_later_pages(choice: Choice) -> list[str]:
    """Name the describing tags in which a later page differs from the first. Of many, some are sampled."""
    if not (len(choice.parts) > 1 or len(choice.base) > 1) or choice.level:
        return []
    pages = [page for page in choice.pages if page is not None and page.offset and page.parent is choice.tiff]
    first, names = pages[0].aspage().tags if pages else {}, {}
    for page in [*pages[1 :: 1 + len(pages) // _COMPARED_PAGES], *pages[-1:]]:
        for tag in page.aspage().tags.values():
            describes = tag.code in _OF_A_PAGE or _only_describes(tag)
            if describes and (tag.code not in first or _raw(tag) != _raw(first[tag.code])):
                names[tag.name] = True
    return list(names)


def _raw(tag: Any) -> bytes:
    tag.parent.filehandle.seek(tag.valueoffset)
    return bytes(tag.parent.filehandle.read(min(tag.valuebytecount, _LARGEST_TAG)))


def apply_ours(image: Stored, choice: Choice) -> None:
    """What `reconstruct` wrote into the description because no tag can say it. `image` has its final axes."""
    base, metadata, axes = choice.base.keyframe, image.metadata, image.axes or ""
    words = base.description
    if words.startswith("{") and f'"{MARK}"' in words:
        described = json.loads(words)
        # Another program may have cut the image and copied the text.
        if math.prod(described["shape"]) != math.prod(choice.base.shape):
            return
        fields = described[MARK]["metadata"]
    elif found := re.search(f'K="{MARK}">([^<]*)<', words):
        fields = json.loads(base64.b64decode(found[1]))["metadata"]
    # Other writers' SignificantBits is often wrong, and outputs would be clipped to it.
    elif 'Creator="stpdask"' in words and (found := re.search(r'SignificantBits="(\d+)"', words)):
        fields = {"bits": int(found[1])}
    else:
        return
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
