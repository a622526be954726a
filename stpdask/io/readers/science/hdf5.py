"""HDF5 and NetCDF 4, through h5py. NetCDF's dimensions are HDF5's dimension scales."""

import posixpath
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError, import_extra
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.adapter import Adapter, stepped
from stpdask.io.readers.arrays.raw import Raw
from stpdask.io.readers.arrays.variables import Entry, listed, offer, pick, ranked
from stpdask.io.readers.files import File
from stpdask.io.readers.meaning.cf import Variable, apply_cf, helpers_of
from stpdask.io.readers.meaning.description import describe, plain
from stpdask.io.readers.science.netcdf3 import unsigned
from stpdask.io.readers.stored import Box, Stored, choose, extent
from stpdask.io.source import LeftOut
from stpdask.io.versions import note_file

MAX_OBJECTS = 200_000
MAX_DEPTH = 32
_SMALL_VALUES, _SMALL_DATASETS = 256, 2000
"""So many datasets of so few values, such as an instrument's settings, go into the description."""
_INTERLACES = {"INTERLACE_PIXEL": "YXS", "INTERLACE_PLANE": "SYX"}
_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable"


@contextmanager
def opened(file: File, chunks: bool = False) -> Iterator[Any]:
    """For one read: a file that stayed open could not be written by its owner."""
    h5py = import_extra("h5py", "netcdf", f"reading {file.name}")
    with ExitStack() as stack:
        place = stack.enter_context(file.open(chunks=chunks)) if file.remote else file.location
        yield stack.enter_context(h5py.File(place, "r", rdcc_nbytes=0))


def numbers_of(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """A pair of floats named as MATLAB names them is a complex number. An enumeration is its integers."""
    if dtype.names == ("real", "imag"):
        return np.result_type(dtype[0], np.complex64)
    return np.dtype(dtype.str) if dtype.kind in "buifc" else dtype


def require_filters(file: File, dataset: Any) -> bool:
    """Whether it needs hdf5plugin's codecs, which are then loaded."""
    import h5py

    steps = dataset.id.get_create_plist()
    filters = [steps.get_filter(index) for index in range(steps.get_nfilters())]
    plugged = dataset.is_virtual or any(
        code > h5py.h5z.FILTER_LZF or not h5py.h5z.filter_avail(code) for code, *_ in filters
    )
    if plugged:
        import_extra("hdf5plugin", "netcdf", f"the compression of {file.name}")
    for code, _, _, name in filters:
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{file.name} is compressed by HDF5 filter {code} ({plain(name)}), which is not installed; "
                "set HDF5_PLUGIN_PATH, or rewrite it with h5repack"
            )
    return plugged


class Dataset(Adapter):
    advice = "rechunk it into smaller chunks, with h5repack -l or nccopy -c"

    def __init__(self, file: File, path: str, dataset: Any, shape: tuple[int, ...], dtype: Any) -> None:
        super().__init__(file, "HDF5", shape, dtype, path)
        self._path, self._plugged = path, require_filters(file, dataset)
        self.chunks = dataset.chunks or (*(1,) * (len(shape) - 1), shape[-1])
        if not file.remote:
            sources = _sources(file, dataset)
            self.locations = tuple(dict.fromkeys([file.location, *sources]))
            for name, *_ in dataset.external or ():  # HDF5 looks for these in the working folder
                note_file(str(Path(name).absolute()))
        elif dataset.is_virtual or dataset.external:
            file.on_disk("a dataset that lies in other files")

    def read(self, box: Box) -> NDArray[Any]:
        if self._plugged:
            import_extra("hdf5plugin", "netcdf", f"the compression of {self.name}")
        with opened(self.file, chunks=True) as root:
            dataset = root[self._path]
            part = dataset[box]
            if part.dtype.names:
                return (part["real"] + 1j * part["imag"]).astype(self.dtype, copy=False)
            part = part.astype(self.dtype, copy=False)
            if part.shape == extent(box):
                return part
            # A NetCDF variable may be shorter than its unlimited dimension.
            out = np.full(extent(box), np.array(dataset.fillvalue).astype(self.dtype))
        out[tuple(map(slice, part.shape))] = part
        return out


def _sources(file: File, dataset: Any) -> list[str]:
    """The files with its samples. HDF5 would fill in for a missing one without a word."""
    home = Path(dataset.file.filename).absolute()
    found = [str(home)]
    names = (one.file_name for one in dataset.virtual_sources()) if dataset.is_virtual else ()
    for name in dict.fromkeys(name for name in names if name != "." and "%b" not in name):
        places = (home.parent / name, home.parent / Path(name).name)
        if not (place := next((place for place in places if place.is_file()), None)):
            raise InputError(f"{file.name}: part of {dataset.name} is in {name}, which is not beside it")
        found.append(str(place))
    return found


