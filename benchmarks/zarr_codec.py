"""`ZarrCodec` beside SZ3, SPERR and Blosc, on the same chunks and one thread.

Ours and Blosc (Zstandard, level 5) go through Zarr, and their bytes include its metadata. SZ3 and SPERR
are called directly. Times are CPU seconds.
"""

import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import zarr

import stpdask
from benchmarks.bounds import BOUNDS
from benchmarks.inputs import stacks
from benchmarks.page import table
from benchmarks.peer_codecs import Array

CHUNK = (64, 128, 128)


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def _in_zarr(array: Array, **codecs: Any) -> tuple[int, float, float]:
    chunks = tuple(map(min, CHUNK, array.shape))
    stored = zarr.create_array({}, shape=array.shape, dtype=array.dtype, chunks=chunks, **codecs)
    with zarr.config.set({"async.concurrency": 1}):
        writing, reading = _timed(lambda: stored.__setitem__(..., array))[1], _timed(lambda: stored[...])[1]
    return stored.nbytes_stored(), writing, reading


def _by_hand(
    array: Array, encode: Callable[[Array], bytes], decode: Callable[[bytes, Any], Any]
) -> tuple[int, float, float]:
    corners = itertools.product(*map(range, (0, 0, 0), array.shape, CHUNK))
    chunks = [array[tuple(slice(a, a + n) for a, n in zip(corner, CHUNK, strict=True))] for corner in corners]
    coded, writing = _timed(lambda: [encode(np.ascontiguousarray(chunk, np.float32)) for chunk in chunks])
    reading = _timed(lambda: [decode(data, chunk.shape) for data, chunk in zip(coded, chunks, strict=True)])[
        1
    ]
    return sum(map(len, coded)), writing, reading


def _contenders(array: Array, bound: float) -> dict[str, tuple[int, float, float]]:
    wider = bound + 0.499 * (array.dtype.kind != "f")
    for codec in (stpdask.ZarrCodec(max_abs_error=bound), stpdask.ZarrCodec(lossless=True)):
        _in_zarr(array[:64, :128, :128], serializer=codec)  # loads the kernels
    return {
        f"ours, bound {bound:g}": _in_zarr(
            array, serializer=stpdask.ZarrCodec(max_abs_error=bound), compressors=None
        ),
        f"SZ3, bound {bound:g}": _by_hand(
            array,
            lambda chunk: imagecodecs.sz3_encode(chunk, mode="abs", abs=wider),
            lambda data, shape: imagecodecs.sz3_decode(data, shape=shape, dtype=np.float32),
        ),
        f"SPERR, bound {bound:g}": _by_hand(
            array,
            lambda chunk: imagecodecs.sperr_encode(chunk, wider, "pwe", numthreads=1),
            lambda data, _: imagecodecs.sperr_decode(data, numthreads=1),
        ),
        "ours, lossless": _in_zarr(array, serializer=stpdask.ZarrCodec(lossless=True), compressors=None),
        "Blosc, lossless": _in_zarr(array, compressors=zarr.codecs.BloscCodec(cname="zstd", clevel=5)),
    }


def run(folder: Path) -> str:
    lines = []
    for name, array in (pair for pair in stacks() if pair[0] != "bunny"):
        frames = np.ascontiguousarray(np.moveaxis(array, 2, 0))
        for codec, (size, writing, reading) in _contenders(frames, BOUNDS.get(name, (2, 8))[1]).items():
            lines.append([name, codec, f"{size:,}", f"{writing:.2f}", f"{reading:.2f}"])
    return table(["Input", "Codec", "Bytes", "Write", "Read"], lines)
