"""Which files are slides that only OpenSlide reads rightly. This needs no OpenSlide itself.

OpenSlide reads Leica (.scn), Philips (.tiff), Ventana (.bif), Trestle (.tif), the formats of `BY_SUFFIX`,
DICOM slides, and those of Aperio and Argos that have unscanned tiles. It cannot open Leica's fluorescence
scans, or DICOM that is gray or has several focal planes. --series still reads each image of a Leica file as
it is stored.

Other Aperio slides and NDPI go to our TIFF reader, which is quicker. Its JPEG tiles equal OpenSlide's, and
its JPEG 2000 in YCbCr is within 1. An NDPI's focal planes are the axis Z.
"""

import re
from typing import Any, NamedTuple

PHOTOS_NOT_COPIED = "its label and overview photos can name a patient, and are not copied"
MIRAX_INDEX = "Slidedat.ini"
BY_SUFFIX = {".mrxs": "MIRAX", ".vms": "Hamamatsu VMS", ".vmu": "Hamamatsu VMU", ".svslide": "Sakura"}
_SOFTWARE, _XMP, _ARGOS = 305, 700, 65000


class Slide(NamedTuple):
    """What the file's own headers tell, and OpenSlide does not."""

    vendor: str
    may_have_gaps: bool = True
    """Whether some of the scanned area's box may be unscanned."""
    left_out: tuple[str, ...] = ()
    """What OpenSlide passes over."""
    has_series: bool = False
    """Whether --series can read its images one by one, as they are stored."""
    files: tuple[str, ...] = ()
    """The files that it has beside the one that is named."""


def slide_in(tiff: Any, series: int | None) -> Slide | None:
    """Return the slide that a TIFF holds, or None for a TIFF that is read as it is stored.

    That includes Aperio's whole slides and Hamamatsu's NDPI, for which tests show the same picture.
    """
    page = tiff.pages.first
    if tiff.is_scn:
        # Each of its images is a whole picture, so the user may take any.
        return _leica(tiff) if series is None else None
    if series:  # a label, an overview or a thumbnail
        return None
    if tiff.is_philips:
        return Slide("Philips", _lacks_tiles(tiff))
    if b"<iScan" in _bytes_of(page, _XMP):
        layers = max(getattr(one, "imagedepth", 1) for one in tiff.pages)
        if layers > 1:
            return Slide("Ventana", left_out=(f"{layers - 1} of its {layers} focal planes",))
        return Slide("Ventana")
    if _bytes_of(page, _SOFTWARE).startswith(b"MedScan") and page.is_tiled:
        return Slide("Trestle", _lacks_tiles(tiff))
    if tiff.is_svs and page.is_tiled and _lacks_tiles(tiff):
        return Slide("Aperio")
    if b"<Argos.Scan.Metadata" in _bytes_of(page, _ARGOS) and _lacks_tiles(tiff):
        planes = set(re.findall(rb"<M(?:in|ax)Z>(.*?)<", _bytes_of(page, _ARGOS)))
        if len(planes) > 1:
            return Slide("Argos", left_out=("its other focal planes",))
        return Slide("Argos")
    return None


def _bytes_of(page: Any, code: int) -> bytes:
    value = page.tags.valueof(code, b"")
    if isinstance(value, str):
        return value.encode()
    if isinstance(value, bytes):
        return value
    return b""


def _lacks_tiles(tiff: Any) -> bool:
    return not all(all(page.databytecounts) for page in tiff.pages)


def _leica(tiff: Any) -> Slide:
    xml = tiff.pages.first.description
    left_out = []
    lights = re.findall(r"<illuminationSource>\s*(\w+)", xml)
    if others := sum(light != "brightfield" for light in lights):
        left_out.append(f"its {others} fluorescence image(s)")
    if re.search(r'<dimension[^>]* z="[1-9]', xml):
        left_out.append("its other focal planes")
    # With one region beside the overview, the scanned area is that region.
    has_gaps = len(re.findall(r"<image[\s>]", xml)) != 2 or _lacks_tiles(tiff)
    return Slide("Leica", has_gaps, tuple(left_out), has_series=True)
