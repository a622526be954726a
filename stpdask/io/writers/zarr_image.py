"""Zarr v3 images, written a whole shard at a time by the task that made its pixels."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.files.folders import Folder, open_folder
from stpdask.base.files.shards import cells, shifted
from stpdask.base.raster import Layout, Window
from stpdask.base.raster.boxes import array_box, array_shape, box_depth
from stpdask.base.raster.grid import Shape
from stpdask.io.output import MASK

_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_CHECKSUM = {"name": "crc32c"}


@dataclass(frozen=True)
class ZarrImage:
    """Exactly one task may write each shard, or each chunk if there are no shards.

    zarr-python encodes a file in memory. The `Folder` writes it, so that it appears whole or not at all.
    """

    folder: Folder
    layout: Layout
    axes: str
    """The stored order of the layout's axes."""
    chunks: tuple[int, ...]
    shards: tuple[int, ...] | None
    masked: bool = False

    @property
    def _mask(self) -> "ZarrImage":
        layout = replace(self.layout, dtype=np.dtype(bool))
        return replace(self, folder=self.folder.child(MASK), layout=layout, masked=False)

    def write(self, window: Window, tensor: NDArray[Any], mask: NDArray[np.bool_] | None = None) -> None:
        """A window of whole files, as rows x columns x slices."""
        if self.masked:
            self._mask.write(window, np.zeros(window.shape, bool) if mask is None else mask)
        box = array_box(self.layout, window)
        order = [self.layout.axes.index(axis) for axis in self.axes]
        extent = replace(self.layout, shape=tuple(part.stop - part.start for part in box))
        array = extent.from_tensor(tensor).transpose(order)
        unit, box = self.shards or self.chunks, tuple(box[axis] for axis in order)
        for part, size, axis in zip(box, unit, self.axes, strict=True):
            ends_a_file = part.stop % size == 0 or part.stop == self.layout.size_of(axis)
            assert part.start % size == 0 and ends_a_file, "part of a file"
        origin = [part.start for part in box]
        for _, overlap in cells(box, unit):
            for key, data in self._encode(overlap, array[shifted(overlap, origin)]).items():
                self.folder.write(key, [data.as_numpy_array().data])

    def _encode(self, box: tuple[slice, ...], pixels: NDArray[Any]) -> dict[str, Any]:
        """Return the file that holds this box, by its key."""
        import zarr

        files: dict[str, Any] = {}
        place = zarr.storage.StorePath(zarr.storage.MemoryStore(files))
        # A missing file would read as the fill value, and so could not be told from a lost one.
        config: Any = {"write_empty_chunks": True}
        zarr.Array(zarr.AsyncArray(self._metadata({}, None, ()), place, config))[box] = pixels
        return files

    def describe(
        self, attributes: dict[str, Any], fill: float | None, names: tuple[str, ...] = ()
    ) -> dict[str, Any]:
        """Write the array's zarr.json, and return it."""
        if self.masked:
            self._mask.describe({"description": "true where a sample is hidden"}, None, names)
        array = self._metadata(attributes, fill, names)
        self.folder.create()
        self.folder.write("zarr.json", [json.dumps(array, indent=1).encode()])
        return array

    def _metadata(self, attributes: dict[str, Any], fill: float | None, names: tuple[str, ...]) -> Any:
        dtype = self.layout.dtype
        blosc = {
            "cname": "lz4",
            "clevel": 5,
            "shuffle": "shuffle",
            "typesize": dtype.itemsize,
            "blocksize": 0,
        }
        codecs = [_BYTES, {"name": "blosc", "configuration": blosc}, _CHECKSUM]
        sharding = {"chunk_shape": self.chunks, "codecs": codecs, "index_codecs": [_BYTES, _CHECKSUM]}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [self.layout.size_of(axis) for axis in self.axes],
            "data_type": dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.shards or self.chunks}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": fill_value(dtype, fill),
            "codecs": [{"name": "sharding_indexed", "configuration": sharding}] if self.shards else codecs,
            "dimension_names": list(names or self.axes.lower()),
            "attributes": attributes,
        }


def fill_value(dtype: np.dtype[Any], nodata: float | None) -> Any:
    """GDAL takes the fill value as nodata."""
    value = np.array(0 if nodata is None else nodata, dtype).real.item()
    value = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}.get(str(value), value)
    return [value, 0.0] if dtype.kind == "c" else value


def zarr_image(
    location: str, layout: Layout, axes: str, chunks: Shape, shards: Shape | None, masked: bool
) -> ZarrImage:
    """An image that stores the layout's axes in the order `axes`. Nothing is written yet."""

    def stored(tile: Shape) -> tuple[int, ...]:
        depth = min(tile[2], layout.tensor_shape[2])
        assert box_depth(layout, depth) == depth, f"{depth} slices are not a box of {layout.slice_shape}"
        sides = dict(zip(layout.axes, array_shape(layout, tile), strict=True))
        return tuple(sides[axis] for axis in axes)

    inner = stored(chunks)
    outer = shards and tuple(-(-side // n) * n for side, n in zip(stored(shards), inner, strict=True))
    return ZarrImage(open_folder(location), layout, axes, inner, None if outer == inner else outer, masked)
