"""A round of coding: tiles are coded, decoded and measured, and left in scratch to be packed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Window
from stpdask.base.raster.grid import Shape
from stpdask.kernels.coding import Demand
from stpdask.passes.compress.job import Job, Numbers, Orders
from stpdask.passes.compress.survey import describe, merging
from stpdask.passes.runner import Run
from stpdask.store.compressed import LAYERS
from stpdask.store.workspace import Arrays

State = NDArray[np.void]
"""A record for each of some tiles: which round coded it, how, in how many bytes, and with what errors."""


def layers_key(round_number: int, window: int) -> str:
    """The workspace entry with a window's coded tiles, as arrays named 'tile.layer'."""
    return f"coded.{round_number}.{window}"


def _record(job: Job) -> np.dtype[Any]:
    return np.dtype(
        [
            ("tile", np.int64),
            ("round", np.int64),
            ("octave", np.float64),
            ("lengths", np.int64, LAYERS),
            ("recipe", np.int16, 4),
            ("samples", np.int64),
            ("errors", np.float64, (job.plan.tile[2], 2)),
        ]
    )


@dataclass(frozen=True)
class _Coding:
    job: Job
    demand: Demand
    number: int

    def work(self, task: int, orders: Orders) -> Arrays:
        """Leave each window's coded tiles in the workspace, and return their records and descriptions."""
        job, merge = self.job, merging(self.job)
        records = []
        described: Arrays = {}
        for window, own in orders:
            layers: Arrays = {}
            for number, tile, (octave, is_first_time, *recipe) in own:
                box = job.plan.tiles[number]
                demand = self.demand[box.slices].at_most(2.0**octave)
                coded = tile.code(demand, tuple(map(int, recipe)), _inner_edges(box, job.plan.shape))
                for layer, data in enumerate(coded.layers):
                    layers[f"{number}.{layer}"] = np.frombuffer(data, np.uint8)
                errors = np.pad(coded.errors, ((0, job.plan.tile[2] - box.shape[2]), (0, 0)))
                lengths, area = list(map(len, coded.layers)), box.shape[0] * box.shape[1]
                records.append((number, self.number, octave, lengths, coded.recipe or (0,) * 4, area, errors))
                if is_first_time:
                    described = merge(described, describe(job, number, tile))
            job.workspace.put(layers_key(self.number, window), layers)
        return {**described, f"records.{task}": np.array(records, _record(job)).view(np.uint8)}


def _inner_edges(box: Window, shape: Shape) -> tuple[bool, bool, bool, bool]:
    """Return whether the tile has a neighbour at its top, bottom, left and right."""
    return box.rows.start > 0, box.rows.stop < shape[0], box.columns.start > 0, box.columns.stop < shape[1]


class Rounds:
    """Runs one round after another, and remembers them all."""

    def __init__(self, run: Run, job: Job, demand: Demand, profiling: bool) -> None:
        """With `profiling`, each tile is also described when it is first coded."""
        self._run, self._job, self._demand = run, job, demand
        self._unseen = np.full(len(job.plan.tiles), profiling)
        self._recipes = np.zeros((len(job.plan.tiles), 4), np.int16)
        self._done: list[State] = []
        self.names: list[str] = []
        self.described: Arrays = {}

    def reach(self, tiles: Numbers, octaves: Any, name: str = "code") -> State:
        """These tiles, in rising order, at steps of 2 to these powers. Those already coded so are reused."""
        octaves = np.broadcast_to(octaves, len(tiles))
        state, missing = np.zeros(len(tiles), _record(self._job)), np.ones(len(tiles), bool)

        def take(done: State) -> None:
            places = np.searchsorted(tiles, done["tile"]).clip(max=len(tiles) - 1)
            same = (tiles[places] == done["tile"]) & (octaves[places] == done["octave"])
            state[places[same]], missing[places[same]] = done[same], False

        for done in self._done:
            take(done)
        if missing.any():
            take(self._code(name, tiles[missing], octaves[missing]))
        return state

    def _code(self, name: str, tiles: Numbers, octaves: NDArray[np.float64]) -> State:
        earlier = sum(other.startswith(name) for other in self.names) + (name != "code")
        self.names.append(f"{name}{earlier or ''}")
        work = _Coding(self._job, self._demand, len(self._done)).work
        arguments = np.c_[octaves, self._unseen[tiles], self._recipes[tiles]]
        merge = merging(self._job)
        found = self._job.execute(self._run, self.names[-1], tiles, arguments, work, merge)
        records = [found.pop(key) for key in list(found) if key.startswith("records.")]
        self._done.append(done := np.concatenate(records).view(_record(self._job)))
        self.described = merge(self.described, found)
        self._unseen[tiles], self._recipes[done["tile"]] = False, done["recipe"]
        return done
