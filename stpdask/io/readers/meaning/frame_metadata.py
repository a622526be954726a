"""The meaning of a stack of files, from that of each."""

import math
from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from stpdask.base.files.locations import redact
from stpdask.base.meaning.coordinates import MAX_VALUES, Coordinate
from stpdask.base.meaning.metadata import FILE_NAMES, LATER_FILES, Metadata
from stpdask.base.meaning.place import Place, Step
from stpdask.io.readers.adapter import PER_SLICE, even_step, with_scales
from stpdask.io.readers.meaning.description import describe, differences
from stpdask.io.readers.meaning.times import Header, on_scale_of, same_values, time_name
from stpdask.io.readers.stored import Stored
from stpdask.io.source import Caution, LeftOut

MAX_STACKED = 1 << 16
"""The most values of a coordinate that differs from file to file along a new axis."""
TOO_LONG = "(too long)"
"""The only part of a description that was not held, since those of all files would be too long."""
NAMED_FILES = 5
"""So many cautions of later files are passed on."""
_FIRST_STANDS: dict[str, Callable[[Metadata], Any]] = {
    "colour": attrgetter("colour"),
    "channels": attrgetter("bands.names", "bands.colours", "bands.windows"),
    "nodata values": attrgetter("holes.other_nodata"),
    "spacing": lambda one: {axis: step[:2] for axis, step in one.place.steps.items() if axis != "T"},
    "objective": attrgetter("place.objective_power"),
    "dimension names": attrgetter("axes.names"),
}
"""Where these differ, the stack has the first file's."""
_MEANING_OF_NUMBERS = ("units", "calendar", "scale_factor", "add_offset")


def describe_stack(stack: Stored, axis: str, headers: list[Header]) -> None:
    """Give the stack its metadata, and notes on where the files differ. They lie along `axis`."""
    each = [header.metadata for header in headers]
    metadata, lost = _without_what_differs(each)
    masked = any(one.holes.masked for one in each)
    metadata = metadata.with_holes(masked=masked, shared_mask=False)
    coordinates = {}
    own = [on_scale_of(each[0], one) for one in each]
    lengths = [_length_along(axis, header) for header in headers]
    for name in dict.fromkeys(name for one in own for name in one):
        if joined := _joined([one.get(name) for one in own], axis, lengths):
            coordinates[name] = joined
        else:
            lost.append(f"coordinate {name}")
    stack.metadata = metadata.with_axes(coordinates=coordinates)
    _check_times(stack, axis)
    if _differs(attrgetter("values.scale", "values.offset"), each):
        _add_packings(stack, axis, each, lengths)
    if lost:
        stack.notes += (LeftOut(f"the files differ in these, which are not kept: {', '.join(lost)}"),)
    if others := [name for name, part in _FIRST_STANDS.items() if _differs(part, each)]:
        stack.notes += (
            LeftOut(f"the files differ in these, and the first one's is kept: {', '.join(others)}"),
        )
    _add_descriptions(stack, headers)


def _length_along(axis: str, header: Header) -> int:
    if axis not in header.axes:
        return 1
    return header.shape[header.axes.index(axis)]


def _differs(part: Callable[[Metadata], Any], each: list[Metadata]) -> bool:
    """Compare a part by its text, in which a NaN equals a NaN. Most files share the first one's object."""
    text = repr(part(each[0]))
    return any(repr(part(one)) != text for one in each if one is not each[0])


def _without_what_differs(each: list[Metadata]) -> tuple[Metadata, list[str]]:
    """Return the first file's metadata without what would be false of the others, and the names of that."""
    metadata = each[0]
    lost = []
    if _differs(lambda one: replace(one.place, steps={}, objective_power=None), each):
        place = Place(metadata.place.steps, objective_power=metadata.place.objective_power)
        metadata = replace(metadata, place=place)
        lost.append("georeferencing or position")
    if _differs(lambda one: {axis: step.first for axis, step in one.place.steps.items() if step.first}, each):
        steps = {axis: Step(step.size, step.unit) for axis, step in metadata.place.steps.items()}
        metadata = metadata.with_place(steps=steps)
        lost.append("origin")
    if _differs(attrgetter("bands.each"), each):
        metadata = metadata.with_bands(each=())
        lost.append("band scales or tags")
    for name in ("units", "valid_range"):
        if _differs(attrgetter(f"values.{name}"), each):
            metadata = metadata.with_values(**{name: None})
            lost.append(name)
    return metadata, lost


