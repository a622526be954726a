"""The order of a DICOM series' frames: by their positions, and by the dimensions that they declare.

Frames go by their position along the normal, whatever their files' names, also within one enhanced file.
Several at each position form the axis T. They are put into volumes by temporal position, echo, trigger time,
inversion time, flip angle, b-value, gradient, image type, stack, and an enhanced file's own dimensions. Those
of these that are one number become coordinates. Volumes are in the order of their acquisition.

There is a warning where only irregular instance numbers tell volumes apart, or the positions form no grid.
Frames without positions go by their time of acquisition, and then by their instance number.
"""

import re
from collections import Counter, defaultdict
from typing import Any, NamedTuple

import numpy as np

from stpdask.io.readers.science.dicom_headers import DECLARED, SAME_PLACE, Frame, depths_of
from stpdask.io.source import Caution

_OF_A_VOLUME = ("temporal_position", "echo", "echo_time", "b_value", "image_type")
"""Dimensions in which the slices of one volume never differ. They may in the time since a heartbeat."""


class Arrangement(NamedTuple):
    frames: list[Frame]
    lead: dict[str, int]
    """The axes that count the frames."""
    dimensions: list[str]
    """The labels in which the volumes differ."""
    notes: tuple[str, ...] = ()


def arranged(frames: list[Frame], is_film: bool) -> Arrangement:
    """Put the frames in order, and choose the axes that count them: Z, T and Z, or one without a place."""
    if len(frames) == 1:
        return Arrangement(frames, {}, [])
    frames = _past_midnight(frames)
    is_one_file = len({frame.file for frame in frames}) == 1
    depths = depths_of(frames)
    if depths is None:
        return _by_acquisition(frames, is_film, is_one_file)
    places = depths.round(SAME_PLACE - 1).tolist()
    if len(set(places)) == 1:
        return _by_acquisition(frames, is_film, is_one_file)
    if is_one_file and (np.diff(places) < 0).all():  # it runs the other way, and its affine says so
        return Arrangement(frames, {"Z": len(frames)}, [])
    columns: dict[float, list[Frame]] = defaultdict(list)
    for place, frame in sorted(zip(places, frames, strict=True), key=lambda pair: (pair[0], _when(pair[1]))):
        columns[place].append(frame)
    if len({len(column) for column in columns.values()}) == 1:
        return _as_grid(list(columns.values()))
    volumes = _volumes(list(columns.values()), list(_OF_A_VOLUME))
    note = Caution("its positions form no grid, so the frames are one axis, volume after volume")
    return Arrangement([frame for volume in volumes for frame in volume], {"I": len(frames)}, [], (note,))


def _by_acquisition(frames: list[Frame], is_film: bool, is_one_file: bool) -> Arrangement:
    axis = "T" if is_film else "I"
    notes: tuple[str, ...] = ()
    if not is_one_file:
        notes = ("frames are in the order of their acquisition: their positions do not order them",)
    return Arrangement(sorted(frames, key=_when), {axis: len(frames)}, [], notes)


def _past_midnight(frames: list[Frame]) -> list[Frame]:
    """Return the frames with a day before each time, if the series ran past midnight.

    Times of day without dates that lie over 12 hours apart are taken for those of one night.
    """
    clocks = [frame.moment[-1] for frame in frames]
    are_times_of_day = all(re.fullmatch(r"\d{6}(\.\d*)?", clock) for clock in clocks)
    if not are_times_of_day or int(max(clocks)[:2]) - int(min(clocks)[:2]) <= 12:
        return frames
    dated = []
    for frame, clock in zip(frames, clocks, strict=True):
        day = "2" if clock < "12" else "1"
        dated.append(frame._replace(moment=(*frame.moment[:-1], day + clock)))
    return dated


def _when(frame: Frame) -> tuple[Any, ...]:
    return frame.moment, frame.instance, frame.file, frame.number


def _as_grid(columns: list[list[Frame]]) -> Arrangement:
    """Arrange the frames as volumes x slices. `columns` has equally many of them for each position.

    A label tells volumes apart only if it varies, and takes the same values at every position.
    """
    note = "slices are in the order of their positions"
    if len(columns[0]) == 1:
        return Arrangement([frame for (frame,) in columns], {"Z": len(columns)}, [], (note,))
    dimensions = []
    unshared = []
    for name in dict.fromkeys(name for frame in columns[0] for name in frame.labels):
        first, *others = (Counter(frame.labels.get(name) for frame in column) for column in columns)
        if len(first) > 1 and all(other == first for other in others):
            dimensions.append(name)
        elif name in _OF_A_VOLUME and len(first) > 1:
            unshared.append(name)
    volumes = _volumes(columns, dimensions)
    if any(len(volume) != len(columns) for volume in volumes):
        unshared += dimensions
        dimensions = []
        volumes = _volumes(columns, [])
    notes: tuple[str, ...] = (f"{note}, and T counts those at each",)
    if unshared:
        notes += (Caution(f"its positions differ in {', '.join(unshared)}, so a volume may mix those"),)
    elif _may_be_mixed(volumes, dimensions):
        notes += (Caution("only irregular instance numbers tell its volumes apart, so they may be mixed"),)
    lead = {"T": len(volumes), "Z": len(columns)}
    return Arrangement([frame for volume in volumes for frame in volume], lead, dimensions, notes)


def _volumes(columns: list[list[Frame]], dimensions: list[str]) -> list[list[Frame]]:
    """Group the frames that agree in these dimensions. Several such at a position go to volumes in turn."""
    volumes: dict[tuple[Any, ...], list[Frame]] = defaultdict(list)
    for column in columns:
        repeats = Counter[Any]()
        for frame in column:
            labels = tuple(frame.labels.get(name) for name in dimensions)
            volumes[labels, repeats[labels]].append(frame)
            repeats[labels] += 1
    declared = [name for name in dimensions if name.startswith(DECLARED)]
    first = next(iter(volumes.values()))
    are_numbered = all(_keep_step(volume, first) for volume in volumes.values())

    def order(volume: list[Frame]) -> tuple[Any, ...]:
        labels = volume[0].labels
        earliest = min(map(_when, volume))
        values = []
        if not are_numbered:
            # Instance numbers that follow no pattern say less than the dimensions' own values.
            values = [_sortable(labels.get(name, ())) for name in dimensions]
        return [labels.get(name, ()) for name in declared], earliest[0], values, earliest

    return sorted(volumes.values(), key=order)


def _sortable(label: Any) -> tuple[bool, Any]:
    return isinstance(label, str), label


def _keep_step(volume: list[Frame], other: list[Frame]) -> bool:
    """Return whether their instance numbers are equally far apart at every position."""
    return len({one.instance - two.instance for one, two in zip(volume, other, strict=False)}) == 1


def _may_be_mixed(volumes: list[list[Frame]], dimensions: list[str]) -> bool:
    """Return whether nothing but instance numbers parts two volumes, and those follow no pattern."""
    alike: dict[tuple[Any, ...], list[Frame]] = {}
    for volume in volumes:
        key = (*(volume[0].labels.get(name) for name in dimensions), volume[0].moment)
        if not _keep_step(volume, alike.setdefault(key, volume)):
            return True
    return False
