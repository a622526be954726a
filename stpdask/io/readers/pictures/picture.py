"""What PNG, JPEG and the other picture formats share: one header, one stream of pixels."""

import math
import struct
import warnings
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError, cause_of, import_extra
from stpdask.base.meaning.metadata import Colour
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.files import File, stamp
from stpdask.io.readers.meaning.description import describe
from stpdask.io.readers.meaning.sidecars import apply_sidecars, find_sidecar, shown_or_placed
from stpdask.io.readers.stored import Box, Cursor, Stored, extent, single_image, whole
from stpdask.io.source import LeftOut

_BAND_BYTES = 1 << 20
"""The bytes fetched from libvips at once. More would save calls, and cost memory."""
_VIPS_MEMORY = 48 << 20
"""The bytes that a plan allows for libvips itself, beside the rows that it keeps."""
_VIPS_ROWS = 768
"""A generous bound on the rows that libvips keeps while it streams."""
_ORIENTATION_TAG = 274
_LONG = 4
"""EXIF's type of a 32-bit integer. The orientation should have 16 bits."""

PILLOW_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}
"""Pillow's mode for each number of samples in a pixel."""
_COLOUR_OF_MODE = {
    "LA": ("gray", "straight"),
    "RGB": ("rgb", None),
    "RGBA": ("rgb", "straight"),
    "CMYK": ("cmyk", None),
}
"""The colour model and the alpha of each of Pillow's modes that is not plain gray."""


def pillow_colour(image: Any, mode: str) -> Colour:
    """Return the colour of a Pillow image that is read in this mode."""
    model, alpha = _COLOUR_OF_MODE.get(mode, ("gray", None))
    return Colour(model, alpha, image.info.get("icc_profile") or None)


def finish_picture(stored: Stored, file: File, exif: bytes | None, settings: ReadSettings) -> Stored:
    """Return the picture with its EXIF tags, its sidecar files and its orientation applied."""
    if exif:
        describe(stored, {"EXIF tags": _exif_tags(exif)})
    samples = stored.shape[-1] if "S" in (stored.axes or "") else 1
    apply_sidecars(stored, file, samples)
    if not file.remote and (mask := find_sidecar(file, ".msk")):
        stored.notes += (
            LeftOut(f"{mask.name} is not read; gdal_translate can make a masked GeoTIFF of the two"),
        )
    return single_image(shown_or_placed(stored, exif_orientation(exif)), settings)


def _exif_tags(exif: bytes) -> dict[str, Any]:
    """Return the EXIF tags that have a name.

    What is binary, such as the maker's note, is left out, and so is what has been applied.
    """
    from PIL import ExifTags, Image

    tags = Image.Exif()
    found: dict[str, Any] = {}
    with suppress(Exception), warnings.catch_warnings(action="ignore"):  # viewers pass over damage here
        tags.load(exif)
        for names, values in (
            (ExifTags.TAGS, tags),
            (ExifTags.TAGS, tags.get_ifd(ExifTags.IFD.Exif)),
            (ExifTags.GPSTAGS, tags.get_ifd(ExifTags.IFD.GPSInfo)),
        ):
            found |= {
                names[code]: value
                for code, value in values.items()
                if code in names and not isinstance(value, bytes)
            }
    return {
        name: value for name, value in found.items() if name not in ("Orientation", "ExifOffset", "GPSInfo")
    }


def exif_orientation(exif: bytes | None) -> int | None:
    """Return the orientation in an EXIF block.

    A damaged block gives None, since viewers then show the picture as it is stored.
    """
    data = (exif or b"").removeprefix(b"Exif\0\0")
    order = "<" if data.startswith(b"II") else ">"
    with suppress(struct.error):
        (start,) = struct.unpack_from(f"{order}I", data, 4)
        (count,) = struct.unpack_from(f"{order}H", data, start)
        for index in range(count):
            entry = start + 2 + 12 * index
            code, kind = struct.unpack_from(f"{order}HH", data, entry)
            if code == _ORIENTATION_TAG:
                form = "I" if kind == _LONG else "H"
                (orientation,) = struct.unpack_from(order + form, data, entry + 8)
                return int(orientation)
    return None


