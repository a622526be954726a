"""The other files that hold a virtual or an external dataset. HDF5 reads what they lack as the fill value."""

import glob
import math
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from stpdask.io.readers.files import File
from stpdask.io.readers.links import MAX_HOPS, beside
from stpdask.io.readers.science.hdf5_files import LIBRARY_ERRORS, Walker, require_filters

_BLOCK = "%b"
"""In a virtual dataset's mapping, it stands for 0, 1, 2 and so on."""


class Parts(NamedTuple):
    files: tuple[str, ...]
    plugged: bool
    """Whether one of them needs hdf5plugin's codecs."""
    start: str | None
    """The folder from which the names of the dataset's own parts start, where HDF5 must be told."""
    chunks: tuple[int, ...] | None
    """The smallest chunks that the dataset or one of its sources has."""


def has_parts(dataset: Any) -> bool:
    return bool(dataset.is_virtual or dataset.external)


def whole_parts(walker: Walker, dataset: Any, hops: int = 0) -> Parts:
    """Return the files with a dataset's samples, its own first. Raise an InputError if any are not there."""
    links = walker.links
    home = links.source if links.source.remote else File(dataset.file.filename)
    files = [home.location]
    plugged = require_filters(home, dataset)
    if hops > MAX_HOPS:
        raise links.missing(dataset.name, "is a virtual dataset that holds itself")
    start = _start_of_names(walker, dataset, is_mapped=hops > 0)
    if dataset.external:
        files += _raw_files(walker, dataset)
    checked = set()
    chunks = dataset.chunks
    for mapping in _mappings(dataset):
        for source in _sources(walker, dataset, mapping):
            is_numbered = _BLOCK in mapping.file_name + mapping.dset_name
            if not is_numbered and _is_too_small(source, mapping, dataset.shape):
                where = f"{source.name} in {source.file.filename}"
                raise links.missing(where, "is smaller than its place in the whole")
            if source.id not in checked:
                checked.add(source.id)
                inner = whole_parts(walker, source, hops + 1)
                files += inner.files
                plugged = plugged or inner.plugged
                chunks = min(filter(None, (chunks, inner.chunks)), key=math.prod, default=None)
    return Parts(tuple(dict.fromkeys(files)), plugged, start, chunks)


def _mappings(dataset: Any) -> list[Any]:
    """Return the mappings of a virtual dataset, each of which names a source. Other datasets have none."""
    if not dataset.is_virtual:
        return []
    return list(dataset.virtual_sources())


def _start_of_names(walker: Walker, dataset: Any, is_mapped: bool) -> str | None:
    """Return the folder from which HDF5 must seek a dataset's parts, or None if it need not be told.

    It can be told one such folder, and only for the dataset that is read: not for one that `is_mapped`
    into another.
    """
    names = [name for name, _, _ in dataset.external or ()]
    names += [_with_block(mapping.file_name, 0) for mapping in _mappings(dataset)]
    relative = {name for name in names if name != "." and not Path(name).is_absolute()}
    if walker.links.source.remote or not relative:
        return None
    home = Path(dataset.file.filename)
    places = {name: Path(beside(str(home), name)) for name in relative}
    if not all(place.exists() for place in places.values()):
        return None  # the caller names the part

    def leads_there(folder: Path) -> bool:
        return all((folder / name).resolve() == place.resolve() for name, place in places.items())

    own = (home.parent, home.resolve().parent)
    if dataset.is_virtual and any(map(leads_there, own)):
        return None
    if not is_mapped and (start := next(filter(leads_there, (*own, Path.cwd())), None)):
        return str(start)
    raise walker.links.missing(
        min(relative), f"would be sought in the wrong folder; give {home.name} an absolute link to it"
    )


def _raw_files(walker: Walker, dataset: Any) -> list[str]:
    """Return the files that hold an external dataset, each checked to be long enough."""
    links = walker.links
    files = []
    left = dataset.size * dataset.id.get_type().get_size()
    for name, offset, size in dataset.external:
        if left <= 0:
            break
        place = name
        if not links.source.remote:
            place = beside(dataset.file.filename, name)
        links.admit(place)
        if not Path(place).is_file():
            raise links.missing(place)
        held = Path(place).stat().st_size
        needed = offset + min(size, left)
        if held < needed:
            raise links.missing(place, f"has {held} of {needed} bytes")
        files.append(place)
        left -= size
    return files


