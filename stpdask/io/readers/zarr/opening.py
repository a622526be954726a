"""Zarr v2 and v3: arrays, groups of arrays and OME-Zarr. A chunk that was never written is its fill value.

An array with no chunk at all gets a warning. A codec that unpickles is refused, since it could run code. Over
HTTP nothing can be listed, so there a Zarr must be an array or an OME-Zarr, or have consolidated metadata. An
OME-Zarr's label image is the variable labels/NAME.
"""

import base64
import hashlib
import math
import secrets
import struct
import warnings
from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np
import zarr
from fsspec.config import apply_config
from numpy.typing import NDArray
from zarr.storage import FsspecStore, LocalStore

from stpdask.base.errors import InputError, cause_of
from stpdask.base.files.locations import is_url, is_web, join, redact, resolve
from stpdask.base.meaning.coordinates import MAX_INFLATED
from stpdask.base.meaning.fields import from_json
from stpdask.base.messages import Flag
from stpdask.base.raster import Metadata
from stpdask.base.raster.grid import Grid, ceil_div
from stpdask.base.settings import ReadSettings
from stpdask.io.output import MARK, MASK
from stpdask.io.readers.adapter import unwarned
from stpdask.io.readers.arrays.variables import Entry, listed, offer, pick, ranked
from stpdask.io.readers.derived.tensor import check_array
from stpdask.io.readers.files import File, stamp
from stpdask.io.readers.meaning.cf import Variable, apply_cf, helpers_of
from stpdask.io.readers.meaning.description import describe
from stpdask.io.readers.meaning.nodata import parse_nodata
from stpdask.io.readers.stored import Box, Stored, absurd, choice_note, choose, single_image, unreadable
from stpdask.io.readers.strips import read_in_strips, strip_memory
from stpdask.io.readers.zarr import ome as ome_zarr
from stpdask.io.readers.zarr.chunks import direct_chunks
from stpdask.io.readers.zarr.store import (
    MAX_DEPTH,
    Unreadable,
    arrays_in,
    group_at,
    has_chunks,
    mended,
    open_store,
    plain_store,
)
from stpdask.io.source import Caution, LeftOut
from stpdask.io.versions import note_file, note_folder

MAX_CHUNK_BYTES = 2**31 - 1
_UNEVEN = "has rectilinear chunks, which differ in size; rechunk it into chunks of one size"
_HEADERS = {2: (".zarray", ".zgroup", ".zattrs", ".zmetadata"), 3: ("zarr.json",)}
_AT_ONCE = 10
"""Chunks that zarr-python decodes at the same time."""


class ZarrArray(Stored):
    advice = "rechunk it into smaller chunks"
    threaded = True

    def __init__(self, array: Any, root: str | None, name: str) -> None:
        self._array = array
        self._location = _location_of(array) if root else None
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
        if str(array.attrs.get("_Unsigned")).lower() == "true" and self.dtype.kind == "i":
            self.dtype = np.dtype(f"u{self.dtype.itemsize}")
        self._mask: ZarrArray | None = None
        # Neither a web server's files nor those behind the caller's own keys are listed.
        if self._location:
            self.provable = not is_web(self._location)
        else:
            self.provable = not _has_own_options(array.store)
        if self._location and root:
            note_folder(self._location)
            _note_headers(self._location, root, array.metadata.zarr_format, late=True)

    def attach_mask(self) -> None:
        """The one that stpdask writes inside an array's folder."""
        path = f"{self._array.path}/{MASK}".lstrip("/")
        try:
            mask = zarr.open_array(self._array.store, path=path, mode="r")
        except FileNotFoundError:
            self.metadata = self.metadata.with_holes(masked=False, shared_mask=False)
            self.notes += ("it had a mask, which is no longer in it, so hidden samples count as data",)
            return
        self._mask = ZarrArray(mask, self.locations[0] if self.locations else None, f"{self.name}/{MASK}")

    def read(self, box: Box) -> NDArray[Any]:
        read = self._direct.read if self._direct else self._array.__getitem__
        return np.asarray(read_in_strips(read, box, self.chunks)).astype(self.dtype, copy=False)

    def mask(self, box: Box) -> NDArray[np.bool_] | None:
        return self._mask.read(box) if self._mask else None

    def work_memory(self, shape: tuple[int, ...]) -> int:
        return self._decoding_memory(shape) + strip_memory(shape, self.chunks, self.dtype.itemsize)

    def _decoding_memory(self, shape: tuple[int, ...]) -> int:
        if self._direct:
            return 3 * self.bytes_of(self.chunks)
        sides = zip(shape, self.chunks, self.shape, strict=True)
        touched = math.prod(min(ceil_div(n, size) + 1, ceil_div(side, size)) for n, size, side in sides)
        if self._array.shards:
            return 2 * touched * self.bytes_of(self.chunks) + self.bytes_of(shape)
        return 2 * min(touched, _AT_ONCE) * self.bytes_of(self.chunks)

    def snapshot(self) -> Stored:
        """Without files to list, only reading all of it would show whether it has changed."""
        other = copy(self)
        other.provable = self.provable and bool(self._location)
        return other

    def fingerprint(self) -> str:
        """Every chunk file's version: listing them costs far less than the read that follows."""
        if not self.provable:
            return secrets.token_hex(16)
        if self._location:
            return stamp([self._location])
        digest = hashlib.sha256()
        steps = (*self.chunks, 1)[:3]
        for window in Grid.over((*self.shape, 1)[:3], steps):  # type: ignore[arg-type]
            digest.update(np.ascontiguousarray(self._array[window[: len(self.shape)]]).tobytes())
        return digest.hexdigest()


