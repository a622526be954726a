"""Stream a source and its copy through the metrics."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.raster import Metadata, Raster, Window
from stpdask.base.raster.grid import Grid, Shape, share
from stpdask.base.report import Report
from stpdask.kernels.quality import metrics
from stpdask.kernels.quality.comparison import (
    COUNT,
    ERROR,
    HIGH,
    LOW,
    MAX_ERROR,
    NORM,
    SIMILARITY,
    WINDOWS,
    Sums,
    compare_tile,
    merge_sums,
    no_sums,
    total_of,
)
from stpdask.kernels.quality.spectra import Bands, mean_psnr, spectral_angles
from stpdask.kernels.samples.holes import find_holes
from stpdask.passes.merging import Merge
from stpdask.passes.runner import Pass, Run
from stpdask.plan.compare import ComparePlan
from stpdask.store.workspace import Arrays


@dataclass(frozen=True)
class Pair:
    """A source and its copy."""

    source: Raster
    copy: Raster
    metadata: Metadata
    """Says which values are holes, and whether the copy's mask serves for a source that has none."""
    alpha: NDArray[np.bool_]
    """For each slice."""
    bands: Bands | None = None
    """Is given where the spectral angle is wanted. Every tile then has all the slices."""
    copy_holes: Metadata | None = None
    """Says which values of the copy are holes, beside NaN and the infinities."""

    def _read(self, window: Window) -> tuple[NDArray[Any], NDArray[np.bool_] | None]:
        pixels = self.source.read(window)
        masking = self.source if self.source.metadata.holes.masked else self.copy
        hidden = masking.mask(window) if self.metadata.holes.masked else None
        codes = find_holes(pixels, self.metadata, hidden)
        if codes is None:
            return pixels, None
        return pixels, codes == 0

    def extremes(self, window: Window) -> dict[str, Any]:
        pixels, valid = self._read(window)
        if (alpha := self.alpha[window.slices]).any():
            valid = np.broadcast_to(~alpha, pixels.shape) if valid is None else valid & ~alpha
        low, high = metrics.extremes(pixels, valid)
        return {"low": low, "high": high}

    def errors(self, ssim_range: float, window: Window) -> dict[str, Any]:
        """A tile counts the SSIM windows whose first pixel it holds. A range of 0 skips them."""
        height, width, _ = self.source.layout.tensor_shape
        halo = metrics.HALO if ssim_range else 0
        rows, columns, slices = window
        wider = Window(
            slice(rows.start, min(rows.stop + halo, height)),
            slice(columns.start, min(columns.stop + halo, width)),
            slices,
        )
        x, valid = self._read(wider)
        y = self.copy.read(wider)
        sums = compare_tile(x, y, valid, window.shape[:2], ssim_range)
        not_numbers = not np.isfinite(sums[:, MAX_ERROR]).all() and not np.isfinite(y).all()
        if not_numbers or self._marks_holes(wider, y, valid):
            raise InputError(
                f"{self.copy.name} has holes where {self.source.name} has values; "
                "give the source that it was made from"
            )
        angles = (0.0, 0)
        if self.bands:
            core = np.s_[: window.shape[0], : window.shape[1]]
            angles = spectral_angles(x[core], y[core], None if valid is None else valid[core], self.bands)
        return {"first": slices.start, "sums": sums, "totals": np.array(angles)}

    def _marks_holes(self, window: Window, y: NDArray[Any], valid: NDArray[np.bool_] | None) -> bool:
        if self.copy_holes is None:
            return False
        codes = find_holes(y, self.copy_holes, self.copy.mask(window))
        if codes is None:
            return False
        if valid is not None:
            codes = codes[valid]
        return bool(codes.any())


def _merge(*parts: Arrays) -> dict[str, Any]:
    """Each part has the sums of a run of slices, so that a long stack's tasks return little."""
    first = min(int(part["first"]) for part in parts)
    sums = no_sums(max(int(part["first"]) + len(part["sums"]) for part in parts) - first)
    for part in parts:
        merge_sums(sums[int(part["first"]) - first :][: len(part["sums"])], part["sums"])
    return {"first": first, "sums": sums, "totals": sum(part["totals"] for part in parts)}


