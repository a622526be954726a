"""A small picture of a source that has a few slices: the means of square cells, or their commonest codes."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.codes import are_all_codes
from stpdask.base.raster import Raster
from stpdask.base.raster.grid import Grid, Shape, ceil_div, share
from stpdask.kernels.samples.downsampling import Cells, colour_samples
from stpdask.kernels.samples.holes import find_holes
from stpdask.kernels.samples.means import CellMeans
from stpdask.passes.runner import Pass, Run
from stpdask.plan.tiles import choose_tile
from stpdask.store.workspace import Arrays

READ_SAMPLES = 2**21
VOTING_SAMPLES = 2**20
"""Codes are counted in smaller pieces, since a vote takes up to 100 bytes a sample."""
TASKS = 256


def overview(run: Run, source: Raster, size: int) -> NDArray[Any]:
    """Return real numbers, with NaN for holes. The `size` must leave few enough to travel to the client."""
    area = rows, columns, slices = source.layout.tensor_shape
    samples = VOTING_SAMPLES if are_all_codes(source.metadata, source.layout.dtype) else 8 * READ_SAMPLES
    tile = choose_tile(area, (size, size, slices), source.chunks, samples, lambda tile: True)
    grid = Grid.over(area, (*tile[:2], slices))
    pieces = run.execute(Pass("overview", min(len(grid), TASKS), partial(_shrink, source, grid, size)))
    out = np.empty((ceil_div(rows, size), ceil_div(columns, size), slices))
    for number, window in enumerate(grid):
        piece, top, left = pieces[str(number)], window.rows.start // size, window.columns.start // size
        out[top : top + piece.shape[0], left : left + piece.shape[1]] = piece
    return out


def _shrink(source: Raster, grid: Grid, size: int, index: int) -> Arrays:
    pieces = {}
    metadata, dtype = source.metadata, source.layout.dtype
    unit: Shape = (*source.chunks[:2], grid.tile[2])
    reads = choose_tile(
        (*source.layout.tensor_shape[:2], unit[2]), unit, unit, READ_SAMPLES, lambda tile: True
    )
    for number in share(len(grid), min(len(grid), TASKS), index):
        window = grid[number]
        means = CellMeans(window.shape, size, dtype)
        votes = None
        if are_all_codes(metadata, dtype):
            votes = Cells(window.shape, size, dtype, metadata, colour_samples(source.layout, metadata))
        for part in Grid(window, reads):
            pixels = source.read(part)
            corner = (part.rows.start - window.rows.start, part.columns.start - window.columns.start, 0)
            holes = find_holes(pixels, metadata, source.mask(part))
            means.add(corner, pixels, codes=holes)
            if votes:
                votes.add(corner, pixels, holes)
        shades = means.shades()
        if votes:
            shades = np.where(np.isnan(shades), np.nan, votes.pixels())
        pieces[str(number)] = shades
    return pieces
