"""Write a raster to a file. Workers make and encode the tiles; a pyramid is one more pass a level."""

from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Raster, Window
from stpdask.base.raster.grid import Grid, Shape, share, within
from stpdask.io.writers.writer import Mask, Writer
from stpdask.kernels.samples.downsampling import colour_samples, halve
from stpdask.kernels.samples.means import cell_reduce
from stpdask.passes.runner import Pass, Run
from stpdask.plan.export import ExportPlan
from stpdask.plan.tiles import MAX_TASKS
from stpdask.store.workspace import Workspace


@dataclass(frozen=True)
class _Level:
    """Each tile leaves itself, halved, in the workspace, and four of those make a tile of the next level."""

    raster: Raster
    writer: Writer
    number: int
    grid: Grid
    workspace: Workspace | None

    def encode(self, index: int) -> Any:
        window = self.grid[index]
        pixels, mask = self._gather(window) if self.number else self._read(window)
        if self.workspace is not None and self.number + 1 < len(self.writer.levels):
            samples = colour_samples(self.raster.layout, self.raster.metadata)
            half = {"pixels": halve(pixels, self.raster.metadata, mask, samples)}
            if mask is not None:
                half["mask"] = np.packbits(cell_reduce(np.logical_and, mask, (0, 0, 0), 2)[1])
            corner = (window.rows.start // 2, window.columns.start // 2, window.slices.start)
            self.workspace.put(_key(self.number + 1, corner), half)
        if mask is not None and (hole := self.writer.hole) is not None:
            pixels = np.where(mask, pixels.dtype.type(hole), pixels)
        return self.writer.encode(self.number, window, pixels, mask)

    def write_share(self, task: int) -> dict[str, Any]:
        for index in share(len(self.grid), min(len(self.grid), MAX_TASKS), task):
            self.encode(index)
        return {}

    def _read(self, window: Window) -> tuple[NDArray[Any], Mask]:
        pixels = self.raster.read(window)
        if not self.raster.metadata.holes.masked:
            return pixels, None
        mask = self.raster.mask(window)
        if mask is None:
            mask = np.zeros(window.shape, bool)
        return pixels, mask

    def _gather(self, window: Window) -> tuple[NDArray[Any], Mask]:
        assert self.workspace is not None
        rows, columns, slices = self.grid.tile
        pixels = np.empty(window.shape, self.raster.layout.dtype)
        mask = np.empty(window.shape, bool) if self.raster.metadata.holes.masked else None
        for part in Grid(window, (rows // 2, columns // 2, slices)):
            half = self.workspace.get(
                _key(self.number, (part.rows.start, part.columns.start, part.slices.start))
            )
            pixels[within(part, window)] = half["pixels"]
            if mask is not None:
                bits = np.unpackbits(half["mask"], count=half["pixels"].size)
                mask[within(part, window)] = bits.reshape(part.shape)
        return pixels, mask


def _key(level: int, corner: Shape) -> str:
    return f"level{level}.{'.'.join(map(str, corner))}"


def export(
    run: Run, raster: Raster, writer: Writer, plan: ExportPlan, location: str, label: str = "reconstruct"
) -> None:
    """Fill `location`. A run for a pyramid needs a workspace."""
    writer.start(location, plan.unit, plan.tile)
    workspace = run.workspace if plan.scratch_bytes else None
    for number, shape in enumerate(writer.levels):
        level = _Level(raster, writer, number, Grid.over(shape, plan.tile), workspace)
        name = f"level-{number}" if number else label
        if not writer.appends:
            run.execute(Pass(name, min(len(level.grid), MAX_TASKS), level.write_share))
            continue
        results: Any = run.stream(name, len(level.grid), level.encode)
        with closing(results), writer.reopen(location) as file:
            for index, encoded in enumerate(results):
                writer.append(file, number, level.grid[index], encoded)
    writer.finish(location)
