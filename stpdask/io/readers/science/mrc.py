"""MRC and CCP4 maps. mrcfile lays out the header; the samples are plain.

Modes 0, 1, 2, 4, 6 and 12 are read, as sections, rows and columns. Bytes are unsigned if IMOD's flags say so.
"""

import base64
import struct
from typing import Any

import numpy as np

from stpdask.base.errors import InputError, import_extra
from stpdask.base.meaning.metadata import Metadata
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.adapter import stepped
from stpdask.io.readers.files import File
from stpdask.io.readers.meaning.description import describe
from stpdask.io.readers.stored import Stored, single_image, truncated
from stpdask.io.readers.unpacked import plain_samples

_IMOD_STAMP = 1146047817
_IMOD_PLACE = 152
"""The byte of the header at which IMOD writes its stamp, and then its flags."""
_MODES = (0, 1, 2, 4, 6, 12)
_MAX_EXTENDED_BYTES = 1 << 24
"""An extended header of this size or more is left out of the description, which every store carries."""


def open_mrc(file: File, settings: ReadSettings) -> Stored:
    layout = import_extra("mrcfile.dtypes", "microscopy", f"reading {file.name}").HEADER_DTYPE
    from mrcfile import utils

    data = file.read(0, layout.itemsize)
    if len(data) < layout.itemsize:
        raise truncated(file.name, "it ends within its header")
    header = _parsed(data, layout)
    mode = int(header.mode)
    if mode not in _MODES:
        raise InputError(
            f"{file.name} is an MRC file of mode {mode}; convert it with IMOD's newstack -mode 2"
        )
    shape = utils.data_shape_from_header(header)
    dtype = utils.data_dtype_from_header(header)
    byte_order = header.mode.dtype.str[0]
    stamp, flags = struct.unpack(f"{byte_order}ii", data[_IMOD_PLACE:][:8])
    notes = []
    if mode == 0 and stamp == _IMOD_STAMP and not flags & 1:
        dtype = np.dtype("u1")
        notes.append("its bytes are unsigned, as IMOD's flags in its header say")
    axes = "TZYX"[-len(shape) :]
    extended = int(header.nsymbt)
    stored = plain_samples(file, header.nbytes + extended, shape, dtype, axes)
    order = [int(header[name]) - 1 for name in ("mapc", "mapr", "maps")]
    if sorted(order) != [0, 1, 2]:
        order = [0, 1, 2]
    if order != [0, 1, 2]:
        notes.append(
            f"its columns, rows and sections run along the cell's {', '.join('xyz'[i] for i in order)}"
        )
    stored.format = "MRC"
    stored.notes = tuple(notes)
    stored.metadata = _sizes(header, axes, order)
    fields = {name: header[name] for name in header.dtype.names if not name.startswith("extra")}
    more: bytes | str = ""
    if 0 < extended < _MAX_EXTENDED_BYTES:
        more = base64.b64encode(file.read(header.nbytes, extended))
    describe(stored, {"MRC": fields, "MRC extended header, in base64": more})
    return single_image(stored, settings)


def _parsed(data: bytes, layout: Any) -> Any:
    """Return the header in the byte order that makes its sides and its mode smallest.

    Much that microscopes write lacks the stamp of its byte order, or has it wrong.
    """

    def magnitude(header: Any) -> int:
        return sum(int(header[name]) % 2**32 for name in ("nx", "ny", "nz", "mode"))

    readings = (
        np.frombuffer(data, layout.newbyteorder(order)).view(np.recarray).reshape(()) for order in "<>"
    )
    return min(readings, key=magnitude)


def _sizes(header: Any, axes: str, order: list[int]) -> Metadata:
    """Return the voxel's sizes and the origin. `order` has the cell's axis for each of X, Y and Z."""
    metadata = Metadata()
    for axis, along in zip("XYZ", ("xyz"[index] for index in order), strict=True):
        if axis in axes and (count := int(header[f"m{along}"])) > 0:
            step = float(str(np.float32(header.cella[along] / count)))
            first = float(header.origin[along]) or int(header[f"n{axis.lower()}start"]) * step
            metadata = stepped(metadata, axis, step, "angstrom", first)
    return metadata
