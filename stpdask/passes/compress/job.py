"""What every pass of `compress` is given, and how tiles are shared out among its tasks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Raster
from stpdask.base.raster.grid import share
from stpdask.kernels.coding import SourceTile
from stpdask.kernels.samples.kept import Kept
from stpdask.passes.compress.reading import read_tiles
from stpdask.passes.runner import Pass, Run
from stpdask.plan.compress import CompressPlan
from stpdask.plan.tiles import MAX_TASKS
from stpdask.store.workspace import Arrays, Workspace

Numbers = NDArray[np.int64]
Order = tuple[int, SourceTile, list[float]]
"""A tile's number, its pixels, and the arguments that the pass has for it."""
Orders = Iterator[tuple[int, Iterator[Order]]]
"""By window."""


@dataclass(frozen=True)
class Job:
    source: Raster
    plan: CompressPlan
    workspace: Workspace
    kept: Kept

    def slab_of(self, tile: Any) -> Any:
        """The number of its run of slices."""
        return tile % self.plan.tiles.counts[2]

    def execute(
        self,
        run: Run,
        name: str,
        tiles: Numbers,
        arguments: NDArray[Any],
        work: Callable[[int, Orders], dict[str, Any]],
        merge: Callable[[Arrays, Arrays], Arrays],
    ) -> Arrays:
        """Each task gets whole windows' worth of these tiles, each with its row of the arguments."""
        windows = self.plan.windows_of(tiles)
        orders = np.c_[windows, tiles, arguments].astype(np.float64)[np.argsort(windows, kind="stable")]
        starts = np.unique(orders[:, 0], return_index=True)[1]
        tasks = min(len(starts), MAX_TASKS)
        shares = np.split(orders, [starts[share(len(starts), tasks, task).start] for task in range(1, tasks)])
        self.workspace.put(f"orders.{name}", {str(task): own for task, own in enumerate(shares)})
        return run.execute(Pass(name, tasks, partial(self._work, name, work), merge))

    def _work(self, name: str, work: Callable[[int, Orders], dict[str, Any]], task: int) -> dict[str, Any]:
        orders = self.workspace.get(f"orders.{name}", [str(task)])[str(task)]
        windows = np.unique(orders[:, 0]).astype(np.int64).tolist()
        return work(task, ((window, self._read(orders[orders[:, 0] == window])) for window in windows))

    def _read(self, orders: NDArray[np.float64]) -> Iterator[Order]:
        numbers = orders[:, 1].astype(np.int64).tolist()
        tiles = read_tiles(self.source, self.kept, [self.plan.tiles[number] for number in numbers])
        return zip(numbers, tiles, orders[:, 2:].tolist(), strict=True)
