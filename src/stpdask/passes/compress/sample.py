"""The first pass: gather a seeded sample, scan the input if the target needs it, and choose how to code it."""

import json
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.grid import Grid, ceil_div, share
from stpdask.base.raster import Raster, Window
from stpdask.kernels.coding.bits import Reader
from stpdask.kernels.coding.choice import Choice, choose
from stpdask.kernels.coding.scheme import Scheme
from stpdask.kernels.coding.tally import TALLY, survey_tile
from stpdask.kernels.coding.tiles import SourceTile
from stpdask.kernels.holes import find_holes
from stpdask.passes.compress.reading import read_boxes
from stpdask.passes.compress.target import Target
from stpdask.passes.runner import Pass, Run
from stpdask.passes.survey import sample_cells
from stpdask.plan.compress import CompressPlan, sample_count
from stpdask.plan.tiles import MAX_TASKS
from stpdask.store.workspace import Arrays, Workspace

SEED = 0


def sample_mosaics(plan: CompressPlan) -> list[list[list[Window]]]:
    """Each mosaic is rows of cells from all over one slab of slices, and is about as large as a tile."""
    (rows, columns, slices), tile = plan.shape, plan.tile
    side = 128 if tile[2] <= 4 else 64
    whole = tile[:2] == (rows, columns)
    cell = (rows, columns) if whole else (min(side, rows), min(side, columns))
    count, slabs = sample_count(plan.shape, tile), ceil_div(slices, tile[2])
    mosaics = []
    for index in range(count):
        first = (2 * index + 1) * slabs // (2 * count) * tile[2]
        spans = [slice(0, n // size * size) for n, size in zip((rows, columns), cell, strict=True)]
        grid = Grid(Window(spans[0], spans[1], slice(first, min(first + tile[2], slices))), (*cell, tile[2]))
        down, across = tile[0] // cell[0], tile[1] // cell[1]
        cells = sample_cells(grid, down * across, SEED + index)
        mosaics.append([cells[row * across : (row + 1) * across] for row in range(down)])
    return mosaics


@dataclass(frozen=True)
class _Sampling:
    source: Raster
    plan: CompressPlan
    target: Target
    envelope: int
    workspace: Workspace

    @cached_property
    def cells(self) -> dict[int, dict[str, Window]]:
        """By the number of their window, and by name."""
        found: dict[int, dict[str, Window]] = {}
        for cell in (cell for mosaic in sample_mosaics(self.plan) for row in mosaic for cell in row):
            place = [span.start // size for span, size in zip(cell, self.plan.window, strict=True)]
            found.setdefault(int(np.ravel_multi_index(place, self.plan.windows.counts)), {})[_name(cell)] = (
                cell
            )
        return found

    @property
    def windows(self) -> range | list[int]:
        return range(len(self.plan.windows)) if self.target.needs_scan else sorted(self.cells)

    @property
    def tasks(self) -> int:
        return min(len(self.windows), MAX_TASKS if self.target.needs_scan else 8)

    def gather(self, task: int) -> dict[str, Any]:
        tallies, sampled = [], {}
        for number in (self.windows[index] for index in share(len(self.windows), self.tasks, task)):
            cells = self.cells.get(number, {})
            scanned = list(Grid(self.plan.windows[number], self.plan.tile)) if self.target.needs_scan else []
            pieces = read_boxes(self.source, [*cells.values(), *scanned])
            sampled |= {name: np.array(next(pieces), order="C") for name in cells}
            tallies += [survey_tile(tile, find_holes(tile, self.source.metadata.nodata)) for tile in pieces]
        if sampled:
            self.workspace.put(f"cells.{task}", sampled)
        return {f"tallies.{task}": np.array(tallies, TALLY).view(np.uint8), f"cells.{task}": bool(sampled)}

    def choose(self, gathered: Arrays) -> dict[str, Any]:
        cells: Arrays = {}
        for task in range(self.tasks):
            if gathered[f"cells.{task}"]:
                cells |= self.workspace.get(f"cells.{task}")
        tiles = [
            SourceTile(_joined(mosaic, cells), self.source.metadata) for mosaic in sample_mosaics(self.plan)
        ]
        del cells
        scanned = np.concatenate([gathered[f"tallies.{task}"] for task in range(self.tasks)]).view(TALLY)
        tallies = scanned if len(scanned) else np.stack([tile.tally for tile in tiles])
        choice = choose(tiles, math.prod(self.plan.shape), self.target.aim(tallies, self.envelope))
        return {
            "described": np.frombuffer(json.dumps(choice.scheme.describe()).encode(), np.uint8),
            "shared": np.frombuffer(choice.scheme.to_bytes(), np.uint8),
            "notch": choice.notch,
            "slope": choice.slope,
            "try_exact": choice.try_exact,
        }


def _name(cell: Window) -> str:
    return ".".join(str(span.start) for span in cell)


def _joined(mosaic: list[list[Window]], cells: Arrays) -> NDArray[Any]:
    return np.concatenate([np.concatenate([cells[_name(cell)] for cell in row], axis=1) for row in mosaic])


def choose_coding(run: Run, source: Raster, plan: CompressPlan, target: Target, envelope: int) -> Choice:
    """`envelope` is about how many bytes the store has beside its stream."""
    sampling = _Sampling(source, plan, target, envelope, run.workspace)
    found = run.execute(Pass("sample", sampling.tasks, sampling.gather, finish=sampling.choose))
    scheme = Scheme.read(json.loads(found["described"].tobytes()), Reader(found["shared"].tobytes()))
    return Choice(scheme, int(found["notch"]), float(found["slope"]), bool(found["try_exact"]))
