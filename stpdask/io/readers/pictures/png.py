"""PNG, at its own bit depth, with palette and transparency applied.

With the `vips` extra it streams by rows, unless it is interlaced. Otherwise it is decoded whole.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.codes import shares_colours
from stpdask.base.meaning.metadata import GLOBALS, Colour, Metadata, Values
from stpdask.base.meaning.place import Place, Step
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.files import File
from stpdask.io.readers.meaning.description import describe
from stpdask.io.readers.pictures.picture import PILLOW_MODES, Picture, finish_picture, unstretched
from stpdask.io.readers.quiet import quietly
from stpdask.io.readers.stored import Stored, absurd, truncated, whole
from stpdask.io.source import LeftOut

_GRAY, _RGB, _PALETTE, _GRAY_ALPHA, _RGBA = 0, 2, 3, 4, 6
"""PNG's colour types."""
_STORED_SAMPLES = {_GRAY: 1, _RGB: 3, _PALETTE: 1, _GRAY_ALPHA: 2, _RGBA: 4}
_COLOUR_BIT, _ALPHA_BIT = 2, 4
_BEST_RATIO = 1040
"""Deflate shrinks no data more than this."""
COLOUR_CHUNKS = ("gAMA", "cHRM", "sRGB", "cICP")
PNG_COLOUR = "PNG gamma and chromaticities"
"""The part of a description that has those chunks, in hex."""
_TEXTS = (b"tEXt", b"zTXt", b"iTXt")
_NEEDED = (b"IHDR", b"tRNS", b"iCCP", b"pHYs", b"eXIf", b"acTL")
_WANTED = (*_NEEDED, b"PLTE", *_TEXTS, *map(str.encode, COLOUR_CHUNKS))
_LARGEST_CHUNK = 16 << 20
"""The most bytes kept of one chunk of metadata, and roughly of all texts together, once inflated."""
_LIBPNG_SIDE = 1_000_000
"""libpng refuses a longer one."""
_TAIL = 1 << 17
"""The bytes at a file's end that are searched for its end marker and a late EXIF chunk."""
_END = b"\0\0\0\0IEND\xaeB`\x82"


class Png(Picture):
    format = "PNG"

    def __init__(self, file: File, chunks: dict[bytes, bytes]) -> None:
        columns, rows, depth, kind, _, _, interlaced = struct.unpack(">IIBBBBB", chunks[b"IHDR"])
        if kind & _COLOUR_BIT:
            model = "rgb"
            samples = 3
        else:
            model = "gray"
            samples = 1
        alpha = None
        if kind & _ALPHA_BIT or b"tRNS" in chunks:
            alpha = "straight"
            samples += 1
        if depth < 8 and kind == _GRAY and not alpha:
            self._shift = 8 - depth  # decoders stretch gray of 1, 2 or 4 bits to 8
        super().__init__(file, rows, columns, samples, _dtype(depth, self._shift))
        if rows * columns * _STORED_SAMPLES[kind] * depth // 8 > _BEST_RATIO * self._size:
            raise absurd(file.name, self.shape, f"which a PNG of {self._size} bytes cannot hold")

        bits = depth if self._shift and depth in (2, 4) else None
        icc = _inflated(chunks.get(b"iCCP", b"").partition(b"\0")[2][1:])
        self.metadata = Metadata(
            colour=Colour(model, alpha, icc or None),
            values=Values(bits=bits, labels=kind == _PALETTE),
            place=Place(_spacing(chunks.get(b"pHYs", b""))),
        )
        self._depth = depth
        self._mode = PILLOW_MODES[samples]
        if max(rows, columns) > _LIBPNG_SIDE:
            self._copies = 4  # Pillow holds four bytes a pixel
        elif self._shift:
            self._copies = 1
        if interlaced:
            self.format = "interlaced PNG"
        else:
            self.allow_streaming()

    def _decode(self, data: bytes) -> NDArray[Any]:
        from imagecodecs import png_decode

        if max(self.shape[:2]) > _LIBPNG_SIDE:
            return self._decode_long(data)
        with quietly("imagecodecs"):
            return unstretched(png_decode(data), self._shift, self.dtype)

    def _decode_long(self, data: bytes) -> NDArray[Any]:
        """Decode a picture that is too long for libpng.

        Pillow has no limit on a side, but is exact only at 8 bits a sample, and for plain gray.
        """
        from PIL.PngImagePlugin import PngImageFile

        if self._depth == 8:
            return np.asarray(PngImageFile(io.BytesIO(data)).convert(self._mode))
        if self._mode == "L" and self._depth in (1, 16):
            return np.array(PngImageFile(io.BytesIO(data)), np.uint16).astype(self.dtype, copy=False)
        return self._streamed(whole(self.shape))


