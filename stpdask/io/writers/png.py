"""PNG. Bands of rows are deflated apart and joined into one stream, as pigz joins its blocks.

It holds one gray or RGB picture of 8 or 16 bits, with or without straight alpha, or gray of 1, 2 or 4 bits.
It is not interlaced. A gray picture's nodata value is transparent.
"""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.metadata import GLOBALS
from stpdask.base.progress import printable
from stpdask.base.raster import Layout, Metadata, Window
from stpdask.base.raster.grid import Shape
from stpdask.io.readers.pictures.png import COLOUR_CHUNKS, PNG_COLOUR
from stpdask.io.writers.writer import Mask, UnsuitableError, Writer, picture_colour, profile_for, stored_bits

_ADLER_MODULUS = 65521
_SUB, _UP = 1, 2
"""PNG's filters: each byte less that of the pixel to its left, or of the pixel above."""
_GRAY, _RGB, _INDEXED, _WITH_ALPHA = 0, 2, 3, 4
"""PNG's colour types. The last is added to either of the first two."""
_ZLIB_HEADER = b"\x78\x5e"
_PIECE_BYTES = 2**20
"""Rows are filtered this many bytes at a time. Larger pieces compress a little better, in more memory."""


class PngWriter(Writer):
    name = "PNG"
    suffixes = (".png",)

    def __init__(self, layout: Layout, metadata: Metadata) -> None:
        super().__init__(layout, metadata)
        dtype = layout.dtype
        rows, columns, slices = layout.tensor_shape
        self.colour, self.alpha = picture_colour(layout, metadata)
        if dtype.name not in ("uint8", "uint16") and (dtype.name, slices) != ("bool", 1):
            raise UnsuitableError(f"{dtype.name} pixels")
        if self.colour not in ("gray", "rgb"):
            raise UnsuitableError(f"{self.colour.upper()} colour")
        if metadata.colour.alpha == "premultiplied":
            raise UnsuitableError("premultiplied alpha")
        if max(rows, columns) >= 2**31:
            raise UnsuitableError("this size")
        self.bits = stored_bits(dtype, metadata.values.bits, may_pack=dtype.itemsize == 1 and slices == 1)
        self._palette = b""
        if slices == 1 and self.bits <= 8:
            self._palette = metadata.colour.palette[: 3 * 2**self.bits]
        # A mask becomes alpha, which needs whole bytes.
        self.holds_mask = metadata.holes.masked and self.bits >= 8 and not self._palette
        if self.holds_mask:
            self.copies = 2.0

    def holds(self) -> set[str]:
        held = {"colour", "alpha", "icc", GLOBALS, PNG_COLOUR}
        if self.metadata.place.pixels_per("meter"):
            held.add("spacing")
        if self._palette:
            held.add("palette")
        if self._has_key:
            held.add("nodata")
        return held

    @property
    def _has_key(self) -> bool:
        """Whether the nodata value can be made transparent."""
        return (
            self.metadata.holes.nodata is not None
            and self.layout.tensor_shape[2] == 1
            and not self.holds_mask
        )

    def units(self) -> list[tuple[int, int]]:
        return [(1, self.layout.size_of("X"))]

    def start(self, location: str, unit: tuple[int, int], tile: Shape) -> None:
        self._adler = 1
        with Path(location).open("wb") as file:
            file.write(b"\x89PNG\r\n\x1a\n")
            file.writelines(self._header_chunks())
            file.write(_chunk(b"IDAT", _ZLIB_HEADER))

    def _colour_type(self) -> int:
        if self._palette:
            return _INDEXED
        colour_type = _RGB if self.colour == "rgb" else _GRAY
        if self.alpha or self.holds_mask:
            colour_type += _WITH_ALPHA
        return colour_type

    def _header_chunks(self) -> Iterator[bytes]:
        """Yield the chunks that come before the pixels."""
        rows, columns, _ = self.layout.tensor_shape
        yield _chunk(b"IHDR", struct.pack(">IIBBBBB", columns, rows, self.bits, self._colour_type(), 0, 0, 0))
        if icc := profile_for(self.metadata, self.colour):
            yield _chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(icc))
        density = self.metadata.place.pixels_per("meter")
        if density and all(1 <= one < 2**31 - 1 for one in density):
            yield _chunk(b"pHYs", struct.pack(">IIB", *map(round, density), 1))
        for name, body in self._colour_chunks().items():
            yield _chunk(name.encode(), bytes.fromhex(body))
        if self._palette:
            yield _chunk(b"PLTE", self._palette.ljust(3 * 2**self.bits, b"\0"))
        if self._has_key:
            yield _chunk(b"tRNS", self._transparency())
        for key, words in self.metadata.described().get(GLOBALS, {}).items():
            keyword = printable(key).encode("latin-1", "replace").strip()[:79] or b"Comment"
            yield _chunk(b"iTXt", keyword + bytes(5) + str(words).encode(errors="replace"))

    def _transparency(self) -> bytes:
        """Return the body of the chunk that makes the nodata value transparent."""
        nodata = int(self.metadata.holes.nodata or 0)
        if self._palette:  # an alpha for each entry, up to the transparent one
            return b"\xff" * nodata + b"\0"
        return struct.pack(">H", nodata)

    def _colour_chunks(self) -> dict[str, str]:
        found = self.metadata.described().get(PNG_COLOUR, {})
        return {name: found[name] for name in COLOUR_CHUNKS if name in found}

    def encode(
        self, level: int, window: Window, pixels: NDArray[Any], mask: Mask
    ) -> tuple[bytearray, int, int]:
        """Return IDAT chunks, and the Adler-32 and the length of what they inflate to."""
        if mask is not None and self.holds_mask:
            pixels = self._with_mask_as_alpha(pixels, mask)
        # On filtered rows, run-length matching compresses as well as a full search, and is far quicker.
        deflater = zlib.compressobj(wbits=-15, strategy=zlib.Z_RLE)
        chunks = bytearray()
        adler = 1
        length = 0
        step = max(1, _PIECE_BYTES // pixels[0].nbytes)
        for top in range(0, len(pixels), step):
            lines = self._filtered(pixels[top : top + step])
            adler = zlib.adler32(lines.data, adler)
            length += lines.size
            chunks += _chunk(b"IDAT", deflater.compress(lines.data) + deflater.flush(zlib.Z_SYNC_FLUSH))
        return chunks, adler, length

    def _with_mask_as_alpha(self, pixels: NDArray[Any], mask: NDArray[np.bool_]) -> NDArray[Any]:
        """Return the pixels with an alpha that is 0 wherever any of their samples is hidden."""
        if self.alpha:
            colours, alpha = pixels[..., :-1], pixels[..., -1:]
        else:
            colours, alpha = pixels, pixels.dtype.type(2**self.bits - 1)
        is_shown = ~mask.any(axis=2, keepdims=True)
        return np.concatenate([colours, alpha * is_shown], axis=2)

    def _filtered(self, pixels: NDArray[Any]) -> NDArray[np.uint8]:
        """Return PNG's scanlines: a byte that names the filter, then the row less the one above it.

        The first row may not depend on another piece, so each of its pixels is less the one to its left.
        """
        big_endian = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder(">"))
        rows = big_endian.reshape(len(pixels), -1).view("u1")
        if self.bits < 8:
            bits = np.unpackbits(rows[..., None], axis=2)[..., -self.bits :]
            rows = np.packbits(bits.reshape(len(rows), -1), axis=1)
        pixel_bytes = pixels[0, 0].nbytes
        lines = np.empty((len(rows), 1 + rows.shape[1]), np.uint8)
        lines[0, 0] = _SUB
        lines[0, 1:] = rows[0]
        lines[0, 1 + pixel_bytes :] -= rows[0, :-pixel_bytes]
        lines[1:, 0] = _UP
        np.subtract(rows[1:], rows[:-1], out=lines[1:, 1:])
        return lines

    def append(self, file: BinaryIO, level: int, window: Window, encoded: Any) -> None:
        chunks, adler, length = encoded
        file.write(chunks)
        self._adler = _join_adler(self._adler, adler, length)
        if window.rows.stop == self.layout.size_of("Y"):
            last_block = b"\x03\x00"
            file.write(_chunk(b"IDAT", last_block + struct.pack(">I", self._adler)) + _chunk(b"IEND", b""))


def _chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(data, zlib.crc32(kind)))


def _join_adler(first: int, second: int, second_length: int) -> int:
    """Return the checksum of two texts joined, as zlib's adler32_combine does. Python lacks it."""
    low = (first & 0xFFFF) + (second & 0xFFFF) - 1
    high = (first >> 16) + (second >> 16) + second_length * ((first & 0xFFFF) - 1)
    return (high % _ADLER_MODULUS) << 16 | low % _ADLER_MODULUS
