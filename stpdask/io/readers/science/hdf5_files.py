"""Opening an HDF5 file, walking its groups, and reading its attributes."""

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from stpdask.base.errors import InputError, import_extra
from stpdask.io.readers.files import File
from stpdask.io.readers.links import MAX_HOPS, Links, beside
from stpdask.io.readers.meaning.description import plain

MAX_OBJECTS = 200_000
MAX_DEPTH = 32
LIBRARY_ERRORS = (KeyError, OSError, RuntimeError, TypeError, ValueError)
"""h5py raises any of these for an object that it cannot take."""


@contextmanager
def opened(file: File, chunks: bool = False) -> Iterator[Any]:
    """Open an HDF5 file for one read. A file that stayed open could not be written by its owner."""
    h5py = import_extra("h5py", "netcdf", f"reading {file.name}")
    with ExitStack() as stack:
        place = stack.enter_context(file.open(chunks=chunks)) if file.remote else file.location
        try:
            root = h5py.File(place, "r", rdcc_nbytes=0)
        except OSError as error:
            if error.errno != errno.EAGAIN and "already open for write" not in str(error):
                raise
            raise InputError(
                f"{file.name} is open for writing in another program, or was left so; "
                "close it there, or run h5clear -s"
            ) from None
        yield stack.enter_context(root)


def require_filters(file: File, dataset: Any) -> bool:
    """Return whether it needs hdf5plugin's codecs, which are then loaded."""
    import h5py

    steps = dataset.id.get_create_plist()
    filters = [steps.get_filter(index) for index in range(steps.get_nfilters())]
    plugged = any(code > h5py.h5z.FILTER_LZF or not h5py.h5z.filter_avail(code) for code, *_ in filters)
    if plugged:
        import_extra("hdf5plugin", "netcdf", f"the compression of {file.name}")
    for code, _, _, name in filters:
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{file.name} is compressed by HDF5 filter {code} ({plain(name)}), which is not installed; "
                "set HDF5_PLUGIN_PATH, or rewrite it with h5repack"
            )
    return plugged


def attributes_of(node: Any) -> dict[str, Any]:
    import h5py

    found = {}
    for name in node.attrs:
        try:
            value = node.attrs[name]
        except LIBRARY_ERRORS:  # of a type that NumPy has no match for
            value = "(unreadable)"
        found[plain(name)] = "" if isinstance(value, h5py.Empty) else value
    return found


class Contents(NamedTuple):
    """What a file holds, by path."""

    datasets: dict[str, Any]
    groups: dict[str, Any]
    unreached: dict[str, InputError]
    """The links that lead nowhere, or that may not be followed, each with the reason."""


class Walker:
    """Follows the links of a source itself. HDF5 would follow them anywhere, and try the working folder."""

    def __init__(self, links: Links, stack: ExitStack) -> None:
        self.links = links
        self._stack = stack
        self._files: dict[str, Any] = {}

    def contents(self, root: Any) -> Contents:
        """Walk all groups, breadth first and each once."""
        found = Contents({}, {"": root}, {})
        seen = {root.id}
        queue = [("", root)]
        for prefix, group in queue:
            for name in group:
                path = prefix + plain(name)
                try:
                    node = self.child(group, name)
                except InputError as error:
                    found.unreached[path] = error
                    continue
                if hasattr(type(node), "shape"):
                    found.datasets[path] = node
                elif hasattr(node, "keys") and node.id not in seen:
                    seen.add(node.id)
                    found.groups[path] = node
                    queue.append((f"{path}/", node))
                if len(found.datasets) + len(queue) > MAX_OBJECTS or prefix.count("/") > MAX_DEPTH:
                    raise InputError(
                        f"{self.links.source.name} is past stpdask's limit of {MAX_OBJECTS} objects and "
                        f"{MAX_DEPTH} levels of groups; copy the dataset out with h5copy"
                    )
        return found

    def child(self, group: Any, name: str | bytes, hops: int = 0) -> Any:
        """Return a group's member. Raise an InputError if it cannot be reached."""
        import h5py

        key = name if isinstance(name, bytes) else name.encode(errors="surrogateescape")
        if key == b".":
            return group
        if not hasattr(group, "keys") or not group.id.links.exists(key):
            raise self.links.missing(self._name_of(group, name))
        if hops > MAX_HOPS:
            raise self.links.missing(self._name_of(group, name), "is a link that leads in a loop")
        kind = group.id.links.get_info(key).type
        if kind == h5py.h5l.TYPE_SOFT:
            return self.node(group, group.id.links.get_val(key), hops + 1)
        if kind == h5py.h5l.TYPE_EXTERNAL:
            file_name, path = group.id.links.get_val(key)
            return self.node(self.linked_file(group, plain(file_name)), path, hops + 1)
        try:
            return group[key]
        except LIBRARY_ERRORS as error:
            raise self.links.missing(self._name_of(group, name), f"cannot be opened ({error})") from None

    def node(self, start: Any, path: bytes, hops: int = 0) -> Any:
        node = start.file if path.startswith(b"/") else start
        for name in filter(None, path.split(b"/")):
            node = self.child(node, name, hops)
        return node

    def place_of(self, holder: Any, name: str) -> str:
        """Return where HDF5 finds a file. One with an absolute name may have moved along with its holder."""
        if self.links.source.remote:
            self.links.admit(name)
        if Path(name).is_absolute() and not Path(name).exists():
            moved = beside(holder.file.filename, Path(name).name)
            if Path(moved).exists():
                return moved
            return name
        return beside(holder.file.filename, name)

    def linked_file(self, holder: Any, name: str) -> Any:
        place = self.place_of(holder, name)
        self.links.admit(place)
        if not Path(place).is_file():
            raise self.links.missing(place)
        if place not in self._files:
            try:
                self._files[place] = self._stack.enter_context(opened(File(place)))
            except OSError as error:
                raise self.links.missing(place, f"is cut or damaged ({error})") from None
        return self._files[place]

    def _name_of(self, group: Any, name: str | bytes) -> str:
        path = f"{plain(group.name).rstrip('/')}/{plain(name)}"
        if self.links.source.remote:
            return path
        return f"{path} in {group.file.filename}"
