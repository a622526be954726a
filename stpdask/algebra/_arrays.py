"""NumPy, Dask or xarray: telling which, checking arguments, and the transform along mode 3."""

import math
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from stpdask.algebra._chunks import can_rechunk, tiled
from stpdask.base.errors import InputError
from stpdask.base.settings.spelling import parse_block
from stpdask.kernels.stp.transforms import OverAxes, scipy_transform

Array: TypeAlias = Any
"""A NumPy or a Dask array. The two have no type in common."""


def is_lazy(array: object) -> bool:
    """Tell whether this is a Dask collection, as xarray's arrays are even in memory."""
    return hasattr(array, "__dask_graph__")


def is_labelled(array: object) -> bool:
    """Tell an array of xarray's without importing it."""
    return hasattr(array, "dims") and hasattr(array, "dtype")


def as_array(value: Any, orders: tuple[int, ...] | None = None) -> Array:
    """Return the NumPy or Dask array of numbers that a value is or holds."""
    if is_labelled(value):
        value = value.data
    if is_lazy(value) and not hasattr(value, "dtype"):
        raise InputError(f"expected an array of numbers, not a {type(value).__name__}")
    array = value if is_lazy(value) else np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise InputError(f"expected an array of numbers, not of {array.dtype}")
    if orders and array.ndim not in orders:
        raise InputError(
            f"expected an array of order {' or '.join(map(str, orders))}, not of shape {array.shape}"
        )
    return array


def as_block(block: object) -> tuple[int, int]:
    try:
        return parse_block(block)
    except ValueError as error:
        raise InputError(f"block {block}: {error}") from None


def operands(a: Any, b: Any, orders: tuple[int, ...] | None = None) -> tuple[Array, Array]:
    """Return both as Dask arrays if either is lazy, and otherwise as NumPy's."""
    lazy = is_lazy(a) or is_lazy(b)
    a, b = as_array(a, orders), as_array(b, orders)
    if not lazy:
        return a, b
    import dask.array as da

    return da.asarray(a), da.asarray(b)


def wide_integers(array: Array) -> Array:
    """Widen narrow integers, or products of pixels would wrap round."""
    if array.dtype.kind in "biu" and array.dtype.itemsize < 8:
        return array.astype(np.int64)
    return array


def inexact(array: Array) -> Array:
    return array if array.dtype.kind in "fc" else array.astype(np.float64)


def real_if_possible(matrix: NDArray[Any]) -> NDArray[Any]:
    """Drop an imaginary part of zeros. A real Fourier slice must have real factors, and they cost less."""
    if np.iscomplexobj(matrix) and not matrix.imag.any():
        return matrix.real
    return matrix


def check_transform(transform: Any, slices: int) -> Any:
    if isinstance(transform, OverAxes):
        if math.prod(transform.lengths) != slices:
            raise InputError(f"this {transform} is over axes of {transform.lengths}, not of {slices} slices")
        return transform
    if isinstance(transform, str):
        if transform not in ("dft", "dct", "identity"):
            raise InputError(
                f"transform must be 'dft', 'dct', 'identity', a matrix or result.transform, not {transform!r}"
            )
        return transform
    matrix = np.asarray(transform)
    if matrix.shape != (slices, slices) or not np.allclose(
        matrix @ matrix.conj().T, np.eye(slices), atol=1e-5
    ):
        raise InputError(f"a transform of {slices} slices must be a unitary {slices} x {slices} matrix")
    return matrix


def is_fourier(transform: Any) -> bool:
    return isinstance(transform, str) and transform in ("dft", "dftn")


def along_tubes(
    tensor: Array, transform: Any, inverse: bool = False, real_slices: int | None = None
) -> Array:
    """Transform mode 3. With `real_slices`, a DFT is to or from the half spectrum of so many slices."""
    function: Any
    if not isinstance(transform, str):
        matrix = transform.conj() if inverse else transform.T
        function = partial(_multiply, matrix=matrix)
    elif isinstance(transform, OverAxes):
        function = partial(_over_axes, transform=transform, inverse=inverse, real=bool(real_slices))
    elif transform == "identity":
        return inexact(tensor)
    elif transform == "dct":
        function = partial(scipy_transform("dct", inverse), norm="ortho")
    elif real_slices:
        function = partial(scipy_transform("rfft", inverse), n=real_slices)
    else:
        function = scipy_transform("fft", inverse)
    if not is_lazy(tensor):
        return function(tensor)
    probe = function(np.zeros((1, 1, tensor.shape[2]), tensor.dtype))
    if can_rechunk(tensor) and tensor.numblocks[2] > 1:
        tensor = tiled(tensor, (1, 1, tensor.shape[2]), -(-probe.nbytes // tensor.shape[2]))
    tensor = tensor.rechunk({2: -1})
    return tensor.map_blocks(function, chunks=(*tensor.chunks[:2], probe.shape[2:]), meta=probe[:0])


def _over_axes(tensor: Any, transform: OverAxes, inverse: bool, real: bool) -> Any:
    """Transform along each axis that mode 3 was flattened from. A `real` tensor keeps its whole spectrum."""
    unfolded = tensor.reshape(*tensor.shape[:2], *transform.lengths)
    axes = range(2, unfolded.ndim)
    if transform == "dctn":
        result = scipy_transform("dctn", inverse)(unfolded, axes=axes, norm="ortho")
    else:
        result = scipy_transform("fftn", inverse)(unfolded, axes=axes)
    if real and inverse:
        result = result.real
    return result.reshape(tensor.shape)


def _multiply(tensor: Any, matrix: Any) -> Any:
    return tensor @ matrix
