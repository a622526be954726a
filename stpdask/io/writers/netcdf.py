"""NetCDF 4. Workers shuffle and deflate the chunks, and the client hands them to HDF5 as they are.

xarray decodes the file to the source's units, on the source's coordinates. NetCDF's libraries take 65535 for
missing in a uint16 variable that has no `_FillValue`, and likewise for wider types. So if a sample has that
number, the variable gets a `_FillValue` that no sample has, or a wider type if there is none. A signed sample
at the default fill value gets a warning.
"""

import io
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import import_extra
from stpdask.base.files.shards import cells
from stpdask.base.raster import Layout, Metadata, Window
from stpdask.base.raster.boxes import array_box, array_shape, box_depth
from stpdask.base.raster.grid import Shape
from stpdask.io.output import MARK
from stpdask.io.writers.cf import beyond_cf, cf_holds, cf_variables
from stpdask.io.writers.writer import Mask, UnsuitableError, Writer
from stpdask.io.writers.zarr import chunk_of

_DEFLATE_LEVEL = 1
"""The quickest level. Higher ones trade time for a smaller file."""
_RESERVED = re.compile(r"|CLASS|NAME|(DIMENSION|REFERENCE)_(LIST|LABELS)|_(Netcdf4|NC|nc3).*")
"""Names that no attribute may have."""
_DEFAULT_FILLS = {
    "uint16": 2**16 - 1,
    "uint32": 2**32 - 1,
    "uint64": 2**64 - 2,
    "int16": 1 - 2**15,
    "int32": 1 - 2**31,
    "int64": 2 - 2**63,
}
"""NetCDF's libraries take these for missing where there is no `_FillValue`. A float's is never data."""
_CANDIDATES = 2**16
"""So many of the greatest numbers are tried as a fill value that no sample has."""


class NetcdfWriter(Writer):
    name = "NetCDF"
    suffixes = (".nc", ".nc4")
    marked = True
    copies = 0.25

    def __init__(self, layout: Layout, metadata: Metadata) -> None:
        if layout.dtype.kind == "c" or layout.dtype.name == "float16":
            raise UnsuitableError(f"{layout.dtype.name} pixels")
        super().__init__(layout, metadata)
        self._default_fill: int | None = None
        if metadata.holes.nodata is None:
            self._default_fill = _DEFAULT_FILLS.get(layout.dtype.name)
        self._holds_default_fill = False

    def require_library(self) -> None:
        for module in ("h5py", "h5netcdf"):
            import_extra(module, "netcdf", "writing NetCDF")

    def holds(self) -> set[str]:
        return cf_holds(self.metadata)

    @property
    def has_one_packing(self) -> bool:
        return True

    def depth(self, wanted: int) -> int:
        return box_depth(self.layout, wanted)

    def start(self, location: str, unit: tuple[int, int], tile: Shape) -> None:
        self._chunks = array_shape(self.layout, chunk_of(self.layout, unit, tile))
        self._write_header(location, self.layout.dtype)

    def _write_header(self, location: str, dtype: np.dtype[Any]) -> None:
        import h5netcdf

        layout = self.layout
        self._variable, variables, attributes = cf_variables(layout, self.metadata)
        mark = beyond_cf(layout, self.metadata.with_holes(masked=False, shared_mask=False, background=None))
        attributes[MARK] = json.dumps(mark)
        header = io.BytesIO()
        with h5netcdf.File(header, "w") as file:
            for one in variables.values():
                shape = layout.shape if one.values is None else one.values.shape
                for dimension, side in zip(one.dimensions, shape, strict=True):
                    if dimension not in file.dimensions:
                        file.dimensions[dimension] = side
            for name, one in variables.items():
                own = dict(one.attributes)
                options = {"fillvalue": own.pop("_FillValue", None), **self._storage(one.values, dtype)}
                if one.values is None and layout.dtype.kind == "b":
                    own["dtype"] = "bool"  # xarray's convention
                _set(file.create_variable(name, one.dimensions, **options).attrs, own)
            _set(file.attrs, attributes)
        Path(location).write_bytes(header.getbuffer())

    def _storage(self, values: NDArray[Any] | None, dtype: np.dtype[Any]) -> dict[str, Any]:
        """Return how h5netcdf is to store a variable. `values` is None for the pixels."""
        import h5py

        if values is None:
            filters = {"compression": "gzip", "compression_opts": _DEFLATE_LEVEL, "shuffle": True}
            if dtype.kind == "b":
                dtype = np.dtype("int8")
            return {"dtype": dtype, "chunks": self._chunks, **filters}
        if values.dtype.kind == "U":
            return {"dtype": h5py.string_dtype(), "data": values.astype(object), "fillvalue": None}
        if values.dtype == "float16":
            return {"data": values.astype("float32")}
        return {"data": values}

    def encode(self, level: int, window: Window, pixels: NDArray[Any], mask: Mask) -> tuple[list[Any], bool]:
        """Return each chunk's first index and bytes, and whether a sample has the default fill value."""
        from imagecodecs import deflate_encode

        box = array_box(self.layout, window)
        array = replace(self.layout, shape=tuple(part.stop - part.start for part in box)).from_tensor(pixels)
        encoded = []
        for place, overlap in cells(tuple(slice(0, side) for side in array.shape), self._chunks):
            part = array[overlap]
            chunk = np.zeros(self._chunks, array.dtype)
            chunk[tuple(map(slice, part.shape))] = part
            shuffled: Any = np.ascontiguousarray(chunk.reshape(-1, 1).view(np.uint8).T)
            corner = tuple(span.start + i * n for span, i, n in zip(box, place, self._chunks, strict=True))
            encoded.append((corner, deflate_encode(shuffled, _DEFLATE_LEVEL)))
        fill = self._default_fill
        return encoded, fill is not None and bool((array == array.dtype.type(fill)).any())

    @contextmanager
    def reopen(self, location: str) -> Iterator[Any]:
        import h5py

        with _Patient(location, "r+") as raw:
            with h5py.File(raw, "r+") as file:
                yield raw, file[self._variable]
            raw.check()

    def append(self, file: Any, level: int, window: Window, encoded: Any) -> None:
        raw, variable = file
        chunks, holds_default_fill = encoded
        self._holds_default_fill |= holds_default_fill
        for corner, data in chunks:
            variable.id.write_direct_chunk(corner, data)
            raw.check()

    def finish(self, location: str) -> None:
        """Keep a saturated sample from passing for missing: name a fill value that no sample has.

        Where every number of 16 bits occurs, only a wider type has one.
        """
        if not self._holds_default_fill or self.layout.dtype.kind != "u":
            return
        with self.reopen(location) as (_, variable):
            if (unused := _unused_number(variable)) is not None:
                variable.attrs["_FillValue"] = np.array([unused], variable.dtype)
                self._holds_default_fill = False
        if unused is None and self.layout.dtype.itemsize < 8:
            self._widen(location)
            self._holds_default_fill = False

    def _widen(self, location: str) -> None:
        """Write the file again in an unsigned type of twice the bits."""
        wider = f"{location}.wider"
        self._write_header(wider, np.dtype(f"u{2 * self.layout.dtype.itemsize}"))
        with self.reopen(location) as (_, source), self.reopen(wider) as (raw, target):
            for box in source.iter_chunks():
                target[box] = source[box]
                raw.check()
        Path(wider).replace(location)

    def late_warnings(self) -> list[str]:
        if not self._holds_default_fill:
            return []
        return [
            f"some samples are {self._default_fill:.10g}, NetCDF's default fill value, so programs "
            "other than xarray will take them for missing; a .zarr or a .tif has no such value"
        ]


