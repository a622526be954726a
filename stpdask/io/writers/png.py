"""PNG. Bands of rows are deflated apart and joined into one stream, as pigz joins its blocks."""

import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.metadata import GLOBALS
from stpdask.base.progress import printable
from stpdask.base.raster import Layout, Metadata, Window
from stpdask.base.raster.grid import Shape
from stpdask.io.readers.pictures.png import COLOUR_CHUNKS, PNG_COLOUR
from stpdask.io.writers.writer import Mask, UnsuitableError, Writer, picture_colour, profile_for

_ADLER_MODULUS = 65521
_SUB, _UP = 1, 2
_INDEXED = 3
_PIECE_BYTES = 2**20


class PngWriter(Writer):
    name = "PNG"
    suffixes = (".png",)

    def __init__(self, layout: Layout, metadata: Metadata) -> None:
        super().__init__(layout, metadata)
        dtype, (rows, columns, slices) = layout.dtype, layout.tensor_shape
        self.colour, self.alpha = picture_colour(layout, metadata)
        if dtype.name not in ("uint8", "uint16") and (dtype.name, slices) != ("bool", 1):
            raise UnsuitableError(f"{dtype.name} pixels")
        if self.colour not in ("gray", "rgb"):
            raise UnsuitableError(f"{self.colour.upper()} colour")
        if metadata.colour.alpha == "premultiplied":
            raise UnsuitableError("premultiplied alpha")
        if max(rows, columns) >= 2**31:
            raise UnsuitableError("this size")
        packed = dtype.itemsize == 1 and slices == 1 and metadata.values.bits in (2, 4)
        self.bits = (
            1
            if dtype.kind == "b"
            else metadata.values.bits
            if packed and metadata.values.bits
            else 8 * dtype.itemsize
        )

        self._palette = metadata.colour.palette[: 3 << self.bits] if slices == 1 and self.bits <= 8 else b""
        # A mask becomes alpha, which needs whole bytes.
        self.holds_mask = metadata.holes.masked and self.bits >= 8 and not self._palette
        self.copies = 2.0 * self.holds_mask

    def holds(self) -> set[str]:
        sized = ["spacing"] if self.metadata.place.pixels_per("meter") else []
        sized += ["palette"] if self._palette else []
        return {"colour", "alpha", "icc", GLOBALS, PNG_COLOUR, *sized, *(["nodata"] if self._has_key else [])}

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
        rows, columns, _ = self.layout.tensor_shape
        kind = 2 * (self.colour == "rgb") + 4 * (self.alpha or self.holds_mask)
        if self._palette:
            kind = _INDEXED
        self._adler = 1
        with Path(location).open("wb") as file:
            file.write(b"\x89PNG\r\n\x1a\n")
            file.write(_chunk(b"IHDR", struct.pack(">IIBBBBB", columns, rows, self.bits, kind, 0, 0, 0)))
            if icc := profile_for(self.metadata, self.colour):
                file.write(_chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(icc)))
            if (density := self.metadata.place.pixels_per("meter")) and all(
                1 <= d < 2**31 - 1 for d in density
            ):
                file.write(_chunk(b"pHYs", struct.pack(">IIB", *map(round, density), 1)))
            for name, body in self._colour_chunks().items():
                file.write(_chunk(name.encode(), bytes.fromhex(body)))
            if self._palette:
                file.write(_chunk(b"PLTE", self._palette.ljust(3 << self.bits, b"\0")))
            if self._has_key:
                key_code = int(self.metadata.holes.nodata or 0)
                alphas = b"\xff" * key_code + b"\0"
                file.write(_chunk(b"tRNS", alphas if self._palette else struct.pack(">H", key_code)))
            for key, words in self.metadata.described().get(GLOBALS, {}).items():
                keyword = printable(key).encode("latin-1", "replace").strip()[:79] or b"Comment"
                file.write(_chunk(b"iTXt", keyword + bytes(5) + str(words).encode(errors="replace")))
            file.write(_chunk(b"IDAT", b"\x78\x5e"))

    def _colour_chunks(self) -> dict[str, str]:
        found = self.metadata.described().get(PNG_COLOUR, {})
        return {name: found[name] for name in COLOUR_CHUNKS if name in found}

    def encode(
        self, level: int, window: Window, pixels: NDArray[Any], mask: Mask
    ) -> tuple[bytearray, int, int]:
        """IDAT chunks, and the Adler-32 and length of what they inflate to."""
        if mask is not None and self.holds_mask:
            opaque = pixels[..., -1:] if self.alpha else pixels.dtype.type(2**self.bits - 1)
            alpha = opaque * ~mask.any(axis=2, keepdims=True)
            pixels = np.concatenate([pixels[..., :-1] if self.alpha else pixels, alpha], axis=2)
        deflater = zlib.compressobj(
            wbits=-15, strategy=zlib.Z_RLE
        )  # on filtered rows, as small and far quicker
        chunks, adler, length = bytearray(), 1, 0
        step = max(1, _PIECE_BYTES // pixels[0].nbytes)
        for top in range(0, len(pixels), step):
            lines = self._filtered(pixels[top : top + step])
            adler, length = zlib.adler32(lines.data, adler), length + lines.size
            chunks += _chunk(b"IDAT", deflater.compress(lines.data) + deflater.flush(zlib.Z_SYNC_FLUSH))
        return chunks, adler, length

    def _filtered(self, pixels: NDArray[Any]) -> NDArray[np.uint8]:
        """Each row less the one above; the first, which may not depend on another piece, less its left."""
        rows = (
            np.ascontiguousarray(pixels, pixels.dtype.newbyteorder(">")).reshape(len(pixels), -1).view("u1")
        )
        if self.bits < 8:
            bits = np.unpackbits(rows[..., None], axis=2)[..., -self.bits :]
            rows = np.packbits(bits.reshape(len(rows), -1), axis=1)
        pixel = pixels[0, 0].nbytes
        lines = np.empty((len(rows), 1 + rows.shape[1]), np.uint8)
        lines[0, 0], lines[1:, 0] = _SUB, _UP
        lines[0, 1:] = rows[0]
        lines[0, 1 + pixel :] -= rows[0, :-pixel]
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
    """The checksum of two texts joined: zlib's adler32_combine, which Python does not offer."""
    low = (first & 0xFFFF) + (second & 0xFFFF) - 1
    high = (first >> 16) + (second >> 16) + second_length * ((first & 0xFFFF) - 1)
    return (high % _ADLER_MODULUS) << 16 | low % _ADLER_MODULUS
