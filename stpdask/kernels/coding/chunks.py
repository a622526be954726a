"""An array of any order as bytes that stand alone: what the Zarr codec stores for a chunk."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Metadata, Window
from stpdask.base.raster.grid import Grid, Shape
from stpdask.kernels.coding.demand import Demand
from stpdask.kernels.coding.fixed_grid import grid_step, is_mostly_on_grid, to_grid, written_before
from stpdask.kernels.coding.recipes import PICTURE
from stpdask.kernels.coding.sections import LAYERS
from stpdask.kernels.coding.streams import join, split
from stpdask.kernels.coding.tiles import CodedTile, SourceTile
from stpdask.kernels.samples.fill_values import ends_of_tile, fill_values, may_have_fill

VERSION, WITH_KEPT = 1, 2
"""The first byte of a chunk, and of one whose tiles may have kept samples."""
MAX_MARKERS = 4


def _as_tensor(array: NDArray[Any]) -> tuple[NDArray[Any], Callable[[NDArray[Any]], NDArray[Any]]]:
    """As rows x columns x slices, and the way back. Rows and columns are last, unless colours follow."""
    sides = [1, 1, *(side for side in array.shape if side > 1)]
    colours = sides.pop() if len(sides) > 4 and sides[-1] <= PICTURE else 1
    outer, rows, columns = math.prod(sides[:-2]), *sides[-2:]

    def back(tensor: NDArray[Any]) -> NDArray[Any]:
        return tensor.reshape(rows, columns, outer, colours).transpose(2, 0, 1, 3).reshape(array.shape)

    return array.reshape(outer, rows, columns, colours).transpose(1, 2, 0, 3).reshape(rows, columns, -1), back


def _used(chunk: NDArray[Any], fill: Any) -> tuple[slice, ...]:
    """Without the padding that Zarr adds at an array's edge, whose error of 0 must not count for the rest."""
    bits = f"u{min(chunk.itemsize, 8)}"
    padding = np.full(1, fill, chunk.dtype).view(bits)
    used = (np.ascontiguousarray(chunk).view(bits).reshape(*chunk.shape, -1) != padding).any(axis=-1)
    others = (tuple(other for other in range(used.ndim) if other != axis) for axis in range(used.ndim))
    return tuple(slice(0, int(np.flatnonzero(used.any(axis=axes)).max(initial=0)) + 1) for axes in others)


def _is_partly_filled(chunk: NDArray[Any], used: NDArray[Any], fill: Any) -> bool:
    """Return whether more may yet be written: past the part in use, or to an empty slice within it."""
    stack = np.squeeze(used)
    if used.shape != chunk.shape or stack.ndim < 3:
        return used.shape != chunk.shape
    empty = np.isnan(stack) if np.isnan(fill) else stack == fill
    return bool(empty.reshape(len(stack), -1).all(axis=1).any())


def _markers(tensor: NDArray[Any], given: Sequence[Any]) -> list[Any]:
    """The values that must come back as they are. A reader may know any that stands apart as a fill."""
    if may_have_fill(tensor.dtype):
        known = np.isfinite(tensor) & ~np.isin(tensor, given)
        if (values := tensor[known]).size:
            ends = ends_of_tile(values, None, [values.min(), values.max()])
            given = [*given, *fill_values(ends, tensor.dtype)]
    return list(given)[:MAX_MARKERS] if tensor.dtype.kind in "uif" else []


def _metadata(markers: Sequence[Any]) -> Metadata:
    return Metadata().with_holes(nodata=markers[0] if markers else None, other_nodata=tuple(markers[1:]))


def encode_chunk(
    chunk: NDArray[Any],
    fill: Any,
    nodata: Sequence[Any],
    bound: float,
    error: float,
    tiling: Callable[[Shape], Shape],
) -> bytes:
    """No valid sample is off by more than `bound`, and their root mean square by no more than `error`."""
    chunk = np.atleast_1d(chunk)
    used = chunk[_used(chunk, fill)]
    tensor = _as_tensor(used)[0]
    tile, markers, kept = tiling(tensor.shape), [], None
    demand = Demand.alike(tensor.shape[2], bound=bound, error=error)
    if bound and error and chunk.dtype.kind != "b":
        markers = _markers(tensor, nodata)
        step = grid_step(min(bound, error), chunk.dtype)
        rounded = to_grid(used, step, markers)
        on_grid = (rounded == used) | np.isnan(used)
        if _is_partly_filled(chunk, used, fill) or is_mostly_on_grid(used, on_grid):
            tensor = _as_tensor(rounded)[0]
            demand = replace(Demand.alike(tensor.shape[2], bound=0), spacing=step)
        else:
            kept = _as_tensor(written_before(np.squeeze(on_grid)).reshape(used.shape))[0]
    pieces = [
        np.array([*used.shape, *tile], "<u4").tobytes(),
        np.array(markers, chunk.dtype.newbyteorder("<")).tobytes(),
    ]
    version = VERSION
    for box in Grid.over(tensor.shape, tile):
        source = SourceTile(tensor[box], _metadata(markers), kept=None if kept is None else kept[box])
        pieces += source.code(demand[box.slices]).layers
        if source.kept is not None:
            version = WITH_KEPT
    body = bytes([version]) + join([*pieces[:2], join(pieces[2:])])
    return body + int(google_crc32c.value(body)).to_bytes(4, "little")


def decode_chunk(
    data: bytes, shape: tuple[int, ...], dtype: np.dtype[Any], fill: Any, largest: int
) -> NDArray[Any]:
    """Raises ValueError if the bytes are malformed, or a tile has more than `largest` samples."""
    if len(data) < 5 or google_crc32c.value(data[:-4]) != int.from_bytes(data[-4:], "little"):
        raise ValueError("its checksum does not match")
    if data[0] not in (VERSION, WITH_KEPT):
        raise ValueError(f"it has version {data[0]}; upgrade stpdask")
    header, marked, body = split(data[1:-4], 3)
    *sides, rows, columns, slices = np.frombuffer(header, "<u4").tolist()
    # Some of Zarr's filters hand on a flat chunk.
    out = np.full(math.prod(shape) if len(sides) == 1 else shape, fill, dtype)
    markers = np.frombuffer(marked, dtype.newbyteorder("<")).tolist()
    if len(sides) != out.ndim or not all(0 < a <= b for a, b in zip(sides, out.shape, strict=True)):
        raise ValueError("it does not have the shape of a chunk")
    used = out[tuple(map(slice, sides))]
    tensor, back = _as_tensor(np.empty(used.shape, dtype))
    if not 0 < rows * columns * slices <= largest or len(markers) > MAX_MARKERS * (dtype.kind in "uif"):
        raise ValueError("its header is not valid")
    tiles = Grid.over(tensor.shape, (rows, columns, slices))
    if len(tiles) > len(body):
        raise ValueError("it ends early")
    layers = split(body, LAYERS * len(tiles))
    for number, box in enumerate(tiles):
        coded = CodedTile(layers[LAYERS * number :][:LAYERS], box.shape, dtype, _metadata(markers))
        coded.read(Window.whole(box.shape), tensor[box])
    used[...] = back(tensor)
    return out.reshape(shape)
