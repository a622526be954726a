"""Stream a source and its store side by side, and count where the store is not what it must be."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.codes import are_all_codes, valid_limits
from stpdask.base.raster import Raster, Window
from stpdask.kernels.quality.comparison import Sums, compare_tile
from stpdask.kernels.samples.holes import find_holes
from stpdask.kernels.samples.kept import Kept
from stpdask.passes.compare import sum_tiles
from stpdask.passes.runner import Run
from stpdask.plan.compare import ComparePlan
from stpdask.store.model import Model


class Findings(NamedTuple):
    sums: Sums
    """For each slice, over the samples that are neither holes nor kept."""
    moved_holes: int
    """Samples that are a hole on one side only, or holes of different kinds."""
    changed_kept: int
    changed_bits: int
    """Samples whose bits differ, holes among them."""


@dataclass(frozen=True)
class _Sides:
    source: Raster
    model: Model

    def look(self, window: Window) -> dict[str, Any]:
        x, y = self.source.read(window), self.model.read(window)
        theirs = _hole_codes(x, self.model, self.source.mask(window))
        moved = np.count_nonzero(theirs != _hole_codes(y, self.model, self.model.mask(window)))
        valid, kept = theirs == 0, self.model.kept.find(x)
        changed = np.count_nonzero(self._must_be_exact(x, y, kept) & valid & (x != y))
        if kept is not None:
            valid &= ~kept
        sums = compare_tile(x, y, None if valid.all() else valid, window.shape[:2], 0)
        return {
            "first": window.slices.start,
            "sums": sums,
            "totals": np.array([moved, changed, _differing(x, y)]),
        }

    def _must_be_exact(self, x: NDArray[Any], y: NDArray[Any], kept: NDArray[np.bool_] | None) -> Any:
        """Add the source's codes to the `kept` samples, since factors and older stores keep none."""
        metadata = self.source.metadata
        if are_all_codes(metadata, x.dtype):
            return True
        codes = Kept(outside=valid_limits(metadata, x.dtype))
        found = (kept, codes.find(x), codes.find(y))
        return np.logical_or.reduce([one for one in found if one is not None], initial=False)


def _hole_codes(pixels: NDArray[Any], model: Model, mask: NDArray[np.bool_] | None) -> NDArray[np.uint8]:
    codes = find_holes(pixels, model.metadata, mask)
    return np.broadcast_to(np.uint8(0), pixels.shape) if codes is None else codes


def _differing(x: NDArray[Any], y: NDArray[Any]) -> int:
    if x.dtype.kind == "b":  # a file may hold any byte for true
        return int(np.count_nonzero(x != y))
    parts = [(x.real, y.real), (x.imag, y.imag)] if x.dtype.kind == "c" else [(x, y)]
    differs = [a.view(f"u{a.itemsize}") != b.view(f"u{b.itemsize}") for a, b in parts]
    return int(np.count_nonzero(np.logical_or.reduce(differs)))


def look_at_both(run: Run, source: Raster, model: Model, plan: ComparePlan) -> Findings:
    """Both have one shape and one dtype."""
    sums, totals = sum_tiles(run, "compare", model.layout.tensor_shape, plan, _Sides(source, model).look)
    return Findings(sums, *totals.tolist())
