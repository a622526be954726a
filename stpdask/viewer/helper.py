"""A second process for coarse tiles, whose many small steps hold the GIL too often for threads to help."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import Future, ProcessPoolExecutor

from stpdask.store.model import Model
from stpdask.viewer.scene import Patch, Scene, Tile

_scene: Scene


class Helper:
    """A process that decodes tiles, and starts in the background.

    Only a command may make one, since starting it would run a user's script again.
    """

    def __init__(self, model: Model) -> None:
        self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _follow_parent)
        self.ready = self._pool.submit(_open, model)

    def decode(self, tile: Tile) -> "Future[Patch]":
        return self._pool.submit(_decode, tile)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    """Make this process ignore Ctrl-C, and end when its parent does."""

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()


def _open(model: Model) -> None:
    global _scene
    _scene = Scene(model)
    _scene.warm_up()


def _decode(tile: Tile) -> Patch:
    return _scene.decode(tile, lambda: None)
