"""A small picture of a source that has a few slices: the means of square cells."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.codes import are_all_codes
from stpdask.base.raster import Raster
from stpdask.base.raster.grid import Grid, Shape, ceil_div, share
from stpdask.kernels.samples.corners import CellCorners
from stpdask.kernels.samples.holes import find_holes
from stpdask.kernels.samples.means import CellMeans
from stpdask.passes.runner import Pass, Run
from stpdask.plan.tiles import choose_tile
from stpdask.store.workspace import Arrays

READ_SAMPLES = 2**21
TASKS = 256


def overview(run: Run, source: Raster, size: int) -> NDArray[Any]:
    """Return real numbers, with NaN for holes. The `size` must leave few enough to travel to the client."""
    area = rows, columns, slices = source.layout.tensor_shape
    tile = choose_tile(area, (size, size, slices), source.chunks, 8 * READ_SAMPLES, lambda tile: True)
    grid = Grid.over(area, (*tile[:2], slices))
    pieces = run.execute(Pass("overview", min(len(grid), TASKS), partial(_shrink, source, grid, size)))
    out = np.empty((ceil_div(rows, size), ceil_div(columns, size), slices))
    for number, window in enumerate(grid):
        piece, top, left = pieces[str(number)], window.rows.start // size, window.columns.start // size
        out[top : top + piece.shape[0], left : left + piece.shape[1]] = piece
    return out


def _shrink(source: Raster, grid: Grid, size: int, index: int) -> Arrays:
    pieces, metadata = {}, source.metadata
    unit: Shape = (*source.chunks[:2], grid.tile[2])
    reads = choose_tile(
        (*source.layout.tensor_shape[:2], unit[2]), unit, unit, READ_SAMPLES, lambda tile: True
    )
    for number in share(len(grid), min(len(grid), TASKS), index):
        window = grid[number]
        cells: CellMeans | CellCorners
        if are_all_codes(metadata, source.layout.dtype):
            cells = CellCorners(window.shape, size)
        else:
            cells = CellMeans(window.shape, size, source.layout.dtype)
        for part in Grid(window, reads):
            pixels = source.read(part)
            corner = (part.rows.start - window.rows.start, part.columns.start - window.columns.start, 0)
            cells.add(corner, pixels, codes=find_holes(pixels, metadata, source.mask(part)))
        pieces[str(number)] = cells.shades()
    return pieces
