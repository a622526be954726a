"""Restore each tile with its halo into scratch, from where any writer takes the result."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.metadata import COLOUR_SAMPLES
from stpdask.base.raster import Raster, Window
from stpdask.base.raster.grid import Grid, Shape, share, within
from stpdask.base.settings.restore import RestoreSettings
from stpdask.io.source import Inverted, Source
from stpdask.kernels.quality import metrics
from stpdask.kernels.restore.hole_shapes import hold_out, too_large
from stpdask.kernels.restore.noise import noise_levels
from stpdask.kernels.restore.restoration import Mask, restore_tile
from stpdask.kernels.samples.fill_values import ends_of_tile, fill_values, may_have_fill, merge_ends
from stpdask.kernels.samples.holes import find_holes, markers_of, step_aside
from stpdask.kernels.samples.pixels import limits
from stpdask.passes.merging import Merge
from stpdask.passes.runner import Pass, Run
from stpdask.passes.stage import stage
from stpdask.plan.restore import HALO, RestorePlan
from stpdask.store.workspace import Arrays, Workspace

WHOLE_TRIAL_SAMPLES = 2**21
"""Of a larger input, each tile tests its fill only on a patch of a quarter its side."""
LEAST_TRIAL_SIDE = 64
MEAN_SHIFT, MEAN_ERRORS = 0.02, 3
"""A mean has moved if by this share of the samples' mean size, and by this many of its standard errors."""


class Doubts(NamedTuple):
    """What a restoration found that its caller must be warned of."""

    fills: tuple[float, ...]
    """Values that look like marks of missing samples."""
    moved_means: list[tuple[int, float, float]]
    """Each slice whose mean the denoising moved, with that mean before and after."""


