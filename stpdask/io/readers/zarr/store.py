"""A Zarr store as zarr-python should see it: every array by its own metadata, in the usual dialect.

Consolidated metadata are used only where the store cannot be listed, or an array has none of its own. Chunks
in nested folders without a `dimension_separator`, as in OME-Zarr 0.2, are found by their names.
"""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, StorePath, WrapperStore

from stpdask.base.errors import cause_of
from stpdask.base.files.locations import is_url, storage_options
from stpdask.io.readers.zarr.dialects import Document, mend_version_2, mend_version_3

MAX_DEPTH = 4
PROBES = 32
"""So many chunks are asked for by name before a folder is listed, which is slow or impossible."""


class Unreadable(NamedTuple):
    """An array that zarr-python refuses."""

    shape: tuple[int, ...]
    cause: str


class MendedStore(WrapperStore[Any]):
    """Hides consolidated metadata, which go stale when an array grows, and mends the arrays' own."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        folder, _, name = key.rpartition("/")
        if name == ".zmetadata":
            return None
        data = await self._store.get(key, prototype, byte_range)
        if data is None or name not in (".zarray", "zarr.json"):
            return data
        document = json.loads(data.to_bytes())
        if name == ".zarray":
            document = await _with_separator(self._store, folder, mend_version_2(document))
        elif document.get("node_type") == "array":
            document = mend_version_3(document)
        else:
            document.pop("consolidated_metadata", None)
        return prototype.buffer.from_bytes(json.dumps(document).encode())


def open_store(location: str) -> MendedStore:
    if is_url(location):
        return MendedStore(FsspecStore.from_url(location, storage_options(location), read_only=True))
    return MendedStore(LocalStore(location, read_only=True))


def plain_store(store: Any) -> Any:
    return store._store if isinstance(store, MendedStore) else store


def mended(node: Any) -> Any:
    """Return an array or a group that the caller has opened, to be read like those that we open."""
    if isinstance(node, zarr.Group):
        return group_at(node.store, node.path)
    if node.metadata.zarr_format == 3:
        return node
    # The caller's shape stands, even if the array has grown since.
    stored = sync(_document(MendedStore(node.store), _under(node.path, ".zarray")))
    own = {key: stored[key] for key in ("filters", "compressor", "dimension_separator") if key in stored}
    return zarr.Array.from_dict(node.store_path, node.metadata.to_dict() | own)


def group_at(store: Any, path: str) -> zarr.Group:
    # Not `zarr.open_group`, which would ask the caller's store for a copy that is read-only.
    return zarr.Group.open(StorePath(MendedStore(plain_store(store)), path), zarr_format=None)


async def _with_separator(store: Any, folder: str, array: Document) -> Document:
    """Writers before 2021 nested chunks in folders without saying so, as OME-Zarr 0.2 requires."""
    if array.get("dimension_separator"):
        return array
    array = array | {"dimension_separator": "."}
    if len(array["shape"]) < 2:
        return array
    for place in _spread(array["shape"], array["chunks"]):
        for separator in "./":
            if await store.exists(_under(folder, separator.join(map(str, place)))):
                return array | {"dimension_separator": separator}
    if _can_list(store) and any(name.isdecimal() for name in await _names_in(store, folder)):
        return array | {"dimension_separator": "/"}
    return array


def _can_list(store: Any) -> bool:
    is_web = isinstance(store, FsspecStore) and "http" in store.fs.protocol
    return bool(store.supports_listing) and not is_web


def _under(folder: str, name: str) -> str:
    return f"{folder}/{name}" if folder else name


def _spread(shape: Any, chunk: Any) -> Iterator[tuple[int, ...]]:
    """Give the places of at most `PROBES` chunks, evenly spread from the first to the last."""
    counts = [-(-side // size) for side, size in zip(shape, chunk, strict=True)]
    total = math.prod(counts)
    probes = min(total, PROBES)
    for probe in range(probes):
        number = probe * (total - 1) // max(probes - 1, 1)
        yield tuple(map(int, np.unravel_index(number, counts)))


def has_chunks(array: Any) -> bool:
    """Return whether a chunk is found under a name that the array's metadata give to one."""
    store, key_of = plain_store(array.store), array.metadata.encode_chunk_key
    return sync(_has_chunks(store, array.path, key_of, array.shape, array.shards or array.chunks))


