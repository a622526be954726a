"""DICOM slides, which have a file for each level, whose frames are tiles."""

from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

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


class _Level(NamedTuple):
    file: File
    shape: tuple[int, int]
    is_full: bool
    planes: int


class Slides:
    """Gathers the levels of each slide among some files."""

    def __init__(self) -> None:
        self._levels: dict[str, list[_Level]] = defaultdict(list)

    def __bool__(self) -> bool:
        return bool(self._levels)

    def take(self, file: File, header: Any) -> bool:
        """Return whether this file holds the tiles of a slide."""
        shape = (header.get("TotalPixelMatrixRows"), header.get("TotalPixelMatrixColumns"))
        if not all(shape) or (shape == (header.Rows, header.Columns)):
            return False
        planes = (header.get("TotalPixelMatrixFocalPlanes") or 1) * (header.get("NumberOfOpticalPaths") or 1)
        is_full = header.get("DimensionOrganizationType") == "TILED_FULL"
        self._levels[str(header.get("SeriesInstanceUID"))].append(_Level(file, shape, is_full, planes))
        return True

    def open(self, name: str, settings: ReadSettings, others: list[File]) -> Stored:
        """`others` are the DICOM images beside the slides."""
        bases = {series: max(levels, key=lambda one: one.shape) for series, levels in self._levels.items()}
        order = sorted(bases, key=lambda series: bases[series].shape, reverse=True)
        index = choose(name, "series", settings.series, len(order))
        series, base = order[index], bases[order[index]]
        files = _files_of(series, base.file)
        left_out = (f"{base.planes - 1} of its {base.planes} focal planes or optical paths",) * (
            base.planes > 1
        )
        is_full = all(level.is_full for level in self._levels[series])
        stored = open_slide(base.file, settings, Slide("DICOM", not is_full, left_out, files=files))
        sizes = [f"{bases[one].file.name.rpartition('/')[2]}" for one in order]
        stored.name, stored.notes = name, (*choice_note("series", index, sizes), *stored.notes)
        stored.notes += ("a store keeps its tags, with what they say of the patient",)
        if passed := [file.name.rpartition("/")[2] for file in others if file.location not in files]:
            stored.notes += (LeftOut(f"passed over {listed(passed)}: no part of this slide"),)
        return stored


def _files_of(series: str, member: File) -> tuple[str, ...]:
    """List the series' files in the member's folder, where OpenSlide looks for them."""
    found = []
    for path in sorted(Path(member.on_disk("a DICOM slide")).parent.iterdir()):
        if path.is_file() and _series_of(File(str(path))) == series:
            found.append(str(path))
    return tuple(found)


def _series_of(file: File) -> str | None:
    with noting(None), unwarned("pydicom"), suppress(StpdaskError, OSError):  # any other file may change
        if file.read(128, 4) == b"DICM" and (header := read_header(file)) is not None:
            return str(header.get("SeriesInstanceUID"))
    return None