@cache
def _has_vips() -> bool:
    """Return whether pyvips is installed. The search takes longer than reading a small picture's header."""
    return find_spec("pyvips") is not None


class Picture(Stored):
    """A picture that is decoded whole if all of it is wanted, and else streamed by libvips if it can be."""

    _shift = 0
    """Bits by which decoders stretch its samples."""

    def __init__(self, file: File, rows: int, columns: int, samples: int, dtype: Any) -> None:
        self._file = file
        self._size = file.size()
        self._cursor = Cursor()
        self.name = file.name
        self.locations = (file.location,)
        self.dtype = np.dtype(dtype)
        self.shape = (rows, columns)
        if samples > 1:
            self.shape += (samples,)
        self.chunks = self.shape
        self.axes = "YXS"[: len(self.shape)]
        self.advice = "save it as a tiled TIFF"
        self._copies = 0
        """How many times its pixels the decoder needs beside the result."""

    def allow_streaming(self) -> None:
        if _has_vips():
            self.stream = (1, *self.shape[1:])
        else:
            self.advice = "install stpdask's 'vips' extra, which streams it"

    @abstractmethod
    def _decode(self, data: bytes) -> NDArray[Any]: ...

    def fingerprint(self) -> str:
        return stamp(self.locations)

    def work_memory(self, shape: tuple[int, ...]) -> int:
        if self.stream and shape[0] < self.shape[0]:
            return _VIPS_MEMORY + min(_VIPS_ROWS, 4 * self.shape[0]) * self.bytes_of(self.shape[1:])
        copies = self._copies
        if tuple(shape) != self.shape:  # the result is cut from a whole picture
            copies += 1
        return self._size + copies * self.bytes_of(self.shape)

    def _streamed(self, box: Box) -> NDArray[Any]:
        out = np.empty(extent(box), self.dtype)
        bands = partial(_bands, self._file, self.shape, self.dtype, self._shift)
        self._cursor.fill(out, box, self.shape[0], bands)
        return out

    def read(self, box: Box) -> NDArray[Any]:
        if self.stream and box[0] != whole(self.shape)[0]:
            return self._streamed(box)
        pixels = self._decode(self._file.read())
        if (pixels.shape, pixels.dtype) != (self.shape, self.dtype):
            raise ValueError(f"it decodes to {pixels.shape} {pixels.dtype}, which its header does not say")
        if extent(box) == self.shape:
            return pixels[box]
        return pixels[box].copy()  # a view would keep the whole picture in memory


def _bands(
    file: File, shape: tuple[int, ...], dtype: np.dtype[Any], shift: int
) -> Iterator[tuple[int, NDArray[Any]]]:
    """Yield a picture's bands from libvips, each with the number of its first row.

    As a method, it would make a picture and its decoder hold each other, and tens of megabytes, after use.
    """
    try:
        pyvips = import_extra("pyvips", "vips", f"streaming {file.name}")
    except OSError as error:
        raise InputError(f"streaming {file.name} needs libvips: {cause_of(error)}") from None
    rows, columns = shape[:2]
    step = max(1, _BAND_BYTES // (math.prod(shape[1:]) * dtype.itemsize))
    pyvips.cache_set_max(0)  # its cache would keep every decoder too
    with file.open(in_order=True) as handle:
        source = pyvips.SourceCustom()
        source.on_read(handle.read)
        source.on_seek(handle.seek)
        # Without fail_on, libvips fills what it cannot decode and says nothing.
        image = pyvips.Image.new_from_source(source, "", access="sequential", fail_on="error", unlimited=True)
        region = pyvips.Region.new(image)
        fetched_dtype = "u2" if image.format == "ushort" else "u1"
        for start in range(0, rows, step):
            count = min(step, rows - start)
            band = np.frombuffer(region.fetch(0, start, columns, count), fetched_dtype)
            yield start, unstretched(band, shift, dtype).reshape(count, *shape[1:])


def unstretched(pixels: NDArray[Any], shift: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return samples at their own depth, which a decoder has stretched by `shift` bits."""
    if not shift:
        return pixels
    return (pixels >> shift).view(dtype)