def _over_tiles(work: Callable[[Window], Arrays], merge: Any, grid: Grid, tasks: int, task: int) -> Arrays:
    return reduce(merge, (work(grid[index]) for index in share(len(grid), tasks, task)))


def _execute(
    run: Run, name: str, shape: Shape, plan: ComparePlan, work: Callable[[Window], Arrays], merge: Any
) -> Arrays:
    grid = Grid.over(shape, plan.tile)
    return run.execute(Pass(name, plan.tasks, partial(_over_tiles, work, merge, grid, plan.tasks), merge))


def sum_tiles(
    run: Run, name: str, shape: Shape, plan: ComparePlan, work: Callable[[Window], Arrays]
) -> tuple[Sums, NDArray[Any]]:
    """Add up what `work` gives for each tile: the 'sums' of its slices from the 'first' on, and 'totals'."""
    merged = _execute(run, name, shape, plan, work, _merge)
    return merged["sums"], merged["totals"]


def compare(
    run: Run,
    pair: Pair,
    plan: ComparePlan,
    data_range: float | None,
    wanted: Collection[str],
    per_slice: bool,
) -> dict[str, Any]:
    """The figures that `evaluate` defines, over the valid samples. One not `wanted` may be NaN."""
    layout = pair.source.layout

    def peak_of(low: Any, high: Any) -> float:
        return data_range or metrics.default_range(layout.dtype, pair.source.metadata.values.bits, low, high)

    ssim = "ssim" in wanted and min(layout.tensor_shape[:2]) >= metrics.WINDOW
    ssim_range = peak_of(0, 0) if ssim else 0.0
    if ssim and not ssim_range:  # SSIM needs the range beforehand; PSNR only afterwards
        widest = Merge({"low": np.minimum, "high": np.maximum})
        found = _execute(run, "range", layout.tensor_shape, plan, pair.extremes, widest)
        ssim_range = peak_of(found["low"], found["high"])
    sums, angles = sum_tiles(
        run, "compare", layout.tensor_shape, plan, partial(pair.errors, float(ssim_range))
    )
    total, ranges = total_of(sums[~pair.alpha]), np.maximum(sums[:, HIGH] - sums[:, LOW], 0)
    figures = _figures(total, peak_of(total[LOW], total[HIGH]), ssim)
    figures["max_abs_error"] = float(sums[:, MAX_ERROR].max())
    figures["worst_slice"], figures["worst_slice_psnr"] = metrics.worst_slice(
        sums[:, ERROR], sums[:, COUNT] * ~pair.alpha, ranges
    )
    if "sam" in wanted:
        degrees, pixels = angles.tolist()
        figures["sam"] = math.nan
        if pixels and (~pair.alpha).sum() > 1:
            figures["sam"] = degrees / pixels
    if "mpsnr" in wanted:
        peaks = np.full(len(ranges), peak_of(0, 0)) if peak_of(0, 0) else ranges
        counts = sums[:, COUNT] * ~pair.alpha
        figures["mpsnr"] = mean_psnr(sums[:, ERROR].tolist(), counts.tolist(), peaks.tolist())
    if per_slice:
        rows = enumerate(zip(sums.tolist(), ranges.tolist(), strict=True))
        figures["per_slice"] = [Report(slice=index, **_figures(*row, ssim)) for index, row in rows]
    return figures


def _figures(sums: list[float], peak: float, ssim: bool) -> dict[str, Any]:
    count, error = int(sums[COUNT]), sums[ERROR]
    similarity = sums[SIMILARITY] / sums[WINDOWS] if sums[WINDOWS] else math.nan
    relative = 0.0
    if error:
        relative = error / sums[NORM] if sums[NORM] else math.inf
    if ssim and count and not error:
        similarity = 1.0
    return {
        "relative_error": relative,
        "psnr": metrics.psnr(error, count, peak),
        "ssim": similarity,
        "max_abs_error": sums[MAX_ERROR],
        "data_range": peak,
    }
