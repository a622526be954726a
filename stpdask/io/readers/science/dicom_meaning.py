"""What DICOM's tags say of the numbers and of their place in the patient."""

from dataclasses import replace
from typing import Any

import numpy as np

from stpdask.base.meaning.metadata import Colour, Holes, Metadata, Values
from stpdask.base.meaning.place import Affine
from stpdask.io.readers.adapter import PER_SLICE, UNEVEN, even_step, stepped, with_coordinate, with_scales
from stpdask.io.readers.science.dicom_headers import (
    DECLARED,
    Frame,
    depths_of,
    numbers,
    value_of,
)
from stpdask.io.readers.science.dicom_order import Arrangement
from stpdask.io.readers.stored import Stored
from stpdask.io.source import LeftOut

_UNITS = {
    "echo_time": "ms",
    "trigger_time": "ms",
    "inversion_time": "ms",
    "b_value": "s/mm2",
    "flip_angle": "deg",
}


def add_meaning(stored: Stored, header: Any, order: Arrangement) -> None:
    """Add the series' values, place, coordinates and notes. `header` is the first frame's."""
    frames = order.frames
    lead = order.lead
    _add_values(stored, header, frames)
    _add_place(stored, header, frames[: lead.get("Z", len(frames))], lead)
    for name in order.dimensions:
        values: Any = [frame.labels.get(name) for frame in frames[:: lead["Z"]]]
        if not name.startswith(DECLARED) and all(isinstance(one, tuple) and len(one) == 1 for one in values):
            stored.metadata = with_coordinate(
                stored.metadata, name, "T", np.ravel(values), units=_UNITS.get(name)
            )
    kind = header.get("PhotometricInterpretation")
    stored.metadata = stored.metadata.with_values(labels=kind == "PALETTE COLOR")
    is_mosaic = "MOSAIC" in (header.get("ImageType") or ())
    notes = {
        "viewers show its least value as white, and it is read as stored": kind == "MONOCHROME1",
        "its modality lookup table is not applied": "ModalityLUTSequence" in header,
        LeftOut("its overlays are not read"): len(header.group_dataset(0x6000)),
        "its slices are tiles of a Siemens mosaic, and are read as one picture": is_mosaic,
        "a store keeps its tags, with what they say of the patient": True,
    }
    stored.notes += tuple(note for note, applies in notes.items() if applies)


def _add_values(stored: Stored, header: Any, frames: list[Frame]) -> None:
    if "S" in (stored.axes or ""):
        stored.metadata = Metadata(colour=Colour("rgb", icc=header.get("ICCProfile") or None))
        return
    metadata = Metadata(values=Values(units=_units(header, frames[0])), holes=Holes(_padding(stored, header)))
    metadata = with_scales(metadata, [(frame.scale, frame.offset) for frame in frames])
    centre, width = (
        numbers(value_of(header, frames[0].number, "FrameVOILUTSequence", keyword))
        for keyword in ("WindowCenter", "WindowWidth")
    )
    if metadata.bands.each:
        stored.notes += (PER_SLICE,)
    elif centre and width and frames[0].scale > 0 and stored.dtype.kind in "iu":
        low, high = (
            (centre[0] + side * width[0] / 2 - frames[0].offset) / frames[0].scale for side in (-1, 1)
        )
        limits = np.iinfo(stored.dtype)
        metadata = metadata.with_bands(windows=((low, high, min(low, limits.min), max(high, limits.max)),))
    stored.metadata = metadata


def _units(header: Any, frame: Frame) -> str | None:
    kind = value_of(header, frame.number, "PixelValueTransformationSequence", "RescaleType")
    units = header.get("Units") or header.get("DoseUnits") or kind
    if units == "US":  # unspecified
        return None
    if units:
        return str(units)
    if header.get("Modality") == "CT":
        return "HU"
    return None


def _padding(stored: Stored, header: Any) -> int | None:
    """Return the value of the pixels that lie outside the image, if the header gives one."""
    padding = header.get("PixelPaddingValue")
    if not isinstance(padding, int):
        return None
    if stored.dtype.kind in "iu":  # its type is often given wrongly
        return int(np.array(padding).astype(stored.dtype))
    return padding


def _add_place(stored: Stored, header: Any, frames: list[Frame], lead: dict[str, int]) -> None:
    """Add the steps, the affine and the slices' positions. `frames` are those along Z, or else all."""
    metadata = stored.metadata
    first = frames[0]
    depths = depths_of(frames)
    axis = "Z" if "Z" in lead else "".join(lead)
    sizes = numbers(value_of(header, first.number, "PixelMeasuresSequence", "PixelSpacing"), 2)
    sizes = sizes or numbers(header.get("ImagerPixelSpacing"), 2)
    for side, size in zip("YX", sizes, strict=False):
        metadata = stepped(metadata, side, size, "mm")
    if "T" in lead and (interval := numbers(header.get("FrameTime"), 1)):
        metadata = stepped(metadata, "T", interval[0] / 1000, "s")
    if sizes and depths is not None:
        turn = np.array(first.orientation)
        moves = {"X": tuple((turn[:3] * sizes[1]).tolist()), "Y": tuple((turn[3:] * sizes[0]).tolist())}
        affine = _with_slices(Affine(moves, first.position), frames, axis)
        metadata = metadata.with_place(affine=affine, crs="LPS")
    if depths is not None and len(set(depths)) > 1:
        metadata = with_coordinate(metadata, "slice_position", axis, depths.round(9), units="mm")
    if axis == "Z" and depths is not None:
        if step := even_step(depths):
            metadata = stepped(metadata, "Z", round(abs(step), 9), "mm")
        else:
            gaps = np.abs(np.diff(depths))
            stored.notes += (
                f"its slices are {gaps.min():.4g} to {gaps.max():.4g} mm apart, so some may be missing; "
                "each keeps its position",
            )
    stored.metadata = metadata


def _with_slices(affine: Affine, frames: list[Frame], axis: str) -> Affine:
    """Add the axis along which these frames lie: as one move if they are evenly spaced, else one by one."""
    shifts = np.subtract([frame.position for frame in frames], affine.origin)
    if not shifts.any():
        return affine
    move = shifts[-1] / (len(frames) - 1)
    missed = np.abs(shifts - np.outer(np.arange(len(frames)), move)).max()
    if missed > UNEVEN * np.linalg.norm(move):
        return affine.with_uneven_axis(axis, shifts)
    return replace(affine, moves=affine.moves | {axis: tuple(move.tolist())})
