"""Reading a box of very many small chunks a few at a time.

HDF5 and zarr-python each keep several kilobytes for every chunk that one read touches, whatever its size.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.io.readers.stored import Box, extent

MOST_CHUNKS = 1024
"""The most chunks that one call touches. More take fewer calls, and more of the library's memory."""
CHUNK_OVERHEAD = 8192
"""Bytes that a library keeps for each chunk."""


def read_in_strips(read: Callable[[Box], NDArray[Any]], box: Box, chunks: tuple[int, ...]) -> NDArray[Any]:
    """Return `read(box)`, from calls that each touch at most `MOST_CHUNKS`."""
    out = None
    for strip in _strips(box, chunks):
        part = read(strip)
        if strip == box:
            return part
        if out is None:
            out = np.empty(extent(box), part.dtype)
        within = (slice(a.start - b.start, a.stop - b.start) for a, b in zip(strip, box, strict=True))
        out[tuple(within)] = part
    assert out is not None
    return out


def strip_memory(shape: tuple[int, ...], chunks: tuple[int, ...], itemsize: int) -> int:
    """Return the bytes that `read_in_strips` needs beside its result."""
    touched = math.prod(-(-side // size) for side, size in zip(shape, chunks, strict=True))
    if touched <= MOST_CHUNKS:
        return touched * CHUNK_OVERHEAD
    strip = MOST_CHUNKS * math.prod(chunks) * itemsize
    return MOST_CHUNKS * CHUNK_OVERHEAD + strip


def _strips(box: Box, chunks: tuple[int, ...]) -> Iterator[Box]:
    """Halve the box between chunks, along its first axis that has several, for as long as it is too large."""
    spans = [range(part.start // size, -(-part.stop // size)) for part, size in zip(box, chunks, strict=True)]
    if math.prod(map(len, spans)) <= MOST_CHUNKS:
        yield box
        return
    axis = next(axis for axis, span in enumerate(spans) if len(span) > 1)
    middle = spans[axis][len(spans[axis]) // 2] * chunks[axis]
    for half in (slice(box[axis].start, middle), slice(middle, box[axis].stop)):
        yield from _strips((*box[:axis], half, *box[axis + 1 :]), chunks)
