"""The tags and texts of a TIFF that no field of the metadata holds, kept as its description."""

import base64
import re
from contextlib import suppress
from typing import Any

from stpdask.base.meaning.geotiff import GEO_TAGS
from stpdask.base.meaning.metadata import GLOBALS
from stpdask.io.gdal_items import TEXT_TAGS
from stpdask.io.output import MARK
from stpdask.io.readers.meaning.description import BINARY_TAGS, LONGEST_BINARY, describe, plain
from stpdask.io.readers.stored import Stored
from stpdask.io.readers.tiff import codes
from stpdask.io.readers.tiff.directories import BY_LIKENESS
from stpdask.io.readers.tiff.series import Choice
from stpdask.io.source import LeftOut

_DESCRIBING = (271, 272, 285, 301, 318, 319, 700)
"""The public tags that describe a picture and have no field: its camera, name, colorimetry and XMP."""
_UNDERSTOOD = {
    *(code for code, _ in GEO_TAGS.values()),
    *TEXT_TAGS.values(),
    *(codes.GDAL_METADATA, codes.GDAL_NODATA, codes.ICC_PROFILE),
    *(32995, 32996, 32997, 32998, 50674, 65420, 65426, 65432),  # how samples and tiles are laid out
    *(50838, 50839),  # ImageJ's
}
_OF_A_PAGE = (codes.IMAGE_DESCRIPTION, codes.DATE_TIME)
"""The public tags that often differ from page to page."""
_COMPARED_PAGES = 32
"""About so many pages are compared with the first. More would miss fewer differences, and open slower."""
_LARGEST_TAG = 1 << 20
"""The most bytes of a tag's value that are read."""
_IMAGEJ_UNDERSTOOD = "ImageJ images channels slices frames hyperstack mode loop unit spacing finterval LUTs"


def describe_tiff(stored: Stored, choice: Choice, tags: Any, parts: dict[str, Any]) -> None:
    """Give `stored` its description: GDAL's `parts`, the texts of its dialect, and its other tags."""
    tiff, base = choice.tiff, choice.base
    words = {name: tags.valueof(code) for name, code in TEXT_TAGS.items()}
    software = tags.valueof(codes.SOFTWARE)
    if software not in ("tifffile.py", "stpdask"):
        words["TIFFTAG_SOFTWARE"] = software
    if tiff.is_ome:
        is_ours = 'Creator="stpdask"' in tiff.ome_metadata[:1000]
        parts["OME-XML"] = "" if is_ours else tiff.ome_metadata
    elif base.kind == "shaped":
        words |= _shaped_words(tiff, tags)
    elif not tiff.is_imagej:
        text = base.keyframe.description
        if base.kind in (*BY_LIKENESS, "uniform") and MARK not in text:
            words["TIFFTAG_IMAGEDESCRIPTION"] = text
        else:
            parts[f"{base.kind.upper()} description"] = text
    if imagej := tiff.imagej_metadata:
        parts["ImageJ description"] = _imagej_entries(stored, imagej)
    others, binary = _other_tags(stored, tags)
    if differing := _tags_of_later_pages(choice):
        stored.notes += (
            LeftOut(f"its pages differ in {', '.join(differing[:8])}, and the first one's is kept"),
        )
    stated = {name: value for name, value in words.items() if value not in (None, "")}
    describe(stored, {**parts, GLOBALS: stated | parts[GLOBALS], "TIFF tags": others, BINARY_TAGS: binary})


def _shaped_words(tiff: Any, tags: Any) -> dict[str, Any]:
    """Return what a user added to tifffile's own description, and the first description that is not it."""
    own = tiff.shaped_metadata[0] if tiff.shaped_metadata else {}
    words = {key: value for key, value in own.items() if key not in ("shape", "axes", "truncated", MARK)}
    texts = (plain(tag.value) for tag in tags.getall(codes.IMAGE_DESCRIPTION, ()))
    free_texts = (text for text in texts if not re.search('"shape"|shape=', str(text)))
    words["TIFFTAG_IMAGEDESCRIPTION"] = next(free_texts, None)
    return words


def _imagej_entries(stored: Stored, imagej: dict[str, Any]) -> dict[str, Any]:
    """Return ImageJ's entries that no field holds. Its drawings are left out, with a note."""
    drawn = [key for key in ("ROI", "Overlays", "Plot") if key in imagej]
    if drawn:
        stored.notes += (LeftOut(f"its ImageJ {' and '.join(drawn)} are not read"),)
    passed_over = {*_IMAGEJ_UNDERSTOOD.split(), *drawn}
    return {key: value for key, value in imagej.items() if key not in passed_over}


def _other_tags(stored: Stored, tags: Any) -> tuple[dict[str, Any], dict[str, bytes]]:
    """Return the values of the tags that no field holds, and those that are only bytes in base64."""
    values, binary, unread = {}, {}, []
    for tag in filter(_only_describes, tags.values()):
        value = None
        with suppress(Exception):  # damage to a maker's tag is no reason to refuse the pixels
            if tag.valuebytecount <= _LARGEST_TAG:
                value = tag.value
        is_binary = isinstance(value, bytes) and b"\0" in value.rstrip(b"\0")
        if value is not None and not is_binary:
            values[tag.name] = value
        elif tag.valuebytecount <= LONGEST_BINARY:
            binary[tag.name] = base64.b64encode(raw_value(tag))
        else:
            unread.append(tag.name)
    if unread:
        stored.notes += (LeftOut(f"its long binary tags {', '.join(unread[:8])} are not kept"),)
    return values, binary


def _only_describes(tag: Any) -> bool:
    return bool(tag.code in _DESCRIBING or (tag.code >= codes.FIRST_PRIVATE and tag.code not in _UNDERSTOOD))


def _tags_of_later_pages(choice: Choice) -> list[str]:
    """Name the describing tags in which a later page differs from the first. Of many, some are sampled."""
    has_later_pages = len(choice.parts) > 1 or len(choice.base) > 1
    if not has_later_pages or choice.level:
        return []
    pages = [page for page in choice.pages if page is not None and page.offset and page.parent is choice.tiff]
    if not pages:
        return []
    first = pages[0].aspage().tags
    stride = 1 + len(pages) // _COMPARED_PAGES
    names = []
    for page in [*pages[1::stride], pages[-1]]:
        for tag in page.aspage().tags.values():
            describes = tag.code in _OF_A_PAGE or _only_describes(tag)
            if describes and (tag.code not in first or raw_value(tag) != raw_value(first[tag.code])):
                names.append(tag.name)
    return list(dict.fromkeys(names))


def raw_value(tag: Any) -> bytes:
    """Read a tag's value as the file has it, without tifffile's decoding."""
    tag.parent.filehandle.seek(tag.valueoffset)
    return bytes(tag.parent.filehandle.read(min(tag.valuebytecount, _LARGEST_TAG)))
