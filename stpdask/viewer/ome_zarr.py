"""A store as the keys of a multiscale OME-Zarr: version 0.5 in Zarr 3, and 0.4 in Zarr 2."""

import re
from typing import Any

import numpy as np

from stpdask.io.writers.losses import meanings
from stpdask.io.writers.ome import OmeZarrWriter
from stpdask.io.writers.ome_metadata import ome_attributes
from stpdask.io.writers.zarr_image import fill_value
from stpdask.viewer.scene import Patch, Scene, Tile


class ServedZarr:
    """The documents and chunks of a scene's result. A chunk is one plane of a tile, uncompressed.

    Making one raises UnsuitableError as the writer does.
    """

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        writer = OmeZarrWriter(scene.model.layout, scene.model.metadata)
        self._layout = writer.layout
        self._axes = writer.axes
        self._dtype = writer.layout.dtype.newbyteorder("<")
        self.lost = [words for name, words in meanings(writer.metadata).items() if name not in writer.holds()]
        """In words, the metadata that OME-Zarr has no place for."""
        if writer.metadata.holes.masked:
            self.lost.append("the mask")
        ome = ome_attributes(writer.layout, writer.metadata, len(scene.levels))
        self.documents = {2: self._documents_2(ome), 3: self._documents_3(ome)}
        """The JSON documents, by version of Zarr and then by key.

        Both sets are consolidated, since a client cannot list a folder over HTTP.
        """

    def _documents_3(self, ome: dict[str, Any]) -> dict[str, Any]:
        arrays = {str(level): self._array_3(level) for level in range(len(self._scene.levels))}
        group = {
            "zarr_format": 3,
            "node_type": "group",
            "attributes": {"ome": ome},
            "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": arrays},
        }
        return {"zarr.json": group} | {f"{level}/zarr.json": array for level, array in arrays.items()}

    def _documents_2(self, ome: dict[str, Any]) -> dict[str, Any]:
        attributes = {key: value for key, value in ome.items() if key != "version"}
        attributes["multiscales"] = [one | {"version": "0.4"} for one in ome["multiscales"]]
        files: dict[str, Any] = {".zgroup": {"zarr_format": 2}, ".zattrs": attributes}
        for level in range(len(self._scene.levels)):
            files[f"{level}/.zarray"] = self._array_2(level)
            files[f"{level}/.zattrs"] = {"_ARRAY_DIMENSIONS": list(self._axes.lower())}
        return files | {".zmetadata": {"zarr_consolidated_format": 1, "metadata": files}}

    def locate(self, version: int, key: str) -> tuple[Tile, int] | None:
        """Return the tile and the slice that a chunk's key names, or None if it names no chunk."""
        # A key is the level, then "/c" in Zarr 3, then a coordinate for each axis.
        mark = "/c" if version == 3 else ""
        found = re.fullmatch(rf"(\d{{1,2}}){mark}((?:/\d{{1,12}}){{{len(self._axes)}}})", key)
        if not found:
            return None
        level = int(found[1])
        coordinates = map(int, found[2][1:].split("/"))
        place = dict(zip(self._axes, coordinates, strict=True))
        index = 0
        for axis, size in zip(self._layout.slice_axes, self._layout.slice_shape, strict=True):
            if place[axis] >= size:
                return None
            index = index * size + place[axis]
        tile = self._scene.tile("result", level, place["Y"], place["X"], index)
        if tile is None:
            return None
        return tile, index

    def chunk(self, tile: Tile, index: int, patch: Patch) -> bytes:
        plane = patch.pixels[..., index - tile.first]
        padded = np.zeros(self._chunks(tile.level)[-2:], self._dtype)
        padded[: len(plane), : plane.shape[1]] = plane
        return padded.tobytes()

    def _shape(self, level: int) -> list[int]:
        return [
            *map(self._layout.size_of, self._axes[:-2]),
            *self._scene.levels[level].layout.tensor_shape[:2],
        ]

    def _chunks(self, level: int) -> list[int]:
        *others, rows, columns = self._shape(level)
        return [1] * len(others) + [min(side, self._scene.sides[level]) for side in (rows, columns)]

    def _array_3(self, level: int) -> dict[str, Any]:
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self._shape(level),
            "data_type": self._dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self._chunks(level)}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": fill_value(self._dtype, self._scene.model.metadata.holes.nodata),
            "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
            "dimension_names": list(self._axes.lower()),
            "attributes": {},
        }

    def _array_2(self, level: int) -> dict[str, Any]:
        return {
            "zarr_format": 2,
            "shape": self._shape(level),
            "chunks": self._chunks(level),
            "dtype": self._dtype.str,
            "order": "C",
            "dimension_separator": "/",
            "fill_value": fill_value(self._dtype, self._scene.model.metadata.holes.nodata),
            "compressor": None,
            "filters": None,
        }
