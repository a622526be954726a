"""What PNG, JPEG and the other picture formats share: one header, one stream of pixels."""

import struct
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError, cause_of, import_extra
from stpdask.io.readers.files import File, stamp
from stpdask.io.readers.stored import Box, Cursor, Stored, extent, whole

_BAND_BYTES = 1 << 20
_VIPS_MEMORY = 48 << 20
_VIPS_ROWS = 768
"""A generous bound on the rows that libvips keeps while it streams."""


def exif_orientation(exif: bytes | None) -> int | None:
    """Viewers show a picture whose EXIF block is damaged as it is stored."""
    data = (exif or b"").removeprefix(b"Exif\0\0")
    order = "<" if data.startswith(b"II") else ">"
    with suppress(struct.error):
        (start,) = struct.unpack_from(f"{order}I", data, 4)
        for index in range(struct.unpack_from(f"{order}H", data, start)[0]):
            code, kind = struct.unpack_from(f"{order}HH", data, entry := start + 2 + 12 * index)
            if code == 274:
                return int(struct.unpack_from(order + ("I" if kind == 4 else "H"), data, entry + 8)[0])
    return None


class Picture(Stored):
    """Decoded whole where all of it is wanted, and otherwise streamed through libvips if it can be."""

    def __init__(self, file: File, rows: int, columns: int, samples: int, dtype: Any) -> None:
        self._file, self._size, self._cursor = file, file.size(), Cursor()
        self.name, self.locations, self.dtype = file.name, (file.location,), np.dtype(dtype)
        self.shape = self.chunks = (rows, columns, samples) if samples > 1 else (rows, columns)
        self.axes = "YXS"[: len(self.shape)]
        self.advice = "save it as a tiled TIFF"
        self._copies = 0
        """How many times its pixels the decoder needs beside the result."""

    def allow_streaming(self) -> None:
        if find_spec("pyvips"):
            self.stream = (1, *self.shape[1:])
        else:
            self.advice = "install stpdask's 'vips' extra, which streams it"

    @abstractmethod
    def _decode(self, data: bytes) -> NDArray[Any]: ...

    def _from_vips(self, band: NDArray[Any]) -> NDArray[Any]:
        return band

    def fingerprint(self) -> str:
        return stamp(self.locations)

    def work_memory(self, shape: tuple[int, ...]) -> int:
        if self.stream and shape[0] < self.shape[0]:
            return _VIPS_MEMORY + _VIPS_ROWS * self.bytes_of(self.shape[1:])
        cut = tuple(shape) != self.shape
        return self._size + (self._copies + cut) * self.bytes_of(self.shape)

    def read(self, box: Box) -> NDArray[Any]:
        if self.stream and box[0] != whole(self.shape)[0]:
            out = np.empty(extent(box), self.dtype)
            self._cursor.fill(out, box, self.shape[0], self._bands)
            return out
        pixels = self._decode(self._file.read())
        if (pixels.shape, pixels.dtype) != (self.shape, self.dtype):
            raise ValueError(f"it decodes to {pixels.shape} {pixels.dtype}, which its header does not say")
        return pixels[box] if extent(box) == self.shape else pixels[box].copy()

    def _bands(self) -> Iterator[tuple[int, NDArray[Any]]]:
        try:
            pyvips = import_extra("pyvips", "vips", f"streaming {self.name}")
        except OSError as error:
            raise InputError(f"streaming {self.name} needs libvips: {cause_of(error)}") from None
        rows, columns = self.shape[:2]
        step = max(1, _BAND_BYTES // self.bytes_of(self.shape[1:]))
        with self._file.open(in_order=True) as handle:
            source = pyvips.SourceCustom()
            source.on_read(handle.read)
            source.on_seek(handle.seek)
            # Without fail_on, libvips fills what it cannot decode and says nothing.
            image = pyvips.Image.new_from_source(
                source, "", access="sequential", fail_on="error", unlimited=True
            )
            region = pyvips.Region.new(image)
            dtype = np.uint16 if image.format == "ushort" else np.uint8
            for start in range(0, rows, step):
                count = min(step, rows - start)
                band = np.frombuffer(region.fetch(0, start, columns, count), dtype)
                yield start, self._from_vips(band.reshape(count, *self.shape[1:]))
