"""How U and V are cut into a store's files."""

from stpdask.base.raster.grid import ceil_div
from stpdask.plan.capacity import Capacity
from stpdask.store.array_format import ArraySpec
from stpdask.store.factored import band_rows

FILE_BYTES = (2**20, 2**25)
"""The least and the most for a file. Larger files are fewer but take more memory, so the budget decides."""
FILE_COPIES = 4
"""A task holds a file several times over: as it is read, joined and encoded."""
LEAST_COLUMNS = 256
"""Scratch has the vectors by rows, so narrower files would each read much that they do not need."""


def file_bytes(capacity: Capacity) -> int:
    least, size = FILE_BYTES
    while size > least and FILE_COPIES * size > capacity.task_memory:
        size //= 2
    return size


def vector_spec(rows: int, columns: int, dtype: str, numbers: int) -> ArraySpec:
    """Lay out `u` or `v` in files of at most about so many numbers. Chunks are the bands that are read."""
    band = band_rows(rows, columns)
    widest = max(numbers // rows, LEAST_COLUMNS)
    width = ceil_div(columns, ceil_div(columns, widest))
    bands = ceil_div(rows, band)
    most_bands = max(1, numbers // (band * width))
    file_bands = ceil_div(bands, ceil_div(bands, most_bands))
    shards = (file_bands * band, width) if file_bands > 1 else None
    return ArraySpec((rows, columns), dtype, (band, width), shards)
