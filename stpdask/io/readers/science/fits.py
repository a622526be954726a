"""FITS images and cubes, through astropy. Rows stay in the file's order, which viewers show bottom up."""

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
_SKY = r"(RA--|DEC-|.L(ON|AT)|..L[NT])"


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    fits = import_extra("astropy.io.fits", "fits", f"reading {file.name}")
    with unwarned("astropy"), ExitStack() as stack:
        handle = stack.enter_context(file.open(chunks=True))
        yield stack.enter_context(fits.open(handle, do_not_scale_image_data=True, uint=False))


class Tiled(Adapter):
    """As fpack compresses it."""

    def __init__(self, file: File, index: int, hdu: Any) -> None:
        super().__init__(file, "tile-compressed FITS", hdu.shape, _TYPES[hdu.header["BITPIX"]], index)
        self._index, self.chunks, self._packed = (
            index,
            tuple(map(int, hdu.tile_shape)),
            hdu.fileinfo()["datSpan"],
        )

    def work_memory(self, shape: tuple[int, ...]) -> int:
        mapped = not (self.file.remote or isinstance(self.file, Unpacked))
        return super().work_memory(shape) + 2 * self.bytes_of(shape) + (0 if mapped else 2 * self._packed)

    def read(self, box: Box) -> NDArray[Any]:
        with _opened(self.file) as hdus:
            return np.asarray(hdus[self._index].section[box], self.dtype)


class OtherSign(Wrapper):
    """FITS stores unsigned integers, and signed bytes, with an offset of half their range."""

    def __init__(self, inner: Stored) -> None:
        super().__init__(inner)
        self.dtype = np.dtype(f"{'i' if inner.dtype.kind == 'u' else 'u'}{inner.dtype.itemsize}")

    def read(self, box: Box) -> NDArray[Any]:
        bits = self.inner.read(box).view(f"u{self.dtype.itemsize}")
        bits ^= bits.dtype.type(1 << 8 * self.dtype.itemsize - 1)
        return bits.view(self.dtype)


def _shift(header: Any) -> int:
    """The offset that only changes the type's sign, if the header has it."""
    shift = -128 if header["BITPIX"] == 8 else 2 ** (header["BITPIX"] - 1)
    return (
        shift if header["BITPIX"] > 0 and (header.get("BSCALE", 1), header.get("BZERO")) == (1, shift) else 0
    )


def _entry(index: int, hdu: Any, names: list[str]) -> Entry:
    name = hdu.name or str(index)
    name += f",{hdu.ver}" if names.count(hdu.name) > 1 and hdu.name else ""
    if not hdu.is_image or hdu.header.get("GROUPS"):
        return Entry(name, (), "a table", numeric=False)
    dtype = np.dtype(_TYPES[hdu.header["BITPIX"]]).name
    return Entry(
        name, hdu.shape, (dtype[1:] if dtype == "uint8" else f"u{dtype}") if _shift(hdu.header) else dtype
    )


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
        hdu = hdus[index := next(index for index, one in enumerate(every) if one is entry)]
        header, axes = hdu.header, _axes(hdu.header, len(hdu.shape))
        stored: Stored
        if hasattr(hdu, "tile_shape"):
            stored = Tiled(file, index, hdu)
        else:
            dtype = np.dtype(_TYPES[header["BITPIX"]])
            stored = plain_samples(file, hdu.fileinfo()["datLoc"], hdu.shape, dtype, axes)
            stored.format = "FITS"
        stored = OtherSign(stored) if _shift(header) else stored
        stored.axes, stored.metadata = axes, _values(header)
        _add_world(stored, header)
        primary = hdus[0].header.tostring("\n", padding=False) if index else ""
        describe(stored, {FITS_HEADER: header.tostring("\n", padding=False), "FITS primary header": primary})
    return offer(stored, entries, entry)


def _axes(header: Any, count: int) -> str:
    kinds = [str(header.get(f"CTYPE{number}", "")).upper() for number in range(count, 2, -1)]
    letters = [next((key for key, form in _LETTERS.items() if re.match(form, kind)), "") for kind in kinds]
    return distinct([*letters, "Y", "X"])


def _values(header: Any) -> Metadata:
    shift, blank = _shift(header), header.get("BLANK")
    metadata = Metadata(
        name=header.get("EXTNAME") or None,
        values=Values(units=str(header.get("BUNIT") or "").strip() or None),
        holes=Holes(blank + shift if isinstance(blank, int) and header["BITPIX"] > 0 else None),
    )
    return metadata if shift else with_scales(metadata, [(header.get("BSCALE", 1), header.get("BZERO", 0))])


def _along(header: Any, number: int, side: int) -> tuple[NDArray[Any], str, bool] | None:
    """The values of an axis that the header maps, their unit, and whether they count from CRPIX."""
    matrix = "CD" if any(re.fullmatch(r"CD\d_\d", key) for key in header) else "PC"
    reference, value = header.get(f"CRPIX{number}", 1), header.get(f"CRVAL{number}")
    step = header.get(f"CDELT{number}", 1) if matrix == "PC" else 1
    row = [
        header.get(f"{matrix}{number}_{other}", int(matrix == "PC" and other == number))
        for other in range(1, header["NAXIS"] + 1)
    ]
    known = all(isinstance(one, int | float) and math.isfinite(one) for one in (reference, value, step, *row))
    if side > MAX_VALUES or not known:
        return None
    kind, unit = (str(header.get(f"{key}{number}") or "").strip() for key in ("CTYPE", "CUNIT"))
    pixels, own = np.arange(1.0, side + 1) - reference, row.pop(number - 1)
    if any(row) or not own or (header.get("CROTA2") and number < 3):
        return pixels, "pixel", True
    if re.match(_SKY, kind):
        return pixels * step * own, unit or "deg", True
    curved = bool(re.fullmatch(r"....-(LOG|TAB|[A-Z]2[A-Z]|GR[AI])", kind))
    return pixels * step * own + (0 if curved else value), unit, curved


def _add_world(stored: Stored, header: Any) -> None:
    """A coordinate for each axis, from which the reference pixel of a crop follows."""
    assert stored.axes
    metadata, offsets = stored.metadata, []
    for number, axis, side in zip(range(len(stored.axes), 0, -1), stored.axes, stored.shape, strict=True):
        if not (found := _along(header, number, side)):
            continue
        (values, unit, relative), kind = found, str(header.get(f"CTYPE{number}") or "").strip()
        name = (re.sub(r"\W.*", "", kind).lower() or f"axis{number}") + "_offset" * relative
        name += str(number) * (name in metadata.axes.coordinates)
        offsets += [name] * relative
        stated = {"units": unit, "CTYPE": kind, "CRVAL": header[f"CRVAL{number}"]}
        metadata = with_coordinate(metadata, name, axis, values, **stated)
        metadata = metadata.with_axes(names=metadata.axes.names | {axis: name})
    stored.metadata = metadata
    if offsets:
        stored.notes += (
            f"{' and '.join(offsets)} count from the reference pixel; the projection is in the kept header",
        )
