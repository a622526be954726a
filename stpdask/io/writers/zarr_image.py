"""Zarr v3 images, written a whole shard at a time by the task that made its pixels."""

import itertools
import json
from dataclasses import dataclass, replace
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from stpdask.base.files.folders import Folder, open_folder
from stpdask.base.raster import Layout, Window
from stpdask.base.raster.boxes import array_box, array_shape, box_depth
from stpdask.base.raster.grid import Shape
from stpdask.io.output import MASK

_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_CHECKSUM = {"name": "crc32c"}


@dataclass(frozen=True)
class ZarrImage:
    """Exactly one task may write each shard, or each chunk if there are no shards.

    Files are encoded here rather than by zarr-python, whose write path copies and compares every chunk.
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
        unit = self.shards or self.chunks
        corner = []
        for axis, size in zip(order, unit, strict=True):
            start, stop = box[axis].start, box[axis].stop
            assert start % size == 0 and (stop % size == 0 or stop == self.layout.shape[axis]), (
                "part of a file"
            )
            corner.append(start // size)
        for place, part in cells(array, array.shape, unit):
            key = ".".join(str(first + step) for first, step in zip(corner, place, strict=True))
            self.folder.write(f"c.{key}", self._shard(part) if self.shards else self._chunk(part))

    def _chunk(self, part: NDArray[Any]) -> list[bytes]:
        from imagecodecs import blosc_encode

        if part.shape != self.chunks:
            part = np.pad(
                part, [(0, size - side) for size, side in zip(self.chunks, part.shape, strict=True)]
            )
        dtype = self.layout.dtype.newbyteorder("<")
        raw: Any = np.ascontiguousarray(part, dtype).reshape(-1).view(np.uint8)
        return _checked(
            blosc_encode(raw, 5, compressor="lz4", shuffle=1, typesize=dtype.itemsize, numthreads=1)
        )

    def _shard(self, array: NDArray[Any]) -> Any:
        assert self.shards
        index, offset = [], 0
        for _, part in cells(array, self.shards, self.chunks):
            if part.size:
                body, checksum = self._chunk(part)
                index.append((offset, len(body) + len(checksum)))
                offset += len(body) + len(checksum)
                yield from (body, checksum)
            else:
                index.append((2**64 - 1, 2**64 - 1))
        yield from _checked(np.array(index, "<u8").tobytes())

    def describe(
        self, attributes: dict[str, Any], fill: float | None, names: tuple[str, ...] = ()
    ) -> dict[str, Any]:
        """Write the array's zarr.json, and return it."""
        if self.masked:
            self._mask.describe({"description": "true where a sample is hidden"}, None, names)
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
        array = {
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
        self.folder.create()
        self.folder.write("zarr.json", [json.dumps(array, indent=1).encode()])
        return array


def cells(array: NDArray[Any], extent: tuple[int, ...], unit: tuple[int, ...]) -> Any:
    """Place and contents of each cell of a grid over `extent`, in C order."""
    for place in itertools.product(*(range(-(-side // n)) for side, n in zip(extent, unit, strict=True))):
        yield place, array[tuple(slice(i * n, (i + 1) * n) for i, n in zip(place, unit, strict=True))]


def _checked(data: Any) -> list[bytes]:
    return [data, google_crc32c.value(data).to_bytes(4, "little")]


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
