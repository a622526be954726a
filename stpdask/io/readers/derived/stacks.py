"""Many files as one array: stacked along a new axis, or joined along their own axis of time.

CF files whose dates follow each other are joined, in the order of those dates. They may differ in length, in
their epoch and unit of time, and in scale and offset. They must share their grid, calendar, dtype and fill
value. Times and their bounds get the first file's units.

Files of equal length whose times overlap, such as the members of an ensemble, are stacked, and so are any for
which --axes names one more axis, as in ITYX. Files whose time is a scalar are stacked in the order of their
names, with a warning if that is not the order of their dates.

Where the packing differs, a store holds each file's own numbers, and errors are in those. The xarray engine,
a .nc and a Zarr group then give the values as floats, with NaN outside a valid range.
"""

import hashlib
import itertools
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.files.locations import redact
from stpdask.base.meaning.metadata import Metadata
from stpdask.base.messages import Flag
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.files import only_with, stamp, suffixes_beside
from stpdask.io.readers.formats import open_file
from stpdask.io.readers.meaning.axes import distinct, unlabelled
from stpdask.io.readers.meaning.frame_metadata import TOO_LONG, describe_stack
from stpdask.io.readers.meaning.times import Header, time_name
from stpdask.io.readers.stored import Box, PerThread, Stored, extent, failed_read, sides_of
from stpdask.io.source import Caution

HELD_DESCRIPTIONS = 16 << 20
"""Packed bytes of the files' descriptions. Past that, they could not be kept, and are not held."""


class Members:
    """Opens the files of a stack, and refuses one that is unlike the first."""

    def __init__(self, first: Stored, files: list[str], settings: ReadSettings) -> None:
        self.first = first
        self.settings = settings
        self._suffixes = suffixes_beside(files)
        self._room = HELD_DESCRIPTIONS
        self._may_differ_in_length = time_name(first.metadata) is not None

    def open(self, location: str) -> Stored:
        with only_with(self._suffixes):
            member = open_file(location, self.settings)
        if self._kind(member) != self._kind(self.first):
            raise self.unlike(member.name, member.shape, _type_of(member))
        ours, theirs = member.metadata.name, self.first.metadata.name
        if ours != theirs and max(len(member.variables), len(self.first.variables)) > 1:
            raise InputError(
                f"{member.name} gives an array named {ours}, unlike {self.first.name}, which gives "
                f"{theirs}; choose one with {Flag('variable')}, or name the frames with a glob"
            )
        return member

    def unlike(self, name: str, shape: tuple[int, ...], kind: str, why: str = "") -> InputError:
        first = self.first
        return InputError(
            f"{name} is {sides_of(shape)} {kind}, unlike {first.name}, which is {sides_of(first.shape)} "
            f"{_type_of(first)}{why}; move it away, or name the frames with a glob"
        )

    def _kind(self, member: Stored) -> tuple[Any, ...]:
        sides = member.shape
        if self._may_differ_in_length:
            sides = tuple(side for axis, side in zip(member.axes or "", sides, strict=False) if axis != "T")
        return sides, _type_of(member)

    def header(self, location: str) -> Header:
        member = self.open(location)
        own = tuple(
            note for note in member.notes if isinstance(note, Caution) and note not in self.first.notes
        )
        return Header(location, member.axes or "", member.shape, self._light(member.metadata), own)

    def _light(self, metadata: Metadata) -> Metadata:
        """Return a file's metadata with the first file's objects where they are equal, since all are held."""
        first = self.first.metadata
        if metadata == first:
            return first
        shared = first.axes.coordinates
        coordinates = dict(metadata.axes.coordinates)
        for name, coordinate in coordinates.items():
            if coordinate == shared.get(name):
                coordinates[name] = shared[name]
        metadata = metadata.with_axes(coordinates=coordinates)
        if (icc := metadata.colour.icc) is not None:
            # Of another profile, it only matters that it differs.
            icc = first.colour.icc if icc == first.colour.icc else _digest(icc)
            metadata = metadata.with_colour(icc=icc)
        if metadata.description == first.description:
            return replace(metadata, description=first.description)
        self._room -= len(metadata.description or b"")
        if self._room < 0:
            return metadata.describing({TOO_LONG: True})
        return metadata


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def _type_of(member: Stored) -> str:
    metadata = member.metadata
    words = [member.dtype.name]
    if metadata.colour.model not in (None, "gray"):
        words.append(str(metadata.colour.model))
    if metadata.values.bits:
        words.append(f"{metadata.values.bits}-bit")
    if metadata.holes.nodata is not None:
        words.append(f"with nodata {metadata.holes.nodata}")
    return " ".join(words)