def _dtype(depth: int, shift: int) -> type:
    if depth == 16:
        return np.uint16
    if depth == 1 and shift:
        return bool
    return np.uint8


def _inflated(data: bytes) -> bytes:
    with suppress(zlib.error):
        return zlib.decompressobj().decompress(data, _LARGEST_CHUNK)
    return b""


def _texts(chunks: dict[bytes, bytes]) -> Iterator[tuple[str, bytes]]:
    room = _LARGEST_CHUNK
    for name, chunk in chunks.items():
        if name[:4] in _TEXTS and room > 0:
            key, _, body = chunk.partition(b"\0")
            if name[:4] == b"iTXt":
                words = body[2:].split(b"\0", 2)[-1]
                is_compressed = body[:1] == b"\1"
                body = _inflated(words) if is_compressed else words
            elif name[:4] == b"zTXt":
                body = _inflated(body[1:])
            room -= len(body)
            yield key.decode("latin-1"), body


def _spacing(chunk: bytes) -> dict[str, Step]:
    if len(chunk) != 9:
        return {}
    across, down, metric = struct.unpack(">IIB", chunk)
    if not (metric and across and down):
        return {}
    return {"Y": Step(1 / down, "meter"), "X": Step(1 / across, "meter")}


def _read_chunks(file: File) -> dict[bytes, bytes]:
    """Return the bodies of the chunks that matter, without walking those of the pixels.

    They are keyed by type. Texts may repeat, so their keys end in their offsets.
    """
    chunks: dict[bytes, bytes] = {}
    size = file.size()
    with file.open() as handle:
        handle.seek(max(0, size - _TAIL))
        tail = handle.read()
        ended = _END in tail
        offset = 8  # after the signature
        # Only a file with a long trailer, or a cut one, is walked to its end.
        while offset + 12 <= size:
            handle.seek(offset)
            length, kind = struct.unpack(">I4s", handle.read(8))
            if kind == b"IEND" or (kind == b"IDAT" and ended):
                break
            if kind in _WANTED and length <= _LARGEST_CHUNK:
                body = handle.read(length)
                if handle.read(4) == zlib.crc32(kind + body).to_bytes(4):
                    key = kind + b"%d" % offset if kind in _TEXTS else kind
                    chunks[key] = body
                elif kind in _NEEDED:
                    raise truncated(file.name, f"its {kind.decode()} chunk fails its checksum")
            offset += 12 + length
        else:
            raise truncated(file.name, "it has no end marker")
    if b"IHDR" not in chunks:
        raise truncated(file.name, "it has no header")
    if (start := tail.rfind(b"eXIf")) >= 4:  # some writers put it after the pixels
        stop = start + 4 + int.from_bytes(tail[start - 4 : start])
        if tail[stop : stop + 4] == zlib.crc32(tail[start:stop]).to_bytes(4):
            chunks[b"eXIf"] = tail[start + 4 : stop]
    return chunks


def _merges_entries(chunks: dict[bytes, bytes]) -> bool:
    """Return whether two entries of the palette have one colour and one alpha."""
    palette = chunks.get(b"PLTE", b"")
    count = len(palette) // 3
    colours = np.frombuffer(palette, np.uint8, 3 * count).reshape(count, 3)
    alphas = np.frombuffer(chunks.get(b"tRNS", b"").ljust(count, b"\xff"), np.uint8, count)
    return count > 0 and shares_colours(np.column_stack([colours, alphas]))


def open_png(file: File, settings: ReadSettings) -> Stored:
    chunks = _read_chunks(file)
    stored: Stored = Png(file, chunks)
    colours = {name: chunks[name.encode()].hex() for name in COLOUR_CHUNKS if name.encode() in chunks}
    texts = dict(_texts(chunks))
    # These state an orientation, so an output must not repeat them.
    profiles = {key: texts.pop(key) for key in list(texts) if key.startswith(("XML:", "Raw profile"))}
    describe(stored, {PNG_COLOUR: colours, GLOBALS: texts, "XMP and raw profiles": profiles})
    if stored.metadata.values.labels and _merges_entries(chunks):
        stored.notes += (LeftOut("some entries of its palette have one colour, and are read as one"),)
    if (frames := int.from_bytes(chunks.get(b"acTL", b"")[:4])) > 1:
        from stpdask.io.readers.pictures.pillow import open_apng

        stored = open_apng(file, stored, frames)
    stored = finish_picture(stored, file, chunks.get(b"eXIf"), settings)
    if stored.metadata.values.labels and stored.metadata.place.is_georeferenced:
        stored.notes += (
            LeftOut("its classes are read as colours; a GeoTIFF or a VRT of it keeps their numbers"),
        )
    return stored
