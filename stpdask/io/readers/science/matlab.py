"""MATLAB's .mat files, with their axes in MATLAB's order. Version 7.3 is HDF5.

A full array is read in its MATLAB class, also from a struct or a cell. Strings, tables and objects beside it
are passed over, and short vectors such as wavelengths are kept in the description. Version 7.3 is read a
chunk at a time, and earlier ones only whole.
"""

import itertools
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

from stpdask.base.errors import InputError
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.adapter import Whole
from stpdask.io.readers.arrays.variables import Entry, offer, pick, ranked
from stpdask.io.readers.derived.views import transposed
from stpdask.io.readers.files import File
from stpdask.io.readers.links import Links
from stpdask.io.readers.meaning.description import describe, plain
from stpdask.io.readers.science import matlab_classic as classic
from stpdask.io.readers.science.hdf5_dataset import entry_of, open_dataset
from stpdask.io.readers.science.hdf5_files import LIBRARY_ERRORS, Walker, opened
from stpdask.io.readers.science.hdf5_parts import has_parts
from stpdask.io.readers.stored import Stored, choose

T = TypeVar("T")

MAX_ARRAYS = 400_000
_SMALL_VARIABLES = 256
"""The most small vectors that go into the description. Each costs a read at opening, and room in a store."""
_COPIES = 2
"""The whole array, and the part of it that was asked for."""
_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


class _Opened(NamedTuple):
    stored: Stored
    entries: list[Entry]
    taken: Entry
    small: dict[str, Any]


def open_matlab(file: File, settings: ReadSettings) -> Stored:
    choose(file.name, "level", settings.level, 1)
    if file.read(512, 4) == b"\x89HDF":
        stored, entries, taken, small = _open_hdf5(file, settings)
    else:
        stored, entries, taken, small = _open_classic(file, settings)
    stored.metadata = replace(stored.metadata, name=taken.name.rpartition("/")[2])
    describe(stored, {"small variables": small})
    return offer(stored, entries, taken)


def _pick(file: File, entries: list[Entry], settings: ReadSettings) -> Entry:
    """Return the array that the settings choose. A field may be named as in MATLAB, such as `a.b{2}`."""
    name = settings.variable
    if name:
        name = name.translate(str.maketrans(".{(", "///", "})"))
    return pick(file.name, entries, settings.model_copy(update={"variable": name}))


def _limited(file: File, arrays: Iterable[T]) -> list[T]:
    found = list(itertools.islice(arrays, MAX_ARRAYS + 1))
    if len(found) > MAX_ARRAYS:
        raise InputError(f"{file.name} is past stpdask's limit of {MAX_ARRAYS} arrays; save the image alone")
    return found


def _open_classic(file: File, settings: ReadSettings) -> _Opened:
    if 0 in file.read(0, 4):  # version 5 begins with text
        version = 4
        found = classic.version_4_arrays(file)
    else:
        version = 5
        found = classic.version_5_arrays(file)
    arrays = {array.entry.name: array for array in _limited(file, found)}
    entries = ranked(array.entry for array in arrays.values())
    taken = _pick(file, entries, settings)
    load = partial(classic.load, file, arrays[taken.name])
    stored = Whole(file, f"MATLAB {version}", taken.shape, taken.dtype, load, _COPIES, taken.name)
    stored.advice = "save it with -v7.3, which can be read in parts"
    small = [name for name in sorted(arrays) if arrays[name].values is not None][:_SMALL_VARIABLES]
    return _Opened(stored, entries, taken, {name: arrays[name].values for name in small})


def _open_hdf5(file: File, settings: ReadSettings) -> _Opened:
    with ExitStack() as stack:
        root = stack.enter_context(opened(file))
        walker = Walker(Links(file, settings), stack)
        names = [name for name in root if not name.startswith("#")]
        found = (item for name in names for item in _arrays_in(walker, name, walker.child(root, name)))
        nodes = dict(_limited(file, found))
        entries = ranked(_entry(path, node) for path, node in nodes.items())
        taken = _pick(file, entries, settings)
        dataset = nodes[taken.name]
        stored = transposed(open_dataset(walker, dataset, dataset.shape, taken.dtype))
        stored.format = "MATLAB 7.3"
        small = {}
        for entry in sorted(filter(classic.is_small, entries))[:_SMALL_VARIABLES]:
            if nodes[entry.name].file == root and not has_parts(nodes[entry.name]):
                with suppress(*LIBRARY_ERRORS):
                    small[entry.name] = nodes[entry.name][()].ravel()
    return _Opened(stored, entries, taken, small)


def _class_of(node: Any) -> str:
    """Return a node's MATLAB class. It is empty for a field of an array of structs."""
    return str(plain(node.attrs.get("MATLAB_class", "")))


def _holds_references(node: Any) -> bool:
    import h5py

    is_dataset = isinstance(node, h5py.Dataset)
    return is_dataset and h5py.check_ref_dtype(node.dtype) is not None and not has_parts(node)


def _arrays_in(walker: Walker, path: str, node: Any, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Give a variable itself, or what its fields and cells hold, by the paths that a classic file has."""
    if depth >= classic.MAX_DEPTH or (items := _items(walker, path, node)) is None:
        yield path, node
        return
    for item_path, item in items:
        yield from _arrays_in(walker, item_path, item, depth + 1)


def _items(walker: Walker, path: str, node: Any) -> Iterable[tuple[str, Any]] | None:
    """Return what a cell or a struct holds. Return None for anything else."""
    if _holds_references(node) and 0 < node.size <= classic.MAX_ITEMS:
        items = (node.file[one] for one in node[()].flat)
        return zip(classic.item_paths(path, node.size, None), items, strict=True)
    if not hasattr(node, "keys") or _class_of(node) not in ("struct", ""):
        return None
    fields = {plain(name): walker.child(node, name) for name in node}
    if not fields or not all(_holds_references(one) and not _class_of(one) for one in fields.values()):
        return [(f"{path}/{name}", one) for name, one in fields.items()]
    # An array of structs has, for each field, a reference to each struct's value.
    if (count := max(one.size for one in fields.values())) > classic.MAX_ITEMS:
        return None
    by_struct = zip(*(one[()].flat for one in fields.values()), strict=True)
    items = (node.file[one] for struct in by_struct for one in struct)
    return zip(classic.item_paths(path, count, list(fields)), items, strict=True)


def _entry(path: str, node: Any) -> Entry:
    kind = _class_of(node) or "double"
    if "MATLAB_sparse" in node.attrs:
        kind = "sparse"
    if not hasattr(type(node), "shape") or node.attrs.get("MATLAB_empty"):
        return Entry(path, (), kind, numeric=False)
    entry = entry_of(path, node, (node.shape or ())[::-1])
    if kind not in _NUMBERS or not entry.numeric:
        return entry._replace(dtype=kind, numeric=False)
    if kind == "logical":
        return entry._replace(dtype="bool")
    return entry