class Frames(Stored):
    """The files along a new first axis. Each thread keeps only the file that it read last."""

    def __init__(self, name: str, members: Members, headers: list[Header]) -> None:
        first = members.first
        self._members = members
        self._last = PerThread()
        self._files = [header.location for header in headers]
        self.name = name
        self.locations = tuple(self._files)
        self.file_count = len(headers)
        self.dtype = first.dtype
        self.variables = first.variables
        self.backwards = first.backwards
        self.advice = first.advice
        axis = self._arrange(first, headers)
        describe_stack(self, axis, headers)
        self.notes += first.notes

    def _arrange(self, first: Stored, headers: list[Header]) -> str:
        """Set the shape, the axes and the chunks. Return the axis that counts the files."""
        if odd := next((header for header in headers if header.shape != first.shape), None):
            why = ", and they cannot be joined in time, since another coordinate or the calendar differs"
            raise self._members.unlike(redact(odd.location), odd.shape, _type_of(first), why)
        if time_name(first.metadata) and not self._members.settings.axes:
            self.notes += (
                "they are not joined in time, since their times overlap or their grids or units differ",
            )
        self.format = f"{len(headers)} frames of {first.format}"
        self.shape = (len(headers), *first.shape)
        self.chunks = (1, *first.chunks)
        self.stream = (1, *first.stream) if first.stream else None
        inner = first.axes or unlabelled(len(first.shape))
        self.axes = distinct(["I", *inner])
        if first.guess or (first.axes is None and len(inner) > 2):
            self.guess = f"each file is taken as {inner}"
        return self.axes[0]

    def _parts(self, box: Box) -> Iterator[tuple[int, Box, Any]]:
        """Yield each file that a box touches, the box within that file, and its place in the result."""
        for place, index in enumerate(range(box[0].start, box[0].stop)):
            yield index, box[1:], place

    def _member(self, index: int) -> Stored:
        if self._last.value is None or self._last.value[0] != index:
            self._last.value = (index, self._members.open(self._files[index]))
        member: Stored = self._last.value[1]
        return member

    def read(self, box: Box) -> NDArray[Any]:
        parts = list(self._parts(box))
        if len(parts) == 1:
            index, inner, _ = parts[0]
            return self._read_part(index, inner).reshape(extent(box))
        out = np.empty(extent(box), self.dtype)
        for index, inner, place in parts:
            out[place] = self._read_part(index, inner)
        return out

    def _read_part(self, index: int, box: Box) -> NDArray[Any]:
        try:
            return self._member(index).read(box)
        except Exception as error:
            raise failed_read(redact(self._files[index]), error) from None

    def mask(self, box: Box) -> NDArray[np.bool_] | None:
        out = np.zeros(extent(box), bool)
        for index, inner, place in self._parts(box):
            member = self._member(index)
            if member.metadata.holes.masked and (hidden := member.mask(inner)) is not None:
                out[place] = hidden
        return out

    def work_memory(self, shape: tuple[int, ...]) -> int:
        memory = self._members.first.work_memory(shape[1:])
        if shape[0] > 1:  # each file's part is copied into the result
            memory += self.bytes_of(shape[1:])
        return memory

    def fingerprint(self) -> str:
        return f"{stamp(self._files)} {self._members.settings.image_choice}"


class Joined(Frames):
    """The files one after another along their axis T, in which they may differ in length."""

    def _arrange(self, first: Stored, headers: list[Header]) -> str:
        assert first.axes
        self._axis = first.axes.index("T")
        self._starts = [0, *itertools.accumulate(header.shape[self._axis] for header in headers)]
        self.format = f"{len(headers)} files of {first.format}"
        self.axes = first.axes
        self.guess = first.guess
        self.shape = self._with(first.shape, self._starts[-1])
        self.chunks = first.chunks
        return "T"

    def _with(self, values: tuple[Any, ...], along_time: Any) -> tuple[Any, ...]:
        return (*values[: self._axis], along_time, *values[self._axis + 1 :])

    def _parts(self, box: Box) -> Iterator[tuple[int, Box, Any]]:
        wanted = box[self._axis]
        starts = self._starts
        for index in range(bisect_right(starts, wanted.start) - 1, bisect_right(starts, wanted.stop - 1)):
            start = max(wanted.start, starts[index])
            stop = min(wanted.stop, starts[index + 1])
            inner = self._with(box, slice(start - starts[index], stop - starts[index]))
            place = self._with((slice(None),) * len(box), slice(start - wanted.start, stop - wanted.start))
            yield index, inner, place

    def work_memory(self, shape: tuple[int, ...]) -> int:
        longest = int(np.diff(self._starts).max())
        part = self._with(shape, min(shape[self._axis], longest))
        return self._members.first.work_memory(part) + self.bytes_of(part)
