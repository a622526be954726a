"""Numba kernels that release the GIL and are compiled once per installation."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba

from stpdask.base.errors import InputError
from stpdask.kernels.jit.kernel_cache import KernelCache, stamp_source

KERNELS: list[Any] = []
"""All that have been defined so far."""
_plain: Any = numba.types.misc.unliteral
"""From the type of one constant to that of any such value."""
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_INLINED: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True}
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
        return lambda *arguments: require_compiler()
    compiled = _dispatcher(function, strict)
    compiled.cache = compiled._cache = KernelCache(function, compiled)
    KERNELS.append(compiled)
    return compiled


def require_compiler() -> None:
    """The kernels use vectors and wrapping integers, which Python does not have."""
    if getattr(numba.config, "DISABLE_JIT", False):
        raise InputError("NUMBA_DISABLE_JIT is set, and stpdask's kernels only run compiled; unset it")


def helper(function: Callable[..., Any] | None = None, *, strict: bool = False) -> Any:
    """A piece of an inner loop, which only kernels call. A call would cost more than its body."""
    if function is None:
        return partial(helper, strict=strict)
    compiled = _dispatcher(function, strict, **_INLINED)
    # Numba would compile it once for each constant that it is called with, and again for a variable.
    if template_for := getattr(compiled, "get_call_template", None):
        compiled.get_call_template = lambda given, named: template_for(tuple(map(_plain, given)), named)
    return compiled


def _dispatcher(function: Callable[..., Any], strict: bool, **options: Any) -> Any:
    stamp_source(function)
    return numba.njit(fastmath=False if strict else _REORDERING, **_OPTIONS, **options)(function)
