"""Zarr's chunk grid, its CRC-32C codec, and the index at the end of a shard."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
from numpy.typing import NDArray

Box = tuple[slice, ...]
Place = tuple[int, ...]

CRC_BYTES = 4
_NO_CHUNK = 2**64 - 1


class Span(NamedTuple):
    """Where a chunk's bytes are in its shard."""

    start: int
    size: int


def cells(box: Box, unit: Sequence[int]) -> Iterator[tuple[Place, Box]]:
    """Give the place of each cell of a regular grid that the box touches, in C order, and their overlap."""
    if any(part.stop <= part.start for part in box):
        return
    spans = [range(part.start // size, -(-part.stop // size)) for part, size in zip(box, unit, strict=True)]
    for place in itertools.product(*spans):
        sides = zip(box, unit, place, strict=True)
        yield place, tuple(slice(max(a.start, n * size), min(a.stop, (n + 1) * size)) for a, size, n in sides)


def shifted(box: Box, origin: Sequence[int]) -> Box:
    return tuple(slice(part.start - by, part.stop - by) for part, by in zip(box, origin, strict=True))


def within_cell(overlap: Box, unit: Sequence[int]) -> Box:
    """Return an overlap that `cells` gave, counted from its own cell's corner."""
    return shifted(overlap, [part.start // size * size for part, size in zip(overlap, unit, strict=True)])


def with_checksum(body: NDArray[np.uint8]) -> list[Any]:
    return [body.data, _checksum(body)]


def verified(data: Any) -> NDArray[np.uint8]:
    """Return the bytes before their checksum. Raise ValueError if it does not match."""
    whole = np.frombuffer(data, np.uint8)
    body = whole[:-CRC_BYTES]
    if whole[-CRC_BYTES:].tobytes() != _checksum(body):
        raise ValueError("a checksum does not match")
    return body


def _checksum(body: NDArray[np.uint8]) -> bytes:
    return int(google_crc32c.value(body)).to_bytes(CRC_BYTES, "little")


def index_bytes(counts: Sequence[int]) -> int:
    """Return the length of the index of so many chunks along each axis, with its checksum."""
    return 16 * math.prod(counts) + CRC_BYTES


def write_index(counts: Sequence[int], spans: dict[Place, Span]) -> list[Any]:
    index = np.full((*counts, 2), _NO_CHUNK, "<u8")
    for place, span in spans.items():
        index[place] = span
    return with_checksum(index.reshape(-1).view(np.uint8))


def find_chunks(index: Any, counts: Sequence[int], box: Box, chunk: Sequence[int]) -> list[tuple[Span, Box]]:
    """Return each stored chunk that a box of the shard touches, in the file's order, and their overlap.

    Raises ValueError if the index is damaged.
    """
    table = verified(index).view("<u8").reshape(*counts, 2)
    found = [(Span(*table[place].tolist()), overlap) for place, overlap in cells(box, chunk)]
    return sorted((one for one in found if one[0].start != _NO_CHUNK), key=lambda one: one[0])