def _unused_number(variable: Any) -> int | None:
    """Find a number near the top of an unsigned dataset's range that none of its samples has."""
    top = np.iinfo(variable.dtype).max
    is_used = np.zeros(_CANDIDATES, bool)
    for box in variable.iter_chunks():
        below_top = top - variable[box]
        is_used[below_top[below_top <= _CANDIDATES - 1]] = True
    if is_used.all():
        return None
    return top - int(is_used.argmin())


class _Patient(io.FileIO):
    """A file that holds back a failure to write, such as a full disk, until `check` is called.

    HDF5 can crash the process if it sees one.
    """

    _error: OSError | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        size = len(left)
        try:
            while left:
                left = left[super().write(left) :]
        except OSError as error:
            self._error = OSError(error.errno, error.strerror)
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = OSError(error.errno, error.strerror)
            return size or 0

    def check(self) -> None:
        if self._error:
            raise self._error


def _set(attributes: Any, values: dict[str, Any]) -> None:
    for key, value in values.items():
        name = re.sub(r"[/\0]", "_", key).strip()
        if _RESERVED.fullmatch(name):
            name += "_"
        attributes[name] = _attribute(value)


def _attribute(value: Any) -> Any:
    """Return a JSON value as NetCDF's attributes are: text, or numbers of one type."""
    if isinstance(value, np.generic | np.ndarray):
        return value
    items = value if isinstance(value, list) else [value]
    if items and all(isinstance(item, int | float) for item in items):
        numbers = np.array(value)
        if numbers.dtype.kind in "bi" and np.abs(numbers.astype(float)).max() < 2**31:
            return numbers.astype("int32")
        if numbers.dtype.kind in "uif":
            return numbers
    if len(items) > 1 and all(isinstance(item, str) for item in items):
        return [item.replace("\0", "") for item in items]
    if not isinstance(value, str):
        value = json.dumps(value)
    text = value.replace("\0", "")
    if text and text.isascii():
        return np.bytes_(text)  # older tools know only text of a fixed length
    return text.encode(errors="replace").decode()
