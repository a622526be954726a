"""FITS images and cubes, through astropy. Rows stay in the file's order, which viewers show bottom up.

Each axis gets a coordinate, which on the sky counts from the reference pixel. That is how the header's world
coordinates follow a crop or a downsampling.
"""

import math
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import import_extra
from stpdask.base.meaning.coordinates import MAX_VALUES
from stpdask.base.meaning.metadata import Holes, Metadata, Values
from stpdask.base.meaning.sky import FITS_HEADER
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.adapter import Adapter, unwarned, with_coordinate, with_scales
from stpdask.io.readers.arrays.variables import Entry, offer, pick
from stpdask.io.readers.files import File
from stpdask.io.readers.meaning.axes import distinct
from stpdask.io.readers.meaning.description import describe
from stpdask.io.readers.science.fits_header import count_whole_units
from stpdask.io.readers.stored import Box, Stored, Wrapper, choose
from stpdask.io.readers.unpacked import Unpacked, plain_samples

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_LETTERS = {"C": "FREQ|ENER|WAV[EN]|AWAV|V(RAD|OPT|ELO)|ZOPT|FELO|BETA|LAMBDA", "T": "TIME|UTC|TAI|TT$|MJD"}
"""The letter of an axis, by how its CTYPE begins."""
_SKY = r"(RA--|DEC-|.L(ON|AT)|..L[NT])"
"""How the CTYPE of a longitude or a latitude begins."""
_CURVED = r"....-(LOG|TAB|[A-Z]2[A-Z]|GR[AI])"
"""The CTYPE of an axis whose values are not linear in its pixels."""


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    fits = import_extra("astropy.io.fits", "fits", f"reading {file.name}")
    with unwarned("astropy"), ExitStack() as stack:
        handle = stack.enter_context(file.open(chunks=True))
        yield stack.enter_context(fits.open(handle, do_not_scale_image_data=True, uint=False))


class Tiled(Adapter):
    """An image in compressed tiles, as fpack writes it."""

    def __init__(self, file: File, index: int, hdu: Any) -> None:
        super().__init__(file, "tile-compressed FITS", hdu.shape, _TYPES[hdu.header["BITPIX"]], index)
        self._index = index
        self.chunks = tuple(map(int, hdu.tile_shape))
        self._packed = hdu.fileinfo()["datSpan"]

    def work_memory(self, shape: tuple[int, ...]) -> int:
        memory = super().work_memory(shape) + 2 * self.bytes_of(shape)
        if self.file.remote or isinstance(self.file, Unpacked):
            memory += 2 * self._packed  # the compressed tiles cannot be mapped, and are read whole
        return memory

    def read(self, box: Box) -> NDArray[Any]:
        with _opened(self.file) as hdus:
            return np.asarray(hdus[self._index].section[box], self.dtype)


class OtherSign(Wrapper):
    """Unsigned integers or signed bytes, which FITS stores with an offset of half their range."""

    def __init__(self, inner: Stored) -> None:
        super().__init__(inner)
        kind = "i" if inner.dtype.kind == "u" else "u"
        self.dtype = np.dtype(f"{kind}{inner.dtype.itemsize}")

    def read(self, box: Box) -> NDArray[Any]:
        bits = self.inner.read(box).view(f"u{self.dtype.itemsize}")
        top_bit = 1 << (8 * self.dtype.itemsize - 1)
        bits ^= bits.dtype.type(top_bit)
        return bits.view(self.dtype)


def _shift(header: Any) -> int:
    """Return BZERO if it only changes the sign of the integers' type, and 0 otherwise."""
    bits = header["BITPIX"]
    shift = -128 if bits == 8 else 2 ** (bits - 1)
    if bits > 0 and (header.get("BSCALE", 1), header.get("BZERO")) == (1, shift):
        return shift
    return 0


def _entry(index: int, hdu: Any, names: list[str]) -> Entry:
    name = hdu.name or str(index)
    if hdu.name and names.count(hdu.name) > 1:
        name += f",{hdu.ver}"
    if not hdu.is_image or hdu.header.get("GROUPS"):
        return Entry(name, (), "a table", numeric=False)
    dtype = np.dtype(_TYPES[hdu.header["BITPIX"]]).name
    if _shift(hdu.header):
        dtype = "int8" if dtype == "uint8" else f"u{dtype}"
    return Entry(name, hdu.shape, dtype)


