"""A seeded sample of the input, which depends on neither the workers nor the budget."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Raster, Window
from stpdask.base.raster.grid import Grid, share
from stpdask.kernels.samples.holes import find_holes, may_have_holes
from stpdask.passes.runner import Pass, Run

MEAN_PANELS = 16


def sample_windows(grid: Grid, count: int, seed: int) -> list[Window]:
    """One window from each of `count` equal runs of the grid, so that the sample covers the whole input."""
    count = min(count, len(grid))
    random = np.random.default_rng(seed)
    runs = (share(len(grid), count, index) for index in range(count))
    return [grid[int(random.integers(run.start, run.stop))] for run in runs]


def slice_means(run: Run, source: Raster, grid: Grid, seed: int) -> NDArray[Any]:
    """Roughly the mean of each slice's valid samples: the fill of panels that hold only holes."""
    if len(grid) == 1 or not may_have_holes(source.layout.dtype, source.metadata):
        return np.zeros(source.layout.tensor_shape[2])
    panels = sample_windows(grid, MEAN_PANELS, seed)
    tasks = min(len(panels), 4)
    found = run.execute(Pass("survey", tasks, partial(_sum_valid, source, panels, tasks)))
    return np.asarray(found["sum"] / np.maximum(found["count"], 1))


def _sum_valid(source: Raster, panels: list[Window], tasks: int, index: int) -> dict[str, Any]:
    slices = source.layout.tensor_shape[2]
    total, count = np.zeros(slices, np.result_type(source.layout.dtype, np.float64)), np.zeros(slices)
    for panel in panels[index::tasks]:
        # Every fourth row is plenty for a mean.
        pixels, mask = source.read(panel)[::4], source.mask(panel)
        codes = find_holes(pixels, source.metadata, None if mask is None else mask[::4])
        valid: Any = True if codes is None else codes == 0
        with np.errstate(over="ignore", invalid="ignore"):
            total[panel.slices] += pixels.sum(axis=(0, 1), where=valid, dtype=total.dtype)
        count[panel.slices] += pixels[..., 0].size if codes is None else valid.sum(axis=(0, 1))
    return {"sum": total, "count": count}
