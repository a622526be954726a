"""The part of Zarr v3 that stores use: regular chunks, in shards or not, with Zstandard or not, and CRC-32C.

Zarr's own library reads these arrays. Going without it saves a small run a fifth of its time, and lets every
byte come through a `Folder`, with bounds on what a damaged file can make us allocate.
"""

import itertools
import json
import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster.grid import ceil_div
from stpdask.store.workspace import checksum

Selection = tuple[slice, ...]
"""Slices with a start and a stop, for the leading axes. The empty selection is the whole array."""

CRC_BYTES = 4
MAX_CHUNK_BYTES = 2**36
"""The mixing matrix of 65,536 complex slices. No chunk that a run could write is larger."""
_NO_CHUNK = 2**64 - 1
_KEYS = {"name": "default", "configuration": {"separator": "."}}
_LITTLE = {"name": "bytes", "configuration": {"endian": "little"}}
_CRC = {"name": "crc32c"}


@dataclass(frozen=True)
class ArraySpec:
    """A Zarr array to make. One file holds a shard, or a chunk if there are no shards."""

    shape: tuple[int, ...]
    dtype: str
    chunks: tuple[int, ...]
    shards: tuple[int, ...] | None = None
    zstd: int | None = None
    """The compression level, if the bytes are worth compressing."""
    sparse: bool = False
    """Chunks of zeros are left out, and files may stay unwritten. Otherwise every file must be written."""

    @classmethod
    def like(cls, array: NDArray[Any], zstd: int | None = None) -> "ArraySpec":
        """One chunk that holds this array."""
        return cls(array.shape, array.dtype.name, tuple(max(side, 1) for side in array.shape), zstd=zstd)

    @property
    def file_shape(self) -> tuple[int, ...]:
        return self.shards or self.chunks

    @property
    def file_counts(self) -> tuple[int, ...]:
        return tuple(map(ceil_div, self.shape, self.file_shape))

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunks) * np.dtype(self.dtype).itemsize

    @property
    def index_bytes(self) -> int:
        """Of a shard's index, with its checksum."""
        return 16 * math.prod(map(ceil_div, self.file_shape, self.chunks)) + CRC_BYTES

    def to_json(self) -> bytes:
        """The array's zarr.json, with nothing optional in it."""
        dtype = np.dtype(self.dtype)
        zstd = {"name": "zstd", "configuration": {"level": self.zstd, "checksum": False}}
        codecs: list[Any] = [_LITTLE if dtype.itemsize > 1 else {"name": "bytes"}]
        codecs += [_CRC] if self.zstd is None else [zstd, _CRC]
        if self.shards:
            inner = {"chunk_shape": self.chunks, "codecs": codecs, "index_codecs": [_LITTLE, _CRC]}
            codecs = [{"name": "sharding_indexed", "configuration": inner}]
        described = {
            "shape": self.shape,
            "data_type": dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.file_shape}},
            "chunk_key_encoding": _KEYS,
            "fill_value": {"c": [0, 0], "b": False}.get(dtype.kind, 0),
            "codecs": codecs,
            "zarr_format": 3,
            "node_type": "array",
        }
        return json.dumps(described, separators=(",", ":"), default=int).encode()

    @classmethod
    def from_json(cls, text: bytes) -> "ArraySpec":
        """Raises ValueError for an array that no release writes."""
        try:
            found = json.loads(text)
            chunks, shards = tuple(found["chunk_grid"]["configuration"]["chunk_shape"]), None
            codecs = found["codecs"]
            if codecs[0]["name"] == "sharding_indexed":
                inner = codecs[0]["configuration"]
                chunks, shards, codecs = tuple(inner["chunk_shape"]), chunks, inner["codecs"]
            level = codecs[1]["configuration"]["level"] if len(codecs) == 3 else None
            spec = cls(tuple(found["shape"]), found["data_type"], chunks, shards, level)
            sides = list(zip(spec.shape, spec.chunks, spec.file_shape, strict=True))
            ours = json.loads(spec.to_json())
            sound = (
                all(type(side) is int for side in itertools.chain(*sides))
                and all(side >= 0 and 0 < chunk <= file and file % chunk == 0 for side, chunk, file in sides)
                and np.dtype(spec.dtype).kind in "buifc"
                and max(spec.chunk_bytes, spec.index_bytes) <= MAX_CHUNK_BYTES
                and not found.get("storage_transformers")
                and all(
                    _essentials(found[key], spec) == _essentials(value, spec) for key, value in ours.items()
                )
            )
        except (KeyError, IndexError, TypeError, ValueError, SyntaxError, RecursionError):
            sound = False
        if not sound:
            raise ValueError("it describes no array that a store can have")
        return spec


