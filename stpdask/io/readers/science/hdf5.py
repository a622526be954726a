"""HDF5 and NetCDF 4, through h5py. NetCDF's dimensions are HDF5's dimension scales.

A dataset may be linked or virtual, and use hdf5plugin's filters, such as Blosc, LZ4, Zstandard and
Bitshuffle. Beside what CF defines, a store keeps NeXus axes, the attributes of every group, an enumeration's
names as CF flags, and datasets of up to 256 values.
"""

import math
import posixpath
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import numpy as np

from stpdask.base.settings import ReadSettings
from stpdask.io.readers.adapter import stepped
from stpdask.io.readers.arrays.variables import Entry, listed, offer, pick, ranked
from stpdask.io.readers.files import File
from stpdask.io.readers.links import Links
from stpdask.io.readers.meaning.cf import Variable, apply_cf, helpers_of
from stpdask.io.readers.meaning.description import describe, plain
from stpdask.io.readers.science.hdf5_dataset import entry_of, open_dataset
from stpdask.io.readers.science.hdf5_files import LIBRARY_ERRORS, Contents, Walker, attributes_of, opened
from stpdask.io.readers.science.hdf5_parts import has_parts, whole_parts
from stpdask.io.readers.science.imaris import is_imaris, open_imaris
from stpdask.io.readers.science.netcdf3 import unsigned
from stpdask.io.readers.stored import Stored, choose
from stpdask.io.source import LeftOut

_SMALL_VALUES = 256
"""A dataset of no more values, such as an instrument's setting, goes into the description."""
_SMALL_DATASETS = 2000
"""The most such datasets that are read."""
_SMALL_BYTES = 32 << 20
"""The most that reading all of them may take."""
_INTERLACES = {"INTERLACE_PIXEL": "YXS", "INTERLACE_PLANE": "SYX"}
_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable"


def _bytes_to_read(dataset: Any) -> int:
    return int(max(dataset.size or 0, math.prod(dataset.chunks or ())) * dataset.id.get_type().get_size())


def _read_side(walker: Walker, dataset: Any) -> Any:
    """Read a coordinate. Raise ValueError if it cannot be read, or a link for it would leave the folder."""
    try:
        files = whole_parts(walker, dataset).files
        if dataset.external or (has_parts(dataset) and any(map(walker.links.is_outside, files[1:]))):
            raise ValueError("it lies in another file")
        return dataset[()]
    except (KeyError, OSError, RuntimeError) as error:
        raise ValueError(str(error)) from None


def _base(path: str) -> str:
    return posixpath.basename(path).removeprefix("_nc4_non_coord_")


def _variable(walker: Walker, path: str, dataset: Any, scales: dict[Any, str], netcdf: bool) -> Variable:
    """Return a dataset as a variable, whose dimensions are named by their `scales`, or else by labels."""
    attributes = attributes_of(dataset)
    shape = list(dataset.shape or ())
    names = []
    if _is_scale(dataset) and len(shape) == 1:
        names = [_base(path)]
    elif {"DIMENSION_LIST", "DIMENSION_LABELS"} & set(attributes):
        for axis in range(len(shape)):
            try:
                scale = dataset.file[attributes["DIMENSION_LIST"][axis][0]]
                name = scales.get(scale.id, "")
            except (IndexError, *LIBRARY_ERRORS):  # none, or lost when the dataset was copied
                scale = None
                name = _label(attributes, axis)
            names.append(name)
            # In NetCDF, a variable is as long as its unlimited dimension, however much of it was written.
            if netcdf and scale is not None and scale.shape and dataset.maxshape[axis] is None:
                shape[axis] = max(shape[axis], len(scale))
    named = tuple(name or f"dim_{axis}" for axis, name in enumerate(names))
    return Variable(
        named, tuple(shape), attributes, partial(_read_side, walker, dataset), _bytes_to_read(dataset)
    )


def _is_scale(dataset: Any) -> bool:
    """Return whether a dataset is a dimension scale, from its attribute.

    HDF5's own functions for scales and labels crash on attributes of another type than they write.
    """
    with suppress(*LIBRARY_ERRORS):
        return bool(plain(dataset.attrs.get("CLASS")) == "DIMENSION_SCALE")
    return False


def _label(attributes: dict[str, Any], axis: int) -> str:
    labels = plain(attributes.get("DIMENSION_LABELS"))
    if isinstance(labels, list) and axis < len(labels):
        return str(labels[axis])
    return ""


def _nexus_axes(group: Any, name: str, near: dict[str, Variable]) -> None:
    """Give a NeXus signal in `near` the dimensions that its group names, and each axis its own."""
    attributes = attributes_of(group)
    axes = plain(attributes.get("axes"))
    if plain(attributes.get("signal")) == name and isinstance(axes, list) and not near[name].dimensions:
        names = [str(axis) for axis in axes]
        for index, axis in enumerate(names):
            if axis not in near:
                names[index] = f"dim_{index}"
        near[name] = near[name]._replace(dimensions=tuple(names))
        near |= {axis: near[axis]._replace(dimensions=(axis,)) for axis in names if axis in near}


