"""NetCDF's classic formats, through netCDF4."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import import_extra
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.adapter import Adapter
from stpdask.io.readers.arrays.variables import Entry, offer, pick, ranked
from stpdask.io.readers.files import File
from stpdask.io.readers.meaning.cf import Variable, apply_cf, helpers_of
from stpdask.io.readers.meaning.description import plain
from stpdask.io.readers.science.netcdf3_header import require_whole
from stpdask.io.readers.stored import Box, Stored, choose

_ONE_AT_A_TIME = threading.RLock()
"""The C library is not safe for threads."""
_IN_STORED_NUMBERS = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")


def unsigned(dtype: np.dtype[Any], variable: Variable) -> tuple[np.dtype[Any], Variable]:
    """Return the type that a variable's bits mean, and the variable with its fill and range in that type.

    NetCDF 3 has no unsigned types, so the attribute `_Unsigned` says where the bits mean one.
    """
    kind = {"true": "u", "false": "i"}.get(str(plain(variable.attributes.get("_Unsigned"))).lower())
    if not kind or dtype.kind not in "iu":
        return dtype, variable
    meant = np.dtype(f"{kind}{dtype.itemsize}")
    values = {key: np.asarray(variable.attributes.get(key)) for key in _IN_STORED_NUMBERS}
    changed = {key: value.astype(meant) for key, value in values.items() if value.dtype.kind in "iu"}
    return meant, variable._replace(attributes={**variable.attributes, **changed})


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    library = import_extra("netCDF4", "netcdf", f"reading {file.name}")
    with _ONE_AT_A_TIME, library.Dataset(file.on_disk("NetCDF 3")) as dataset:
        dataset.set_auto_maskandscale(False)
        dataset.set_auto_chartostring(False)
        yield dataset


class Classic(Adapter):
    def __init__(self, file: File, entry: Entry, dtype: np.dtype[Any]) -> None:
        super().__init__(file, "NetCDF 3", entry.shape, dtype, entry.name)
        self._variable = entry.name
        self.chunks = (*(1,) * (len(self.shape) - 1), self.shape[-1])  # one row

    def work_memory(self, shape: tuple[int, ...]) -> int:
        return self.bytes_of(shape)

    def read(self, box: Box) -> NDArray[Any]:
        with _opened(self.file) as dataset:
            return np.asarray(dataset.variables[self._variable][box]).astype(self.dtype, copy=False)


def open_netcdf3(file: File, settings: ReadSettings) -> Stored:
    file.on_disk("NetCDF 3")
    require_whole(file)
    with _opened(file) as dataset:
        found = dataset.variables
        variables = {
            name: Variable(one.dimensions, one.shape, one.__dict__, partial(one.__getitem__, ...))
            for name, one in found.items()
        }
        entries = ranked(
            (Entry(name, one.shape, one.dtype.name, one.dtype.kind in "uif") for name, one in found.items()),
            helpers_of(variables),
        )
        entry = pick(file.name, entries, settings)
        choose(file.name, "level", settings.level, 1)
        dtype, variables[entry.name] = unsigned(np.dtype(entry.dtype), variables[entry.name])
        stored = Classic(file, entry, dtype)
        apply_cf(stored, entry.name, variables, dataset.__dict__)
    return offer(stored, entries, entry, stored.metadata.axes.coordinates)
