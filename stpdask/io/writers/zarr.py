"""Plain Zarr: an array, or a group that xarray opens where the source had named coordinates or units.

It is Zarr v3 with shards, Blosc LZ4 and CRC-32C. The array has `dimension_names`, nodata as its fill value,
and units, scale and offset as CF attributes. A mask is written as the array 'mask' in its folder, which only
stpdask reads.
"""

import base64
import json
import math
import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.files.folders import Folder, open_folder
from stpdask.base.meaning.fields import to_json
from stpdask.base.raster import Layout, Metadata, Window
from stpdask.base.raster.boxes import box_depth
from stpdask.base.raster.grid import Shape
from stpdask.io.output import MARK
from stpdask.io.readers.meaning.description import plain
from stpdask.io.writers.cf import Array, beyond_cf, cf_holds, cf_variables, value_attributes
from stpdask.io.writers.losses import VALUES
from stpdask.io.writers.writer import Mask, Writer
from stpdask.io.writers.zarr_image import ZarrImage, zarr_image

CHUNK_BYTES = 2**20


def is_dataset(metadata: Metadata) -> bool:
    """Whether it needs a group: a lone array has no coordinates, and xarray cannot open one."""
    labelled = (
        metadata.axes.coordinates or metadata.values.units or metadata.values.scale or metadata.values.offset
    )
    return bool(metadata.axes.names and labelled)


def create_image(
    location: str, layout: Layout, metadata: Metadata, chunks: Shape, shards: Shape | None
) -> ZarrImage:
    """Make a plain Zarr array, or a group around one, in the layout's shape and axis order.

    `chunks` and `shards` are rows x columns x slices, with depths that `base.raster.boxes.box_depth` allows.
    """
    if not is_dataset(metadata):
        image = zarr_image(location, layout, layout.axes, chunks, shards, metadata.holes.masked)
        own = _attributes(value_attributes(layout, metadata))
        mark = {"axes": layout.axes, "metadata": to_json(metadata)}
        names = tuple(metadata.axes.names.get(axis, axis.lower()) for axis in layout.axes)
        image.describe(own | {MARK: mark}, metadata.holes.nodata, names)
        return image
    name, variables, attributes = cf_variables(layout, metadata)
    root, pixels = open_folder(location), variables.pop(name)
    image = zarr_image(f"{location}/{name}", layout, layout.axes, chunks, shards, metadata.holes.masked)
    members = {name: image.describe(_attributes(pixels.attributes), metadata.holes.nodata, pixels.dimensions)}
    members |= {key: _write_small(root.child(key), one) for key, one in variables.items()}
    mark = {"members": list(members), **beyond_cf(layout, metadata)}
    group = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": attributes | {MARK: mark},
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": members},
    }
    root.write("zarr.json", [json.dumps(group, indent=1).encode()])
    return image


def _attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """As JSON values, with a floating-point `_FillValue` as xarray spells it."""

    def packed(number: Any) -> str:
        return base64.b64encode(struct.pack("<d", number)).decode()

    found: dict[str, Any] = plain(attributes)
    if isinstance(fill := attributes.get("_FillValue"), np.inexact):
        found["_FillValue"] = [packed(fill.real), packed(0)] if np.iscomplexobj(fill) else packed(fill)
    return found


def _write_small(folder: Folder, variable: Array) -> Any:
    """A coordinate, in one chunk. Returns its zarr.json."""
    import zarr

    files: dict[str, Any] = {}
    values = np.asarray(variable.values)
    array = zarr.create_array(
        zarr.storage.MemoryStore(files),
        shape=values.shape,
        chunks=values.shape,
        dtype=str if values.dtype.kind == "U" else values.dtype,
        dimension_names=variable.dimensions,
        attributes=_attributes(variable.attributes),
        chunk_key_encoding={"name": "default", "separator": "."},
    )
    array[...] = values
    folder.create()
    for key, data in files.items():
        folder.write(key, [data.to_bytes()])
    return json.loads(files["zarr.json"].to_bytes())


def chunk_of(layout: Layout, unit: tuple[int, int], tile: Shape) -> Shape:
    """A chunk of about CHUNK_BYTES into which tiles divide."""
    rows, columns, slices = layout.tensor_shape
    unit = min(unit[0], rows), min(unit[1], columns)
    wanted = CHUNK_BYTES // (math.prod(unit) * layout.dtype.itemsize)
    if layout.axes.endswith("S"):  # a pixel's colours are read together
        wanted = max(wanted, min(layout.shape[-1], 4))
    depth = box_depth(layout, max(1, min(wanted, tile[2])))
    while tile[2] % depth and tile[2] < slices:
        depth = box_depth(layout, depth - 1)
    return *unit, depth


class ZarrWriter(Writer):
    """A tile is a shard."""

    name = "Zarr"
    suffixes: tuple[str, ...] = (".zarr",)
    folder = marked = True
    appends = False
    copies = 2.1  # zarr-python holds the encoded chunks, and the shard that it joins them into

    def holds(self) -> set[str]:
        return cf_holds(self.metadata) if is_dataset(self.metadata) else {*VALUES, "nodata", "other_nodata"}

    @property
    def has_one_packing(self) -> bool:
        return is_dataset(self.metadata)

    def depth(self, wanted: int) -> int:
        return box_depth(self.layout, wanted)

    def start(self, location: str, unit: tuple[int, int], tile: Shape) -> None:
        rows, columns, _ = self.layout.tensor_shape
        shard = (min(tile[0], rows), min(tile[1], columns), tile[2])
        chunk = chunk_of(self.layout, unit, tile)
        self._images = [create_image(location, self.layout, self.metadata, chunk, shard)]

    def encode(self, level: int, window: Window, pixels: NDArray[Any], mask: Mask) -> None:
        self._images[level].write(window, pixels, mask)
