"""Nikon ND2, through nd2. Stage positions are the axis P, unless --series picks one.

Colour is given as RGB, where the library gives BGR. A compressed file is decoded a whole frame at a time.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, is_dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import import_extra
from stpdask.base.meaning.metadata import Colour, Metadata
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.adapter import Adapter, even_step, planes_of, stepped, unwarned, with_coordinate
from stpdask.io.readers.files import File
from stpdask.io.readers.meaning.axes import distinct
from stpdask.io.readers.meaning.description import describe
from stpdask.io.readers.stored import Box, Kept, Stored, choose, extent
from stpdask.io.source import LeftOut

_IN_A_FRAME = "CYXS"
_MAX_TIMES = 5000
"""The most time points whose times are read. Each takes the library about a millisecond."""
_RUN = 512
"""Columns that cost about as much to read as one does."""


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    library = import_extra("nd2", "microscopy", f"reading {file.name}")
    with ExitStack() as stack:
        place = stack.enter_context(file.open(chunks=True)) if file.remote else file.location
        yield stack.enter_context(library.ND2File(place))


def _loops_of(nd2: Any) -> dict[str, int]:
    """Return the sides of the axes that count frames, the outermost first."""
    return {axis: side for axis, side in nd2.sizes.items() if axis not in _IN_A_FRAME}


class Nd2(Adapter):
    """The loops of an experiment, then the axes within a frame. `position` fixes the stage position."""

    def __init__(self, file: File, nd2: Any, position: int | None) -> None:
        facts = nd2.attributes
        self._loops = _loops_of(nd2)
        self._fixed: dict[str, int] = {}
        if position is not None and "P" in self._loops:
            self._fixed["P"] = position
        self._lead = [axis for axis in self._loops if axis not in self._fixed]
        self._frame = (facts.channelCount or 1, facts.heightPx, facts.widthPx, nd2.components_per_channel)
        frame = dict(zip(_IN_A_FRAME, self._frame, strict=True))
        self._inner = [axis for axis, side in frame.items() if side > 1 or axis in "YX"]
        shape = [*map(self._loops.get, self._lead), *map(frame.get, self._inner)]
        super().__init__(file, "ND2", shape, nd2.dtype, position)  # type: ignore[arg-type]
        self.axes = distinct([*self._lead, *self._inner])
        self._nd2 = Kept(partial(_opened, file))
        self._mapped = not (nd2.is_legacy or facts.compressionType == "lossless" or file.remote)
        chunk = dict(frame)
        if self._mapped:  # a part of a frame can then be read alone
            chunk |= {"Y": 1, "X": min(frame["X"], _RUN)}
        self.chunks = (*(1,) * len(self._lead), *(chunk[axis] for axis in self._inner))
        is_rgb = frame["S"] == 3
        self._blue_first = is_rgb and not nd2.is_legacy
        self.metadata = Metadata()
        if is_rgb:
            self.metadata = Metadata(colour=Colour("rgb"))
        if self._blue_first:
            self.notes = ("its samples are stored blue first, and are read as RGB",)

    def work_memory(self, shape: tuple[int, ...]) -> int:
        assert self.axes
        rows = shape[self.axes.index("Y")] if self._mapped else 3 * self._frame[1]
        return rows * self.bytes_of(self._frame) // self._frame[1]

    def read(self, box: Box) -> NDArray[Any]:
        out = np.empty(extent(box), self.dtype)
        nd2 = self._nd2.get()
        parts = dict(zip(self._inner, box[len(self._lead) :], strict=True))
        within = tuple(parts.get(axis, 0) for axis in _IN_A_FRAME)
        for place, index in planes_of(box, len(self._lead)):
            at = dict(zip(self._lead, index, strict=True)) | self._fixed
            number = 0
            for axis, side in self._loops.items():
                number = number * side + at[axis]
            order = -1 if self._blue_first else 1
            out[place] = nd2.read_frame(number).reshape(self._frame)[..., ::order][within]
            if self._mapped:  # what a memory map has touched would stay resident
                nd2.close()
                nd2.open()
        return out


def open_nd2(file: File, settings: ReadSettings) -> Stored:
    with unwarned("nd2"), _opened(file) as nd2:
        position = None if settings.series == "all" else settings.series
        positions = nd2.sizes.get("P", 1)
        choose(file.name, "series", position, positions)
        choose(file.name, "level", settings.level, 1)
        stored = Nd2(file, nd2, position)
        if positions > 1 and position is None:
            stored.notes += (f"its {positions} stage positions are the axis P; --series takes one alone",)
        elif positions > 1:
            stored.notes += (LeftOut(f"took stage position {position} of {positions}, and no other"),)
        planned = math.prod(_loops_of(nd2).values())
        missing = planned - nd2.attributes.sequenceCount
        if missing > 0:
            stored.notes += (f"{missing} of its {planned} frames were never acquired, and are read as 0",)
        _add_meaning(stored, nd2)
        if _is_annotated(nd2):
            stored.notes += (LeftOut("its binary layers and regions of interest are not read"),)
        describe(stored, {"ND2": _description(nd2)})
    return stored


def _description(nd2: Any) -> dict[str, Any]:
    parts = {"attributes": nd2.attributes._asdict(), "text": nd2.text_info, "metadata": nd2.metadata}
    for name, part in parts.items():
        if is_dataclass(part):
            parts[name] = asdict(part)  # type: ignore[arg-type]
    return parts | {"experiment": [asdict(loop) for loop in nd2.experiment]}


def _is_annotated(nd2: Any) -> bool:
    try:
        return not nd2.is_legacy and bool(nd2.binary_data or nd2.rois)
    except Exception:  # in a form that the library does not know
        return True


def _add_meaning(stored: Stored, nd2: Any) -> None:
    assert stored.axes
    metadata = stored.metadata
    channels = getattr(nd2.metadata, "channels", None) or []
    known = channels[0].volume.axesCalibrated if channels else (False,) * 3
    for axis, step, calibrated in zip("XYZ", nd2.voxel_size(), known, strict=True):
        if calibrated and axis in stored.axes:
            metadata = stepped(metadata, axis, step, "micrometer")
    if len(channels) == nd2.sizes.get("C", 1) and ("C" in stored.axes or not metadata.colour.model):
        names = tuple(one.channel.name for one in channels)
        colours = tuple(bytes(one.channel.color[:3]).hex().upper() for one in channels)
        metadata = metadata.with_bands(names=names, colours=colours)
    for loop in nd2.experiment:
        if loop.type == "XYPosLoop" and "P" in stored.axes and len(loop.parameters.points) == nd2.sizes["P"]:
            for side in "xy":
                places = [getattr(point.stagePositionUm, side) for point in loop.parameters.points]
                metadata = with_coordinate(metadata, f"stage_{side}", "P", places, units="um")
        elif loop.type == "TimeLoop" and "T" in stored.axes:
            metadata = stepped(metadata, "T", (loop.parameters.periodMs or 0) / 1000, "second")
    if "T" in stored.axes and (seconds := _times(nd2)) is not None:
        if len(seconds) == nd2.sizes["T"]:
            metadata = with_coordinate(metadata, "time", "T", seconds, units="s")
        else:
            stored.notes += (f"its interval is that of the first {_MAX_TIMES} frames, and no times are kept",)
        metadata = stepped(metadata, "T", even_step(seconds), "second")
    stored.metadata = metadata


def _times(nd2: Any) -> NDArray[Any] | None:
    """Return the second at which the first frame of each time point was taken, if the file tells."""
    loops = _loops_of(nd2)
    inner_sides = list(loops.values())[list(loops).index("T") + 1 :]
    stride = math.prod(inner_sides)
    try:
        frames = (nd2.frame_metadata(index * stride) for index in range(min(nd2.sizes["T"], _MAX_TIMES)))
        return np.array([frame.channels[0].time.relativeTimeMs for frame in frames]) / 1000
    except (AttributeError, IndexError, KeyError, ValueError):
        return None
