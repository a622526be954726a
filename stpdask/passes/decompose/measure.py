"""Errors on the real pixels, where energies of the padded, filled, unrounded tensor will not do."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Window
from stpdask.base.raster.grid import Grid, ceil_div, share, within
from stpdask.kernels.quality.metrics import alpha_slices
from stpdask.kernels.samples.holes import restore_holes
from stpdask.kernels.samples.pixels import pad_to_blocks, to_pixels
from stpdask.kernels.stp.blocks import gather
from stpdask.kernels.stp.linalg import energy, widened
from stpdask.passes.decompose.job import Job, Panel
from stpdask.passes.runner import Pass, Run
from stpdask.plan.tiles import MAX_TASKS
from stpdask.store.arrays import ModelArrays
from stpdask.store.factored import FactoredModel, piece_blocks
from stpdask.store.model import HOLES, create_holes
from stpdask.store.workspace import Arrays


@dataclass(frozen=True)
class Sums:
    """Squared norms over the valid pixels."""

    source: float
    model: float
    """The model's error before rounding."""
    kronecker: float
    rounded: float = math.nan
    """The error of the pixels that `reconstruct` writes."""
    holes: float = 0
    """How far the model is from the holes' fill."""
    colours: tuple[float, float] = (0, 0)
    """`source` and `rounded` without alpha."""

    @property
    def worst(self) -> float:
        """The squared relative error after rounding: of all samples, or of the colours if that is more."""
        source, rounded = self.colours
        return max(self.rounded / self.source if self.rounded else 0, rounded / source if source else 0)


@dataclass(frozen=True)
class _Measurement:
    job: Job
    model: FactoredModel | None
    """None measures the best that the job's terms can do: every B kept whole."""
    grids: tuple[Grid, ...]
    codes_into: ModelArrays | None = None

    @property
    def windows(self) -> int:
        return sum(map(len, self.grids))

    def execute(self, run: Run, name: str) -> dict[str, float]:
        total = run.execute(Pass(name, min(self.windows, MAX_TASKS), self.work))
        return {key: float(value) for key, value in total.items()}

    def work(self, index: int) -> Arrays:
        sums: dict[str, float] = defaultdict(float)
        for number in share(self.windows, min(self.windows, MAX_TASKS), index):
            grids = list(self.grids)
            while number >= len(grids[0]):
                number -= len(grids.pop(0))
            window, holes = grids[0][number], None
            for panel in self.job.panels(window):
                for piece in self._pieces(panel):
                    self._compare(panel, piece, sums)
                if self.codes_into is not None and panel.codes is not None:
                    holes = np.zeros(window.shape, np.uint8) if holes is None else holes
                    holes[within(panel.window, window)] = panel.codes
            if holes is not None and self.codes_into is not None:
                self.codes_into.write(HOLES, window, holes)
        return {key: np.array(value) for key, value in sums.items()}

    def _pieces(self, panel: Panel) -> Iterator[Window]:
        (m2, n2), (rows, columns, slices) = self.job.plan.block, panel.pixels.shape
        blocks = piece_blocks(m2 * n2 * slices)
        return iter(
            Grid.over((rows, columns, slices), (m2 * ceil_div(blocks * n2, columns), n2 * blocks, slices))
        )

    def _compare(self, panel: Panel, piece: Window, sums: dict[str, float]) -> None:
        job, block = self.job, self.job.plan.block
        truth = gather(panel.pixels[piece], block)
        channels = job.transform.forward(truth)
        basis = self.model.basis if self.model else job.basis
        basis.remove(channels)
        kronecker = job.transform.inverse(channels)
        kronecker = kronecker.real if job.plan.real_part else kronecker
        if self.model:
            top, left = (part.start // size for part, size in zip(panel.window, block, strict=False))
            rows, columns = job.in_blocks(piece)
            rows, columns = (
                slice(rows.start + top, rows.stop + top),
                slice(columns.start + left, columns.stop + left),
            )
            values = self.model.synthesize(self.model.coefficients(rows, columns))
        else:
            values = truth - kronecker
        valid = _valid(panel, piece, block)
        for name, array in {"source": truth, "model": truth - values, "kronecker": kronecker}.items():
            sums[name] += energy(array if valid is None else array[valid])
            sums[f"{name}_padding"] += 0 if valid is None else energy(array[~valid])
        if panel.codes is not None:
            sums["holes"] += energy(
                (truth - values)[gather(pad_to_blocks(panel.codes[piece] != 0, block), block)]
            )
        metadata = job.source.metadata
        pixels = to_pixels(values, job.source.layout.dtype, metadata.values.bits)
        restore_holes(pixels, None, metadata)
        rounded = widened(pixels) - truth
        sums["rounded"] += energy(rounded if valid is None else rounded[valid])
        if (alpha := alpha_slices(job.source.layout, metadata)).any():
            for name, array in {"colours": truth, "colours_rounded": rounded}.items():
                sums[name] += energy(array[~alpha] if valid is None else array[~alpha][valid[~alpha]])


def _valid(panel: Panel, piece: Window, block: tuple[int, int]) -> NDArray[Any] | None:
    """Which gathered samples are neither padding nor holes. None if all are."""
    rows, columns, _ = panel.window.shape
    if panel.codes is None and piece.rows.stop <= rows and piece.columns.stop <= columns:
        return None
    valid = np.zeros(piece.shape, bool)
    real = valid[: rows - piece.rows.start, : columns - piece.columns.start]
    real[...] = True if panel.codes is None else panel.codes[piece] == 0
    return gather(valid, block)


def measure_all(
    run: Run, job: Job, model: FactoredModel | None, name: str, codes_into: ModelArrays | None = None
) -> Sums:
    """Read the whole source again. It may also write the hole codes."""
    if codes_into is not None:
        create_holes(codes_into, job.plan.shape, job.plan.panel, job.plan.tile)
    total = defaultdict(float, _Measurement(job, model, (job.plan.tiles,), codes_into).execute(run, name))
    colours = total["colours"], total["colours_rounded"]
    return Sums(
        total["source"], total["model"], total["kronecker"], total["rounded"], total["holes"], colours
    )


def without_padding(run: Run, job: Job, model: FactoredModel, padded: Sums) -> Sums:
    """Take the padding's share off. Only the last row and column of blocks are read."""
    (rows, columns, slices), (m2, n2) = job.plan.shape, job.plan.block
    inner_rows, inner_columns, every = rows - rows % m2, columns - columns % n2, slice(0, slices)
    edges = (
        Window(slice(inner_rows, rows), slice(0, columns), every),
        Window(slice(0, inner_rows), slice(inner_columns, columns), every),
    )
    grids = tuple(Grid(edge, job.plan.tile) for edge in edges if all(edge.shape))
    total = _Measurement(job, model, grids).execute(run, "edges")
    source, model_error, kronecker = (
        max(getattr(padded, name) - total[f"{name}_padding"], 0) for name in ("source", "model", "kronecker")
    )
    return Sums(source, model_error, kronecker)
