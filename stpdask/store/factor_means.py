"""A downsampled picture straight from the factors: sums of rows of U and V give the sums of pixels."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Window
from stpdask.base.raster.grid import Grid, ceil_div
from stpdask.kernels.stp.blocks import blocks_under
from stpdask.store.factored import FactoredModel
from stpdask.store.model import HOLES, Model

PIECE_BYTES = 2_000_000
"""Bounds the rows of U or V under a piece, their sums, and its planes. Each is held a few times over."""
KEPT_PIECES = 10
"""The sums of V are kept for this many pieces, which every piece of U then meets."""
LEAST_ROWS = 64
"""Pieces of fewer rows of U would be slower than decoding is."""


def cell_means(model: Model, window: Window, size: int) -> NDArray[Any] | None:
    """Return the mean of each cell, before rounding. None where the model must be decoded instead."""
    if not isinstance(model, FactoredModel) or HOLES in model.arrays or size < max(*model.block, 2):
        return None
    rows = PIECE_BYTES // model.row_bytes
    if rows < LEAST_ROWS:
        return None
    most_cells = min(rows // max(model.block), math.isqrt(PIECE_BYTES // (8 * model.ranks.size)))
    side = min(max(most_cells, 1) * size, rows * min(model.block))  # of a piece, in pixels
    heights, widths = (np.minimum(size, extent - np.arange(0, extent, size)) for extent in window.shape[:2])
    out = np.zeros((len(heights), len(widths), window.shape[2]), model.floats)
    blocks = model.blocks().reshape(-1, *model.block)
    depth = model.spectrum.slices

    def sums(area: Window, axis: int) -> Iterator[_Sums]:
        """Yield the sums of U (axis 0) or of V (axis 1) for each piece of the area along that axis."""
        shape = (side, area.columns.stop, depth) if axis == 0 else (area.rows.stop, side, depth)
        for piece in Grid(area, shape):
            vectors = model.vector_rows(axis, blocks_under(piece, model.block)[axis])
            yield _cell_sums(vectors, piece[axis], window[axis].start, size, model.block[axis])

    for strip in Grid(window, (window.rows.stop, KEPT_PIECES * side, depth)):
        kept = list(sums(strip, 1))
        for down in sums(strip, 0):
            for across in kept:
                channels = model.spectrum.pack(_planes(model, blocks, down, across))
                place = out[down.cells.start : down.cells.stop, across.cells.start : across.cells.stop]
                place += model.tubes(channels, window.slices).transpose(1, 2, 0)
    out /= np.outer(heights, widths)[..., None]
    return out


class _Sums(NamedTuple):
    """Holds, for each cell along one axis and each line of C, a sum of rows of U or V.

    The sum is over the blocks that have that line in that cell.
    """

    cells: range
    groups: NDArray[np.bool_]
    """(groups, lines). Lines whose sums are the same for every cell share them."""
    sums: NDArray[Any]
    """(cells·groups, columns)."""


def _cell_sums(rows: NDArray[Any], span: slice, origin: int, size: int, lines: int) -> _Sums:
    """Sum the `rows` of U or V that lie under a span of pixels.

    Cells of `size` start at `origin`, and a block has `lines`.
    """
    cells = range((span.start - origin) // size, ceil_div(span.stop - origin, size))
    edges = np.clip(origin + size * np.arange(cells.start, cells.stop + 1), span.start, span.stop)
    # For each line and each edge of a cell: the first of the blocks that has the line at or past the edge.
    firsts = -((np.arange(lines)[:, None] - edges) // lines) - span.start // lines
    firsts, group = np.unique(firsts, axis=0, return_inverse=True)
    running = np.zeros((len(rows) + 1, rows.shape[1]))
    np.cumsum(rows, axis=0, dtype=float, out=running[1:])
    sums = np.diff(running[firsts.T], axis=0).astype(rows.dtype).reshape(-1, rows.shape[1])
    return _Sums(cells, group.ravel() == np.arange(len(firsts))[:, None], sums)


def _planes(model: FactoredModel, blocks: NDArray[Any], down: _Sums, across: _Sums) -> NDArray[Any]:
    """Return Σ_ab C[a, b]·U_a Σ V_bᴴ over the terms, where U_a holds the sums of line a."""
    shape = (model.spectrum.planes, len(down.cells), len(across.cells))
    planes = np.zeros(shape, np.result_type(model.precision, np.complex64))
    for span in model.spans:
        u, v = (
            span.vectors(each.sums).reshape(span.matrices, len(each.cells), -1, span.rank)
            for each in (down, across)
        )
        c = down.groups @ blocks[span.first : span.first + span.matrices] @ across.groups.T
        if span.parts != 2:
            c = c.real
        right = c.astype(u.dtype)[:, None] @ v.conj()
        right *= span.values(model.sigma).astype(model.precision)[:, None, None]
        products = u.reshape(*u.shape[:2], -1) @ right.reshape(*v.shape[:2], -1).swapaxes(1, 2)
        owners = np.arange(span.first, span.first + span.matrices) // model.ranks.shape[1]
        for plane in np.unique(owners):
            planes[plane] += products[owners == plane].sum(axis=0)
    return planes
