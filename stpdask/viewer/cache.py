"""Tiles on demand: each decoded once for all who ask, given up when nobody waits, and kept for a while."""

import asyncio
from collections import OrderedDict
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field

from stpdask.cluster.machine import available_cores
from stpdask.viewer.helper import Helper
from stpdask.viewer.scene import Patch, Scene, Tile

KEPT_BYTES = 96_000_000
"""The memory for decoded tiles. With more, fewer are decoded again when the user pans back."""
MAX_THREADS = 4
"""Each thread adds the memory of one decoding, and the machine may be a login node that others share."""
HELPED_LEVELS = range(2, 7)
"""The levels whose tiles the second process may decode.

Finer tiles run well on threads, and coarser ones take too long for a process that cannot give one up.
"""


class _UnwantedError(Exception):
    pass


@dataclass
class _Job:
    """The decoding of one tile, with a count of the requests that wait for it."""

    waiting: int = 1
    done: "asyncio.Future[Patch]" = field(init=False)

    def proceed(self) -> None:
        if not self.waiting:
            raise _UnwantedError


class TileCache:
    """Decodes tiles, and keeps those last used. Only the thread of the event loop may use it."""

    def __init__(self, scene: Scene, helper: Helper | None = None) -> None:
        self._scene = scene
        self._helper = helper
        self._idle: asyncio.Queue[Helper | None] = asyncio.Queue()
        """The free lanes for tiles of `HELPED_LEVELS`: the second process, and None for this one."""
        for lane in (None, helper):
            self._idle.put_nowait(lane)
        self.threads = min(available_cores(), MAX_THREADS)
        self._pool = ThreadPoolExecutor(self.threads, "stpdask-tiles")
        self._jobs: dict[Tile, _Job] = {}
        self._kept: OrderedDict[Tile, Patch] = OrderedDict()
        self._bytes = 0

    async def get(self, tile: Tile) -> Patch:
        if tile in self._kept:
            self._kept.move_to_end(tile)
            return self._kept[tile]
        if job := self._jobs.get(tile):
            job.waiting += 1
        else:
            job = self._jobs[tile] = _Job()
            job.done = asyncio.ensure_future(self._make(tile, job))
        try:
            patch = await asyncio.shield(job.done)
        finally:
            job.waiting -= 1
            if not job.waiting:
                del self._jobs[tile]
                job.done.cancel()
        self._keep(tile, patch)
        return patch

    async def _make(self, tile: Tile, job: _Job) -> Patch:
        if not (self._helper and tile.picture in ("result", "sketch") and tile.level in HELPED_LEVELS):
            return await self._decode(tile, job)
        helper = await self._idle.get()
        try:
            if helper and helper.ready.done() and not helper.ready.exception():
                with suppress(BrokenExecutor):  # it was killed, and this process can do its work
                    return await asyncio.wrap_future(helper.decode(tile))
            return await self._decode(tile, job)
        finally:
            self._idle.put_nowait(helper)

    async def _decode(self, tile: Tile, job: _Job) -> Patch:
        return await asyncio.wrap_future(self._pool.submit(self._scene.decode, tile, job.proceed))

    def _keep(self, tile: Tile, patch: Patch) -> None:
        if tile not in self._kept:
            self._kept[tile] = patch
            self._bytes += patch.nbytes
        while self._bytes > KEPT_BYTES:
            _, oldest = self._kept.popitem(last=False)
            self._bytes -= oldest.nbytes

    def close(self) -> None:
        """Stop decoding, and return when no thread reads the source any more. Call it once nobody waits."""
        self._pool.shutdown(cancel_futures=True)
