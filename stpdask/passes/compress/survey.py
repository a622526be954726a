"""The first pass: find which cells stand for the input, and scan all of it if the target needs that."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from stpdask.base.grid import Grid, ceil_div, share
from stpdask.base.raster import Raster, Window
from stpdask.kernels.coding.tally import TALLY, Tally, roughness, survey_tile
from stpdask.kernels.holes import find_holes
from stpdask.passes.compress.reading import read_boxes
from stpdask.passes.runner import Pass, Run
from stpdask.passes.survey import sample_cells
from stpdask.plan.compress import CompressPlan, sample_count
from stpdask.plan.tiles import MAX_TASKS

SEED = 0
MAX_SURVEYED = 512
"""Tiles of one slab of slices."""

Mosaic = list[list[Window]]
"""Rows of cells from all over one slab, together about as large as a tile."""


@dataclass(frozen=True)
class Survey:
    mosaics: list[Mosaic]
    busy: float
    """The share of the cells that are not flat. The mosaics stand for those alone."""
    busy_valid: float
    """Their share of the valid samples."""
    tallies: Tally
    """Of every tile, or empty if there was no scan."""


@dataclass(frozen=True)
class _Surveying:
    source: Raster
    plan: CompressPlan
    scan: bool

    @property
    def cell(self) -> tuple[int, int]:
        side = 128 if self.plan.tile[2] <= 4 else 64
        return min(side, self.plan.tile[0]), min(side, self.plan.tile[1])

    @property
    def slabs(self) -> list[slice]:
        """The slices of each mosaic."""
        slices, depth = self.plan.shape[2], self.plan.tile[2]
        count = sample_count(self.plan.shape, self.plan.tile)
        starts = ((2 * index + 1) * slices // (2 * count) // depth * depth for index in range(count))
        return [slice(start, min(start + depth, slices)) for start in starts]

    @cached_property
    def surveyed(self) -> dict[int, set[tuple[int, ...]]]:
        """By window, the corners of the tiles whose cells are candidates: all of a few, a quarter of many."""
        found: dict[int, set[tuple[int, ...]]] = {}
        for slab in self.slabs if self.plan.tiles.counts[:2] != (1, 1) else ():
            grid = Grid(Window.whole(self.plan.shape)._replace(slices=slab), self.plan.tile)
            for tile in sample_cells(grid, min(max(64, len(grid) // 4), MAX_SURVEYED), SEED):
                found.setdefault(self.plan.window_at(tile), set()).add(_corner(tile))
        return found

    @property
    def windows(self) -> range | list[int]:
        return range(len(self.plan.windows)) if self.scan else sorted(self.surveyed)

    @property
    def tasks(self) -> int:
        return min(len(self.windows), MAX_TASKS if self.scan else 4 + len(self.windows) // 16)

    def work(self, task: int) -> dict[str, Any]:
        tallies, cells, windows = [], [np.empty((0, 5))], self.windows
        for number in (windows[index] for index in share(len(windows), self.tasks, task)):
            chosen = self.surveyed.get(number, set())
            boxes = Grid(self.plan.windows[number], self.plan.tile)
            tiles = [tile for tile in boxes if self.scan or _corner(tile) in chosen]
            for tile, pixels in zip(tiles, read_boxes(self.source, tiles), strict=True):
                codes = find_holes(pixels, self.source.metadata)
                if self.scan:
                    tallies.append(survey_tile(pixels, codes))
                if _corner(tile) in chosen:
                    rough, valid = roughness(pixels, codes, self.cell)
                    places = np.indices((*rough.shape, 1)).reshape(3, -1).T * (*self.cell, 0) + _corner(tile)
                    cells.append(np.c_[places, rough.ravel(), valid.ravel()])
        return {f"tallies.{task}": np.array(tallies, TALLY).view(np.uint8), f"cells.{task}": np.vstack(cells)}


def _corner(tile: Window) -> tuple[int, ...]:
    return tuple(span.start for span in tile)


def survey(run: Run, source: Raster, plan: CompressPlan, scan: bool) -> Survey:
    """Cells are taken at even ranks of roughness, which tells the error far better than as many at random."""
    job = _Surveying(source, plan, scan)
    found = run.execute(Pass("survey", job.tasks, job.work)) if job.tasks else {}
    scanned = b"".join(found[f"tallies.{task}"].tobytes() for task in range(job.tasks))
    tallies = np.frombuffer(scanned, TALLY)
    if not job.surveyed:
        return Survey(
            [[[Window.whole(plan.shape)._replace(slices=slab)]] for slab in job.slabs], 1, 1, tallies
        )

    cells = np.vstack([found[f"cells.{task}"] for task in range(job.tasks)])
    cells = cells[np.lexsort(cells.T[:4])]
    busy = cells[cells[:, 3] > 0] if cells[:, 3].any() else cells
    (height, width), mosaics = job.cell, []
    for index, slab in enumerate(job.slabs):
        own = busy[busy[:, 2] == slab.start, :2].astype(int).tolist()
        across = min(plan.tile[1] // width, len(own))
        count = across and across * min(plan.tile[0] // height, len(own) // across)
        # Mosaics of one slab take turns along the ranks.
        turn = (job.slabs[:index].count(slab) + 0.5) / job.slabs.count(slab)
        picks = (own[int((rank + turn) * len(own) / count)] for rank in range(count))
        boxes = [Window(slice(y, y + height), slice(x, x + width), slab) for y, x in picks]
        if boxes:
            mosaics.append([boxes[row * across :][:across] for row in range(ceil_div(count, across))])
    valid = cells[:, 4].sum()
    return Survey(mosaics, len(busy) / len(cells), busy[:, 4].sum() / valid if valid else 1, tallies)
