"""NumPy's .npy and .npz files, and raw binary files."""

import math
import struct
import zipfile
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from stpdask.base.errors import InputError
from stpdask.base.meaning.metadata import Metadata
from stpdask.base.messages import Flag
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.arrays.variables import Entry, offer, pick, ranked
from stpdask.io.readers.derived import views
from stpdask.io.readers.files import File
from stpdask.io.readers.stored import Stored, choose, sides_of, single_image
from stpdask.io.readers.unpacked import Unpacked, plain_samples
from stpdask.io.source import LeftOut


def _header(handle: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Read a .npy header: the shape, whether the order is Fortran's, and the type."""
    major, _ = npy.read_magic(handle)
    if major == 1:
        return npy.read_array_header_1_0(handle)
    return npy.read_array_header_2_0(handle)


def _array_at(file: File, start: int) -> tuple[Stored, int]:
    """Return the array whose header is at `start`, and the byte at which its samples end."""
    with file.open() as handle:
        handle.seek(start)
        shape, fortran, dtype = _header(handle)
        offset = handle.tell()
    if dtype.hasobject:
        raise InputError(f"{file.name} holds pickled Python objects, which are never loaded; save numbers")
    if fortran:  # it is the transpose of an array in C order
        shape = shape[::-1]
    stored = plain_samples(file, offset, shape, dtype)
    stored.format = "NumPy file"
    end = offset + stored.bytes_of(stored.shape)
    if fortran:
        stored = views.transposed(stored)
    return stored, end


def open_npy(file: File, settings: ReadSettings) -> Stored:
    stored, end = _array_at(file, 0)
    if not isinstance(file, Unpacked) and file.size() > end:
        stored.notes += (LeftOut(f"{file.size() - end:,} bytes follow its array, and are not read"),)
    return single_image(stored, settings)


def open_npz(file: File, archive: zipfile.ZipFile, settings: ReadSettings) -> Stored:
    entries = []
    for name in archive.namelist():
        if name.endswith(".npy"):
            with archive.open(name) as handle:
                shape, _, dtype = _header(handle)
            entries.append(Entry(name.removesuffix(".npy"), shape, dtype.name, dtype.kind in "buifc"))
    entries = ranked(entries)
    entry = pick(file.name, entries, settings)
    choose(file.name, "level", settings.level, 1)
    member = archive.getinfo(f"{entry.name}.npy")
    if member.compress_type == zipfile.ZIP_STORED and member.file_size > views.HELD_BYTES:
        # Any window can then be read, at the price of the checksum. A name and extra fields come first.
        lengths = struct.unpack("<26xHH", file.read(member.header_offset, 30))
        stored, _ = _array_at(file, member.header_offset + 30 + sum(lengths))
    else:
        stored, _ = _array_at(Unpacked(file, member.filename), 0)
    stored.format = "NumPy archive"
    stored.metadata = Metadata(name=entry.name)
    return offer(stored, entries, entry)


def open_raw(file: File, settings: ReadSettings) -> Stored:
    """Open bare samples. Only the size can show that --shape and --dtype are wrong, so it has to be exact."""
    assert settings.shape and settings.dtype
    dtype = np.dtype(settings.dtype)
    size = file.size()
    needed = math.prod(settings.shape) * dtype.itemsize
    if size != needed:
        raise InputError(
            f"{file.name} has {size} bytes, and {sides_of(settings.shape)} {dtype.name} samples take "
            f"{needed}: it is truncated, has a header, or {Flag('shape')} or {Flag('dtype')} is wrong"
        )
    stored = plain_samples(file, 0, settings.shape, dtype)
    stored.format = "raw binary"
    if dtype.itemsize > 1:
        order = "big" if dtype.str[0] == ">" else "little"
        stored.format += f", {order}-endian"
    return single_image(stored, settings)