async def _has_chunks(store: Any, folder: str, key_of: Callable[..., str], shape: Any, chunk: Any) -> bool:
    for place in _spread(shape, chunk):
        if await store.exists(_under(folder, key_of(place))):
            return True
    if not _can_list(store):
        return False
    first = _without_numbers(key_of((0,) * len(shape)))
    prefix = _under(folder, "")
    with suppress(OSError):  # a bucket may forbid listing
        async for key in store.list_prefix(prefix):
            if _without_numbers(key.removeprefix(prefix)) == first:
                return True
    return False


def _without_numbers(key: str) -> str:
    return key.translate(dict.fromkeys(b"0123456789"))


def arrays_in(group: Any, depth: int = MAX_DEPTH) -> dict[str, Any]:
    """Return the arrays under a group by their paths. One that cannot be opened is an `Unreadable`."""
    store = plain_store(group.store)
    consolidated = sync(_consolidated_paths(store, group.path))
    found: dict[str, Any] = {}
    groups = [""]
    for folder in groups:
        names = set(sync(_names_in(store, _under(group.path, folder).rstrip("/"))))
        names |= {path.rpartition("/")[2] for path in consolidated if path.rpartition("/")[0] == folder}
        for path in (_under(folder, one) for one in sorted(names)):
            try:
                node = group.get(path)
                if node is None and path in consolidated:
                    node = _only_consolidated(group, path)
            except OSError:
                raise
            except Exception as error:
                found[path] = _unreadable(store, _under(group.path, path), error)
                continue
            if isinstance(node, zarr.Array):
                found[path] = node
            elif node is not None and path.count("/") < depth - 1:
                groups.append(path)
    return found


def _only_consolidated(group: Any, path: str) -> Any:
    """Return an array that has chunks but no metadata of its own. Without chunks it has been deleted."""
    store, place = plain_store(group.store), _under(group.path, path)
    listed = sync(_document(store, _under(group.path, ".zmetadata"))).get("metadata", {})
    if f"{path}/.zarray" not in listed:
        return None
    document = sync(_with_separator(store, place, mend_version_2(listed[f"{path}/.zarray"])))
    attributes = listed.get(f"{path}/.zattrs", {})
    array = zarr.Array.from_dict(StorePath(group.store, place), document | {"attributes": attributes})
    return array if has_chunks(array) else None


async def _names_in(store: Any, folder: str) -> list[str]:
    names = []
    with suppress(OSError, NotImplementedError):  # the consolidated metadata may still name them
        names = [name.rstrip("/") async for name in store.list_dir(folder)]
    return [name for name in names if name and name != "zarr.json" and not name.startswith((".", "?"))]


async def _document(store: Any, key: str) -> Any:
    """Return a JSON file's value, or an empty table if it has none."""
    data = await store.get(key, default_buffer_prototype())
    with suppress(ValueError):
        if data is not None and isinstance(document := json.loads(data.to_bytes()), dict):
            return document
    return {}


async def _consolidated_paths(store: Any, folder: str) -> set[str]:
    """Only these tell a group's members where a server does not list its files."""
    older = (await _document(store, _under(folder, ".zmetadata"))).get("metadata") or {}
    newer = (await _document(store, _under(folder, "zarr.json"))).get("consolidated_metadata") or {}
    return {key.rpartition("/")[0] for key in older} - {""} | set(newer.get("metadata") or ())


def _unreadable(store: Any, path: str, error: Exception) -> Unreadable:
    document = sync(_document(store, f"{path}/zarr.json")) or sync(_document(store, f"{path}/.zarray"))
    shape = document.get("shape")
    is_known = isinstance(shape, list) and all(type(side) is int for side in shape)
    return Unreadable(tuple(shape) if is_known else (), cause_of(error)[:300])