class Restored(Raster):
    """The tiles in a workspace. Without one it serves for planning only."""

    def __init__(self, source: Raster, tile: Shape, workspace: Workspace | None = None) -> None:
        self.name, self.layout, self.chunks, self._workspace = source.name, source.layout, tile, workspace
        self.metadata = source.metadata.with_holes(masked=False, shared_mask=False, background=None)
        self.locations = (workspace.folder.location,) if workspace and workspace.folder else ()

    def put(self, tile: Window, pixels: NDArray[Any], hidden: Mask) -> None:
        assert self._workspace is not None
        self._workspace.put(self._key(tile), {"pixels": pixels, "hidden": np.packbits(hidden)})

    def _key(self, part: Window) -> str:
        return "restored." + ".".join(str(a.start // size) for a, size in zip(part, self.chunks, strict=True))

    def _gather(self, window: Window, name: str, dtype: Any) -> NDArray[Any]:
        assert self._workspace is not None
        out = np.empty(window.shape, dtype)
        for part in Grid(window, self.chunks):
            starts = (span.start - span.start % size for span, size in zip(part, self.chunks, strict=True))
            spans = zip(starts, self.chunks, self.layout.tensor_shape, strict=True)
            tile = Window(*(slice(start, min(start + size, side)) for start, size, side in spans))
            array = self._workspace.get(self._key(part), [name])[name]
            if name == "hidden":
                array = np.unpackbits(array, count=math.prod(tile.shape)).reshape(tile.shape)
            out[within(part, window)] = array[within(part, tile)]
        return out

    def read(self, window: Window) -> NDArray[Any]:
        return self._gather(window, "pixels", self.layout.dtype)

    def mask(self, window: Window) -> Mask | None:
        return self._gather(window, "hidden", bool) if self.metadata.holes.masked else None


@dataclass(frozen=True)
class _Job:
    source: Raster
    mask: Source | None
    out: Restored
    seed: int
    suspect: Mask
    noise: NDArray[np.float64]
    """Like `suspect`, for each slice."""

    def _read(self, window: Window) -> tuple[NDArray[Any], Mask, Mask]:
        """Pixels, holes, and the holes that their values do not show."""
        pixels, hidden = self.source.read(window), np.zeros(window.shape, bool)
        if (own := self.source.mask(window)) is not None:
            hidden |= own
        if self.mask is not None:
            shared, zero = self.mask.layout.tensor_shape[2] == 1, _stored_zero(self.mask)
            part = window._replace(slices=slice(0, 1)) if shared else window
            hidden |= self.mask.read(part) != zero
        if (codes := find_holes(pixels, self.source.metadata)) is None:
            return pixels, hidden, hidden
        return pixels, hidden | (codes != 0), hidden & (codes == 0)

    def measure_noise(self, tile: Window) -> dict[str, Any]:
        pixels, holes, _ = self._read(tile)
        levels = noise_levels(pixels.real.transpose(2, 0, 1), holes.transpose(2, 0, 1))
        sums, weights = np.zeros((2, len(self.noise)))
        weights[tile.slices] = (levels > 0) * (~holes).sum(axis=(0, 1))
        sums[tile.slices] = levels * weights[tile.slices]
        return {"sums": sums, "weights": weights}

    def restore(self, tile: Window) -> dict[str, Any]:
        pixels, holes, hidden = self._read(tile)
        left = np.zeros_like(holes)
        found: dict[str, Any] = {}
        if may_have_fill(pixels.dtype) and not self.suspect.any():
            found["ends"] = ends_of_tile(pixels, holes)
        if holes.any() or self.suspect[tile.slices].any() or self.noise[tile.slices].any():
            pixels, left, figures = self._estimate(tile)
            found |= figures
        hidden = hidden & left
        low, high = metrics.extremes(pixels, ~left if left.any() else None)
        # Only integers without a nodata value need a mask to show a hole.
        if (marker := self.source.metadata.holes.nodata) is not None or pixels.dtype.kind in "fc":
            if hidden.any():
                pixels[hidden] = np.nan if marker is None else marker
            hidden = np.zeros_like(hidden)
        self.out.put(tile, pixels, hidden)
        return {
            "filled": np.count_nonzero(holes & ~left),
            "unfilled": np.count_nonzero(left),
            "hidden": np.count_nonzero(hidden),
            "unevenly_hidden": int(hidden.any() and (hidden != hidden[..., :1]).any()),
            "low": low,
            "high": high,
            **found,
        }

    def _estimate(self, tile: Window) -> tuple[NDArray[Any], Mask, dict[str, Any]]:
        """The tile's new pixels, the holes that stay, and its figures."""
        sides = self.source.layout.tensor_shape
        rows, columns = (
            slice(max(tile[a].start - HALO, 0), min(tile[a].stop + HALO, sides[a])) for a in (0, 1)
        )
        wide = Window(rows, columns, tile.slices)
        (pixels, holes, _), core = self._read(wide), within(tile, wide)
        left = too_large(holes, HALO + 1)[core] if holes.any() else holes[core]
        suspect, noise, gaps = self.suspect[tile.slices], self.noise[tile.slices], holes[core] & ~left
        if left.all() or not (gaps.any() or suspect.any() or noise.any()):
            return pixels[core].copy(), left, {}
        out, replaced = restore_tile(pixels, holes, suspect, noise, self.seed, (rows.start, columns.start))
        out, replaced, pixels = out[core].copy(), replaced[core], pixels[core]
        step_aside(out, markers_of(out.dtype, self.source.metadata), self.source.metadata.values.bits)
        np.copyto(out, pixels, where=left)
        trial = self._trial(tile, pixels, gaps | replaced, ~(holes[core] | replaced))
        levels = {}
        if noise.any():
            levels = self._levels(tile, pixels, out, ~(holes[core] | replaced))
        return out, left, {"replaced": np.count_nonzero(replaced), **trial, **levels}

    def _levels(self, tile: Window, before: NDArray[Any], after: NDArray[Any], known: Mask) -> dict[str, Any]:
        """Sum, for each slice, its known samples: their count, their sizes, and their old and new values."""
        sums = np.zeros((4, len(self.noise)))
        with np.errstate(all="ignore"):
            for row, values in enumerate((known, np.abs(before.real), before.real, after.real)):
                sums[row, tile.slices] = values.sum(axis=(0, 1), dtype=np.float64, where=known)
        return {"levels": sums}

    def _trial(self, tile: Window, pixels: NDArray[Any], gaps: Mask, known: Mask) -> dict[str, Any]:
        """Fill again without some known samples. Their error stands for that of the tile's gaps."""
        if not (count := np.count_nonzero(gaps)):
            return {}
        random = np.random.default_rng([self.seed, *(span.start for span in tile)])
        if math.prod(self.out.layout.shape) > WHOLE_TRIAL_SAMPLES:
            side = max(max(self.out.chunks[:2]) // 4, LEAST_TRIAL_SIDE)
            centre = np.unravel_index(random.choice(np.flatnonzero(gaps)), gaps.shape)
            starts = (max(min(centre[a] - side // 2, gaps.shape[a] - side), 0) for a in (0, 1))
            patch = tuple(slice(start, start + side) for start in starts)
            pixels, gaps, known = pixels[patch], gaps[patch], known[patch]
        held = hold_out(gaps, known, random)
        held &= (known & ~held).any(axis=(0, 1))
        if not held.any():
            return {}
        nothing = np.zeros(pixels.shape[2])
        again, _ = restore_tile(pixels, ~known | held, nothing > 0, nothing, self.seed, (0, 0))
        error = metrics.error_norms(pixels[held], again[held], None)[1]
        return {"held_out": held.sum(), "tested": count, "error": error * math.sqrt(count / held.sum())}


def _stored_zero(mask: Source) -> int:
    """How a stored 0 reads. tifffile saves booleans with white as 0, and the reader inverts such a file."""
    if not any(isinstance(note, Inverted) for note in mask.notes):
        return 0
    if mask.layout.dtype.kind == "i":
        return -1
    return int(limits(mask.layout.dtype, mask.metadata.values.bits)[1])


# The error is a norm, whose square could leave the range of float64.
_merge = Merge({"error": np.hypot, "ends": merge_ends, "low": np.minimum, "high": np.maximum})


def _over_tiles(work: Callable[[Window], Arrays], grid: Grid, tasks: int, task: int) -> Arrays:
    return reduce(_merge, (work(grid[index]) for index in share(len(grid), tasks, task)))


def restore_passes(plan: RestorePlan, settings: RestoreSettings) -> list[str]:
    """Name the passes of `restore_tiles`."""
    needed = {"stage": plan.staging, "stage-holes": plan.mask_staging, "noise": settings.noise == "auto"}
    return [*(name for name, wanted in needed.items() if wanted), "restore"]


def restore_tiles(
    run: Run, source: Source, mask: Source | None, plan: RestorePlan, settings: RestoreSettings
) -> tuple[Restored, dict[str, Any], Doubts]:
    """The result, which lasts as long as the run's workspace; its figures; and what to warn of."""
    layout, metadata = source.layout, source.metadata
    grid, out = Grid.over(layout.tensor_shape, plan.tile), Restored(source, plan.tile, run.workspace)

    def execute(name: str, work: Callable[[Window], Arrays]) -> Arrays:
        return run.execute(Pass(name, plan.tasks, partial(_over_tiles, work, grid, plan.tasks), _merge))

    measured = np.ones(layout.slice_shape, bool)
    if (
        metadata.colour.alpha and "S" in layout.axes
    ):  # which is no measurement, and has neither noise nor outliers
        alpha = COLOUR_SAMPLES.get(metadata.colour.model or "", layout.size_of("S") - 1)
        np.moveaxis(measured, layout.slice_axes.index("S"), 0)[alpha : alpha + 1] = False
    measured = measured.ravel()
    job = _Job(
        stage(run, source, plan.staging),
        mask and stage(run, mask, plan.mask_staging, "stage-holes"),
        out,
        settings.seed,
        measured & settings.outliers,
        measured * (settings.noise if isinstance(settings.noise, float) else 0.0),
    )
    if settings.noise == "auto":
        found = execute("noise", job.measure_noise)
        job = replace(job, noise=measured * found["sums"] / np.maximum(found["weights"], 1))
    total = execute("restore", job.restore)
    if total["hidden"]:
        shared = not total["unevenly_hidden"] and grid.counts[2] == 1
        out.metadata = out.metadata.with_holes(masked=True, shared_mask=shared)
    error, tested = float(total.get("error", 0)), int(total.get("tested", 0))
    peak = metrics.default_range(
        layout.dtype, metadata.values.bits, float(total["low"]), float(total["high"])
    )
    figures = {
        **{name: int(total.get(name, 0)) for name in ("filled", "unfilled", "replaced")},
        "noise": job.noise.tolist() if settings.noise else [],
        "held_out": int(total.get("held_out", 0)),
        "held_out_rmse": error / math.sqrt(tested) if tested else math.nan,
        "held_out_psnr": metrics.psnr(error, tested, peak),
    }
    fills = fill_values(total["ends"], layout.dtype) if "ends" in total else ()
    moved = _moved_means(total["levels"], job.noise) if "levels" in total else []
    return out, figures, Doubts(fills, moved)


def _moved_means(levels: NDArray[np.float64], noise: NDArray[np.float64]) -> list[tuple[int, float, float]]:
    """Rounding a smooth field of a few photons a pixel can take all of its light."""
    counts = np.maximum(levels[0], 1)
    size, before, after = levels[1:] / counts
    with np.errstate(invalid="ignore"):
        moved = np.abs(after - before) > np.maximum(MEAN_SHIFT * size, MEAN_ERRORS * noise / np.sqrt(counts))
    return [(index, float(before[index]), float(after[index])) for index in np.flatnonzero(moved).tolist()]
