"""DICOM, through pydicom: one file, or the files of a series in the order of their slices.

Pixels may be plain, deflated, RLE, JPEG (also lossless and 12-bit), JPEG-LS or JPEG 2000, and are decoded a
frame at a time. A palette or YCbCr becomes RGB. Siemens mosaics are not taken apart.

The files of a folder are grouped by series, and the one with most frames is taken unless --series names
another. The tags of every file are kept in the description, with the patient's details.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.adapter import (
    Adapter,
    planes_of,
    unwarned,
)
from stpdask.io.readers.arrays.variables import listed
from stpdask.io.readers.files import File
from stpdask.io.readers.science.dicom_codecs import plugin_for
from stpdask.io.readers.science.dicom_headers import (
    SAME_PLACE,
    Frame,
    frames_of,
    numbers,
    read_header,
)
from stpdask.io.readers.science.dicom_meaning import add_meaning
from stpdask.io.readers.science.dicom_order import arranged
from stpdask.io.readers.science.dicom_slides import holds_tiles, open_dicom_slide
from stpdask.io.readers.science.dicom_tags import add_tags
from stpdask.io.readers.stored import Box, Stored, choice_note, choose, extent, failed_read
from stpdask.io.source import LeftOut

_ALIKE = (
    "SeriesInstanceUID",
    "Rows",
    "Columns",
    "SamplesPerPixel",
    "BitsAllocated",
    "PixelRepresentation",
    "PhotometricInterpretation",
)


class Dicom(Adapter):
    """The frames of a series. `files` have their transfer syntaxes, and the axes of `lead` count frames."""

    advice = "split it into files of one frame each"

    def __init__(
        self, files: list[tuple[File, str]], header: Any, frames: list[Frame], lead: dict[str, int]
    ) -> None:
        self._files = files
        self._lead = tuple(lead.values())
        self._frames = [(frame.file, frame.number) for frame in frames]
        self._one_frame_each = len(frames) == len(files)
        self._palette = header.get("PhotometricInterpretation") == "PALETTE COLOR"
        # Decoding one frame shows that it can be done, and in which type.
        first = next(self._decode(frames[0].file, [frames[0].number]))
        super().__init__(files[0][0], "DICOM", (*self._lead, *first.shape), first.dtype, self._frames[0])
        self.locations = tuple(file.location for file, _ in files)
        self.file_count = len(files)
        self.axes = "".join(lead) + "YXS"[: first.ndim]
        if not header.file_meta.TransferSyntaxUID.is_deflated or len(files) > 1:
            self.chunks = (*(1,) * len(lead), *first.shape)

    def fingerprint(self) -> str:
        """Mark a series that earlier releases may have ordered otherwise, so that their work is not reused.

        The order is the same as theirs where it is that of the files, or of the positions alone.
        """
        is_plain = self._frames == sorted(self._frames) or (self._one_frame_each and self.axes == "ZYX")
        if is_plain:
            return super().fingerprint()
        return super().fingerprint() + " by their dimensions"

    def work_memory(self, shape: tuple[int, ...]) -> int:
        copies = 12 if "S" in (self.axes or "") else 4  # colours are converted in floats
        return copies * self.bytes_of(self.chunks)

    def _decode(self, index: int, wanted: list[int]) -> Iterator[NDArray[Any]]:
        import pydicom
        from pydicom.pixels import apply_color_lut, iter_pixels

        file, syntax = self._files[index]
        options: dict[str, Any] = {"indices": wanted, "decoding_plugin": plugin_for(syntax)}
        options["transfer_syntax_uid"] = pydicom.uid.UID(syntax)
        try:
            with unwarned("pydicom"), file.open(chunks=True) as handle:
                # Read whole, a file is forgiven more.
                whole = self._one_frame_each or pydicom.uid.UID(syntax).is_deflated
                tags: Any = None
                if whole or self._palette:
                    tags = pydicom.dcmread(handle, force=True, stop_before_pixels=not whole)
                    tags.file_meta.TransferSyntaxUID = syntax
                source: Any = tags if whole else handle
                for frame in iter_pixels(source, **options):
                    if self._palette:
                        yield apply_color_lut(frame, tags)
                    else:
                        yield frame
        except Exception as error:
            raise failed_read(file.name, error) from None

    def read(self, box: Box) -> NDArray[Any]:
        out = np.empty(extent(box), self.dtype)
        lead = len(self._lead)
        # Sorted by file and by frame, so that each file is opened once.
        wanted = sorted((*self._frame_at(index), place) for place, index in planes_of(box, lead))
        for index, group in itertools.groupby(wanted, key=lambda item: item[0]):
            _, counts, places = zip(*group, strict=True)
            for place, frame in zip(places, self._decode(index, list(counts)), strict=True):
                out[place] = frame[box[lead:]]
        return out

    def _frame_at(self, index: tuple[int, ...]) -> tuple[int, int]:
        """Return the file, and the number within it, of the frame at an index of the leading axes."""
        if not self._lead:
            return self._frames[0]
        return self._frames[int(np.ravel_multi_index(index, self._lead))]


def open_dicom(file: File, settings: ReadSettings) -> Stored:
    if file.read(0, 4) in (b"II*\0", b"II+\0") and "TotalPixelMatrixRows" in (read_header(file) or ()):
        from stpdask.io.readers.tiff.opening import open_tiff

        return open_tiff(file, settings)  # a slide that is both
    return open_series(file.name, [file], settings)


def open_series(name: str, files: list[File], settings: ReadSettings) -> Stored:
    alike: dict[tuple[str, ...], list[Frame]] = defaultdict(list)
    labels: dict[int, str] = {}
    syntaxes: dict[int, str] = {}
    slides: dict[str, File] = {}
    others = []
    for index, file in enumerate(files):
        try:
            with unwarned("pydicom"):
                if (header := read_header(file)) is None:
                    others.append(file.name.rpartition("/")[2])
                    continue
                if holds_tiles(header):
                    slides.setdefault(str(header.get("SeriesInstanceUID")), file)
                    continue
                key = (*(str(header.get(word)) for word in _ALIKE), str(numbers(header.get("PixelSpacing"))))
                alike[key] += frames_of(header, index)
                syntaxes[index] = str(header.file_meta.TransferSyntaxUID)
                title = header.get("SeriesDescription") or header.get("Modality", "")
                labels[index] = f"{header.Rows} x {header.Columns} {title}".strip()
        except Exception as error:
            raise failed_read(file.name, error) from None
    if slides:
        return open_dicom_slide(name, slides, [files[frames[0].file] for frames in alike.values()], settings)
    if not alike:
        raise InputError(
            f"{name} is DICOM with no image, such as a report or an index; name the folder of one series"
        )
    lone = [frames[0] for frames in alike.values() if len(frames) == 1]
    if len({key[1:] for key in alike}) == 1 and len({frame.position for frame in lone}) == len(alike):
        alike = {(): lone}  # slices that each got a series of their own, as some anonymisers leave them
    series = sorted(
        (part for frames in alike.values() for part in _scouts_apart(frames)), key=len, reverse=True
    )
    chosen = choose(name, "series", settings.series, len(series))
    choose(name, "level", settings.level, 1)
    with unwarned("pydicom"):
        stored = _open_frames(files, syntaxes, series[chosen])
    stored.name = name
    described = [f"{len(frames)} x {labels[frames[0].file]}" for frames in series]
    stored.notes = (*choice_note("series", chosen, described), *stored.notes)
    if others:
        stored.notes += (LeftOut(f"passed over {listed(others)}: DICOM with no image"),)
    return stored


def _scouts_apart(frames: list[Frame]) -> list[list[Frame]]:
    """Split the scouts from the slices: a few pictures in another orientation often share their series."""
    turns = [frame.orientation or (0,) * 6 for frame in frames]
    usual = (np.abs(turns - np.median(turns, axis=0)) <= 10**-SAME_PLACE).all(axis=1)
    if usual.all() or usual.mean() <= 0.5 or frames[0].file == frames[-1].file:
        return [frames]
    return [list(itertools.compress(frames, wanted)) for wanted in (usual, ~usual)]


def _open_frames(files: list[File], syntaxes: dict[int, str], frames: list[Frame]) -> Stored:
    order = arranged(frames, "FrameTime" in read_header(files[frames[0].file]))
    members = [files[index] for index in dict.fromkeys(frame.file for frame in order.frames)]
    used = {index: place for place, index in enumerate(sorted({frame.file for frame in frames}))}
    order = order._replace(frames=[frame._replace(file=used[frame.file]) for frame in order.frames])
    header = read_header(members[0])
    stored = Dicom([(files[index], syntaxes[index]) for index in used], header, order.frames, order.lead)
    stored.format = f"DICOM {header.get('Modality', '')}".strip()
    if len(used) > 1:
        stored.format += f", {len(used)} files"
    stored.notes = order.notes
    add_meaning(stored, header, order)
    add_tags(stored, members)
    return stored