def _note_headers(location: str, root: str, zarr_format: int, late: bool) -> None:
    """Note the versions of the files that describe a node and the groups around it, up to the root."""
    if is_web(location):
        return
    while True:
        for key in _HEADERS[zarr_format]:
            note_file(f"{location}/{key}", late)
        if not location.startswith(f"{root}/"):
            return
        location = location.rpartition("/")[0]


def _values(array: Any) -> Any:
    """Read all of a small array, such as a coordinate."""
    if (location := _location_of(array)) and not _has_own_options(array.store):
        note_folder(location)
    return array[...]


def _variable(array: Any) -> Variable:
    """As xarray reads it: a float's `_FillValue` is in base64, and in version 2 it is the fill value."""
    attributes = array.attrs.asdict()
    names = getattr(array.metadata, "dimension_names", None) or attributes.get("_ARRAY_DIMENSIONS")
    named = isinstance(names, list | tuple) and len(names) == array.ndim
    fill = attributes.get("_FillValue")
    if isinstance(fill, str) and fill.endswith("="):
        with suppress(ValueError, struct.error):
            attributes["_FillValue"] = struct.unpack("<d", base64.b64decode(fill))[0]
    elif fill is None and named and _marks_holes_by_fill(array):
        attributes["_FillValue"] = array.fill_value.item()
    if isinstance(crs := attributes.get("_CRS"), dict):  # as GDAL states it
        attributes["_CRS"] = crs.get("wkt") or crs
    size = max(array.size, math.prod(_chunk_of(array))) * np.dtype(array.dtype).itemsize
    dimensions = tuple(map(str, names)) if named else ()
    return Variable(dimensions, array.shape, attributes, lambda: _values(array), size)


def _chunk_of(array: Any) -> tuple[int, ...]:
    try:
        return tuple(array.chunks)
    except NotImplementedError:  # they differ in size
        return tuple(array.shape)


def _warn_of_no_chunks(stored: Stored, array: Any) -> None:
    if not has_chunks(array):
        fill = 0 if array.fill_value is None else array.fill_value
        stored.notes += (Caution(f"no chunk of it was found, and samples without one read as {fill}"),)


def _labelled(array: Any, group: Any, beside: dict[str, Any], location: str | None, name: str) -> ZarrArray:
    """With its meaning. `beside` has the arrays of its `group`, which may be None, by name."""
    stored = ZarrArray(array, location, name)
    if isinstance(mark := array.attrs.get(MARK), dict) and "axes" in mark:
        stored.axes, stored.metadata = str(mark["axes"]), from_json(mark["metadata"])
    else:
        own = next((key for key, one in beside.items() if one is array), "")
        variables = {key: _variable(one) for key, one in (beside | {own: array}).items()}
        apply_cf(stored, own, variables, None if group is None else group.attrs.asdict())
    if stored.metadata.holes.masked:
        stored.attach_mask()
    if MARK not in array.attrs:  # ours leave out chunks of zeros, and say when they are unfinished
        _warn_of_no_chunks(stored, array)
    return stored