def open_dataset(file: File, path: str, dataset: Any, shape: tuple[int, ...], dtype: Any) -> Stored:
    """Plain samples are read without h5py, which serves one thread at a time."""
    import h5py

    stored: Stored = Dataset(file, path, dataset, shape, dtype)
    if (
        len(stored.locations) == 1
        and not (dataset.chunks or dataset.dtype.names or file.remote)
        and dataset.id.get_storage_size() == stored.bytes_of(stored.shape)
        and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype, logical=True)
        and (offset := dataset.id.get_offset())
    ):
        stored = Raw(file, offset, stored.shape, stored.dtype.newbyteorder(dataset.dtype.byteorder))
    return stored


def datasets_in(file: File, root: Any) -> tuple[dict[str, Any], list[str]]:
    """Every dataset by its path, through links too, and the paths of links that lead nowhere."""
    found, broken, seen, groups = {}, [], {root.id}, [("", root)]
    for prefix, group in groups:
        for name in group:
            if (node := group.get(name)) is None:
                broken.append(prefix + name)
            elif hasattr(node, "shape"):
                found[prefix + name] = node
            elif hasattr(node, "keys") and node.id not in seen and not name.startswith("#"):
                seen.add(node.id)
                groups.append((f"{prefix}{name}/", node))
            if len(found) + len(groups) > MAX_OBJECTS or prefix.count("/") > MAX_DEPTH:
                raise InputError(
                    f"{file.name} has more than {MAX_OBJECTS} objects or {MAX_DEPTH} levels of groups; "
                    "copy the dataset out with h5copy"
                )
    return found, broken


def attributes_of(node: Any) -> dict[str, Any]:
    import h5py

    found = {}
    for name in node.attrs:
        try:
            value = node.attrs[name]
        except (OSError, TypeError):  # of a type that NumPy has no match for
            value = "(unreadable)"
        found[name] = "" if isinstance(value, h5py.Empty) else value
    return found


def _base(path: str) -> str:
    return posixpath.basename(path).removeprefix("_nc4_non_coord_")


def _variable(path: str, dataset: Any, scales: dict[Any, str], netcdf: bool) -> Variable:
    """Its dimensions are named by their `scales`, or else by their labels."""
    attributes, names, shape = attributes_of(dataset), [], list(dataset.shape or ())
    if dataset.is_scale and len(shape) == 1:
        names = [_base(path)]
    elif {"DIMENSION_LIST", "DIMENSION_LABELS"} & set(attributes):
        for axis, dimension in enumerate(dataset.dims):
            try:
                scale = dimension[0]
            except (IndexError, KeyError, RuntimeError, OSError):  # none, or lost when the dataset was copied
                scale = None
            names.append(dimension.label if scale is None else scales.get(scale.id, ""))
            if netcdf and scale is not None and dataset.maxshape[axis] is None:
                shape[axis] = max(shape[axis], len(scale))
    named = tuple(name or f"dim_{axis}" for axis, name in enumerate(names))
    return Variable(named, tuple(shape), attributes, partial(dataset.__getitem__, ()))


def _nexus_axes(group: Any, name: str, near: dict[str, Variable]) -> None:
    """NeXus names a signal's axes on its group."""
    axes = plain(group.attrs.get("axes"))
    if plain(group.attrs.get("signal")) == name and isinstance(axes, list) and not near[name].dimensions:
        names = tuple(str(axis) if axis in near else f"dim_{index}" for index, axis in enumerate(axes))
        near[name] = near[name]._replace(dimensions=names)
        near |= {axis: near[axis]._replace(dimensions=(axis,)) for axis in names if axis in near}


