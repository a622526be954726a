"""A source as lazy floats, and the source less a model."""

import math
import secrets
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.raster import Layout, Metadata, Raster, Window
from stpdask.base.raster.boxes import array_shape, box_depth
from stpdask.base.raster.grid import Shape, ceil_div, clipped, round_up
from stpdask.io.source import Source
from stpdask.kernels.samples.holes import find_holes
from stpdask.passes.lazy import lazy_array
from stpdask.plan.tiles import choose_tile
from stpdask.store.model import Model
from stpdask.store.unrounded import Unrounded

if TYPE_CHECKING:
    from dask.array import Array

CHUNK_BYTES = 2**26
"""The most in a chunk of a residual. A task holds three of that size: both sides and their difference."""
STORED_SAMPLES = 2**22
"""A file's small chunks are joined up to this."""


def residual(source: Source, holes: Metadata, model: Model) -> "Array":
    """Return the source less the model, in the source's shape. A hole of either is NaN."""
    dtype = np.result_type(source.layout.dtype, model.floats)
    chunks = array_shape(source.layout, _tile(source, model, CHUNK_BYTES // dtype.itemsize))
    unrounded = Unrounded(model, source.layout)
    values = lazy_array(unrounded, chunks=chunks, label="model", identity=unrounded.fingerprint())
    floats = lazy_floats(source, holes, replace(source.layout, dtype=dtype), chunks)
    difference: Array = floats.map_blocks(np.subtract, values, meta=floats._meta, token="stpdask-residual")
    return difference


def _tile(source: Source, model: Model, samples: int) -> Shape:
    """Return chunks that are near the source's own.

    Each is made from a few neighbouring chunks of the source, or from a part of one. The model's chunks have
    all the slices, and to give a stack of frames that shape would hold the whole of it in memory.
    """
    shape = source.layout.tensor_shape
    rows, columns = (round_up(model.chunks[axis], source.chunks[axis]) for axis in (0, 1))
    rows, columns, depth = clipped((rows, columns, source.chunks[2]), shape)
    while rows * columns * depth > samples and rows * columns > 1:
        if rows >= columns:
            rows = ceil_div(rows, 2)
        else:
            columns = ceil_div(columns, 2)
    # However few slices are read, the model decodes all that it keeps together. So take as many as fit.
    wanted = min(round_up(model.chunks[2], depth), samples // (rows * columns * depth) * depth)
    depth = min(box_depth(source.layout, max(wanted, depth)), shape[2])
    if source.graph_as_given() is not None:
        return rows, columns, depth
    tile = (rows, columns, depth)
    return clipped(
        choose_tile(shape, tile, tile, STORED_SAMPLES, lambda tile: math.prod(tile) <= samples), shape
    )


def lazy_floats(source: Source, holes: Metadata, layout: Layout, chunks: tuple[int, ...]) -> "Array":
    """Return the source's samples with NaN for its holes.

    `layout` has the dtype wanted, and either the source's shape or that of its tensor. An array in memory is
    copied, as by `dask.array.from_array`, so that the caller may use it again.
    """
    graph = source.graph_as_given()
    if graph is None:
        source = source.snapshot()
        floats = _Floats(source, holes, layout)
        identity = (_version(source), source.locations, source.layout, holes, layout)
        return lazy_array(floats, chunks=chunks, label="source", identity=identity, has_factors=False)
    if (layout.shape, layout.axes) != (source.layout.shape, source.layout.axes):
        graph = source.graph()
    convert = partial(_block_as_floats, holes=holes, dtype=layout.dtype)
    meta = np.empty((0,) * graph.ndim, layout.dtype)
    return graph.rechunk(chunks).map_blocks(convert, meta=meta, token="stpdask-floats")


def _version(source: Source) -> str:
    """Return text that changes with the pixels. It is new each time unless they are provably the same."""
    if source.provable:
        with suppress(InputError):  # a server may give files that it will not list
            return source.fingerprint()
    return secrets.token_hex(16)


class _Floats(Raster):
    def __init__(self, source: Source, holes: Metadata, layout: Layout) -> None:
        self._source, self._holes = source.for_tasks(), holes
        self.name, self.layout, self.metadata = source.name, layout, Metadata()
        self.chunks, self.locations = source.chunks, source.locations

    def read(self, window: Window) -> NDArray[Any]:
        return _as_floats(
            self._source.read(window), self._source.mask(window), self._holes, self.layout.dtype
        )


def _block_as_floats(block: NDArray[Any], holes: Metadata, dtype: np.dtype[Any]) -> NDArray[Any]:
    mask = np.ma.getmaskarray(block) if np.ma.is_masked(block) else None
    return _as_floats(np.asarray(block), mask, holes, dtype)


def _as_floats(
    pixels: NDArray[Any], mask: NDArray[np.bool_] | None, holes: Metadata, dtype: np.dtype[Any]
) -> NDArray[Any]:
    values = pixels.astype(dtype)
    if (codes := find_holes(pixels, holes, mask)) is not None:
        values[codes != 0] = np.nan
    return values