def _lone(array: Any, location: str | None, name: str) -> ZarrArray:
    """One that names its dimensions may have coordinates in the group around it."""
    group, beside = None, {}
    if _variable(array).dimensions and MARK not in array.attrs:
        folder, _, own = (array.path or location or "").rpartition("/")
        with suppress(Exception), warnings.catch_warnings(action="ignore"):  # there need be no group
            if array.path:
                group = group_at(array.store, folder)
            else:
                group = group_at(open_store(folder), "")
            others = arrays_in(group, depth=1)
            beside = {key: one for key, one in others.items() if not isinstance(one, Unreadable)} | {
                own: array
            }
    stored = _labelled(array, group, beside, location, name)
    if group is not None and "multiscales" in ome_zarr.ome_of(group):
        stored.metadata = stored.metadata.with_holes(
            nodata=_level(array, location, name).metadata.holes.nodata
        )
    return stored


def _level(array: Any, location: str | None, name: str) -> ZarrArray:
    """Of an OME-Zarr image, whose writers leave the fill value at 0 without meaning anything by it."""
    stored, attributes = ZarrArray(array, location, name), _variable(array).attributes
    stated = (attributes[key] for key in ("_FillValue", "missing_value", "nodata") if key in attributes)
    nodata = parse_nodata(next(stated, None))
    if not nodata and "_FillValue" not in array.attrs:
        nodata = None
    stored.metadata = Metadata().with_holes(nodata=nodata)
    return stored


def _location_of(node: Any) -> str | None:
    """None unless other processes can reach it."""
    store = plain_store(node.store)
    if isinstance(store, LocalStore):
        return resolve(store.root / node.path)
    if isinstance(store, FsspecStore):
        filesystem = getattr(store.fs, "sync_fs", store.fs)
        return resolve(filesystem.unstrip_protocol(f"{store.path}/{node.path}"))
    return None


def _has_own_options(store: Any) -> bool:
    """Whether the caller gave a remote store settings, such as keys, that its URL alone would not."""
    store = plain_store(store)
    if not isinstance(store, FsspecStore):
        return False
    filesystem = getattr(store.fs, "sync_fs", store.fs)
    usual = apply_config(type(filesystem), {})
    return bool(filesystem.storage_args) or any(
        value != usual.get(key)
        for key, value in filesystem.storage_options.items()
        if key not in ("asynchronous", "use_listings_cache", "auto_mkdir", "middlewares")
    )


@unwarned("zarr")
def open_zarr(location: str, settings: ReadSettings) -> Stored:
    for zarr_format in _HEADERS:
        _note_headers(location, location, zarr_format, late=False)
    try:
        node = zarr.open(open_store(location), mode="r")
    except (ValueError, KeyError, TypeError) as error:
        raise _refused(redact(location), cause_of(error)) from None
    return open_node(node, location, redact(location), settings)


def _refused(name: str, cause: str) -> InputError:
    if "rectilinear chunk" in cause.lower():
        return InputError(f"{name} {_UNEVEN}")
    return InputError(f"{name}: zarr-python cannot read its metadata: {redact(cause)[:300]}")


@unwarned("zarr")
def open_zarr_node(node: Any, settings: ReadSettings) -> Stored:
    """An array or a group that the caller has opened."""
    location = _location_of(node)
    name = redact(location or "the Zarr array")
    try:
        if isinstance(node.store, LocalStore) and not node.store.root.is_absolute():
            return open_zarr(str(location), settings)  # workers may have another working directory
        # Without a location it is read by this process alone, so its keys never reach a worker.
        return open_node(mended(node), None if _has_own_options(node.store) else location, name, settings)
    except Exception as error:
        raise unreadable(name, error) from None


def open_samples(array: Any, name: str) -> ZarrArray | None:
    """Open an array without its meaning, as Dask does. Return None if only Zarr itself can read it."""
    with suppress(InputError):
        return ZarrArray(array, _location_of(array), name)
    return None


