"""MATLAB's .mat files, with their axes in MATLAB's order. Version 7.3 is HDF5; SciPy reads the others."""

import itertools
import math
import re
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.adapter import Whole
from stpdask.io.readers.arrays.variables import Entry, offer, pick, ranked
from stpdask.io.readers.derived.views import transposed
from stpdask.io.readers.files import File
from stpdask.io.readers.meaning.description import describe, plain
from stpdask.io.readers.science import hdf5
from stpdask.io.readers.stored import Stored, choose, truncated

MAX_CONTAINER_BYTES = 256 << 20
"""Of a struct or a cell before version 7.3, which has to be loaded to see what it holds."""
_MAX_DEPTH = 16
_SMALL_VALUES, _SMALL_VARIABLES = 4096, 64
"""So many vectors of so few values, such as the wavelengths of a cube, go into the description."""
_COPIES = 2.5
"""SciPy holds the bytes, and both parts of a complex array; the result may have a wider type."""
_CLASSES = {"double": "float64", "single": "float32", "logical": "bool"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_COMPRESSED, _COMPLEX = 15, 0x800


def open_matlab(file: File, settings: ReadSettings) -> Stored:
    choose(file.name, "level", settings.level, 1)
    recent = file.read(512, 4) == b"\x89HDF"
    stored, entries, entry, small = (_open_hdf5 if recent else _open_classic)(file, settings)
    stored.metadata = replace(stored.metadata, name=entry.name.rpartition("/")[2])
    describe(stored, {"small variables": small})
    return offer(stored, entries, entry)


def _is_small(entry: Entry) -> bool:
    return entry.numeric and 0 < math.prod(entry.shape) == max(entry.shape) <= _SMALL_VALUES


def _pick(file: File, entries: list[Entry], settings: ReadSettings) -> Entry:
    """A field may be named as in MATLAB."""
    name = settings.variable and settings.variable.replace(".", "/").replace("{", "/").replace("}", "")
    return pick(file.name, entries, settings.model_copy(update={"variable": name}))


def _open_hdf5(file: File, settings: ReadSettings) -> tuple[Stored, list[Entry], Entry, dict[str, Any]]:
    with hdf5.opened(file) as root:
        datasets = dict(_cells(root, hdf5.datasets_in(file, root)[0], 0))
        entries = ranked(_hdf5_entry(name, dataset) for name, dataset in datasets.items())
        entry = _pick(file, entries, settings)
        dataset = datasets[entry.name]
        stored = transposed(hdf5.open_dataset(file, dataset.name, dataset, dataset.shape, entry.dtype))
        small = {one.name: datasets[one.name][()].ravel() for one in entries if _is_small(one)}
    stored.format = "MATLAB 7.3"
    return stored, entries, entry, small


def _cells(root: Any, datasets: dict[str, Any], depth: int) -> Iterator[tuple[str, Any]]:
    """The datasets, with the arrays of each cell in its place, counted from 1."""
    for name, dataset in datasets.items():
        cell = plain(dataset.attrs.get("MATLAB_class")) == "cell" and dataset.dtype.kind == "O"
        if cell and dataset.size <= _SMALL_VALUES and not depth:
            items = {f"{name}/{index + 1}": root[one] for index, one in enumerate(dataset[()].flat)}
            yield from _cells(root, {key: one for key, one in items.items() if hasattr(one, "shape")}, 1)
        else:
            yield name, dataset


def _hdf5_entry(name: str, dataset: Any) -> Entry:
    kind, shape = str(plain(dataset.attrs.get("MATLAB_class", "double"))), dataset.shape[::-1]
    if (
        kind not in _CLASSES
        or hdf5.numbers_of(dataset.dtype).kind not in "buifc"
        or dataset.attrs.get("MATLAB_empty")
    ):
        return Entry(name, shape, kind, numeric=False)
    return Entry(name, shape, "bool" if kind == "logical" else hdf5.numbers_of(dataset.dtype).name)


def _elements(file: File) -> Iterator[tuple[int, bool]]:
    """Each variable's unpacked bytes, and whether it is complex. SciPy tells neither without loading it."""
    order, place, size = "<" if file.read(126, 2) == b"IM" else ">", 128, file.size()
    while place < size:
        head = file.read(place, 1024).ljust(24, b"\0")
        kind, length = struct.unpack_from(f"{order}II", head)
        if (place := place + 8 + length) > size:
            raise truncated(file.name, f"it has {size} of at least {place} bytes")
        if kind == _COMPRESSED:
            head = zlib.decompressobj().decompress(head[8:], 24)
        length, flags = struct.unpack_from(f"{order}4xI8xI", head)
        yield length, bool(flags & _COMPLEX)


def _load(file: File, names: list[str]) -> dict[str, Any]:
    from scipy.io import loadmat

    with file.open(in_order=True) as handle:
        variables: dict[str, Any] = loadmat(handle, variable_names=names, spmatrix=False)
    return variables


def _arrays_in(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """A variable itself, or what its fields and cells hold."""
    if not isinstance(value, np.ndarray) or not value.dtype.hasobject or depth > _MAX_DEPTH:
        yield name, value
        return
    for index, item in enumerate(value.ravel(order="F")):
        place = name if value.dtype.names and value.size == 1 else f"{name}/{index + 1}"
        for field in value.dtype.names or ():
            yield from _arrays_in(f"{place}/{field}", item[field], depth + 1)
        if not value.dtype.names:
            yield from _arrays_in(place, item, depth + 1)


def _array(file: File, name: str) -> NDArray[Any]:
    top = name.partition("/")[0]
    array: NDArray[Any] = dict(_arrays_in(top, _load(file, [top])[top]))[name]
    return array


def _contents(file: File, name: str, size: int, settings: ReadSettings) -> list[Entry]:
    """Of a variable that has to be loaded to be known."""
    if size <= MAX_CONTAINER_BYTES:
        values = ((path, np.asarray(value)) for path, value in _arrays_in(name, _load(file, [name])[name]))
        return [Entry(path, one.shape, one.dtype.name, one.dtype.kind in "buifc") for path, one in values]
    if re.split(r"[./{]", settings.variable or name)[0] == name:
        raise InputError(
            f"{file.name}: {name} would have to be loaded whole to see what it holds; "
            "save it with -v7.3, or name a plain array with --variable"
        )
    return [Entry(name, (), "unread", numeric=False)]


def _open_classic(file: File, settings: ReadSettings) -> tuple[Stored, list[Entry], Entry, dict[str, Any]]:
    from scipy.io import whosmat
    from scipy.sparse import issparse

    version = 4 if 0 in file.read(0, 4) else 5  # the later one begins with text
    elements = itertools.repeat((file.size(), False)) if version == 4 else list(_elements(file))
    with file.open() as handle:
        listing = whosmat(handle)
    entries, sizes = [], {}
    for (name, shape, kind), (size, is_complex) in zip(listing, elements, strict=False):
        sizes[name] = size
        if kind in ("struct", "cell") or version == 4:
            entries += _contents(file, name, size, settings)
        elif kind in _CLASSES and not name.startswith("__"):
            dtype = np.result_type(_CLASSES[kind], np.complex64 if is_complex else bool)
            entries.append(Entry(name, shape, dtype.name))
        elif not name.startswith("__"):
            entries.append(Entry(name, shape, kind, numeric=False))
    entry = _pick(file, entries := ranked(entries), settings)
    wanted = {one.name for one in entries if _is_small(one)}
    small: dict[str, Any] = {}
    for top in sorted({name.partition("/")[0] for name in wanted})[:_SMALL_VARIABLES]:
        found = _arrays_in(top, _load(file, [top])[top])
        small |= {name: np.ravel(value) for name, value in found if name in wanted and not issparse(value)}
    load = partial(_array, file, entry.name)
    stored = Whole(file, f"MATLAB {version}", entry.shape, entry.dtype, load, _COPIES, entry.name)
    stored.copies *= max(1, sizes[entry.name.partition("/")[0]] / stored.bytes_of(stored.shape))
    stored.advice = "save it with -v7.3, which can be read in parts"
    return stored, entries, entry, small