def _essentials(described: Any, spec: ArraySpec) -> Any:
    """Without the defaults that Zarr's library spells out, which differ between its releases."""
    if isinstance(described, list):
        return [_essentials(item, spec) for item in described]
    if not isinstance(described, dict):
        return described
    if described == _LITTLE and np.dtype(spec.dtype).itemsize == 1:
        return {"name": "bytes"}
    stated = (item for item in described.items() if item != ("index_location", "end"))
    return {key: _essentials(value, spec) for key, value in stated}


def cells(box: Selection, unit: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Selection]]:
    """The place of each cell of a regular grid that the box touches, in C order, and their overlap."""
    spans = [
        range(part.start // size, ceil_div(part.stop, size) if part.stop > part.start else 0)
        for part, size in zip(box, unit, strict=True)
    ]
    for place in itertools.product(*spans) if all(spans) else ():
        sides = zip(box, unit, place, strict=True)
        yield place, tuple(slice(max(a.start, n * size), min(a.stop, (n + 1) * size)) for a, size, n in sides)


def shifted(box: Selection, origin: list[int]) -> Selection:
    return tuple(slice(part.start - by, part.stop - by) for part, by in zip(box, origin, strict=True))


def encode_file(spec: ArraySpec, data: NDArray[Any]) -> list[Any]:
    """The buffers of the file that holds `data`, from its corner on. None of them, if it is left out."""
    pieces: list[Any] = []
    index = np.full((*map(ceil_div, spec.file_shape, spec.chunks), 2), _NO_CHUNK, "<u8")
    offset = 0
    for place, box in cells(tuple(slice(0, side) for side in data.shape), spec.chunks):
        if spec.sparse and not data[box].any():
            continue
        chunk = np.zeros(spec.chunks, np.dtype(spec.dtype).newbyteorder("<"))
        chunk[tuple(slice(0, part.stop - part.start) for part in box)] = data[box]
        body = chunk.reshape(-1).view(np.uint8)
        if spec.zstd is not None:
            body = np.frombuffer(_zstd().compress(body.data, spec.zstd), np.uint8)
        pieces += _checked(body)
        index[place] = offset, body.size + CRC_BYTES
        offset += body.size + CRC_BYTES
    return pieces + _checked(index.reshape(-1).view(np.uint8)) if pieces and spec.shards else pieces


def decode_file(
    spec: ArraySpec, tail: bytes, read: Callable[[int, int], bytes], box: Selection
) -> Iterator[tuple[Selection, NDArray[Any]]]:
    """Parts of a box within one file, with their values. What is left out is zero. Raises ValueError.

    `tail` is a shard's index, whose chunks `read` fetches by start and stop; or a whole unsharded file.
    """
    if not spec.shards:
        yield box, _decode_chunk(spec, tail)[box]
        return
    index = _verified(tail).view("<u8").reshape(*map(ceil_div, spec.shards, spec.chunks), 2)
    entries: list[Any] = [(*index[place].tolist(), place, part) for place, part in cells(box, spec.chunks)]
    wanted = sorted(entry for entry in entries if entry[0] != _NO_CHUNK)
    if any(offset + size > MAX_CHUNK_BYTES for offset, size, _, _ in wanted):
        raise ValueError("its index points outside it")
    while wanted:  # neighbours share a request
        count = next(
            (n for n in range(1, len(wanted)) if wanted[n][0] != sum(wanted[n - 1][:2])), len(wanted)
        )
        run, wanted, start = wanted[:count], wanted[count:], wanted[0][0]
        data = np.frombuffer(read(start, sum(run[-1][:2])), np.uint8)
        for offset, size, place, part in run:
            chunk = _decode_chunk(spec, data[offset - start : offset - start + size])
            yield part, chunk[shifted(part, [n * side for n, side in zip(place, spec.chunks, strict=True)])]


def _decode_chunk(spec: ArraySpec, data: Any) -> NDArray[Any]:
    body = _verified(data)
    if spec.zstd is not None:
        try:
            inflated = _zstd().ZstdDecompressor().decompress(body.data, spec.chunk_bytes + 1)
        except _zstd().ZstdError as error:
            raise ValueError(str(error)) from None
        body = np.frombuffer(inflated, np.uint8)
    if body.size != spec.chunk_bytes:
        raise ValueError("a chunk has the wrong size")
    return body.view(np.dtype(spec.dtype).newbyteorder("<")).reshape(spec.chunks)


def _checked(body: NDArray[np.uint8]) -> list[Any]:
    return [body.data, checksum(body).to_bytes(CRC_BYTES, "little")]


def _verified(data: Any) -> NDArray[np.uint8]:
    whole = np.frombuffer(data, np.uint8)
    body = whole[:-CRC_BYTES]
    if whole[-CRC_BYTES:].tobytes() != checksum(body).to_bytes(CRC_BYTES, "little"):
        raise ValueError("a checksum does not match")
    return body


def _zstd() -> Any:
    return import_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")
