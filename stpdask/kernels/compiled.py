"""Numba kernels that release the GIL and are compiled once per installation.

Numba does not notice a change to a helper in another file: after one, delete the .nbi files in __pycache__.
"""

from collections.abc import Callable
from typing import Any

import numba

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use. Where no cache folder can be written, each process compiles for itself."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Any:
    """A piece of an inner loop, which only kernels call. A call would cost more than its body."""
    return numba.njit(forceinline=True, **_OPTIONS | _NO_WRAPPERS)(function)