def open_hdf5(file: File, settings: ReadSettings) -> Stored:
    with opened(file) as root:
        if "DataSet/ResolutionLevel 0" in root and "DataSetInfo" in root and settings.variable is None:
            from stpdask.io.readers.science.imaris import open_imaris

            return open_imaris(file, root, settings)
        datasets, broken = datasets_in(file, root)
        netcdf = "_NCProperties" in root.attrs or any(
            "_Netcdf4Dimid" in one.attrs for one in datasets.values()
        )
        # HDF5 would search the whole file for the name of each.
        scales = {one.id: _base(path) for path, one in datasets.items() if one.is_scale}
        datasets = {
            path: dataset
            for path, dataset in datasets.items()
            if not (netcdf and str(plain(dataset.attrs.get("NAME"))).startswith(_NO_VARIABLE))
        }
        variables = {path: _variable(path, one, scales, netcdf) for path, one in datasets.items()}
        helpers = helpers_of({_base(path): variable for path, variable in variables.items()})
        entries = ranked(
            (_entry(path, one, variables[path].shape) for path, one in datasets.items()),
            {path for path in datasets if _base(path) in helpers},
        )
        if broken and not any(entry.usable for entry in entries):
            raise InputError(f"{file.name}: its links {listed(broken)} lead to files that are not beside it")
        entry = pick(file.name, entries, settings)
        choose(file.name, "level", settings.level, 1)
        stored, kept = _open_variable(file, root, datasets, variables, entry)
    stored.format = "NetCDF 4" if netcdf else "HDF5"
    stored.notes += (LeftOut(f"its links {listed(broken)} lead nowhere"),) * bool(broken)
    return offer(stored, entries, entry, kept)


def _entry(path: str, dataset: Any, shape: tuple[int, ...]) -> Entry:
    try:
        dtype = numbers_of(dataset.dtype)
    except TypeError:
        dtype = np.dtype(object)
    return Entry(path, shape, dtype.name, dtype.kind in "buifc")


def _open_variable(
    file: File, root: Any, datasets: dict[str, Any], variables: dict[str, Variable], entry: Entry
) -> tuple[Stored, set[str]]:
    """With its meaning, and the paths of the datasets that went into that."""
    dataset, name, parts = datasets[entry.name], _base(entry.name), entry.name.split("/")
    groups = ["/".join(parts[:count]) for count in range(len(parts))]
    # A variable sees the names in its own group and in those above, the nearest first.
    paths = {_base(path): path for group in groups for path in datasets if posixpath.dirname(path) == group}
    near = {key: variables[path] for key, path in paths.items()}
    _nexus_axes(root[groups[-1] or "/"], name, near)
    dtype, near[name] = unsigned(numbers_of(dataset.dtype), _with_classes(near[name], dataset))
    stored = open_dataset(file, entry.name, dataset, entry.shape, dtype)
    whole = {key: value for group in groups for key, value in attributes_of(root[group or "/"]).items()}
    apply_cf(stored, name, near, whole)
    _plain_conventions(stored, near[name].attributes)
    kept = {paths[key] for key in stored.metadata.axes.coordinates if key in paths}
    helpers = helpers_of(near)  # which a view would leave stale
    small = [
        path
        for path, one in datasets.items()
        if _base(path) not in helpers
        and path != entry.name
        and one.shape is not None
        and one.size <= _SMALL_VALUES
    ]
    describe(stored, {"small datasets": {path: _values(datasets[path]) for path in small[:_SMALL_DATASETS]}})
    describe(stored, {"other groups": _other_attributes(root, groups)})
    return stored, kept


def _other_attributes(root: Any, taken: list[str]) -> dict[str, Any]:
    """Return those of the groups that are not above the variable, where NeXus describes the instrument."""
    found = {}

    def note(path: str, node: Any) -> None:
        if path not in taken and hasattr(node, "keys") and len(node.attrs):
            found[path] = attributes_of(node)

    root.visititems(note)
    return found


def _with_classes(variable: Variable, dataset: Any) -> Variable:
    """Return an enumeration's names as CF's flags."""
    import h5py

    if dataset.dtype.kind == "b" or not (classes := h5py.check_enum_dtype(dataset.dtype)):
        return variable
    names = sorted(classes, key=classes.get)
    flags = {
        "flag_values": [classes[name] for name in names],
        "flag_meanings": " ".join(name.replace(" ", "_") for name in names),
    }
    return variable._replace(attributes=flags | dict(variable.attributes))


def _values(dataset: Any) -> Any:
    try:
        return dataset[()]
    except (OSError, TypeError):
        return "(unreadable)"


def _plain_conventions(stored: Stored, attributes: Any) -> None:
    """Where no dimension is named: the axes of HDF5's own images, and of Fiji's volumes."""
    if stored.axes:
        return
    sizes = plain(attributes.get("element_size_um"))
    if (axes := _INTERLACES.get(str(plain(attributes.get("INTERLACE_MODE"))))) and len(stored.shape) == 3:
        stored.axes = axes
    elif isinstance(sizes, list) and len(sizes) == 3 and len(stored.shape) <= 3:
        stored.axes = "ZYX"[-len(stored.shape) :]
        for axis, step in zip(stored.axes, sizes[-len(stored.shape) :], strict=True):
            stored.metadata = stepped(stored.metadata, axis, step, "micrometer")
