"""Stream a source and its reconstruction through the metrics."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.grid import Grid, share, within
from stpdask.base.raster import Metadata, Raster, Window
from stpdask.kernels import metrics
from stpdask.kernels.holes import find_holes
from stpdask.kernels.ssim import HALO, WINDOW, ssim_sum
from stpdask.passes.runner import Pass, Run, add
from stpdask.plan.compare import ComparePlan
from stpdask.store.workspace import Arrays


@dataclass(frozen=True)
class _Pair:
    source: Raster
    copy: Raster
    metadata: Metadata

    def _read(self, window: Window) -> tuple[NDArray[Any], NDArray[Any] | None]:
        pixels = self.source.read(window)
        codes = find_holes(pixels, self.metadata)
        return pixels, None if codes is None else codes == 0

    def extremes(self, window: Window) -> dict[str, Any]:
        low, high = metrics.extremes(*self._read(window))
        return {"min_value": low, "max_value": high}

    def errors(self, ssim_range: float, window: Window) -> dict[str, Any]:
        """A tile counts the SSIM windows whose first pixel it holds. A range of 0 skips them."""
        height, width, _ = self.source.layout.tensor_shape
        halo = HALO if ssim_range else 0
        rows, columns, slices = window
        wider = Window(
            slice(rows.start, min(rows.stop + halo, height)),
            slice(columns.start, min(columns.stop + halo, width)),
            slices,
        )
        x, valid = self._read(wider)
        core = within(window, wider)
        counted = None if valid is None else valid[core]
        low, high = metrics.extremes(x[core], counted)
        y = self.copy.read(wider)
        norm, error, largest = metrics.error_norms(x[core], y[core], counted)
        if not math.isfinite(largest) and y.dtype.kind in "fc" and not np.isfinite(y[core]).all():
            raise InputError(
                f"{self.copy.name} has holes where {self.source.name} has values; "
                "give the source that the store was made from"
            )
        similarity, windows = ssim_sum(x, y, valid, ssim_range) if ssim_range else (0.0, 0)
        return {
            "count": math.prod(window.shape) if counted is None else np.count_nonzero(counted),
            "norms": np.array([norm, error]),
            "max_error": largest,
            "min_value": low,
            "max_value": high,
            "similarity": similarity,
            "windows": windows,
        }


def _merge(first: Arrays, second: Arrays) -> Arrays:
    """Norms rather than sums of squares, which could leave the range of float64."""
    norms = {"norms": np.hypot(first["norms"], second["norms"])} if "norms" in first else {}
    return add(first, second) | norms


def _over_tiles(work: Callable[[Window], Arrays], grid: Grid, tasks: int, task: int) -> Arrays:
    return reduce(_merge, (work(grid[index]) for index in share(len(grid), tasks, task)))


def compare(
    run: Run,
    source: Raster,
    copy: Raster,
    plan: ComparePlan,
    *,
    metadata: Metadata,
    data_range: float | None,
    ssim: bool,
) -> dict[str, float]:
    """`relative_error`, `psnr`, `ssim`, `max_abs_error` and `data_range`, over the source's valid samples."""
    pair = _Pair(source, copy, metadata)
    grid = Grid.over(source.layout.tensor_shape, plan.tile)

    def execute(name: str, work: Callable[[Window], Arrays]) -> Arrays:
        return run.execute(Pass(name, plan.tasks, partial(_over_tiles, work, grid, plan.tasks), _merge))

    def peak_of(found: Any) -> float:
        dtype, bits = source.layout.dtype, source.metadata.bits
        return data_range or metrics.default_range(dtype, bits, found["min_value"], found["max_value"])

    ssim = ssim and min(source.layout.tensor_shape[:2]) >= WINDOW
    known = peak_of({"min_value": 0, "max_value": 0})
    # SSIM needs the range beforehand; PSNR only afterwards.
    ssim_range = (known or peak_of(execute("range", pair.extremes))) if ssim else 0.0
    total = execute("compare", partial(pair.errors, ssim_range))
    (norm, error), count, peak = map(float, total["norms"]), int(total["count"]), peak_of(total)
    similarity = float(total["similarity"] / total["windows"]) if total["windows"] else math.nan
    return {
        "relative_error": error and (error / norm if norm else math.inf),
        "psnr": metrics.psnr(error, count, peak),
        "ssim": 1.0 if ssim and count and not error else similarity,
        "max_abs_error": float(total["max_error"]),
        "data_range": peak,
    }
