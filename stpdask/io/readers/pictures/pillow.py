"""BMP, GIF, WebP and animated PNG. Frames are composed as a player shows them, one after another."""

import io
import math
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import BmpImagePlugin, GifImagePlugin, PngImagePlugin, WebPImagePlugin

from stpdask.base.meaning.metadata import Values
from stpdask.base.meaning.place import Step
from stpdask.base.raster import Metadata
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.files import File, stamp
from stpdask.io.readers.pictures.picture import PILLOW_MODES, Picture, finish_picture, pillow_colour
from stpdask.io.readers.stored import Box, Cursor, Stored, absurd, extent, truncated
from stpdask.io.source import LeftOut

MAX_CANVAS = 1 << 28
"""The most pixels in a frame of a GIF, WebP or animated PNG."""
_SAMPLES = {"1": 1, "L": 1, "I;16": 1, "LA": 2, "RGB": 3, "RGBA": 4}


def _metadata(image: Any, mode: str) -> Metadata:
    has_palette = image.mode == "P" or image.format == "GIF"
    return Metadata(colour=pillow_colour(image, mode), values=Values(labels=has_palette))


def _pixels(image: Any, mode: str) -> NDArray[Any]:
    if mode == "1":  # Pillow's own booleans hold 255
        return np.asarray(image.convert("L")) > 0
    if image.mode != mode:
        image = image.convert(mode)
    return np.asarray(image)


class Still(Picture):
    """One picture that Pillow decodes.

    Plugins are called directly, since `Image.open` refuses large pictures by a global setting.
    """

    def __init__(self, file: File, image: Any, mode: str) -> None:
        dtype = bool if mode == "1" else np.uint8
        super().__init__(file, image.height, image.width, _SAMPLES[mode], dtype)
        self._plugin = type(image)
        self._mode = mode
        self._copies = 6
        self.format = image.format.replace("WEBP", "WebP")
        self.metadata = _metadata(image, mode)

    def _decode(self, data: bytes) -> NDArray[Any]:
        return _pixels(self._plugin(io.BytesIO(data)), self._mode)


class Animation(Stored):
    advice = "save its frames as separate files"

    def __init__(self, file: File, still: Stored, plugin: Any, mode: str, frames: int) -> None:
        self._file = file
        self._plugin = plugin
        self._mode = mode
        self._cursor = Cursor()
        self._size = file.size()
        self.name = file.name
        self.locations = still.locations
        self.format = f"animated {still.format}"
        self.shape = self.chunks = (frames, *still.shape)
        self.stream = (1, *still.shape)
        self.axes = f"T{still.axes}"
        self.dtype = still.dtype
        self.metadata = still.metadata
        self.notes = (*still.notes, LeftOut("the durations of its frames are not kept"))

    def fingerprint(self) -> str:
        return stamp(self.locations)

    def work_memory(self, shape: tuple[int, ...]) -> int:
        return 2 * self._size + 8 * 4 * self.shape[1] * self.shape[2]  # canvases of RGBA

    def read(self, box: Box) -> NDArray[Any]:
        out = np.empty(extent(box), self.dtype)
        self._cursor.fill(out, box, self.shape[0], self._frames)
        return out

    def _frames(self) -> Iterator[tuple[int, NDArray[Any]]]:
        image = self._plugin(io.BytesIO(self._file.read()))
        # An animated PNG may begin with a picture that only viewers without animation show.
        first = 1 if image.info.get("default_image") else 0
        for index in range(self.shape[0]):
            image.seek(first + index)
            yield index, _pixels(image, self._mode)[None]


class DeepAnimation(Animation):
    """An animated PNG of 16 bits, which Pillow would cut to 8."""

    def work_memory(self, shape: tuple[int, ...]) -> int:
        return self._size + 2 * self.bytes_of(self.shape)

    def _frames(self) -> Iterator[tuple[int, NDArray[Any]]]:
        from imagecodecs import apng_decode

        yield 0, apng_decode(self._file.read())[-self.shape[0] :].reshape(self.shape)


def _check_canvas(file: File, rows: int, columns: int) -> None:
    if rows * columns > MAX_CANVAS:
        raise absurd(
            file.name, (rows, columns), f"past the limit of {MAX_CANVAS} pixels a frame for this format"
        )


