"""NumPy or Dask: telling which, and the transform along mode 3 for both."""

from functools import partial
from typing import Any

import numpy as np

from stpdask.base.errors import InputError


def is_lazy(array: Any) -> bool:
    return hasattr(array, "__dask_graph__")


def as_array(value: Any, orders: tuple[int, ...] | None = None) -> Any:
    array = value if is_lazy(value) else np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise InputError(f"expected an array of numbers, not of {array.dtype}")
    if orders and array.ndim not in orders:
        raise InputError(
            f"expected an array of order {' or '.join(map(str, orders))}, not of shape {array.shape}"
        )
    return array


def operands(a: Any, b: Any, orders: tuple[int, ...] | None = None) -> tuple[Any, Any]:
    """Both lazy if either is. Narrow integers are widened, or products of pixels would wrap round."""
    a, b = as_array(a, orders), as_array(b, orders)
    if is_lazy(a) or is_lazy(b):
        import dask.array as da

        a, b = da.asarray(a), da.asarray(b)
    a, b = (x.astype(np.int64) if x.dtype.kind in "biu" and x.dtype.itemsize < 8 else x for x in (a, b))
    return a, b


def inexact(array: Any) -> Any:
    return array if array.dtype.kind in "fc" else array.astype(np.float64)


def check_transform(transform: Any, slices: int) -> Any:
    if isinstance(transform, str):
        if transform not in ("dft", "dct", "identity"):
            raise InputError(
                "transform must be 'dft', 'dct', 'identity' or a matrix such as result.transform, "
                f"not {transform!r}"
            )
        return transform
    matrix = np.asarray(transform)
    if matrix.shape != (slices, slices) or not np.allclose(
        matrix @ matrix.conj().T, np.eye(slices), atol=1e-5
    ):
        raise InputError(f"a transform of {slices} slices must be a unitary {slices} x {slices} matrix")
    return matrix


def is_dft(transform: Any) -> bool:
    return isinstance(transform, str) and transform == "dft"


def along_tubes(tensor: Any, transform: Any, inverse: bool = False, real_slices: int | None = None) -> Any:
    """Transform mode 3. With `real_slices`, a DFT is to or from the half spectrum of so many slices."""
    import scipy.fft

    function: Any
    if not isinstance(transform, str):
        function = partial(_multiply, matrix=transform.conj() if inverse else transform.T)
    elif transform == "identity":
        return inexact(tensor)
    elif transform == "dct":
        function = partial(scipy.fft.idct if inverse else scipy.fft.dct, norm="ortho")
    elif real_slices:
        function = partial(scipy.fft.irfft if inverse else scipy.fft.rfft, n=real_slices)
    else:
        function = scipy.fft.ifft if inverse else scipy.fft.fft
    if not is_lazy(tensor):
        return function(tensor)
    probe = function(np.zeros((1, 1, tensor.shape[2]), tensor.dtype))
    tensor = tensor.rechunk({2: -1})
    return tensor.map_blocks(function, chunks=(*tensor.chunks[:2], probe.shape[2:]), meta=probe[:0])


def _multiply(tensor: Any, matrix: Any) -> Any:
    return tensor @ matrix