def _sources(walker: Walker, dataset: Any, mapping: Any) -> list[Any]:
    """Return the datasets that one mapping names: one, or a numbered run of them."""

    def source(block: int) -> Any:
        file_name, path = (_with_block(name, block) for name in (mapping.file_name, mapping.dset_name))
        root = _source_file(walker, dataset, file_name)
        node = walker.node(root, path.encode())
        if not hasattr(type(node), "shape"):
            raise walker.links.missing(f"{path} in {root.filename}", "is not a dataset")
        return node

    return [source(block) for block in range(_block_count(walker, dataset, mapping))]


def _source_file(walker: Walker, dataset: Any, name: str) -> Any:
    """Return the open file that a mapping names. A dot names the dataset's own."""
    if name == ".":
        return dataset.file
    return walker.linked_file(dataset, name)


def _with_block(name: str, block: int) -> str:
    """Return a mapping's name with the number of a block filled in."""
    meanings = {_BLOCK: str(block), "%%": "%"}
    return re.sub("%[%b]", lambda found: meanings[found[0]], name)


def _block_count(walker: Walker, dataset: Any, mapping: Any) -> int:
    """Count up to the last file that is there. HDF5 would end the dataset at the first that is not."""
    if _BLOCK in mapping.file_name:
        if walker.links.source.remote:
            walker.links.admit(mapping.file_name)
        pattern = Path(dataset.file.filename).parent / mapping.file_name
        found = glob.glob(glob.escape(str(pattern)).replace(_BLOCK, "*"))  # noqa: PTH207
        form = re.escape(str(pattern)).replace(_BLOCK, "(0|[1-9][0-9]{0,5})")
        return 1 + max((int(match[1]) for name in found if (match := re.fullmatch(form, name))), default=0)
    if _BLOCK in mapping.dset_name:
        root = _source_file(walker, dataset, mapping.file_name)
        count = 1
        while _with_block(mapping.dset_name, count) in root:
            count += 1
        return count
    return 1


def _is_too_small(source: Any, mapping: Any, whole: tuple[int, ...]) -> bool:
    """Return whether a source lacks samples that its mapping places in a dataset of the shape `whole`."""
    import h5py

    wanted = _length_of_unlimited(mapping.vspace, whole)
    held = _length_of_unlimited(mapping.src_space, source.shape)
    if wanted is not None and held is not None:
        return held < wanted
    with suppress(*LIBRARY_ERRORS):
        if mapping.src_space.get_select_type() == h5py.h5s.SEL_ALL:
            return bool(source.size < mapping.vspace.get_select_npoints())
        if mapping.src_space.get_select_npoints() > 0:
            last = mapping.src_space.get_select_bounds()[1]
            return len(last) != source.ndim or any(a >= b for a, b in zip(last, source.shape, strict=True))
    return False


def _length_of_unlimited(space: Any, shape: tuple[int, ...]) -> int | None:
    """Count the indices that a selection has within `shape` along its unlimited axis, if it has one."""
    import h5py

    with suppress(*LIBRARY_ERRORS):
        for side, first, stride, count, block in zip(shape, *space.get_regular_hyperslab(), strict=True):
            if block == h5py.h5s.UNLIMITED:
                return int(max(side - first, 0))
            if count == h5py.h5s.UNLIMITED:
                strides, rest = divmod(max(side - first, 0), stride)
                return int(strides * block + min(rest, block))
    return None


def reopened(root: Any, path: str | bytes, start: str | None) -> Any:
    """Return a dataset of an open file. Its parts are then sought from `start`, on whichever worker."""
    import h5py

    if start is None:
        return root[path]
    access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    access.set_efile_prefix(os.fsencode(start))
    access.set_virtual_prefix(os.fsencode(start))
    if isinstance(path, str):
        path = path.encode()
    return h5py.Dataset(h5py.h5d.open(root.id, path, access))
