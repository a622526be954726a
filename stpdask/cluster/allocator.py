"""Make the C allocator reuse the kernels' temporaries."""

import ctypes
import sys
from contextlib import suppress
from functools import cache

import numpy as np

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
MAPPED_BYTES = 15 << 20
"""Larger arrays go back to the system when they are freed, so the budget still holds.

The floats of a picture's tile are just under this.
"""


@cache
def raise_mapping_threshold() -> None:
    """Make glibc reuse arrays of `MAPPED_BYTES`, in a process that is not ours to configure.

    glibc raises its threshold by itself once so large a block has been freed. That would otherwise happen,
    or not, by chance.
    """
    np.empty(2 * MAPPED_BYTES, np.uint8)


@cache
def keep_small_arrays() -> None:
    """Set glibc to reuse freed arrays of up to `MAPPED_BYTES`.

    Dask's nannies start workers with glibc set to map fresh pages for every array above 128 kB.
    The page faults then take as long as the arithmetic.
    """
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):  # another C library
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, MAPPED_BYTES)
            mallopt(_M_TRIM_THRESHOLD, 4 * MAPPED_BYTES)
