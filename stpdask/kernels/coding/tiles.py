"""One tile of a source to bytes and back, with its error measured on the pixels that come back."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.base.grid import Shape
from stpdask.base.raster import Metadata, Window
from stpdask.kernels.coding.analysis import Layers, encode_terms
from stpdask.kernels.coding.contexts import LAYERS, TABLES
from stpdask.kernels.coding.exact import decode_exact, encode_exact
from stpdask.kernels.coding.scheme import DOUBLE, EXACT, SINGLE, Scheme, as_real, step_of
from stpdask.kernels.coding.summing import is_small, round_into
from stpdask.kernels.coding.synthesis import CodedTile
from stpdask.kernels.coding.tally import Tally, squared_error, survey_tile
from stpdask.kernels.holes import fill_holes, find_holes, restore_holes
from stpdask.kernels.pixels import limits, pad_to_blocks, to_pixels

MAX_STEPS = 2.0**40
"""A tile with a value of more steps than this is stored exactly: its terms would not fit 64 bits."""
SAFE = (1e-280, 1e280)
"""Steps and values outside this range could underflow or overflow on the way."""


class Coded(NamedTuple):
    layers: Layers
    tally: Tally


class SourceTile:
    """Pixels that may be coded several ways."""

    def __init__(self, pixels: NDArray[Any], metadata: Metadata) -> None:
        self._metadata = metadata
        self.pixels = pixels = np.require(pixels, requirements="C")
        self.codes = find_holes(pixels, metadata)
        self.tally = survey_tile(pixels, self.codes)
        self.peak = float(self.tally["peak"])
        self._narrow = pixels.itemsize <= 2

    def filled(self) -> NDArray[Any]:
        """Real slices with no holes."""
        if self.codes is None:
            return as_real(self.pixels)
        dtype = np.float32 if self._narrow else np.result_type(self.pixels, np.float64)
        out = np.zeros(self.pixels.shape, dtype)
        batch = max(1, 2**20 // self.pixels[..., 0].size)
        for start in range(0, self.pixels.shape[-1] if self.peak else 0, batch):
            part = np.s_[..., start : start + batch]
            out[part] = fill_holes(self.pixels[part], self.codes[part], 0, dtype)
        return as_real(out)

    def can_code(self, notch: int) -> bool:
        step = step_of(notch)
        return SAFE[0] < step < SAFE[1] and self.peak < min(MAX_STEPS * step, SAFE[1])

    @cached_property
    def exact(self) -> Coded:
        pixels = self.pixels
        if self.codes is not None:
            pixels = np.where(self.codes == 0, pixels, pixels.dtype.type(0))
        data = bytes([EXACT]) + encode_exact(as_real(pixels))
        nothing = np.zeros((TABLES, 128), np.int64)
        return self._tallied(Layers([data] + [b""] * (LAYERS - 1), len(data), len(data), nothing), 0.0)

    def code(self, scheme: Scheme, notch: int, try_exact: bool = False) -> Coded:
        """At this step, or exactly where that is smaller. That is tried if asked, or if little was saved."""
        if not self.can_code(notch):
            return self.exact
        step = step_of(notch)
        # Near losslessness a single pixel counts, and must round alike on every machine.
        rough = self._narrow and self.peak < 2**12 * step and (step > 2 or self.pixels.dtype.kind == "f")
        mode = SINGLE if rough and 1e-20 < step < 1e20 else DOUBLE
        layers = encode_terms(self.filled(), self.peak, scheme, notch, mode)
        size = sum(map(len, layers.data))
        if (try_exact or size > self.pixels.nbytes / 4) and self.exact.layers.raw_bytes <= size:
            return self.exact
        return self._tallied(layers, self._measure(layers.data, scheme))

    def _tallied(self, layers: Layers, error: float) -> Coded:
        tally = self.tally.copy()
        tally["error"], tally["symbols"] = error, layers.histogram.sum()
        tally["header"], tally["lengths"] = layers.header, list(map(len, layers.data))
        return Coded(layers, tally)

    def _measure(self, layers: list[bytes], scheme: Scheme) -> float:
        """Decode the very bytes, and treat the values as a reader does."""
        shape = _real_shape(self.pixels.shape, self.pixels.dtype)
        bits, error = self._metadata.bits, 0.0
        for rows, values in CodedTile(layers, scheme, shape).strips(Window.whole(shape)):
            original = self.pixels[rows]
            copy = np.empty_like(original)
            _round(values, bits, copy, (0, 0, 0))
            restore_holes(copy, None, self._metadata)
            if self.codes is not None:
                valid = self.codes[rows] == 0
                copy, original = copy[valid], original[valid]
            error += squared_error(as_real(copy), as_real(original), self.peak)
        return error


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
    """A window of a tile into `out` from `corner` on: pixels, or given a `step` unrounded means of cells."""
    real_shape = _real_shape(shape, dtype)
    if layers[0][:1] == bytes([EXACT]):
        pixels = _paired(decode_exact(layers[0][1:], real_shape, np.empty(0, dtype).real.dtype), dtype)
        _place(
            pixels[window] if step in (None, (1, 1)) else _means(pixels[window], step, out.dtype), out, corner
        )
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
    """Real slices into an array of pixels in C order."""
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
    return shape[0], shape[1], shape[2] * (2 if dtype.kind == "c" else 1)


def _paired(values: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Real slices as complex ones, if the source's are."""
    return np.ascontiguousarray(values).view(f"c{2 * values.itemsize}") if dtype.kind == "c" else values
