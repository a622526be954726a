"""Video through PyAV. Where the container has timestamps, a read starts at the key frame before it.

Those containers are MP4, MOV, MKV and WebM. Any other, such as AVI or MPEG, is decoded from its start, and
once more to count its frames. Frames come as RGB or gray, and more than 8 bits are stretched to 16.
"""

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
"""The containers whose timestamps can be sought."""
_BOXES = (b"ftyp", b"moov", b"moof", b"mdat", b"free", b"skip", b"wide", b"sidx", b"uuid", b"meta")
"""The boxes at the top level of an MP4 file."""
_PIXEL_FORMATS = {1: ("gray", "gray16le"), 3: ("rgb24", "rgb48le"), 4: ("rgba", "rgba64le")}
"""FFmpeg's formats of 8 and of 16 bits, by the samples in a pixel."""
_ORIENTATIONS = {90: 8, 180: 3, 270: 6}
"""EXIF's orientation for each rotation in degrees."""
_FRAMES_HELD = 20
"""The frames of memory that a plan allows for a decoder's reference frames and the conversion to RGB."""


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    av = import_extra("av", "video", f"reading the video {file.name}")
    with file.open(in_order=True) as handle, av.open(handle, "r") as container:
        yield container


class Video(Stored):
    def __init__(self, file: File, settings: ReadSettings) -> None:
        self._file = file
        self._cursor = Cursor()
        self.name = file.name
        self.locations = (file.location,)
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
        self.chunks = (int(gaps.max()), *self._frame_shape)
        self.stream = (1, *self._frame_shape)

    def _describe(self, stream: Any, frame: Any) -> None:
        """Set the pixel format, the axes and the metadata from the first frame."""
        components = frame.format.components
        has_alpha = any(component.is_alpha for component in components)
        self._frame_shape: tuple[int, ...] = (frame.height, frame.width)
        if len(components) == 1 and not frame.format.has_palette:
            model = "gray"
            samples = 1
            self.axes = "TYX"
        else:
            model = "rgb"
            samples = 4 if has_alpha else 3
            self.axes = "TYXS"
            self._frame_shape += (samples,)

        bits = components[0].bits
        shallow, deep = _PIXEL_FORMATS[samples]
        if bits > 8:
            self._pixel_format = deep
            self.dtype = np.dtype(np.uint16)
        else:
            self._pixel_format = shallow
            self.dtype = np.dtype(np.uint8)
        if 8 < bits < 16:
            self.notes += (f"its {bits}-bit samples are stretched to 16 bits",)

        steps = {}
        if stream.average_rate:
            steps["T"] = Step(float(1 / stream.average_rate), "second")
        alpha = "straight" if has_alpha else None
        self.metadata = Metadata(colour=Colour(model, alpha), place=Place(steps))
        self.format = f"{stream.codec_context.name} video"
        self.orientation = _ORIENTATIONS.get(round(frame.rotation) % 360)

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
                    if packet.is_keyframe:
                        keys.append(packet.pts)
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
        """Yield the numbered frames from `start` on, decoding from the key frame numbered `key`."""
        with _opened(self._file) as container:
            stream = container.streams.video[self._series]
            stream.codec_context.thread_count = 1
            if key:
                container.seek(self._times[key], stream=stream)
            index = start
            for number, frame in enumerate(container.decode(stream)):
                if index == self.shape[0]:
                    return
                if self._precedes(frame, number, index):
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

    def _precedes(self, frame: Any, number: int, index: int) -> bool:
        """Return whether a frame comes before frame `index`: by its timestamp, or else by its `number`."""
        if self._times:
            return frame.pts < self._times[index]
        return number < index


def _declared_size(file: File) -> int:
    """Return the size that an MP4, AVI or Matroska file claims. FFmpeg plays a cut one as far as it goes."""
    head = file.read(0, 256)
    if head.startswith(b"\x1aE\xdf\xa3"):
        return _matroska_size(head)
    size = file.size()
    place = 0
    with file.open() as handle:
        while place + 16 <= size:
            handle.seek(place)
            length = _box_length(handle.read(16))
            if length is None:
                break
            place += length
    return place


def _matroska_size(head: bytes) -> int:
    """Return where a Matroska file's segment ends, or where it starts if its length is not known."""
    place = 0
    for _ in ("header", "segment"):
        place += 4  # the element's ID
        # The leading zeros of a length's first byte say how many bytes it has.
        width = 9 - head[place].bit_length()
        unknown = (1 << 7 * width) - 1
        length = int.from_bytes(head[place : place + width]) & unknown
        place += width
        if length != unknown:
            place += length
    return place


def _box_length(header: bytes) -> int | None:
    """Return the bytes of the RIFF chunk or the MP4 box that starts with these 16, if they tell."""
    if header.startswith(b"RIFF"):
        length = int.from_bytes(header[4:8], "little")
        if length < 2**32 - 1:
            return 8 + length
    length = int.from_bytes(header[:4])
    if header[4:8] not in _BOXES or length == 0:
        return None
    if length == 1:  # a length of 64 bits follows the box's type
        length = int.from_bytes(header[8:])
    return max(8, length)


def open_video(file: File, settings: ReadSettings) -> Stored:
    if (declared := _declared_size(file)) > file.size():
        raise truncated(file.name, f"it has {file.size()} of {declared} bytes")
    video = Video(file, settings)
    return upright(video, video.orientation)
