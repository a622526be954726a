"""MRC and CCP4 maps. mrcfile lays out the header; the samples are plain."""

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

_IMOD_STAMP, _IMOD_PLACE = 1146047817, 152
_MODES = (0, 1, 2, 4, 6, 12)


def open_mrc(file: File, settings: ReadSettings) -> Stored:
    layout = import_extra("mrcfile.dtypes", "microscopy", f"reading {file.name}").HEADER_DTYPE
    from mrcfile import utils

    # Much that microscopes write lacks the stamp of its byte order, or has it wrong.
    if len(data := file.read(0, layout.itemsize)) < layout.itemsize:
        raise truncated(file.name, "it ends within its header")
    readings = (
        np.frombuffer(data, layout.newbyteorder(order)).view(np.recarray).reshape(()) for order in "<>"
    )
    header: Any = min(
        readings, key=lambda one: sum(int(one[name]) % 2**32 for name in ("nx", "ny", "nz", "mode"))
    )
    if (mode := int(header.mode)) not in _MODES:
        raise InputError(
            f"{file.name} is an MRC file of mode {mode}; convert it with IMOD's newstack -mode 2"
        )
    shape, dtype = utils.data_shape_from_header(header), utils.data_dtype_from_header(header)
    stamp, flags = struct.unpack(f"{header.mode.dtype.str[0]}ii", data[_IMOD_PLACE:][:8])
    notes = []
    if mode == 0 and stamp == _IMOD_STAMP and not flags & 1:
        dtype = np.dtype("u1")
        notes.append("its bytes are unsigned, as IMOD's flags in its header say")
    axes, extended = "TZYX"[-len(shape) :], int(header.nsymbt)
    stored = plain_samples(file, header.nbytes + extended, shape, dtype, axes)
    order = [int(header[name]) - 1 for name in ("mapc", "mapr", "maps")]
    order = order if sorted(order) == [0, 1, 2] else [0, 1, 2]
    if order != [0, 1, 2]:
        notes.append(
            f"its columns, rows and sections run along the cell's {', '.join('xyz'[i] for i in order)}"
        )
    stored.format, stored.notes, stored.metadata = "MRC", tuple(notes), _sizes(header, axes, order)
    fields = {name: header[name] for name in header.dtype.names if not name.startswith("extra")}
    more = base64.b64encode(file.read(header.nbytes, extended)) if 0 < extended < 1 << 24 else ""
    describe(stored, {"MRC": fields, "MRC extended header, in base64": more})
    return single_image(stored, settings)


def _sizes(header: Any, axes: str, order: list[int]) -> Metadata:
    metadata = Metadata()
    for axis, along in zip("XYZ", ("xyz"[index] for index in order), strict=True):
        if axis in axes and (count := int(header[f"m{along}"])) > 0:
            step = float(str(np.float32(header.cella[along] / count)))
            first = float(header.origin[along]) or int(header[f"n{axis.lower()}start"]) * step
            metadata = stepped(metadata, axis, step, "angstrom", first)
    return metadata
