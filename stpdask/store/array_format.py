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

from stpdask.base.files.shards import (
    CRC_BYTES,
    Span,
    cells,
    find_chunks,
    index_bytes,
    verified,
    with_checksum,
    within_cell,
    write_index,
)
from stpdask.base.raster.grid import ceil_div

Selection = tuple[slice, ...]
"""Slices with a start and a stop, for the leading axes. The empty selection is the whole array."""

MAX_CHUNK_BYTES = 2**36
"""The mixing matrix of 65,536 complex slices. No chunk that a run could write is larger."""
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
    def chunk_counts(self) -> tuple[int, ...]:
        """In one file."""
        return tuple(map(ceil_div, self.file_shape, self.chunks))

    @property
    def index_bytes(self) -> int:
        return index_bytes(self.chunk_counts)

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


def encode_file(spec: ArraySpec, data: NDArray[Any]) -> list[Any]:
    """Return the buffers of the file that holds `data`, from its corner on. A file of zeros may have none."""
    pieces: list[Any] = []
    spans, offset = {}, 0
    for place, box in cells(tuple(slice(0, side) for side in data.shape), spec.chunks):
        if spec.sparse and not data[box].any():
            continue
        chunk = np.zeros(spec.chunks, np.dtype(spec.dtype).newbyteorder("<"))
        chunk[within_cell(box, spec.chunks)] = data[box]
        body = chunk.reshape(-1).view(np.uint8)
        if spec.zstd is not None:
            body = np.frombuffer(_zstd().compress(body.data, spec.zstd), np.uint8)
        pieces += with_checksum(body)
        spans[place] = Span(offset, body.size + CRC_BYTES)
        offset += body.size + CRC_BYTES
    if pieces and spec.shards:
        pieces += write_index(spec.chunk_counts, spans)
    return pieces


def decode_file(
    spec: ArraySpec, tail: bytes, read: Callable[[int, int], bytes], box: Selection
) -> Iterator[tuple[Selection, NDArray[Any]]]:
    """Give parts of a box within one file, with their values. What is left out is zero. Raises ValueError.

    `tail` is a shard's index, whose chunks `read` fetches by start and stop; or a whole unsharded file.
    """
    if not spec.shards:
        yield box, _decode_chunk(spec, tail)[box]
        return
    wanted = find_chunks(tail, spec.chunk_counts, box, spec.chunks)
    if any(sum(span) > MAX_CHUNK_BYTES for span, _ in wanted):
        raise ValueError("its index points outside it")
    for run in _neighbours(wanted):
        first, last = run[0][0], run[-1][0]
        data = np.frombuffer(read(first.start, last.start + last.size), np.uint8)
        for span, part in run:
            chunk = _decode_chunk(spec, data[span.start - first.start :][: span.size])
            yield part, chunk[within_cell(part, spec.chunks)]


def _neighbours(chunks: list[tuple[Span, Selection]]) -> list[list[tuple[Span, Selection]]]:
    """Group the chunks that follow each other in their file, so that they share a request."""
    runs: list[list[tuple[Span, Selection]]] = []
    end = None
    for span, part in chunks:
        if span.start != end:
            runs.append([])
        runs[-1].append((span, part))
        end = span.start + span.size
    return runs


def _decode_chunk(spec: ArraySpec, data: Any) -> NDArray[Any]:
    body = verified(data)
    if spec.zstd is not None:
        try:
            inflated = _zstd().ZstdDecompressor().decompress(body.data, spec.chunk_bytes + 1)
        except _zstd().ZstdError as error:
            raise ValueError(str(error)) from None
        body = np.frombuffer(inflated, np.uint8)
    if body.size != spec.chunk_bytes:
        raise ValueError("a chunk has the wrong size")
    return body.view(np.dtype(spec.dtype).newbyteorder("<")).reshape(spec.chunks)


def _zstd() -> Any:
    return import_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")
