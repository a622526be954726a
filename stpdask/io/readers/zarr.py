"""Zarr v2 and v3: arrays, groups of arrays and OME-Zarr. A chunk that was never written is its fill value."""

import base64
import hashlib
import math
import secrets
import struct
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.grid import Grid, ceil_div
from stpdask.base.locations import is_url, redact, resolve
from stpdask.base.raster import Metadata
from stpdask.base.settings import ReadSettings
from stpdask.io.output import MARK
from stpdask.io.readers import ome_zarr
from stpdask.io.readers.axes import from_names
from stpdask.io.readers.files import kind_of, stamp
from stpdask.io.readers.nodata import parse_nodata
from stpdask.io.readers.stored import Box, Stored, absurd, choice_note, choose, single_image, unreadable
from stpdask.io.readers.tensor import check_array
from stpdask.io.readers.zarr_chunks import direct_chunks

MAX_CHUNK_BYTES = 2**31 - 1
MAX_DEPTH = 4
_UNEVEN = "has rectilinear chunks, which differ in size; rechunk it into chunks of one size"
_AT_ONCE = 10
"""Chunks that zarr-python decodes at the same time."""


class ZarrArray(Stored):
    advice = "rechunk it into smaller chunks"

    def __init__(self, array: Any, root: str | None, name: str) -> None:
        self._array, self._location = array, _location_of(array) if root else None
        self.name, self.format = name, f"Zarr v{array.metadata.zarr_format}"
        check_array(name, array.shape, np.dtype(array.dtype))
        try:
            _ = array.chunks, array.shards
        except NotImplementedError:
            raise InputError(f"{name} {_UNEVEN}") from None
        self.shape, self.dtype, self.chunks = array.shape, array.dtype.newbyteorder("="), array.chunks
        if not 0 < self.bytes_of(self.chunks) <= MAX_CHUNK_BYTES:
            raise absurd(name, self.chunks, "in one chunk, and Zarr's codecs take at most 2 GiB")
        self.locations = (root,) if root else ()
        on_disk = self._location and not is_url(self._location)
        self._direct = direct_chunks(array, str(self._location)) if on_disk else None
        attributes = array.attrs.asdict()
        names = getattr(array.metadata, "dimension_names", None) or attributes.get("_ARRAY_DIMENSIONS")
        if isinstance(names, list | tuple) and len(names) == len(self.shape):
            self.axes = from_names(names)
        self.metadata = Metadata(nodata=_nodata(array, attributes))
        if isinstance(mark := attributes.get(MARK), dict) and "axes" in mark:
            self.axes, self.metadata = mark["axes"], Metadata.from_json(mark["metadata"])

    def read(self, box: Box) -> NDArray[Any]:
        return self._direct.read(box) if self._direct else np.asarray(self._array[box], self.dtype)

    def work_memory(self, shape: tuple[int, ...]) -> int:
        if self._direct:
            return 3 * self.bytes_of(self.chunks)
        sides = zip(shape, self.chunks, self.shape, strict=True)
        touched = math.prod(min(ceil_div(n, size) + 1, ceil_div(side, size)) for n, size, side in sides)
        if self._array.shards:
            return 2 * touched * self.bytes_of(self.chunks) + self.bytes_of(shape)
        return 2 * min(touched, _AT_ONCE) * self.bytes_of(self.chunks)

    def fingerprint(self) -> str:
        """Every chunk file's version: listing them costs far less than the read that follows."""
        if (self._location or "").startswith(("http://", "https://")) or (
            not self._location and _has_own_options(self._array.store)
        ):
            return secrets.token_hex(16)  # nothing can be listed, so earlier work is never trusted
        if self._location:
            return stamp([self._location])
        digest = hashlib.sha256()
        steps = (*self.chunks, 1)[:3]
        for window in Grid.over((*self.shape, 1)[:3], steps):  # type: ignore[arg-type]
            digest.update(np.ascontiguousarray(self._array[window[: len(self.shape)]]).tobytes())
        return digest.hexdigest()


def _nodata(array: Any, attributes: dict[str, Any]) -> int | float | None:
    """As xarray writes it: an attribute, with floats in base64, or in version 2 the fill value."""
    for key in ("_FillValue", "missing_value", "nodata"):
        if (value := attributes.get(key)) is not None:
            if isinstance(value, str) and value.endswith("="):
                with suppress(ValueError, struct.error):
                    return float(struct.unpack("<d", base64.b64decode(value))[0])
            return parse_nodata(value)
    # Other writers name dimensions too, and leave the fill value at 0 without meaning anything by it.
    if "_ARRAY_DIMENSIONS" in attributes and array.fill_value and array.dtype.kind in "iuf":
        return parse_nodata(array.fill_value.item())
    return None


