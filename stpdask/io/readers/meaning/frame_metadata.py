"""The meaning of a stack of files, from that of each."""

import math
from contextlib import suppress
from dataclasses import fields, replace
from datetime import datetime
from operator import attrgetter

import numpy as np

from stpdask.base.meaning.coordinates import Coordinate
from stpdask.base.meaning.metadata import BANDS, Metadata
from stpdask.io.readers.adapter import PER_SLICE, with_scales
from stpdask.io.readers.stored import Stored
from stpdask.io.source import LeftOut

MAX_STACKED = 1 << 16
"""Values of a coordinate that differs from file to file, such as time."""
_SECONDS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}
_OF_ONE_FRAME = ("geo", "affine", "crs", "origin", "units", "valid_range")
"""What would be false of the other frames. Of anything else, the first frame's stands."""


def stacked(frames: Stored, each: list[Metadata]) -> tuple[Metadata, tuple[str, ...]]:
    """The metadata of `frames`, which start as the first one's, and notes on where `each` differs."""
    assert frames.axes
    metadata, first, notes = frames.metadata, each[0], []
    differing = {field.name for field in fields(Metadata) if _differs(field.name, each)}
    lost = [name for name in _OF_ONE_FRAME if name in differing]
    metadata = replace(metadata, **{name: getattr(Metadata(), name) for name in lost})
    masked = any(one.masked for one in each)
    metadata = replace(metadata, masked=masked, shared_mask=False, coordinates={})
    for name, coordinate in first.coordinates.items():
        if joined := _joined(frames.axes[0], [one.coordinates.get(name) for one in each], coordinate):
            metadata.coordinates[name] = joined
        else:
            lost.append(f"coordinate {name}")
    if differing & {"scale", "offset"}:
        sides = zip(frames.axes[1:], frames.shape[1:], strict=True)
        slices = math.prod(side for axis, side in sides if axis not in "YX")
        pairs = [(1 if one.scale is None else one.scale, one.offset or 0) for one in each]
        metadata = with_scales(metadata, [pair for pair in pairs for _ in range(slices)])
        notes += [PER_SLICE] * (BANDS in metadata.geo)
    others = sorted(differing - {*lost, "scale", "offset", "masked", "shared_mask", "coordinates", "name"})
    if lost or others:
        left = f"not kept: {', '.join(lost)}".replace("geo", "georeferencing or band scales") * bool(lost)
        kept = f"the first one's is kept: {', '.join(others)}" * bool(others)
        notes.append(LeftOut(f"the frames' metadata differ; {'; '.join(filter(None, (kept, left)))}"))
    return metadata, tuple(notes)


def _differs(name: str, each: list[Metadata]) -> bool:
    """Compare a field by its text, in which a NaN equals a NaN. Most frames share one default object."""
    first, *others = map(attrgetter(name), each)
    text = repr(first)
    return any(repr(other) != text for other in others if other is not first)


def _joined(axis: str, each: list[Coordinate | None], first: Coordinate) -> Coordinate | None:
    """Along the new axis too, if the values differ and mean the same."""
    if all(one == first for one in each):
        return first
    moved = (_from_epoch_of(first, one) for one in each if one)
    alike = [one for one in moved if (one.shape, one.attributes) == (first.shape, first.attributes)]
    if len(alike) < len(each) or len(each) * math.prod(first.shape) > MAX_STACKED:
        return None
    values = np.stack([one.values() for one in alike])
    return Coordinate.of(axis + first.axes, values, first.attributes, first.vertices)


def _from_epoch_of(first: Coordinate, own: Coordinate) -> Coordinate:
    """Times in the first file's units, since each file often counts from its own first day."""
    units = [str(one.attributes.get("units")) for one in (first, own)]
    calendar = own.attributes.get("calendar", "standard")
    if units[0] != units[1] and calendar in ("standard", "gregorian", "proleptic_gregorian"):
        with suppress(KeyError, ValueError, TypeError):
            (step, start), (own_step, own_start) = (text.split(" since ") for text in units)
            later = (datetime.fromisoformat(own_start) - datetime.fromisoformat(start)).total_seconds()
            values = (own.values().astype(float) * _SECONDS[own_step] + later) / _SECONDS[step]
            return Coordinate.of(own.axes, values, own.attributes | {"units": units[0]}, own.vertices)
    return own
