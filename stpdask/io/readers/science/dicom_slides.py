"""DICOM slides, which have a file for each level, whose frames are tiles."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from stpdask.base.errors import StpdaskError
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.adapter import unwarned
from stpdask.io.readers.arrays.variables import listed
from stpdask.io.readers.files import File
from stpdask.io.readers.science.dicom_headers import read_header
from stpdask.io.readers.slides.reading import open_slide
from stpdask.io.readers.slides.vendors import Slide
from stpdask.io.readers.stored import Stored, choice_note, choose
from stpdask.io.source import LeftOut
from stpdask.io.versions import noting

_PHOTOS = {"LABEL", "OVERVIEW", "THUMBNAIL"}


def holds_tiles(header: Any) -> bool:
    """Return whether a file's frames are tiles of a slide. A photo in one frame is a picture like any."""
    if _is_photo(header) and int(header.get("NumberOfFrames") or 1) == 1:
        return False
    return all(_shape(header)) and _shape(header) != (header.Rows, header.Columns)


def _is_photo(header: Any) -> bool:
    return bool(_PHOTOS & set(header.get("ImageType") or ()))


def _shape(header: Any) -> tuple[int, int]:
    return header.get("TotalPixelMatrixRows") or 0, header.get("TotalPixelMatrixColumns") or 0


def open_dicom_slide(
    name: str, slides: dict[str, File], others: list[File], settings: ReadSettings
) -> Stored:
    """Open the slide that the settings choose.

    `slides` has a file of each series of tiles, and `others` are the DICOM images beside those.
    """
    index = choose(name, "series", settings.series, len(slides))
    series, member = list(slides.items())[index]
    headers = _series_beside(series, member)
    levels = [header for header in headers.values() if not _is_photo(header)]
    is_full = all(header.get("DimensionOrganizationType") == "TILED_FULL" for header in levels)
    kind = Slide("DICOM", not is_full, _left_out(levels), files=tuple(headers))
    stored = open_slide(member, settings, kind)
    stored.name = name
    stored.notes = (
        *choice_note("series", index, [_base_name(file) for file in slides.values()]),
        *stored.notes,
        "a store keeps its tags, with what they say of the patient",
    )
    if passed := [_base_name(file) for file in others if file.location not in headers]:
        stored.notes += (LeftOut(f"passed over {listed(passed)}: no part of this slide"),)
    return stored


def _base_name(file: File) -> str:
    return file.name.rpartition("/")[2]


def _left_out(levels: list[Any]) -> tuple[str, ...]:
    keywords = ("TotalPixelMatrixFocalPlanes", "NumberOfOpticalPaths")
    has_several = any((header.get(keyword) or 1) > 1 for header in levels for keyword in keywords)
    if has_several:
        return ("its other focal planes or optical paths",)
    return ()


def _series_beside(series: str, member: File) -> dict[str, Any]:
    """Return the headers of the series' files in the member's folder, where OpenSlide looks for them."""
    headers = {}
    for path in sorted(Path(member.on_disk("a DICOM slide")).parent.iterdir()):
        # Any other file there may be unreadable, or change meanwhile.
        with noting(None), unwarned("pydicom"), suppress(StpdaskError, OSError):
            if not path.is_file() or File(str(path)).read(128, 4) != b"DICM":
                continue
            header = read_header(File(str(path)))
            if header is not None and str(header.get("SeriesInstanceUID")) == series:
                headers[str(path)] = header
    return headers
