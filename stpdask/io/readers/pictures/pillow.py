"""BMP, GIF, WebP and animated PNG. Frames are composed as a player shows them, one after another."""

import io
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import BmpImagePlugin, GifImagePlugin, PngImagePlugin, WebPImagePlugin

from stpdask.base.meaning.metadata import Colour, Values
from stpdask.base.meaning.place import Step
from stpdask.base.raster import Metadata
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.files import File, stamp
from stpdask.io.readers.pictures.picture import Picture, finish_picture
from stpdask.io.readers.stored import Box, Cursor, Stored, absurd, extent, truncated
from stpdask.io.source import LeftOut

MAX_CANVAS = 1 << 28
"""Pixels in a frame of a GIF, WebP or animated PNG."""
_SAMPLES = {"1": 1, "L": 1, "I;16": 1, "LA": 2, "RGB": 3, "RGBA": 4}


def _metadata(image: Any, mode: str) -> Metadata:
    model, alpha = "rgb" if mode.startswith("RGB") else "gray", "straight" if mode.endswith("A") else None
    return Metadata(
        colour=Colour(model, alpha, image.info.get("icc_profile") or None),
        values=Values(labels=image.mode == "P" or image.format == "GIF"),
    )


def _pixels(image: Any, mode: str) -> NDArray[Any]:
    if mode == "1":  # Pillow's own booleans hold 255
        return np.asarray(image.convert("L")) > 0
    return np.asarray(image if image.mode == mode else image.convert(mode))


class Still(Picture):
    """Plugins are called directly, since `Image.open` refuses large pictures by a global setting."""

    def __init__(self, file: File, image: Any, mode: str) -> None:
        super().__init__(file, image.height, image.width, _SAMPLES[mode], bool if mode == "1" else np.uint8)
        self._plugin, self._mode, self._copies = type(image), mode, 6
        self.format, self.metadata = image.format.replace("WEBP", "WebP"), _metadata(image, mode)

    def _decode(self, data: bytes) -> NDArray[Any]:
        return _pixels(self._plugin(io.BytesIO(data)), self._mode)


class Animation(Stored):
    advice = "save its frames as separate files"

    def __init__(self, file: File, still: Stored, plugin: Any, mode: str, frames: int) -> None:
        self._file, self._plugin, self._mode, self._cursor = file, plugin, mode, Cursor()
        self._size = file.size()
        self.name, self.locations, self.format = file.name, still.locations, f"animated {still.format}"
        self.shape = self.chunks = (frames, *still.shape)
        self.stream, self.axes = (1, *still.shape), f"T{still.axes}"
        self.dtype, self.metadata = still.dtype, still.metadata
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
        first = int(bool(image.info.get("default_image")))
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
    mode = ("L", "LA", "RGB", "RGBA")[(*still.shape, 1)[2] - 1]
    if still.dtype == np.uint16:
        deep = DeepAnimation(file, still, None, mode, frames)
        deep.stream = None
        return deep
    animation = Animation(file, still, PngImagePlugin.PngImageFile, mode, frames)
    animation.dtype, animation.metadata = np.dtype(np.uint8), still.metadata.with_values(bits=None)
    return animation


def _open(file: File, image: Any, frames: int, settings: ReadSettings) -> Stored:
    mode = "RGBA" if image.has_transparency_data else "RGB"
    stored: Stored = Still(file, image, mode)
    if frames > 1:
        stored = Animation(file, stored, type(image), mode, frames)
    return finish_picture(stored, file, image.info.get("exif"), settings)


def open_webp(file: File, settings: ReadSettings) -> Stored:
    data = file.read()
    if len(data) < (needed := 8 + int.from_bytes(data[4:8], "little")):
        raise truncated(file.name, f"it has {len(data)} of {needed} bytes")
    if data[12:16] == b"VP8X":
        _check_canvas(file, *(1 + int.from_bytes(data[start : start + 3], "little") for start in (27, 24)))
    image = WebPImagePlugin.WebPImageFile(io.BytesIO(data))
    return _open(file, image, image.n_frames, settings)


def open_gif(file: File, settings: ReadSettings) -> Stored:
    data = file.read()
    try:
        frames = _count_gif_frames(data)
    except IndexError:
        raise truncated(file.name, "it has no end marker") from None
    _check_canvas(file, *struct.unpack_from("<HH", data, 6)[::-1])
    return _open(file, GifImagePlugin.GifImageFile(io.BytesIO(data)), frames, settings)


def _count_gif_frames(data: bytes) -> int:
    """Pillow gives a cut GIF as a shorter one."""

    def palette(flags: int) -> int:
        return 6 << (flags & 7) if flags & 0x80 else 0

    frames, place = 0, 13 + palette(data[10])
    while (kind := data[place : place + 1] or data[place]) != b";":
        if kind not in (b",", b"!"):
            place += 1
            continue
        frames += kind == b","
        place += 11 + palette(data[place + 9]) if kind == b"," else 2
        while data[place]:
            place += 1 + data[place]
        place += 1
    return frames


def open_bmp(file: File, settings: ReadSettings) -> Stored:
    with file.open() as handle:
        image: Any = BmpImagePlugin.BmpImageFile(handle)
    codec, _, offset, arguments = image.tile[0]
    # Run-length coding spends two bytes on up to 255 pixels.
    needed = image.height * arguments[1] if codec == "raw" else image.height * image.width // (255 * 255)
    if file.size() < offset + needed:
        raise truncated(
            file.name, f"it has {file.size()} bytes, too few for {image.height} x {image.width} pixels"
        )
    stored = Still(file, image, image.mode if image.mode in _SAMPLES else "RGB")
    across, down = image.info.get("dpi", (0, 0))
    if across > 0 and down > 0:
        steps = {"Y": Step(1 / down, "inch"), "X": Step(1 / across, "inch")}
        stored.metadata = stored.metadata.with_place(steps=steps)
    return finish_picture(stored, file, None, settings)
