"""The second pass: gather the cells of the sample, and choose from them how to code the input."""

import json
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stpdask.base.grid import share
from stpdask.base.raster import Raster, Window
from stpdask.kernels.coding.bits import Reader
from stpdask.kernels.coding.choice import Aim, Choice, choose
from stpdask.kernels.coding.scheme import Scheme
from stpdask.kernels.coding.tiles import SourceTile
from stpdask.passes.compress.reading import read_boxes
from stpdask.passes.compress.survey import Mosaic, Survey, survey
from stpdask.passes.compress.target import Target
from stpdask.passes.runner import Pass, Run
from stpdask.plan.compress import CompressPlan
from stpdask.store.workspace import Arrays, Workspace


@dataclass(frozen=True)
class _Sampling:
    source: Raster
    target: Target
    survey: Survey
    """Without its tallies, which may be many."""
    aim: Aim | None
    """If the scan has settled it."""
    by_window: list[list[Window]]
    workspace: Workspace

    @property
    def tasks(self) -> int:
        return min(len(self.by_window), 4)

    def gather(self, task: int) -> dict[str, Any]:
        sampled = {}
        for index in share(len(self.by_window), self.tasks, task):
            cells = self.by_window[index]
            for cell, pixels in zip(cells, read_boxes(self.source, cells), strict=True):
                sampled[_name(cell)] = np.array(pixels, order="C")
        self.workspace.put(f"cells.{task}", sampled)
        return {}

    def choose(self, _: Arrays) -> dict[str, Any]:
        tiles = self._tiles()
        aim = self.aim or self.target.aim(np.stack([tile.tally for tile in tiles]))
        # Flat cells have next to no error and no bytes, which leaves more of each to the others.
        aim = replace(
            aim, value=aim.value - math.log2(self.survey.busy if aim.is_size else self.survey.busy_valid)
        )
        choice = choose(tiles, math.prod(self.source.layout.shape) * self.survey.busy, aim)
        return {
            "described": np.frombuffer(json.dumps(choice.scheme.describe()).encode(), np.uint8),
            "shared": np.frombuffer(choice.scheme.to_bytes(), np.uint8),
            "notch": choice.notch,
            "slope": choice.slope,
            "try_exact": choice.try_exact,
        }

    def _tiles(self) -> list[SourceTile]:
        cells: Arrays = {}
        for task in range(self.tasks):
            cells |= self.workspace.get(f"cells.{task}")

        def joined(mosaic: Mosaic) -> Any:
            return np.concatenate([np.hstack([cells[_name(cell)] for cell in row]) for row in mosaic])

        return [SourceTile(joined(mosaic), self.source.metadata) for mosaic in self.survey.mosaics]


def _name(cell: Window) -> str:
    return ".".join(str(span.start) for span in cell)


def choose_coding(run: Run, source: Raster, plan: CompressPlan, target: Target) -> Choice:
    """The sample depends on neither the workers nor the budget, and so neither does the choice."""
    seen = survey(run, source, plan, target.needs_scan)
    aim = target.aim(seen.tallies) if target.needs_scan else None
    by_window: dict[int, list[Window]] = {}
    for cell in (cell for mosaic in seen.mosaics for row in mosaic for cell in row):
        by_window.setdefault(plan.window_at(cell), []).append(cell)
    seen = replace(seen, tallies=seen.tallies[:0])
    sampling = _Sampling(source, target, seen, aim, [by_window[n] for n in sorted(by_window)], run.workspace)
    found = run.execute(Pass("sample", sampling.tasks, sampling.gather, finish=sampling.choose))
    scheme = Scheme.read(json.loads(found["described"].tobytes()), Reader(found["shared"].tobytes()))
    return Choice(scheme, int(found["notch"]), float(found["slope"]), bool(found["try_exact"]))
