"""Baseline JPEG. Bands of rows are encoded apart and joined at restart markers.

It holds one gray, RGB or CMYK picture of up to 8 bits, at quality 95 and without chroma subsampling. A
palette is applied, and fewer than 8 bits are stretched to 0-255.
"""

import io
import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Layout, Metadata, Window
from stpdask.base.raster.grid import Shape
from stpdask.io.writers.writer import Mask, UnsuitableError, Writer, picture_colour, profile_for

QUALITY = 95
"""On libjpeg's scale to 100. A lower one gives a smaller file, and adds more error to the store's own."""
MAX_SIDE = 65500
BAND_ROWS = 64
"""A restart marker follows every 8 rows, and their numbers repeat after 8. So every band starts at 0."""
_DENSITY_AT = 13
"""Where the unit and the two densities are, in a file that starts with a JFIF header."""
_FRAME, _SCAN, _LAST_RESTART, _END = b"\xff\xc0", b"\xff\xda", b"\xff\xd7", b"\xff\xd9"


class JpegWriter(Writer):
    name = "JPEG"
    suffixes = (".jpg", ".jpeg")
    copies = 1.0

    def __init__(self, layout: Layout, metadata: Metadata) -> None:
        super().__init__(layout, metadata)
        self.colour, alpha = picture_colour(layout, metadata)
        self._palette = b""
        if self.colour == "gray":
            self._palette = metadata.colour.palette
        if layout.dtype.name not in ("uint8", "bool"):
            raise UnsuitableError(f"{layout.dtype.name} pixels")
        if alpha:
            raise UnsuitableError("alpha")
        if self.colour == "lab":
            raise UnsuitableError("LAB colour")
        if max(layout.tensor_shape[:2]) > MAX_SIDE:
            raise UnsuitableError(f"more than {MAX_SIDE} pixels a side")

    def holds(self) -> set[str]:
        held = {"colour", "icc", "palette"}
        if self._density():
            held.add("spacing")
        return held

    def _density(self) -> bytes:
        """Return JFIF's unit and densities. A slide has too many pixels to an inch for its 16 bits."""
        for code, unit in enumerate(("inch", "centimeter"), 1):
            density = self.metadata.place.pixels_per(unit)
            if density and all(1 <= one < 2**16 - 1 for one in density):
                return struct.pack(">BHH", code, *map(round, density))
        return b""

    def warnings(self) -> list[str]:
        if self.metadata.holes.masked or self.metadata.holes.nodata is not None:
            return ["JPEG cannot mark holes, so they will look like data; a .png or a .tif keeps them"]
        return []

    def units(self) -> list[tuple[int, int]]:
        return [(BAND_ROWS, self.layout.size_of("X"))]

    def start(self, location: str, unit: tuple[int, int], tile: Shape) -> None:
        Path(location).touch()

    def encode(self, level: int, window: Window, pixels: NDArray[Any], mask: Mask) -> bytearray:
        joined = bytearray()
        height = self.layout.size_of("Y")
        for top in range(window.rows.start, window.rows.stop, BAND_ROWS):
            data = self._band(pixels[top - window.rows.start :][:BAND_ROWS], first=top == 0)
            if top == 0:  # its headers serve the whole picture, once they give the whole height
                height_at = _find(data, _FRAME) + 5
                joined += data[:height_at] + struct.pack(">H", height) + data[height_at + 2 : -len(_END)]
            else:
                coded_at = _next_segment(data, _find(data, _SCAN))
                joined += _LAST_RESTART + data[coded_at : -len(_END)]
        if window.rows.stop == height:
            joined += _END
        return joined

    def _band(self, pixels: NDArray[Any], first: bool) -> bytes:
        """Return a whole JPEG of these rows, with the standard Huffman tables that every band shares."""
        from PIL import Image

        bits = self.metadata.values.bits or 8
        if pixels.dtype.kind == "b":
            bits = 1
        if bits < 8 and not self._palette:
            white = 2**bits - 1
            pixels = np.rint(pixels * (255 / white)).astype(np.uint8)
        mode = {"gray": "L", "rgb": "RGB", "cmyk": "CMYK"}[self.colour]
        image = Image.frombytes(mode, (pixels.shape[1], len(pixels)), pixels.tobytes())
        if self._palette:
            image.putpalette(self._palette[: 3 * 256])
            image = image.convert("RGB")
        options: dict[str, Any] = {}
        if first:
            options["icc_profile"] = profile_for(self.metadata, self.colour)
        if density := self._density():
            options["dpi"] = (1, 1)  # so that Pillow writes a JFIF header. It knows no centimetres.
        out = io.BytesIO()
        image.save(out, "JPEG", quality=QUALITY, subsampling=0, restart_marker_rows=1, **options)
        data = out.getvalue()
        if data[6:10] != b"JFIF":
            return data
        return data[:_DENSITY_AT] + density + data[_DENSITY_AT + len(density) :]

    def append(self, file: BinaryIO, level: int, window: Window, encoded: Any) -> None:
        file.write(encoded)


def _next_segment(data: bytes, start: int) -> int:
    return start + 2 + int.from_bytes(data[start + 2 : start + 4])


def _find(data: bytes, marker: bytes) -> int:
    start = 2
    while not data.startswith(marker, start):
        assert data[start] == 0xFF, "not a baseline JPEG"
        start = _next_segment(data, start)
    return start
