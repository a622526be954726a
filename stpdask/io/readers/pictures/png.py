"""PNG, at its own bit depth, with palette and transparency applied."""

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
from stpdask.io.readers.pictures.picture import Picture, finish_picture, unstretched
from stpdask.io.readers.quiet import quietly
from stpdask.io.readers.stored import Stored, absurd, truncated, whole
from stpdask.io.source import LeftOut

_STORED_SAMPLES = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}
COLOUR_CHUNKS = ("gAMA", "cHRM", "sRGB", "cICP")
PNG_COLOUR = "PNG gamma and chromaticities"
"""The part of a description that has those chunks, in hex."""
_TEXTS = (b"tEXt", b"zTXt", b"iTXt")
_NEEDED = (b"IHDR", b"tRNS", b"iCCP", b"pHYs", b"eXIf", b"acTL")
_WANTED = (*_NEEDED, *_TEXTS, *map(str.encode, COLOUR_CHUNKS))
_LARGEST_CHUNK = 16 << 20
_LIBPNG_SIDE = 1_000_000
"""libpng refuses a longer one."""
_TAIL = 1 << 17
_END = b"\0\0\0\0IEND\xaeB`\x82"


class Png(Picture):
    format = "PNG"

    def __init__(self, file: File, chunks: dict[bytes, bytes]) -> None:
        columns, rows, depth, kind, _, _, interlaced = struct.unpack(">IIBBBBB", chunks[b"IHDR"])
        colours = 3 if kind & 2 else 1
        alpha = bool(kind & 4) or b"tRNS" in chunks
        # Decoders stretch gray of 1, 2 or 4 bits to 8.
        self._shift = 8 - depth if depth < 8 and kind == 0 and not alpha else 0
        dtype = np.uint16 if depth == 16 else bool if self._shift == 7 else np.uint8
        super().__init__(file, rows, columns, colours + alpha, dtype)
        if rows * columns * _STORED_SAMPLES[kind] * depth // 8 > 1040 * self._size:
            raise absurd(file.name, self.shape, f"which a PNG of {self._size} bytes cannot hold")
        icc = _inflated(chunks.get(b"iCCP", b"").partition(b"\0")[2][1:])
        self.metadata = Metadata(
            colour=Colour("rgb" if kind & 2 else "gray", "straight" if alpha else None, icc or None),
            values=Values(bits=depth if self._shift in (4, 6) else None, labels=kind == 3),
            place=Place(_spacing(chunks.get(b"pHYs", b""))),
        )
        self._copies = int(bool(self._shift))
        self._depth, self._mode = depth, ("L", "LA", "RGB", "RGBA")[colours + alpha - 1]
        if max(rows, columns) > _LIBPNG_SIDE:
            self._copies = 4  # Pillow holds four bytes a pixel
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
        """Pillow has no limit on a side, but is exact only at 8 bits a sample, and for plain gray."""
        from PIL.PngImagePlugin import PngImageFile

        if self._depth == 8:
            return np.asarray(PngImageFile(io.BytesIO(data)).convert(self._mode))
        if self._mode == "L" and self._depth in (1, 16):
            return np.array(PngImageFile(io.BytesIO(data)), np.uint16).astype(self.dtype, copy=False)
        return self._streamed(whole(self.shape))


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
                body = _inflated(words) if body[:1] == b"\1" else words
            elif name[:4] == b"zTXt":
                body = _inflated(body[1:])
            room -= len(body)
            yield key.decode("latin-1"), body


def _spacing(chunk: bytes) -> dict[str, Step]:
    across, down, metric = struct.unpack(">IIB", chunk) if len(chunk) == 9 else (0, 0, 0)
    return (
        {"Y": Step(1 / down, "meter"), "X": Step(1 / across, "meter")} if metric and across and down else {}
    )


def _read_chunks(file: File) -> dict[bytes, bytes]:
    """The chunks that matter, without walking the pixels' own."""
    chunks: dict[bytes, bytes] = {}
    size = file.size()
    with file.open() as handle:
        handle.seek(max(0, size - _TAIL))
        tail = handle.read()
        ended, offset = _END in tail, 8
        # Only a file with a long trailer, or a cut one, is walked to its end.
        while offset + 12 <= size:
            handle.seek(offset)
            length, kind = struct.unpack(">I4s", handle.read(8))
            if kind == b"IEND" or (kind == b"IDAT" and ended):
                break
            if kind in _WANTED and length <= _LARGEST_CHUNK:
                body = handle.read(length)
                if handle.read(4) == zlib.crc32(kind + body).to_bytes(4):
                    chunks[kind + b"%d" % offset if kind in _TEXTS else kind] = body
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
    count = len(palette := chunks.get(b"PLTE", b"")) // 3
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
