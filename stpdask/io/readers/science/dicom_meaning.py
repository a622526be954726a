"""What DICOM's tags say of the numbers and of their place in the patient."""

from dataclasses import replace
from typing import Any

import numpy as np

from stpdask.base.meaning.metadata import BANDS, ORIGIN, Metadata
from stpdask.io.readers.adapter import PER_SLICE, even_step, stepped, with_coordinate, with_scales
from stpdask.io.readers.meaning.description import describe
from stpdask.io.readers.science.dicom_headers import Frame, depths_of, numbers, tags_of, value_of
from stpdask.io.readers.stored import Stored
from stpdask.io.source import LeftOut


def add_meaning(stored: Stored, header: Any, frames: list[Frame], lead: dict[str, int]) -> None:
    """`header` is the first frame's, and `lead` has the axes that count the frames."""
    _add_values(stored, header, frames)
    _add_place(stored, header, frames[: lead.get("Z", len(frames))], lead)
    inverted = header.get("PhotometricInterpretation") == "MONOCHROME1"
    mosaic, slide = "MOSAIC" in (header.get("ImageType") or ()), "TotalPixelMatrixRows" in header
    notes = {
        "viewers show its least value as white, and it is read as stored": inverted,
        "its modality lookup table is not applied": "ModalityLUTSequence" in header,
        LeftOut("its overlays are not read"): len(header.group_dataset(0x6000)),
        "its slices are tiles of a Siemens mosaic, and are read as one picture": mosaic,
        "its frames are tiles of a slide, and are not put together": slide and len(frames) > 1,
        "a store keeps the first file's tags, with what they say of the patient": True,
    }
    stored.notes += tuple(note for note, applies in notes.items() if applies)
    describe(stored, {"DICOM": tags_of(header)})


def _add_values(stored: Stored, header: Any, frames: list[Frame]) -> None:
    if "S" in (stored.axes or ""):
        stored.metadata = Metadata(colour="rgb", icc=header.get("ICCProfile") or None)
        return
    kind = value_of(header, frames[0].number, "PixelValueTransformationSequence", "RescaleType")
    units = (
        header.get("Units")
        or header.get("DoseUnits")
        or kind
        or ("HU" if header.get("Modality") == "CT" else "")
    )
    padding = header.get("PixelPaddingValue")
    if isinstance(padding, int) and stored.dtype.kind in "iu":  # its type is often given wrongly
        padding = np.array(padding).astype(stored.dtype).item()
    metadata = Metadata(
        units=str(units) if units not in ("", "US") else None,
        nodata=padding if isinstance(padding, int) else None,
    )
    metadata = with_scales(metadata, [(frame.scale, frame.offset) for frame in frames])
    centre, width = (
        numbers(value_of(header, frames[0].number, "FrameVOILUTSequence", keyword))
        for keyword in ("WindowCenter", "WindowWidth")
    )
    if BANDS in metadata.geo:
        stored.notes += (PER_SLICE,)
    elif centre and width and frames[0].scale > 0 and stored.dtype.kind in "iu":
        low, high = (
            (centre[0] + side * width[0] / 2 - frames[0].offset) / frames[0].scale for side in (-1, 1)
        )
        limits = np.iinfo(stored.dtype)
        metadata = replace(
            metadata, channel_windows=((low, high, min(low, limits.min), max(high, limits.max)),)
        )
    stored.metadata = metadata


def _add_place(stored: Stored, header: Any, frames: list[Frame], lead: dict[str, int]) -> None:
    metadata, first, depths = stored.metadata, frames[0], depths_of(frames)
    sizes = numbers(value_of(header, first.number, "PixelMeasuresSequence", "PixelSpacing"), 2)
    sizes = sizes or numbers(header.get("ImagerPixelSpacing"), 2)
    for axis, size in zip("YX", sizes, strict=False):
        metadata = stepped(metadata, axis, size, "mm")
    if "T" in lead and (interval := numbers(header.get("FrameTime"), 1)):
        metadata = stepped(metadata, "T", interval[0] / 1000, "s")
    moves: dict[str, Any] = {}
    on_a_grid = len({one.position for one in frames}) == 1
    if "Z" in lead and depths is not None:
        metadata = with_coordinate(metadata, "slice_position", "Z", depths.round(9), units="mm")
        if step := even_step(depths):
            metadata, on_a_grid = stepped(metadata, "Z", round(abs(step), 9), "mm"), True
            moves["Z"] = np.subtract(frames[-1].position, first.position) / (len(frames) - 1)
        else:
            gaps = np.abs(np.diff(depths))
            stored.notes += (
                f"its slices are {gaps.min():.4g} to {gaps.max():.4g} mm apart, so some may be missing; "
                "each keeps its position",
            )
    if sizes and depths is not None and on_a_grid:
        turn = np.array(first.orientation)
        moves = {
            "X": turn[:3] * sizes[1],
            "Y": turn[3:] * sizes[0],
            **moves,
            ORIGIN: np.array(first.position),
        }
        affine = {axis: tuple(move.tolist()) for axis, move in moves.items()}
        metadata = replace(metadata, affine=affine, crs="LPS")
    stored.metadata = metadata
