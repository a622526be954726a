"""The edition that the server shows, and its replacement when a page asks for what is there now."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context

from stpdask.viewer.opening import Edition


class Editions:
    """Looking for a change and opening a store both wait for disks, so they run beside the event loop."""

    def __init__(self, first: Edition) -> None:
        self.current = first
        self._first_generation = first.scene.model.manifest.generation
        self._caller = copy_context()
        # One thread, so that two pages that ask at once open the store once.
        self._thread = ThreadPoolExecutor(1, "stpdask-editions")

    @property
    def has_new_store(self) -> bool:
        return self.current.scene.model.manifest.generation != self._first_generation

    async def change(self, edition: Edition) -> str | None:
        return await asyncio.wrap_future(self._thread.submit(edition.change))

    async def renew(self) -> None:
        """Open the store and the original again, if either has changed."""
        await asyncio.wrap_future(self._thread.submit(self._caller.run, self._renew))

    def _renew(self) -> None:
        old = self.current
        if old.change():
            self.current = old.reopened()
            old.close()

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
        self.current.close()
