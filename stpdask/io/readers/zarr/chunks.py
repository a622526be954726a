"""Zarr chunks on disk with the usual codecs, decoded directly: zarr-python spends milliseconds a read."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError, cause_of
from stpdask.base.files.shards import cells, find_chunks, index_bytes, shifted, verified, within_cell
from stpdask.io.readers.files import File
from stpdask.io.readers.stored import Box, extent, truncated


def _checked(data: bytes, size: int) -> bytes:
    return verified(data).tobytes()


def _unblosc(data: bytes, size: int) -> Any:
    # The library believes the header, and would read past the end.
    if (data[4:8], data[12:16]) != (size.to_bytes(4, "little"), len(data).to_bytes(4, "little")):
        raise ValueError("its size is not what its header says")
    return imagecodecs.blosc_decode(data, numthreads=1)


def _unzstd(data: bytes, size: int) -> Any:
    return imagecodecs.zstd_decode(data, out=size)


_CODECS: dict[str, Callable[[bytes, int], Any]] = {"crc32c": _checked, "blosc": _unblosc, "zstd": _unzstd}
_INDEX = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]


@dataclass(frozen=True)
class DirectChunks:
    folder: str
    key: Callable[[tuple[int, ...]], str]
    chunk: tuple[int, ...]
    shard: tuple[int, ...] | None
    dtype: np.dtype[Any]
    """In the stored byte order."""
    codecs: tuple[str, ...]
    fill: Any

    def read(self, box: Box) -> NDArray[Any]:
        out = np.empty(extent(box), self.dtype.newbyteorder("="))
        unit, origin = self.shard or self.chunk, [part.start for part in box]
        for place, overlap in cells(box, unit):
            file, in_file = File(f"{self.folder}/{self.key(place)}"), within_cell(overlap, unit)
            into = out[shifted(overlap, origin)]
            try:
                if self.shard:
                    self._read_shard(file, in_file, into)
                else:
                    into[...] = self._decode(file.read())[in_file]
            except FileNotFoundError:
                File(self.folder).size()  # raises if the whole array is gone
                into[...] = self.fill
            except InputError:
                raise
            except (ValueError, RuntimeError) as error:
                raise truncated(file.name, cause_of(error)) from None
        return out

    def _read_shard(self, file: File, box: Box, out: NDArray[Any]) -> None:
        assert self.shard
        counts = [side // size for side, size in zip(self.shard, self.chunk, strict=True)]
        index = file.read(max(file.size() - index_bytes(counts), 0))
        stored, origin = find_chunks(index, counts, box, self.chunk), [part.start for part in box]
        if sum(math.prod(extent(overlap)) for _, overlap in stored) < out.size:
            out[...] = self.fill
        bodies = file.ranges([span.start for span, _ in stored], [span.size for span, _ in stored])
        for body, (_, overlap) in zip(bodies, stored, strict=True):
            out[shifted(overlap, origin)] = self._decode(body)[within_cell(overlap, self.chunk)]

    def _decode(self, data: bytes) -> NDArray[Any]:
        for name in reversed(self.codecs):
            data = _CODECS[name](data, math.prod(self.chunk) * self.dtype.itemsize)
        return np.frombuffer(data, self.dtype).reshape(self.chunk)


def direct_chunks(array: Any, folder: str) -> DirectChunks | None:
    """None unless the array has C order and at most one compressor, Blosc or Zstandard, before a checksum."""
    described, dtype = array.metadata.to_dict(), np.dtype(array.dtype)
    if described["zarr_format"] == 2:
        if described["order"] != "C" or described["filters"]:
            return None
        names = [described["compressor"]["id"]] if described["compressor"] else []
    else:
        codecs = list(described["codecs"])
        if array.shards and len(codecs) == 1:
            sharding = codecs[0]["configuration"]
            if list(sharding["index_codecs"]) != _INDEX or sharding["index_location"] != "end":
                return None
            codecs = list(sharding["codecs"])
        if codecs[0]["name"] != "bytes" or described.get("storage_transformers"):
            return None
        is_big_endian = codecs[0].get("configuration", {}).get("endian") == "big"
        dtype = dtype.newbyteorder(">" if is_big_endian else "<")
        names = [codec["name"] for codec in codecs[1:]]
    if names[: len(names) - (names[-1:] == ["crc32c"])] not in ([], ["blosc"], ["zstd"]):
        return None
    fill = 0 if array.fill_value is None else array.fill_value
    return DirectChunks(
        folder, array.metadata.encode_chunk_key, array.chunks, array.shards, dtype, tuple(names), fill
    )