def open_fits(file: File, settings: ReadSettings) -> Stored:
    import_extra("astropy.io.fits", "fits", f"reading {file.name}")
    count = count_whole_units(file)
    with _opened(file) as listing:
        hdus = [listing[index] for index in range(count)]
        names = [hdu.name for hdu in hdus]
        every = [_entry(index, hdu, names) for index, hdu in enumerate(hdus)]
        entries = [entry for entry in every if entry.shape or not entry.numeric]
        entry = pick(file.name, entries, settings)
        choose(file.name, "level", settings.level, 1)
        index = next(index for index, one in enumerate(every) if one is entry)
        hdu = hdus[index]
        header = hdu.header
        axes = _axes(header, len(hdu.shape))
        stored: Stored
        if hasattr(hdu, "tile_shape"):
            stored = Tiled(file, index, hdu)
        else:
            dtype = np.dtype(_TYPES[header["BITPIX"]])
            stored = plain_samples(file, hdu.fileinfo()["datLoc"], hdu.shape, dtype, axes)
            stored.format = "FITS"
        if _shift(header):
            stored = OtherSign(stored)
        stored.axes = axes
        stored.metadata = _values(header)
        _add_world(stored, header)
        primary = hdus[0].header.tostring("\n", padding=False) if index else ""
        describe(stored, {FITS_HEADER: header.tostring("\n", padding=False), "FITS primary header": primary})
    return offer(stored, entries, entry)


def _axes(header: Any, count: int) -> str:
    kinds = [str(header.get(f"CTYPE{number}", "")).upper() for number in range(count, 2, -1)]
    letters = [next((key for key, form in _LETTERS.items() if re.match(form, kind)), "") for kind in kinds]
    return distinct([*letters, "Y", "X"])


def _values(header: Any) -> Metadata:
    """Return the name, unit, blank value and scale that the header gives the numbers."""
    shift = _shift(header)
    blank = header.get("BLANK")
    nodata = None
    if isinstance(blank, int) and header["BITPIX"] > 0:
        nodata = blank + shift
    metadata = Metadata(
        name=header.get("EXTNAME") or None,
        values=Values(units=_text(header, "BUNIT") or None),
        holes=Holes(nodata),
    )
    if shift:  # `OtherSign` applies it
        return metadata
    return with_scales(metadata, [(header.get("BSCALE", 1), header.get("BZERO", 0))])


def _text(header: Any, key: str) -> str:
    return str(header.get(key) or "").strip()


def _linear_map(header: Any, number: int) -> tuple[Any, list[Any]]:
    """Return the step of an axis, and its row of the matrix from pixel axes to world axes.

    A CD matrix includes the steps. A PC matrix leaves them to CDELT, and is the identity by default.
    """
    axes = range(1, header["NAXIS"] + 1)
    if any(re.fullmatch(r"CD\d_\d", key) for key in header):
        return 1, [header.get(f"CD{number}_{other}", 0) for other in axes]
    step = header.get(f"CDELT{number}", 1)
    return step, [header.get(f"PC{number}_{other}", int(other == number)) for other in axes]


def _along(header: Any, number: int, side: int) -> tuple[NDArray[Any], str, bool] | None:
    """Return the values along an axis that the header maps, their unit, and whether they count from CRPIX."""
    reference = header.get(f"CRPIX{number}", 1)
    value = header.get(f"CRVAL{number}")
    step, row = _linear_map(header, number)
    known = all(isinstance(one, int | float) and math.isfinite(one) for one in (reference, value, step, *row))
    if side > MAX_VALUES or not known:
        return None
    kind = _text(header, f"CTYPE{number}")
    unit = _text(header, f"CUNIT{number}")
    pixels = np.arange(1.0, side + 1) - reference
    diagonal = row.pop(number - 1)
    is_rotated = any(row) or not diagonal or (header.get("CROTA2") and number < 3)
    if is_rotated:
        return pixels, "pixel", True
    offsets = pixels * step * diagonal
    if re.match(_SKY, kind):
        return offsets, unit or "deg", True
    is_curved = bool(re.fullmatch(_CURVED, kind))
    origin = 0 if is_curved else value
    return offsets + origin, unit, is_curved


def _add_world(stored: Stored, header: Any) -> None:
    """Add a coordinate for each axis, from which the reference pixel of a crop follows."""
    assert stored.axes
    metadata = stored.metadata
    offsets = []
    # FITS numbers the axes from the last, and from 1.
    for number, axis, side in zip(range(len(stored.axes), 0, -1), stored.axes, stored.shape, strict=True):
        found = _along(header, number, side)
        if not found:
            continue
        values, unit, is_relative = found
        kind = _text(header, f"CTYPE{number}")
        name = re.sub(r"\W.*", "", kind).lower() or f"axis{number}"
        if is_relative:
            name += "_offset"
        if name in metadata.axes.coordinates:
            name += str(number)
        if is_relative:
            offsets.append(name)
        stated = {"units": unit, "CTYPE": kind, "CRVAL": header[f"CRVAL{number}"]}
        metadata = with_coordinate(metadata, name, axis, values, **stated)
        metadata = metadata.with_axes(names=metadata.axes.names | {axis: name})
    stored.metadata = metadata
    if offsets:
        stored.notes += (
            f"{' and '.join(offsets)} count from the reference pixel; the projection is in the kept header",
        )
