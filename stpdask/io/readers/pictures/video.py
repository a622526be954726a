"""Video through PyAV. Where the container has timestamps, a read starts at the key frame before it."""

import bisect
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError, import_extra
from stpdask.base.meaning.metadata import Colour
from stpdask.base.meaning.place import Place, Step
from stpdask.base.raster import Metadata
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.derived.views import upright
from stpdask.io.readers.files import File, stamp
from stpdask.io.readers.stored import Box, Cursor, Stored, choice_note, choose, extent, truncated

_INDEXED = ("mov", "matroska")
_BOXES = (b"ftyp", b"moov", b"moof", b"mdat", b"free", b"skip", b"wide", b"sidx", b"uuid", b"meta")
_FRAMES_HELD = 20
"""A decoder's reference frames, with the conversion to RGB."""


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    av = import_extra("av", "video", f"reading the video {file.name}")
    with file.open(in_order=True) as handle, av.open(handle, "r") as container:
        yield container


class Video(Stored):
    def __init__(self, file: File, settings: ReadSettings) -> None:
        self._file, self._cursor = file, Cursor()
        self.name, self.locations = file.name, (file.location,)
        with _opened(file) as container:
            streams = container.streams.video
            if not streams:
                raise InputError(f"{file.name} has no video stream")
            self._series = choose(file.name, "series", settings.series, len(streams))
            choose(file.name, "level", settings.level, 1)
            sizes = [f"{one.codec_context.height} x {one.codec_context.width}" for one in streams]
            self.notes = choice_note("series", self._series, sizes)
            first = next(container.decode(streams[self._series]), None)
            if first is None:
                raise truncated(file.name, "it has no frame")
            self._describe(streams[self._series], first)
        self._times: list[int] = []
        self._keys = [0]
        frames = self._index(first.pts)
        self.shape = (frames, *self._frame_shape)
        gaps = np.diff([*self._keys, frames])
        self.chunks, self.stream = (int(gaps.max()), *self._frame_shape), (1, *self._frame_shape)

    def _describe(self, stream: Any, frame: Any) -> None:
        parts = frame.format.components
        alpha = any(part.is_alpha for part in parts)
        gray, deep = len(parts) == 1 and not frame.format.has_palette, parts[0].bits > 8
        names = ("gray", "gray16le") if gray else ("rgba", "rgba64le") if alpha else ("rgb24", "rgb48le")
        self._pixel_format, self.dtype = names[deep], np.dtype(np.uint16 if deep else np.uint8)
        self._frame_shape = (frame.height, frame.width, *(() if gray else (3 + alpha,)))
        self.axes, self.format = "TYX" if gray else "TYXS", f"{stream.codec_context.name} video"
        self.metadata = Metadata(
            colour=Colour("gray" if gray else "rgb", "straight" if alpha else None),
            place=Place({"T": Step(float(1 / stream.average_rate), "second")} if stream.average_rate else {}),
        )
        if 8 < parts[0].bits < 16:
            self.notes += (f"its {parts[0].bits}-bit samples are stretched to 16 bits",)
        self.orientation = {90: 8, 180: 3, 270: 6}.get(round(frame.rotation) % 360)

    def _index(self, first: int | None) -> int:
        """Count the frames, from the packets where those are known to be frames, else by decoding."""
        with _opened(self._file) as container:
            stream = container.streams.video[self._series]
            times: list[Any] = []
            keys = []
            for packet in container.demux(stream):
                if packet.is_corrupt:
                    raise truncated(self.name, f"frame {len(times)} is incomplete")
                if packet.size and not packet.is_discard:
                    times.append(packet.pts)
                    keys += [packet.pts] * packet.is_keyframe
            kind = container.format.name.split(",")[0]
        if kind in _INDEXED and first is not None and None not in times and len(set(times)) == len(times):
            self._times = sorted(time for time in times if time >= first)
            self._keys = sorted({0, *(bisect.bisect_left(self._times, time) for time in keys)})
            return len(self._times)
        with _opened(self._file) as container:
            return sum(1 for _ in container.decode(video=self._series))

    def fingerprint(self) -> str:
        return f"{stamp(self.locations)} {self._series}"

    def work_memory(self, shape: tuple[int, ...]) -> int:
        return (16 << 20) + _FRAMES_HELD * self.bytes_of(self._frame_shape)

    def read(self, box: Box) -> NDArray[Any]:
        out = np.empty(extent(box), self.dtype)
        key = self._keys[bisect.bisect_right(self._keys, box[0].start) - 1]
        self._cursor.fill(out, box, self.shape[0], partial(self._frames, key, box[0].start), key)
        return out

    def _frames(self, key: int, start: int) -> Iterator[tuple[int, NDArray[Any]]]:
        with _opened(self._file) as container:
            stream = container.streams.video[self._series]
            stream.codec_context.thread_count = 1
            if key:
                container.seek(self._times[key], stream=stream)
            index = start
            for number, frame in enumerate(container.decode(stream)):
                if index == self.shape[0]:
                    return
                if frame.pts < self._times[index] if self._times else number < index:
                    continue
                if self._times and frame.pts != self._times[index]:
                    if key and index == start:  # the seek went too far
                        yield from self._frames(0, start)
                        return
                    raise truncated(self.name, f"frame {index} cannot be decoded")
                if frame.is_corrupt:
                    raise truncated(self.name, f"frame {index} has errors")
                if (frame.height, frame.width) != self._frame_shape[:2]:
                    raise InputError(
                        f"{self.name}: frame {index} is {frame.height} x {frame.width}, unlike the first"
                    )
                yield index, frame.to_ndarray(format=self._pixel_format)[None]
                index += 1


def _declared_size(file: File) -> int:
    """The size that an MP4, AVI or Matroska file claims. FFmpeg plays a cut one as far as it goes."""
    size, head, place = file.size(), file.read(0, 256), 0
    if head.startswith(b"\x1aE\xdf\xa3"):
        for _ in ("header", "segment"):
            width = 9 - head[place + 4].bit_length()
            length = int.from_bytes(head[place + 4 : place + 4 + width]) & (unknown := (1 << 7 * width) - 1)
            place += 4 + width + (0 if length == unknown else length)
        return place
    with file.open() as handle:
        while place + 16 <= size:
            handle.seek(place)
            box = handle.read(16)
            if box.startswith(b"RIFF") and (length := int.from_bytes(box[4:8], "little")) < 2**32 - 1:
                place += 8 + length
            elif box[4:8] in _BOXES and (length := int.from_bytes(box[:4])):
                place += max(8, int.from_bytes(box[8:]) if length == 1 else length)
            else:
                break
    return place


def open_video(file: File, settings: ReadSettings) -> Stored:
    if (declared := _declared_size(file)) > file.size():
        raise truncated(file.name, f"it has {file.size()} of {declared} bytes")
    video = Video(file, settings)
    return upright(video, video.orientation)