def open_hdf5(file: File, settings: ReadSettings) -> Stored:
    with ExitStack() as stack:
        root = stack.enter_context(opened(file))
        walker = Walker(Links(file, settings), stack)
        if settings.variable is None and is_imaris(walker, root):
            return open_imaris(walker, root, settings)
        contents = walker.contents(root)
        netcdf = "_NCProperties" in root.attrs or any(
            "_Netcdf4Dimid" in one.attrs for one in contents.datasets.values()
        )
        # HDF5 would search the whole file for the name of each.
        scales = {one.id: _base(path) for path, one in contents.datasets.items() if _is_scale(one)}
        variables = {
            path: _variable(walker, path, one, scales, netcdf) for path, one in contents.datasets.items()
        }
        if netcdf:
            variables = {path: one for path, one in variables.items() if not _is_bare_dimension(one)}
        helpers = helpers_of({_base(path): variable for path, variable in variables.items()})
        entries = ranked(
            (entry_of(path, contents.datasets[path], one.shape) for path, one in variables.items()),
            {path for path in variables if _base(path) in helpers},
        )
        _require_reached(contents, entries, settings.variable)
        entry = pick(file.name, entries, settings)
        choose(file.name, "level", settings.level, 1)
        stored, kept = _open_variable(walker, contents, variables, entry)
    stored.format = "NetCDF 4" if netcdf else "HDF5"
    if contents.unreached:
        stored.notes += (
            LeftOut(f"its links {listed(list(contents.unreached))} lead nowhere, or are refused"),
        )
    return offer(stored, entries, entry, kept)


def _is_bare_dimension(variable: Variable) -> bool:
    return str(plain(variable.attributes.get("NAME"))).startswith(_NO_VARIABLE)


def _require_reached(contents: Contents, entries: list[Entry], wanted: str | None) -> None:
    """Raise the error of a link that is not followed, if the image can only lie behind it."""
    for path, error in contents.unreached.items():
        if wanted is None and not any(entry.usable for entry in entries):
            raise error
        if wanted and (f"{wanted.strip('/')}/".startswith(f"{path}/") or path.endswith(f"/{wanted}")):
            raise error


def _open_variable(
    walker: Walker, contents: Contents, variables: dict[str, Variable], entry: Entry
) -> tuple[Stored, set[str]]:
    """Return a variable with its meaning, and the paths of the datasets that went into that."""
    dataset = contents.datasets[entry.name]
    name = _base(entry.name)
    parts = entry.name.split("/")
    above = ["/".join(parts[:count]) for count in range(len(parts))]
    homes = (contents.groups[""].file, dataset.file)

    def is_near(path: str) -> bool:
        file = contents.datasets[path].file
        return file in homes or not walker.links.is_outside(file.filename)

    # A variable sees the names in its own group and in those above, the nearest first.
    seen = [path for group in above for path in variables if posixpath.dirname(path) == group]
    paths = {_base(path): path for path in seen if is_near(path)}
    near = {key: variables[path] for key, path in paths.items()}
    _nexus_axes(contents.groups[above[-1]], name, near)
    variable = _with_classes(near[name], dataset)._replace(shape=entry.shape)
    dtype, near[name] = unsigned(np.dtype(entry.dtype), variable)
    stored = open_dataset(walker, dataset, entry.shape, dtype)
    groups = {path: attributes_of(one) for path, one in contents.groups.items() if one.file in homes}
    inherited = {key: value for path in above for key, value in groups.get(path, {}).items()}
    apply_cf(stored, name, near, inherited)
    _plain_conventions(stored, near[name].attributes)
    kept = {paths[key] for key in stored.metadata.axes.coordinates if key in paths}
    helpers = helpers_of(near)  # which a view would leave stale
    others = {
        path: contents.datasets[path]
        for path in variables
        if path != entry.name and _base(path) not in helpers and contents.datasets[path].file in homes
    }
    describe(stored, {"small datasets": _small_values(others)})
    # NeXus describes the instrument in the attributes of these.
    other_groups = {path: own for path, own in groups.items() if own and path not in above}
    describe(stored, {"other groups": other_groups})
    return stored, kept


def _small_values(datasets: dict[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    room = _SMALL_BYTES
    for path, dataset in datasets.items():
        is_small = dataset.shape is not None and dataset.size <= _SMALL_VALUES and not has_parts(dataset)
        if is_small and len(found) < _SMALL_DATASETS and (size := _bytes_to_read(dataset)) <= room:
            room -= size
            try:
                found[path] = dataset[()]
            except LIBRARY_ERRORS:
                found[path] = "(unreadable)"
    return found


def _with_classes(variable: Variable, dataset: Any) -> Variable:
    """Return an enumeration's names as CF's flags."""
    import h5py

    if dataset.dtype.kind in "bV" or not (classes := h5py.check_enum_dtype(dataset.dtype)):
        return variable
    names = sorted(classes, key=classes.get)
    flags = {
        "flag_values": [classes[name] for name in names],
        "flag_meanings": " ".join(name.replace(" ", "_") for name in names),
    }
    return variable._replace(attributes=flags | dict(variable.attributes))


def _plain_conventions(stored: Stored, attributes: Any) -> None:
    """Name the axes of HDF5's own images and of Fiji's volumes, where no dimension is named."""
    if stored.axes:
        return
    sizes = plain(attributes.get("element_size_um"))
    axes = _INTERLACES.get(str(plain(attributes.get("INTERLACE_MODE"))))
    if axes and len(stored.shape) == 3:
        stored.axes = axes
    elif isinstance(sizes, list) and len(sizes) == 3 and len(stored.shape) <= 3:
        stored.axes = "ZYX"[-len(stored.shape) :]
        for axis, step in zip(stored.axes, sizes[-len(stored.shape) :], strict=True):
            stored.metadata = stepped(stored.metadata, axis, step, "micrometer")
