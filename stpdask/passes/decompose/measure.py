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
        of_all = self.rounded / self.source if self.rounded else 0
        of_colours = rounded / source if source else 0
        return max(of_all, of_colours)


@dataclass(frozen=True)
class _Measurement:
    """A pass that compares the source with a model, in the windows of some grids."""

    job: Job
    model: FactoredModel | None
    """None measures the best that the job's terms can do: every B kept whole."""
    grids: tuple[Grid, ...]
    codes_into: ModelArrays | None = None
    """Where to write the hole codes that are met on the way."""

    @property
    def windows(self) -> int:
        return sum(map(len, self.grids))

    def execute(self, run: Run, name: str) -> dict[str, float]:
        total = run.execute(Pass(name, min(self.windows, MAX_TASKS), self.work))
        return {key: float(value) for key, value in total.items()}

    def work(self, index: int) -> Arrays:
        sums: dict[str, float] = defaultdict(float)
        for number in share(self.windows, min(self.windows, MAX_TASKS), index):
            window = self._window(number)
            holes = None
            for panel in self.job.panels(window):
                for piece in self._pieces(panel):
                    self._compare(panel, piece, sums)
                if self.codes_into is not None and panel.codes is not None:
                    if holes is None:
                        holes = np.zeros(window.shape, np.uint8)
                    holes[within(panel.window, window)] = panel.codes
            if holes is not None and self.codes_into is not None:
                self.codes_into.write(HOLES, window, holes)
        return {key: np.array(value) for key, value in sums.items()}

    def _window(self, number: int) -> Window:
        """Return a window by its number, counting through one grid after another."""
        grids = list(self.grids)
        while number >= len(grids[0]):
            number -= len(grids.pop(0))
        return grids[0][number]

    def _pieces(self, panel: Panel) -> Iterator[Window]:
        """Cut a panel into pieces of whole blocks, of the size that a model decodes at once."""
        block_rows, block_columns = self.job.plan.block
        rows, columns, slices = panel.pixels.shape
        blocks = piece_blocks(block_rows * block_columns * slices)
        width = block_columns * blocks
        height = block_rows * ceil_div(width, columns)
        return iter(Grid.over((rows, columns, slices), (height, width, slices)))

    def _compare(self, panel: Panel, piece: Window, sums: dict[str, float]) -> None:
        """Add one piece's energies to `sums`. All arrays here are gathered: (slices, p, blocks)."""
        job = self.job
        block = job.plan.block
        truth = gather(panel.pixels[piece], block)
        kronecker = self._kronecker_error(truth)
        if self.model:
            rows, columns = self._place_in_b(panel, piece)
            values = self.model.synthesize(self.model.coefficients(rows, columns))
        else:
            values = truth - kronecker

        valid = _valid(panel, piece, block)
        for name, array in {"source": truth, "model": truth - values, "kronecker": kronecker}.items():
            sums[name] += _energy_within(array, valid)
            padding = 0 if valid is None else energy(array[~valid])
            sums[f"{name}_padding"] += padding
        if panel.codes is not None:
            holes = gather(pad_to_blocks(panel.codes[piece] != 0, block), block)
            sums["holes"] += energy((truth - values)[holes])

        metadata = job.source.metadata
        pixels = to_pixels(values, job.source.layout.dtype, metadata.values.bits)
        restore_holes(pixels, None, metadata)
        rounded = widened(pixels) - truth
        sums["rounded"] += _energy_within(rounded, valid)

        alpha = alpha_slices(job.source.layout, metadata)
        if alpha.any():
            valid_colours = None if valid is None else valid[~alpha]
            sums["colours"] += _energy_within(truth[~alpha], valid_colours)
            sums["colours_rounded"] += _energy_within(rounded[~alpha], valid_colours)

    def _kronecker_error(self, truth: NDArray[Any]) -> NDArray[Any]:
        """Return what the C_kj leave of these gathered blocks."""
        channels = self.job.transform.forward(truth)
        basis = self.model.basis if self.model else self.job.basis
        basis.remove(channels)
        error = self.job.transform.inverse(channels)
        if self.job.plan.real_part:
            return error.real
        return error

    def _place_in_b(self, panel: Panel, piece: Window) -> tuple[slice, slice]:
        """Return the rows and columns of B under a piece, whose own window counts from its panel's corner."""
        block_rows, block_columns = self.job.plan.block
        top = panel.window.rows.start // block_rows
        left = panel.window.columns.start // block_columns
        rows, columns = self.job.in_blocks(piece)
        return slice(rows.start + top, rows.stop + top), slice(columns.start + left, columns.stop + left)


def _energy_within(array: NDArray[Any], valid: NDArray[Any] | None) -> float:
    if valid is None:
        return energy(array)
    return energy(array[valid])


def _valid(panel: Panel, piece: Window, block: tuple[int, int]) -> NDArray[Any] | None:
    """Mark the gathered samples that are neither padding nor holes. Return None if that is all of them."""
    rows, columns, _ = panel.window.shape
    if panel.codes is None and piece.rows.stop <= rows and piece.columns.stop <= columns:
        return None
    valid = np.zeros(piece.shape, bool)
    real = valid[: rows - piece.rows.start, : columns - piece.columns.start]
    if panel.codes is None:
        real[...] = True
    else:
        real[...] = panel.codes[piece] == 0
    return gather(valid, block)


def measure_all(
    run: Run, job: Job, model: FactoredModel | None, name: str, codes_into: ModelArrays | None = None
) -> Sums:
    """Measure the errors by reading the whole source again. With `codes_into`, also write the hole codes."""
    if codes_into is not None:
        create_holes(codes_into, job.plan.shape, job.plan.panel, job.plan.tile)
    total = defaultdict(float, _Measurement(job, model, (job.plan.tiles,), codes_into).execute(run, name))
    colours = total["colours"], total["colours_rounded"]
    return Sums(
        total["source"], total["model"], total["kronecker"], total["rounded"], total["holes"], colours
    )


def without_padding(run: Run, job: Job, model: FactoredModel, padded: Sums) -> Sums:
    """Take the padding's share off. Only the last row and column of blocks are read."""
    rows, columns, slices = job.plan.shape
    inner_rows = rows - rows % job.plan.block[0]
    inner_columns = columns - columns % job.plan.block[1]
    every = slice(0, slices)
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