def _location_of(node: Any) -> str | None:
    """None unless other processes can reach it."""
    from zarr.storage import FsspecStore, LocalStore

    store = node.store
    if isinstance(store, LocalStore):
        return resolve(store.root / node.path)
    if isinstance(store, FsspecStore):
        filesystem = getattr(store.fs, "sync_fs", store.fs)
        return resolve(filesystem.unstrip_protocol(f"{store.path}/{node.path}"))
    return None


def _has_own_options(store: Any) -> bool:
    """Whether the caller gave a remote store settings, such as keys, that its URL alone would not."""
    from fsspec.config import apply_config
    from zarr.storage import FsspecStore

    if not isinstance(store, FsspecStore):
        return False
    filesystem = getattr(store.fs, "sync_fs", store.fs)
    usual = apply_config(type(filesystem), {})
    return bool(filesystem.storage_args) or any(
        value != usual.get(key)
        for key, value in filesystem.storage_options.items()
        if key not in ("asynchronous", "use_listings_cache", "auto_mkdir")
    )


def is_zarr(location: str) -> bool:
    return any(kind_of(f"{location}/{key}") == "file" for key in ("zarr.json", ".zarray", ".zgroup"))


def open_zarr(location: str, settings: ReadSettings) -> Stored:
    import zarr
    from zarr.storage import FsspecStore, LocalStore

    store = FsspecStore.from_url(location, read_only=True) if is_url(location) else LocalStore(location)
    try:
        return _open(zarr.open(store, mode="r"), location, redact(location), settings)
    except ValueError as error:
        if "rectilinear chunk" not in str(error).lower():
            raise
        raise InputError(f"{redact(location)} {_UNEVEN}") from None


def open_zarr_node(node: Any, settings: ReadSettings) -> Stored:
    """An array or a group that the caller has opened."""
    from zarr.storage import LocalStore

    location = _location_of(node)
    name = redact(location or "the Zarr array")
    try:
        if isinstance(node.store, LocalStore) and not node.store.root.is_absolute():
            return open_zarr(str(location), settings)  # workers may have another working directory
        # Without a location it is read by this process alone, so its keys never reach a worker.
        return _open(node, None if _has_own_options(node.store) else location, name, settings)
    except Exception as error:
        raise unreadable(name, error) from None


def _open(node: Any, location: str | None, name: str, settings: ReadSettings) -> Stored:
    import zarr

    attributes = node.attrs.asdict()
    if "stpdask" in attributes:
        raise InputError(f"{name} is a stpdask store, not an image; reconstruct it to a file first")
    if attributes.get(MARK) == {"complete": False}:
        raise InputError(f"{name} is unfinished; run the command that made it again to complete it")
    if isinstance(node, zarr.Array):
        return single_image(ZarrArray(node, location, name), settings)
    if images := ome_zarr.find_images(node):
        series = choose(name, "series", settings.series, len(images))
        stored = ome_zarr.open_image(
            images[series], lambda array: ZarrArray(array, location, name), settings, name
        )
        stored.notes = (*choice_note("series", series, [image.label for image in images]), *stored.notes)
        return stored
    arrays = _arrays_in(node)
    if not arrays:
        raise InputError(
            f"{name} is a Zarr group with no array of two or more axes within {MAX_DEPTH} levels"
        )
    series = choose(name, "series", settings.series, len(arrays))
    choose(name, "level", settings.level, 1)
    path, array = arrays[series]
    stored = ZarrArray(array, location, f"{name}/{path}")
    labels = [f"{path}, {' x '.join(map(str, array.shape))}" for path, array in arrays]
    stored.notes = choice_note("series", series, labels)
    return stored


def _arrays_in(group: Any) -> list[tuple[str, Any]]:
    """Arrays that could be images, largest first, so that coordinates come after them."""
    with warnings.catch_warnings(action="ignore"):  # of stray files
        members = group.members(max_depth=MAX_DEPTH - 1)
    found = [(path, node) for path, node in members if getattr(node, "ndim", 0) >= 2]
    return sorted(found, key=lambda item: (-item[1].size, item[0]))
