"""A round of coding: tiles are coded at their steps, checked, and left in scratch to be packed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stpdask.base.grid import share, within
from stpdask.base.raster import Raster
from stpdask.kernels.coding.bits import Numbers
from stpdask.kernels.coding.choice import Choice
from stpdask.kernels.coding.contexts import TABLES
from stpdask.kernels.coding.tally import TALLY, Tally
from stpdask.kernels.coding.tiles import SourceTile
from stpdask.passes.compress.reading import read_boxes
from stpdask.passes.runner import Pass, Run
from stpdask.plan.compress import CompressPlan
from stpdask.plan.tiles import MAX_TASKS
from stpdask.store.model import HOLES
from stpdask.store.parts import Parts
from stpdask.store.workspace import Workspace


@dataclass(frozen=True)
class Round:
    """What a round coded, with the tiles in rising order."""

    number: int
    tiles: Numbers
    notches: Numbers
    tallies: Tally
    histogram: Numbers


def layers_key(round_number: int, window: int) -> str:
    """The workspace entry with a window's coded tiles, as arrays named 'tile.layer'."""
    return f"coded.{round_number}.{window}"


@dataclass(frozen=True)
class _Coding:
    source: Raster
    plan: CompressPlan
    choice: Choice
    number: int
    workspace: Workspace
    parts: Parts

    def work(self, task: int) -> dict[str, Any]:
        orders = self.workspace.get(f"orders.{self.number}", [str(task)])[str(task)]
        tallies, histogram = [], np.zeros((TABLES, 128), np.int64)
        for number in np.unique(orders[:, 0]).tolist():
            window, own = self.plan.windows[number], orders[orders[:, 0] == number, 1:].tolist()
            boxes = [self.plan.tiles[index] for index, _ in own]
            layers, codes = {}, None
            for (index, notch), box, pixels in zip(own, boxes, read_boxes(self.source, boxes), strict=True):
                tile = SourceTile(pixels, self.source.metadata)
                coded = tile.code(self.choice.scheme, notch, self.choice.try_exact)
                layers |= {
                    f"{index}.{n}": np.frombuffer(data, np.uint8) for n, data in enumerate(coded.layers)
                }
                tallies.append(coded.tally)
                histogram += coded.histogram
                if tile.codes is not None and self.number == 0:
                    codes = np.zeros(window.shape, np.uint8) if codes is None else codes
                    codes[within(box, window)] = tile.codes
            self.workspace.put(layers_key(self.number, number), layers)
            if codes is not None:
                self.parts.write(HOLES, window, codes)
        return {f"tallies.{task}": np.stack(tallies).view(np.uint8), "histogram": histogram}


def code_tiles(
    run: Run,
    source: Raster,
    plan: CompressPlan,
    parts: Parts,
    choice: Choice,
    number: int,
    tiles: Numbers,
    notches: Numbers,
) -> Round:
    """Round 0 must have every tile. It also writes the holes."""
    windows = plan.windows_of(tiles)
    order = np.argsort(windows, kind="stable")
    orders = np.stack([windows, tiles, notches], axis=1)[order]
    starts = np.r_[np.unique(orders[:, 0], return_index=True)[1], len(orders)]
    tasks = min(len(starts) - 1, MAX_TASKS)
    runs = (share(len(starts) - 1, tasks, task) for task in range(tasks))
    run.workspace.put(
        f"orders.{number}",
        {str(task): orders[starts[own.start] : starts[own.stop]] for task, own in enumerate(runs)},
    )
    coding = _Coding(source, plan, choice, number, run.workspace, parts)
    found = run.execute(Pass(round_name(number), tasks, coding.work))
    tallies = np.empty(len(tiles), TALLY)
    tallies[order] = np.concatenate([found[f"tallies.{task}"] for task in range(tasks)]).view(TALLY)
    return Round(number, tiles, notches, tallies, found["histogram"])


def round_name(number: int) -> str:
    return f"adjust{number}" if number else "code"
