"""JPEG: gray, RGB or CMYK, of 8 to 16 bits, turned as its EXIF block asks."""

import struct
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.meaning.metadata import GLOBALS, Colour, Metadata, Values
from stpdask.base.meaning.place import Place, Step
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.files import File
from stpdask.io.readers.meaning.description import describe
from stpdask.io.readers.pictures.picture import Picture, finish_picture
from stpdask.io.readers.stored import Stored, absurd, truncated

_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_SCAN, _END = 0xDA, b"\xff\xd9"
_MAX_SEGMENTS = 10_000

Segments = list[tuple[int, bytes]]


class Jpeg(Picture):
    format = "JPEG"

    def __init__(self, file: File, segments: Segments) -> None:
        marker, frame = next(((m, body) for m, body in segments if m in _FRAMES), (0, b""))
        if not frame:
            raise InputError(f"{file.name} has no JPEG frame that can be read; convert it to PNG or TIFF")
        bits, rows, columns, samples = struct.unpack_from(">BHHB", frame)
        super().__init__(file, rows, columns, samples, np.uint8 if bits <= 8 else np.uint16)
        # Huffman coding spends at least a bit on each block of 8 x 8.
        if marker < 0xC8 and rows * columns > 512 * self._size:
            raise absurd(file.name, self.shape, f"which a JPEG of {self._size} bytes cannot hold")
        icc = b"".join(part[2:] for part in sorted(_bodies(segments, 0xE2, b"ICC_PROFILE\0")))
        self.metadata = Metadata(
            colour=Colour({1: "gray", 3: "rgb", 4: "cmyk"}.get(samples), icc=icc or None),
            values=Values(bits=None if bits in (8, 16) else bits),
            place=Place(_spacing(b"".join(_bodies(segments, 0xE0, b"JFIF\0")[:1]))),
        )
        if marker in (0xC0, 0xC1) and bits == 8 and segments[-1][1][0] == samples:
            self.allow_streaming()
        else:  # with several scans, libjpeg keeps two bytes for each coefficient
            self._copies = 2
            self.format = "progressive JPEG" if marker in (0xC2, 0xCA) else "JPEG"

    def _decode(self, data: bytes) -> NDArray[Any]:
        from imagecodecs import jpeg8_decode

        if self.metadata.colour.model != "cmyk":
            return jpeg8_decode(data)
        inks = jpeg8_decode(data, outcolorspace="CMYK")
        return np.invert(inks, out=inks)  # as Photoshop writes them, and so everyone


def _bodies(segments: Segments, marker: int, prefix: bytes) -> list[bytes]:
    return [body[len(prefix) :] for code, body in segments if code == marker and body.startswith(prefix)]


def _spacing(jfif: bytes) -> dict[str, Step]:
    code, across, down = struct.unpack_from(">BHH", jfif, 2) if len(jfif) >= 7 else (0, 0, 0)
    unit = {1: "inch", 2: "centimeter"}.get(code)
    return {"Y": Step(1 / down, unit), "X": Step(1 / across, unit)} if unit and across and down else {}


def _read_segments(file: File, handle: IO[bytes]) -> Segments:
    """Up to and with the header of the first scan."""
    segments: Segments = []
    handle.seek(2)
    previous = b""
    while len(segments) < _MAX_SEGMENTS and (byte := handle.read(1)):
        if previous == b"\xff" and byte not in b"\xff\0":
            length = int.from_bytes(handle.read(2))
            segments.append((byte[0], handle.read(max(length - 2, 0))))
            if byte[0] == _SCAN:
                return segments
        previous = byte
    raise truncated(file.name, "it ends before its pixels")


def _require_end(file: File, handle: IO[bytes]) -> None:
    """libjpeg paints what is missing gray. Cameras append data, so the marker need not come last."""
    start = handle.tell()
    handle.seek(max(start, file.size() - 2))
    if handle.read() == _END:
        return
    handle.seek(start)
    last = b""
    while block := handle.read(1 << 20):
        if _END in last + block:
            return
        last = block[-1:]
    raise truncated(file.name, "it has no end marker")


def open_jpeg(file: File, settings: ReadSettings) -> Stored:
    with file.open() as handle:
        segments = _read_segments(file, handle)
        _require_end(file, handle)
    exif = b"".join(_bodies(segments, 0xE1, b"Exif\0\0")[:1])
    stored, comments = Jpeg(file, segments), b"\n".join(_bodies(segments, 0xFE, b"")).rstrip(b"\0")
    xmp = b"".join(_bodies(segments, 0xE1, b"http://ns.adobe.com/xap/1.0/\0")[:1])
    describe(stored, {GLOBALS: {"COMMENT": comments} if comments else {}, "XMP": xmp})
    return finish_picture(stored, file, exif, settings)
