"""Numba kernels that release the GIL and are compiled once per installation."""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numba

from stpdask.base.errors import InputError
from stpdask.kernels.jit.kernel_cache import KernelCache, stamp_source

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_INLINED: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_REORDERING = {"contract", "reassoc", "nsz"}
"""What lets sums be vectorised. NaN and infinity keep their meaning."""


def kernel(function: Callable[..., Any] | None = None, *, strict: bool = False) -> Any:
    """Compile on first use, and keep the machine code on disk.

    With ``@kernel(strict=True)`` arithmetic is IEEE's, as written, and so the same on every processor.
    The helpers that it calls keep their own setting.
    """
    if function is None:
        return partial(kernel, strict=strict)
    if getattr(numba.config, "DISABLE_JIT", False):
        return _refuse_to_interpret
    compiled = _dispatcher(function, strict)
    compiled._cache = KernelCache(function, compiled)
    return compiled


def _refuse_to_interpret(*arguments: Any) -> NoReturn:
    """The kernels use vectors and wrapping integers, which Python does not have."""
    raise InputError("NUMBA_DISABLE_JIT is set, and stpdask's kernels only run compiled; unset it")


def helper(function: Callable[..., Any] | None = None, *, strict: bool = False) -> Any:
    """A piece of an inner loop, which only kernels call. A call would cost more than its body."""
    if function is None:
        return partial(helper, strict=strict)
    return _dispatcher(function, strict, **_INLINED)


def _dispatcher(function: Callable[..., Any], strict: bool, **options: Any) -> Any:
    stamp_source(function)
    return numba.njit(fastmath=False if strict else _REORDERING, **_OPTIONS, **options)(function)
