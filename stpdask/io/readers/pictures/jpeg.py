"""JPEG: gray, RGB or CMYK, of 8 to 16 bits, turned as its EXIF block asks.

With the `vips` extra it streams by rows, unless it is progressive or has more than 8 bits. Otherwise it is
decoded whole.
"""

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
"""The markers that start a frame, one for each way of coding it."""
_SEQUENTIAL_HUFFMAN = (0xC0, 0xC1)
_PROGRESSIVE = (0xC2, 0xCA)
_APP0, _APP1, _APP2, _COMMENT = 0xE0, 0xE1, 0xE2, 0xFE
_SCAN = 0xDA
_END = b"\xff\xd9"
_MAX_SEGMENTS = 10_000
"""A file with more segments before its pixels is taken as damaged."""
_MODELS = {1: "gray", 3: "rgb", 4: "cmyk"}
_JFIF_UNITS = {1: "inch", 2: "centimeter"}

Segments = list[tuple[int, bytes]]


class Jpeg(Picture):
    format = "JPEG"

    def __init__(self, file: File, segments: Segments) -> None:
        marker, frame = next(((m, body) for m, body in segments if m in _FRAMES), (0, b""))
        if not frame:
            raise InputError(f"{file.name} has no JPEG frame that can be read; convert it to PNG or TIFF")
        bits, rows, columns, samples = struct.unpack_from(">BHHB", frame)
        dtype = np.uint8 if bits <= 8 else np.uint16
        super().__init__(file, rows, columns, samples, dtype)
        # Huffman coding spends at least a bit on each block of 8 x 8.
        if marker < 0xC8 and rows * columns > 512 * self._size:
            raise absurd(file.name, self.shape, f"which a JPEG of {self._size} bytes cannot hold")
        icc = b"".join(part[2:] for part in sorted(_bodies(segments, _APP2, b"ICC_PROFILE\0")))
        unusual_bits = None if bits in (8, 16) else bits
        self.metadata = Metadata(
            colour=Colour(_MODELS.get(samples), icc=icc or None),
            values=Values(bits=unusual_bits),
            place=Place(_spacing(_first_body(segments, _APP0, b"JFIF\0"))),
        )
        _, scan_header = segments[-1]  # which starts with the number of components in the first scan
        if marker in _SEQUENTIAL_HUFFMAN and bits == 8 and scan_header[0] == samples:
            self.allow_streaming()
        else:  # with several scans, libjpeg keeps two bytes for each coefficient
            self._copies = 2
        if marker in _PROGRESSIVE:
            self.format = "progressive JPEG"

    def _decode(self, data: bytes) -> NDArray[Any]:
        from imagecodecs import jpeg8_decode

        if self.metadata.colour.model != "cmyk":
            return jpeg8_decode(data)
        inks = jpeg8_decode(data, outcolorspace="CMYK")
        return np.invert(inks, out=inks)  # as Photoshop writes them, and so everyone


def _bodies(segments: Segments, marker: int, prefix: bytes) -> list[bytes]:
    return [body[len(prefix) :] for code, body in segments if code == marker and body.startswith(prefix)]


def _first_body(segments: Segments, marker: int, prefix: bytes) -> bytes:
    return next(iter(_bodies(segments, marker, prefix)), b"")


def _spacing(jfif: bytes) -> dict[str, Step]:
    if len(jfif) < 7:
        return {}
    code, across, down = struct.unpack_from(">BHH", jfif, 2)
    unit = _JFIF_UNITS.get(code)
    if not (unit and across and down):
        return {}
    return {"Y": Step(1 / down, unit), "X": Step(1 / across, unit)}


def _read_segments(file: File, handle: IO[bytes]) -> Segments:
    """Return the marker and the body of each segment, up to and with the header of the first scan."""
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
    """Refuse a JPEG without an end marker, since libjpeg paints what is missing gray.

    Cameras append data, so the marker need not come last.
    """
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
    stored = Jpeg(file, segments)
    if comments := b"\n".join(_bodies(segments, _COMMENT, b"")).rstrip(b"\0"):
        describe(stored, {GLOBALS: {"COMMENT": comments}})
    describe(stored, {"XMP": _first_body(segments, _APP1, b"http://ns.adobe.com/xap/1.0/\0")})
    exif = _first_body(segments, _APP1, b"Exif\0\0")
    return finish_picture(stored, file, exif, settings)
