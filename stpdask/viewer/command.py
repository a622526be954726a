"""`view`: serve a store to a browser, and to viewers of OME-Zarr."""

import atexit
import os
import socket
import sys
import threading
import time
import webbrowser
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, Self, Unpack

from stpdask.api.options import PathLike, ReadOptions, SourceLike, WholeLike
from stpdask.api.results.opening import StoreLike
from stpdask.base.errors import InputError, cause_of
from stpdask.base.messages import Flag
from stpdask.base.report import Report
from stpdask.base.settings import ReadSettings, RunSettings, parse
from stpdask.base.settings.viewer import ViewerSettings
from stpdask.viewer.handler import ADDRESS
from stpdask.viewer.opening import Edition, Subject
from stpdask.viewer.routes import ZARR_FOLDERS
from stpdask.viewer.server import Server


class Viewer:
    """A running server. It stops with `close`, at the end of a ``with`` block, or with the process.

    Attributes
    ----------
    page : str
        The link for a browser.
    ome_zarr, ome_zarr_v2 : str or None
        Links to the pixels as OME-Zarr 0.5, and as 0.4 for readers of Zarr 2 only. Level n is what
        `reconstruct` gives with ``downsample=2**n``. None where OME-Zarr cannot hold the pixels: if they are
        complex, or have more than three long axes beside Y and X. Once a page has reloaded an overwritten
        store, these links give errors, so that no client mixes the chunks of two stores.
    """

    def __init__(self, server: Server, cleanup: ExitStack) -> None:
        self._server = server
        self._cleanup = cleanup
        self.page: str = server.url
        self.ome_zarr: str | None = None
        self.ome_zarr_v2: str | None = None
        if server.editions.current.zarr:
            self.ome_zarr = server.url + ZARR_FOLDERS[3]
            self.ome_zarr_v2 = server.url + ZARR_FOLDERS[2]
        atexit.register(self.close)

    def __repr__(self) -> str:
        return f"<Viewer of {self._server.editions.current.scene.model.name} at {self.page}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def info(self) -> Report:
        """Return the fields that ``stpdask view --json`` prints."""
        return Report(page=self.page, ome_zarr=self.ome_zarr, ome_zarr_v2=self.ome_zarr_v2)

    def wait(self) -> None:
        """Block until it is closed or interrupted."""
        while self._server.thread.is_alive():
            time.sleep(0.2)  # unlike a join, this can be interrupted on every system

    def close(self) -> None:
        """Stop serving, and delete any copy of the source."""
        atexit.unregister(self.close)
        self._cleanup.close()


def view(
    store: StoreLike,
    *,
    source: SourceLike | None = None,
    port: WholeLike | None = None,
    no_browser: bool = False,
    allow_origin: str | Sequence[str] = (),
    scratch: PathLike | None = None,
    quiet: bool | None = None,
    **options: Unpack[ReadOptions],
) -> Viewer:
    """Serve a page to pan and zoom in a store, and the store as OME-Zarr, on 127.0.0.1. Returns at once.

    See docs/guides/viewing.md. Every path begins with a random token, which keeps out the machine's other
    users. Requests from other sites' pages are refused, and no request can name or write a file.

    Parameters
    ----------
    store : path, URL or Result
    source : path, URL, glob, Image or array, optional
        The original, for a wipe and an error map. It is read, and cropped, as when the store was made.
        One that seems to be another file gets a warning.
    port : int, optional
        By default any that is free.
    no_browser : bool
    allow_origin : str or list of str
        Sites whose pages may read the OME-Zarr, such as Neuroglancer's.
    scratch : path, optional
        Where a source that has no tiles, such as a PNG, is copied. By default the temporary folder.
    **options
        How to read the source, such as ``axes`` and ``series``.

    Examples
    --------
    >>> import numpy as np, stpdask
    >>> result = stpdask.decompose(np.eye(16), block=2, rank=3)
    >>> with stpdask.view(result, no_browser=True) as viewer:
    ...     viewer.page.startswith("http://127.0.0.1:")
    True
    """
    given: dict[str, Any] = {"port": port, "no_browser": no_browser, "allow_origin": allow_origin}
    settings, reading = parse({**given, "scratch": scratch, **options}, ViewerSettings, ReadSettings)
    if source is None and (unused := reading.model_dump(exclude_none=True)):
        raise InputError(
            f"{Flag(next(iter(unused)))} says how to read the original; give that as {Flag('source')}"
        )
    subject = Subject(store, source, reading, RunSettings(scratch=settings.scratch, quiet=quiet))
    with ExitStack() as cleanup:
        listener = cleanup.enter_context(_listen(settings.port or 0))
        server = Server(listener, Edition(subject), settings.allow_origin)
        cleanup.callback(server.stop)
        viewer = Viewer(server, cleanup.pop_all())
    if not settings.no_browser and _has_screen():
        threading.Thread(target=webbrowser.open, args=(viewer.page,), daemon=True).start()
    return viewer


def _listen(port: int) -> socket.socket:
    try:
        listener = socket.create_server((ADDRESS, port))
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else cause_of(error)
        raise InputError(
            f"cannot listen on {ADDRESS}:{port}: {cause}; choose another {Flag('port')}"
        ) from None
    listener.setblocking(False)
    return listener


def _has_screen() -> bool:
    """Return whether a browser can open a window. Else Python would start a text browser in this terminal."""
    if sys.platform in ("win32", "darwin"):
        return True
    return any(os.getenv(name) for name in ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))