def open_node(node: Any, location: str | None, name: str, settings: ReadSettings) -> Stored:
    attributes = node.attrs.asdict()
    if "stpdask" in attributes:
        raise InputError(f"{name} is a stpdask store, not an image; reconstruct it to a file first")
    if attributes.get(MARK) == {"complete": False}:
        raise InputError(f"{name} is unfinished; run the command that made it again to complete it")
    if isinstance(node, zarr.Array):
        return single_image(_lone(node, location, name), settings)
    if images := ome_zarr.find_images(node):
        return _open_ome(node, images, location, name, settings)
    members = arrays_in(node)
    if not any(len(one.shape) >= 2 for one in members.values()):
        for path, one in members.items():
            if isinstance(one, Unreadable):
                raise _refused(f"{name}/{path}", one.cause)
        raise InputError(
            f"{name} is a Zarr group with no array of two or more axes within {MAX_DEPTH} levels"
        )
    arrays = {path: one for path, one in members.items() if not isinstance(one, Unreadable)}
    groups: dict[str, dict[str, Any]] = {}
    for path, array in arrays.items():
        folder, _, own = path.rpartition("/")
        groups.setdefault(folder, {})[own] = array
    helpers = {
        f"{folder}/{own}".lstrip("/")
        for folder, beside in groups.items()
        for own in helpers_of({key: _variable(one) for key, one in beside.items()})
    }
    entries = ranked((_entry(path, one) for path, one in members.items()), helpers)
    taken = pick(name, entries, settings)
    if taken.name not in arrays:
        raise _refused(f"{name}/{taken.name}", members[taken.name].cause)
    choose(name, "level", settings.level, 1)
    folder = taken.name.rpartition("/")[0]
    group = node[folder] if folder else node
    stored = _labelled(arrays[taken.name], group, groups[folder], location, f"{name}/{taken.name}")
    return offer(stored, entries, taken, helpers)


def _entry(path: str, array: Any) -> Entry:
    if isinstance(array, Unreadable):  # it may be the image, so no smaller array takes its place unasked
        return Entry(path, array.shape, "unreadable")
    return Entry(path, array.shape, array.dtype.name, array.dtype.kind in "buifc")


def _open_ome(
    root: Any, images: list[ome_zarr.OmeImage], location: str | None, name: str, settings: ReadSettings
) -> Stored:
    series = choose(name, "series", settings.series, len(images))
    image, labels = images[series], ome_zarr.find_labels(images[series])
    if settings.variable is not None:
        if not (label := labels.get(f"labels/{settings.variable.strip('/').removeprefix('labels/')}")):
            others = f"it has {listed(list(labels))}" if labels else f"leave out {Flag('variable')}"
            raise InputError(f"{name} has no labels named {settings.variable!r}; {others}")
        image = label
    stored: Any = ome_zarr.open_image(image, lambda array: _level(array, location, name), settings, name)
    if MARK not in image.group.attrs:
        _warn_of_no_chunks(stored, stored._array)
    stored.notes = (*choice_note("series", series, [one.label for one in images]), *stored.notes)
    if "image-label" in ome_zarr.ome_of(image.group):
        stored.metadata = stored.metadata.with_values(labels=True)
    for path, one in labels.items():
        array = one.group[one.multiscale["datasets"][0]["path"]]
        stored.variables = {**stored.variables, path: (array.shape, array.dtype.name)}
    if labels and settings.variable is None:
        stored.notes += (LeftOut(f"did not read {listed(list(labels))}; {Flag('variable')} takes one"),)
    if "bioformats2raw.layout" in ome_zarr.ome_of(root) and location:
        with suppress(OSError):
            describe(stored, {"OME-XML": File(join(location, "OME/METADATA.ome.xml")).read(0, MAX_INFLATED)})
    if stored.metadata.holes.masked:
        stored.attach_mask()
    return stored


def _marks_holes_by_fill(array: Any) -> bool:
    """In Zarr version 2, xarray keeps a variable's `_FillValue` as the array's own fill value."""
    return bool(
        array.metadata.zarr_format == 2 and array.dtype.kind in "iuf" and array.fill_value is not None
    )