def open_apng(file: File, still: Stored, frames: int) -> Stored:
    _check_canvas(file, *still.shape[:2])
    if frames * 38 > file.size():  # the bytes of a frame's control chunk
        raise absurd(file.name, (frames, *still.shape), "which the file is too small to hold")
    mode = PILLOW_MODES[math.prod(still.shape[2:])]
    if still.dtype == np.uint16:
        deep = DeepAnimation(file, still, None, mode, frames)
        deep.stream = None
        return deep
    animation = Animation(file, still, PngImagePlugin.PngImageFile, mode, frames)
    animation.dtype = np.dtype(np.uint8)
    animation.metadata = still.metadata.with_values(bits=None)
    return animation


def _open(file: File, image: Any, frames: int, settings: ReadSettings) -> Stored:
    mode = "RGBA" if image.has_transparency_data else "RGB"
    stored: Stored = Still(file, image, mode)
    if frames > 1:
        stored = Animation(file, stored, type(image), mode, frames)
    return finish_picture(stored, file, image.info.get("exif"), settings)


def open_webp(file: File, settings: ReadSettings) -> Stored:
    data = file.read()
    needed = 8 + int.from_bytes(data[4:8], "little")
    if len(data) < needed:
        raise truncated(file.name, f"it has {len(data)} of {needed} bytes")
    if data[12:16] == b"VP8X":
        columns = 1 + int.from_bytes(data[24:27], "little")
        rows = 1 + int.from_bytes(data[27:30], "little")
        _check_canvas(file, rows, columns)
    image = WebPImagePlugin.WebPImageFile(io.BytesIO(data))
    return _open(file, image, image.n_frames, settings)


def open_gif(file: File, settings: ReadSettings) -> Stored:
    data = file.read()
    try:
        frames = _count_gif_frames(data)
    except IndexError:
        raise truncated(file.name, "it has no end marker") from None
    columns, rows = struct.unpack_from("<HH", data, 6)
    _check_canvas(file, rows, columns)
    return _open(file, GifImagePlugin.GifImageFile(io.BytesIO(data)), frames, settings)


def _count_gif_frames(data: bytes) -> int:
    """Count a GIF's frames, and raise IndexError if it is cut. Pillow gives a cut GIF as a shorter one."""
    frames = 0
    place = 13 + _palette_bytes(data[10])
    while (introducer := chr(data[place])) != ";":
        if introducer == ",":  # an image: its descriptor, its palette and its LZW code size
            frames += 1
            place = _after_sub_blocks(data, place + 11 + _palette_bytes(data[place + 9]))
        elif introducer == "!":  # an extension, and its label
            place = _after_sub_blocks(data, place + 2)
        else:
            place += 1
    return frames


def _palette_bytes(flags: int) -> int:
    has_palette = flags & 0x80
    if not has_palette:
        return 0
    entries = 2 << (flags & 7)
    return 3 * entries


def _after_sub_blocks(data: bytes, place: int) -> int:
    """Return the place after a run of sub-blocks. Each starts with its length, and the last is empty."""
    while data[place]:
        place += 1 + data[place]
    return place + 1


def open_bmp(file: File, settings: ReadSettings) -> Stored:
    with file.open() as handle:
        image: Any = BmpImagePlugin.BmpImageFile(handle)
    codec, _, offset, arguments = image.tile[0]
    if codec == "raw":
        row_bytes = arguments[1]
        needed = image.height * row_bytes
    else:  # run-length coding spends two bytes on up to 255 pixels
        needed = image.height * image.width // (255 * 255)
    if file.size() < offset + needed:
        raise truncated(
            file.name, f"it has {file.size()} bytes, too few for {image.height} x {image.width} pixels"
        )
    mode = image.mode if image.mode in _SAMPLES else "RGB"
    stored = Still(file, image, mode)
    across, down = image.info.get("dpi", (0, 0))
    if across > 0 and down > 0:
        steps = {"Y": Step(1 / down, "inch"), "X": Step(1 / across, "inch")}
        stored.metadata = stored.metadata.with_place(steps=steps)
    return finish_picture(stored, file, None, settings)
