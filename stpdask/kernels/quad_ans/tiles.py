"""A tile's bytes to its pixels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Window
from stpdask.base.raster.grid import Shape
from stpdask.kernels.quad_ans.exact import decode_exact
from stpdask.kernels.quad_ans.scheme import EXACT, Scheme
from stpdask.kernels.quad_ans.summing import round_into
from stpdask.kernels.quad_ans.synthesis import CodedTile
from stpdask.kernels.samples.pixels import limits, pad_to_blocks, to_pixels
from stpdask.kernels.samples.planes import is_small


def decode_tile(
    layers: Sequence[bytes],
    scheme: Scheme,
    shape: Shape,
    dtype: np.dtype[Any],
    window: Window,
    out: NDArray[Any],
    corner: Shape,
    step: tuple[int, int] | None = None,
    bits: int | None = None,
) -> None:
    """Decode a window of a tile into `out`, from `corner` on.

    It writes pixels, or given a `step`, the unrounded means of cells of that size.
    """
    real_shape = _real_shape(shape, dtype)
    if layers[0][:1] == bytes([EXACT]):
        real_dtype = np.empty(0, dtype).real.dtype
        pixels = decode_exact(layers[0][1:], real_shape, real_dtype)
        pixels = _paired(pixels, dtype)[window]
        if step not in (None, (1, 1)):
            pixels = _means(pixels, step, out.dtype)
        _place(pixels, out, corner)
        return
    parts = real_shape[2] // shape[2]
    window = window._replace(slices=slice(parts * window.slices.start, parts * window.slices.stop))
    for rows, values in CodedTile(layers, scheme, real_shape).strips(window, step or (1, 1)):
        here = (corner[0] + rows.start, corner[1], corner[2])
        if step:
            _place(_paired(values, dtype), out, here)
        else:
            _round(values, bits, out, here)


def _place(values: NDArray[Any], out: NDArray[Any], corner: Shape) -> None:
    out[tuple(slice(start, start + side) for start, side in zip(corner, values.shape, strict=True))] = values


def _round(values: NDArray[Any], bits: int | None, out: NDArray[Any], corner: Shape) -> None:
    """Round real slices into an array of pixels in C order."""
    if is_small(out.dtype) and values.shape[2] == out.shape[2]:
        rows = np.ascontiguousarray(values).reshape(len(values), -1)
        start = int(np.ravel_multi_index(corner, out.shape))
        round_into(rows, *map(float, limits(out.dtype, bits)), out.reshape(-1), start, out[0].size)
    else:
        _place(to_pixels(_paired(values, out.dtype), out.dtype, bits), out, corner)


def _means(pixels: NDArray[Any], step: Any, dtype: np.dtype[Any]) -> NDArray[Any]:
    cells = pad_to_blocks(pixels, step).astype(dtype) / (step[0] * step[1])
    return np.asarray(cells.reshape(len(cells) // step[0], step[0], -1, step[1], cells.shape[2]).sum((1, 3)))


def _real_shape(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Shape:
    parts = 2 if dtype.kind == "c" else 1
    return shape[0], shape[1], shape[2] * parts


def _paired(values: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return real slices as complex ones, if the source's are."""
    if dtype.kind != "c":
        return values
    return np.ascontiguousarray(values).view(f"c{2 * values.itemsize}")
