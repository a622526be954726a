"""NumPy's .npy files."""

from numpy.lib import format as npy

from stpdask.base.errors import InputError
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.files import File
from stpdask.io.readers.raw import Raw, require_size
from stpdask.io.readers.stored import Stored, single_image
from stpdask.io.readers.tensor import check_array
from stpdask.io.readers.views import Permuted


def open_npy(file: File, settings: ReadSettings) -> Stored:
    with file.open() as handle:
        read_header = (
            npy.read_array_header_1_0 if npy.read_magic(handle)[0] == 1 else npy.read_array_header_2_0
        )
        shape, fortran, dtype = read_header(handle)
        offset = handle.tell()
    if dtype.hasobject:
        raise InputError(f"{file.name} holds pickled Python objects, which are never loaded; save numbers")
    check_array(file.name, shape, dtype)
    require_size(file, offset, shape, dtype)
    stored: Stored = Raw(file, offset, shape[::-1] if fortran else shape, dtype)
    stored.format = "NumPy file"
    if fortran:
        stored = Permuted(stored, tuple(reversed(range(len(shape)))))
    return single_image(stored, settings)
