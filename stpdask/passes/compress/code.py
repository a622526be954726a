"""A round of coding: tiles are coded at their steps, checked, and left in scratch to be packed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.grid import share, within
from stpdask.base.raster import Raster
from stpdask.kernels.coding.bits import Numbers
from stpdask.kernels.coding.choice import Choice
from stpdask.kernels.coding.contexts import LAYERS, TABLES
from stpdask.kernels.coding.scheme import Scheme
from stpdask.kernels.coding.tables import change_tables
from stpdask.kernels.coding.tally import TALLY, Tally
from stpdask.kernels.coding.tiles import SourceTile
from stpdask.passes.compress.reading import read_boxes
from stpdask.passes.runner import Pass, Run
from stpdask.plan.compress import CompressPlan
from stpdask.plan.tiles import MAX_TASKS
from stpdask.store.arrays import ModelArrays
from stpdask.store.model import HOLES
from stpdask.store.workspace import Arrays, Workspace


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
    arrays: ModelArrays

    def work(self, task: int) -> dict[str, Any]:
        tallies, histogram = [], np.zeros((TABLES, 128), np.int64)
        for number, own in _orders(self.workspace, self.number, task):
            window = self.plan.windows[number]
            boxes = [self.plan.tiles[index] for index, _ in own]
            layers: Arrays = {}
            codes = None
            for (index, notch), box, pixels in zip(own, boxes, read_boxes(self.source, boxes), strict=True):
                tile = SourceTile(pixels, self.source.metadata)
                coded = tile.code(self.choice.scheme, notch, self.choice.try_exact)
                layers |= {
                    f"{index}.{n}": np.frombuffer(data, np.uint8) for n, data in enumerate(coded.layers.data)
                }
                tallies.append(coded.tally)
                histogram += coded.layers.histogram
                if tile.codes is not None and self.number == 0:
                    codes = np.zeros(window.shape, np.uint8) if codes is None else codes
                    codes[within(box, window)] = tile.codes
            self.workspace.put(layers_key(self.number, number), layers)
            if codes is not None:
                self.arrays.write(HOLES, window, codes)
        return {f"found.{task}": np.stack(tallies)[:, None].view(np.uint8), "histogram": histogram}


@dataclass(frozen=True)
class _Refitting:
    old: Scheme
    new: Scheme
    workspace: Workspace

    def work(self, task: int) -> dict[str, Any]:
        lengths = []
        for number, own in _orders(self.workspace, 1, task):
            layers = self.workspace.get(layers_key(0, number)).copy()
            for index, header in own:
                for layer in range(LAYERS):
                    data, skip = layers[f"{index}.{layer}"].tobytes(), 0 if layer else header
                    data = data[:skip] + change_tables(
                        data[skip:], self.old.tables, self.new.tables, self.new.block
                    )
                    layers[f"{index}.{layer}"] = np.frombuffer(data, np.uint8)
                    lengths.append(len(data))
            self.workspace.put(layers_key(1, number), layers)
        return {f"found.{task}": np.reshape(lengths, (-1, LAYERS))}


def _orders(workspace: Workspace, round_number: int, task: int) -> Iterator[tuple[int, list[list[int]]]]:
    """A task's windows, each with its tiles and their arguments."""
    orders = workspace.get(f"orders.{round_number}", [str(task)])[str(task)]
    for number in np.unique(orders[:, 0]).tolist():
        yield number, orders[orders[:, 0] == number, 1:].tolist()


class Rounds:
    """Runs one round after another. The first must have every tile, and also writes the holes."""

    def __init__(self, run: Run, source: Raster, plan: CompressPlan, arrays: ModelArrays) -> None:
        self._run, self._source, self._plan, self._arrays = run, source, plan, arrays
        self.names: list[str] = []

    def code(self, choice: Choice, tiles: Numbers, notches: Numbers) -> Round:
        number = len(self.names)
        coding = _Coding(self._source, self._plan, choice, number, self._run.workspace, self._arrays)
        rows, found = self._execute(f"adjust{number}" if number else "code", coding.work, tiles, notches)
        return Round(number, tiles, notches, rows.view(TALLY).ravel(), found["histogram"])

    def refit(self, first: Round, old: Scheme, new: Scheme) -> Round:
        """As the second round: the first one's symbols in other tables."""
        refitting, tallies = _Refitting(old, new, self._run.workspace), first.tallies.copy()
        tallies["lengths"], _ = self._execute("refit", refitting.work, first.tiles, tallies["header"])
        return replace(first, number=1, tallies=tallies)

    def _execute(
        self, name: str, work: Callable[[int], Any], tiles: Numbers, arguments: Numbers
    ) -> tuple[NDArray[Any], Arrays]:
        """Share the tiles out by window. Returns a row for each, in their order, and all that was found."""
        windows = self._plan.windows_of(tiles)
        order = np.argsort(windows, kind="stable")
        orders = np.stack([windows, tiles, arguments], axis=1)[order]
        starts = np.unique(orders[:, 0], return_index=True)[1]
        tasks = min(len(starts), MAX_TASKS)
        shares = np.split(orders, [starts[share(len(starts), tasks, task).start] for task in range(1, tasks)])
        self._run.workspace.put(
            f"orders.{len(self.names)}", {str(task): own for task, own in enumerate(shares)}
        )
        self.names.append(name)
        found = self._run.execute(Pass(name, tasks, work))
        return np.concatenate([found[f"found.{task}"] for task in range(tasks)])[np.argsort(order)], found
