"""Copies of a caller's NumPy array that take no more memory than it does."""

import mmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

FOREIGN_BYTES = 2**28
"""Memory that another library owns may be a mapped file, so no more than this of it is copied."""


def copy_if_resident(array: NDArray[Any]) -> NDArray[Any] | None:
    """Return a copy, or None where that would load a mapped file."""
    owner = _owner(array)
    if isinstance(owner, mmap.mmap):
        return None
    if not isinstance(owner, np.ndarray):
        if array.nbytes > FOREIGN_BYTES:
            return None
        return array.copy(order="K")
    if array.nbytes <= owner.nbytes:
        return array.copy(order="K")
    # A broadcast or a sliding window is larger than its memory, so that is copied and seen the same way.
    memory = owner.ravel(order="K").copy()
    offset = array.ctypes.data - owner.ctypes.data
    return np.ndarray(array.shape, array.dtype, memory, offset, array.strides)


def _owner(view: Any) -> Any:
    """Return the object that owns the memory behind a chain of views."""
    while True:
        base = view.obj if isinstance(view, memoryview) else getattr(view, "base", None)
        if base is None:
            return view
        view = base