def _joined(each: list[Coordinate | None], axis: str, lengths: list[int]) -> Coordinate | None:
    """Return one coordinate for all files, along their axis too if it differs. None if there can be none."""
    present = [one for one in each if one]
    if len(present) < len(each) or len(set(map(_form, present))) > 1:
        return None
    first = present[0]
    attributes = {key: value for key, value in first.attributes.items() if key != "actual_range"}
    if axis in first.axes:
        if sum(math.prod(one.shape) for one in present) > MAX_VALUES:
            return None
        values = np.concatenate([one.values() for one in present], first.axes.index(axis))
        return Coordinate.of(first.axes, values, attributes, first.vertices)
    if all(same_values(first, one) for one in present):
        return first
    if len({one.shape for one in present}) > 1 or sum(lengths) * math.prod(first.shape) > MAX_STACKED:
        return None
    values = np.stack([one.values() for one in present]).repeat(lengths, axis=0)
    return Coordinate.of(axis + first.axes, values, attributes, first.vertices)


def _form(coordinate: Coordinate) -> str:
    """Return what must agree for the values of two coordinates to stand in one."""
    meaning = [coordinate.attributes.get(key) for key in _MEANING_OF_NUMBERS]
    own_sides = coordinate.shape[len(coordinate.axes) :]
    return repr((coordinate.axes, own_sides, coordinate.dtype == "str", meaning))


def _check_times(stack: Stored, axis: str) -> None:
    """Warn if time does not rise along the axis, and drop the first file's step if the times are uneven."""
    metadata = stack.metadata
    # Files of one step each have their time as a scalar coordinate.
    own = time_name(metadata) if axis == "T" else "time"
    dates = metadata.axes.coordinates.get(own or "")
    if not dates or dates.axes != axis or dates.dtype == "str":
        return
    times = dates.values().astype(float)
    if not even_step(times):
        steps = {key: step for key, step in metadata.place.steps.items() if key != axis}
        stack.metadata = metadata.with_place(steps=steps)
    if count := np.count_nonzero(np.diff(times) <= 0):
        stack.notes += (Caution(f"in the files' order, time repeats or steps back at {count} place(s)"),)


def _add_packings(stack: Stored, axis: str, each: list[Metadata], lengths: list[int]) -> None:
    """Give each slice of the stack the scale and the offset of the file that it comes from."""
    sides = {key: side for key, side in zip(stack.axes or "", stack.shape, strict=True) if key not in "YX"}
    along_axis = [1] * len(sides)
    along_axis[list(sides).index(axis)] = -1
    files = np.arange(len(each)).repeat(lengths).reshape(along_axis)
    pairs = [one.packings[0] for one in each]
    of_slices = np.broadcast_to(files, tuple(sides.values())).ravel()
    stack.metadata = with_scales(stack.metadata, [pairs[index] for index in of_slices])
    if stack.metadata.bands.each:
        stack.notes += (PER_SLICE,)


def _add_descriptions(stack: Stored, headers: list[Header]) -> None:
    """Describe the files' names and how each differs from the first, and pass on their cautions."""

    def parts(metadata: Metadata) -> dict[str, Any]:
        return metadata.described() | {"variable's attributes": metadata.values.attributes}

    first = parts(headers[0].metadata)
    later = {}
    for index, header in enumerate(headers):
        if header.metadata is not headers[0].metadata and (own := differences(first, parts(header.metadata))):
            later[str(index)] = own
    names = [redact(header.location).rpartition("/")[2] for header in headers]
    if any(TOO_LONG in own for own in later.values()):
        stack.notes += (LeftOut("the later files' headers are too long to keep in a store"),)
        later = {}
    describe(stack, {FILE_NAMES: names, LATER_FILES: later})
    cautions = {note: name for header, name in zip(headers, names, strict=True) for note in header.cautions}
    stack.notes += tuple(
        type(note)(f"in {name}, ", note) for note, name in list(cautions.items())[:NAMED_FILES]
    )
