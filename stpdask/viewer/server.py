"""The HTTP server. It answers a fixed set of paths under a token, and opens no file that a request names."""

import asyncio
import json
import re
import secrets
import socket
import threading
from concurrent.futures import Future
from importlib.resources import files
from typing import Any

from tornado.httpserver import HTTPServer
from tornado.web import Application, HTTPError, RequestHandler

from stpdask.api.results.display import shades_of
from stpdask.base.errors import StpdaskError, cause_of
from stpdask.base.files.locations import redact
from stpdask.viewer.cache import TileCache
from stpdask.viewer.captions import describe_pixel, describe_scene
from stpdask.viewer.helper import Helper
from stpdask.viewer.ome_zarr import ServedZarr
from stpdask.viewer.scene import Patch, Scene, Tile

ADDRESS = "127.0.0.1"
ZARR_FOLDERS = {3: "image.ome.zarr", 2: "image-0.4.ome.zarr"}
_PAGE = {
    "": ("index.html", "text/html"),
    "page.css": ("page.css", "text/css"),
    "page.js": ("page.js", "text/javascript"),
    "tiles.js": ("tiles.js", "text/javascript"),
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src data:; base-uri 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_LOOPBACK = re.compile(r"(localhost|127\.0\.0\.1|\[::1\])(:\d+)?", re.IGNORECASE)
"""The hosts that a request may name. Any port will do, since a tunnel may have its own.

Another name is a site that has pointed itself at us, by DNS rebinding.
"""
_RANGE = re.compile(r"bytes=(\d{0,18})-(\d{0,18})")


class Server:
    """Runs on a thread of its own, from its making until `stop`."""

    def __init__(
        self,
        sockets: list[socket.socket],
        scene: Scene,
        helper: Helper | None,
        zarr: ServedZarr | None,
        origins: tuple[str, ...],
    ) -> None:
        self.scene = scene
        self.zarr = zarr
        self.origins = origins
        self.tiles = TileCache(scene, helper)
        self.description: dict[str, Any] = describe_scene(scene) | {"threads": self.tiles.threads}
        self.token = secrets.token_hex(16)
        self.url = f"http://{ADDRESS}:{sockets[0].getsockname()[1]}/{self.token}/"
        self._stopping: Future[None] = Future()
        self.thread = threading.Thread(
            target=asyncio.run, args=(self._serve(sockets),), name="stpdask-viewer", daemon=True
        )
        self.thread.start()

    async def _serve(self, sockets: list[socket.socket]) -> None:
        routes: list[Any] = [
            (r"/\w+/tile/(\w+)/(\d{1,2})/(\d{1,12})/(\d{1,12})/(\d{1,12})", _Tiles),
            (r"/\w+/value/(\d{1,12})/(\d{1,12})/(\d{1,12})", _Values),
            (rf"/\w+/({'|'.join(map(re.escape, ZARR_FOLDERS.values()))})/(.*)", _Zarr),
            (r"/\w+/(.*)", _Page),
            (r"/(\w+)", _Slash),
        ]
        application = Application(
            routes, default_handler_class=_Handler, log_function=lambda handler: None, server=self
        )
        server = HTTPServer(application, max_body_size=1)
        server.add_sockets(sockets)
        await asyncio.wrap_future(self._stopping)
        server.stop()
        await server.close_all_connections()

    def stop(self) -> None:
        self._stopping.set_result(None)
        self.thread.join()
        self.tiles.close()


class _Handler(RequestHandler):
    shared = False
    """Whether the origins of ``--allow-origin`` may read it."""
    _answering: "asyncio.Task[Any] | None" = None

    @property
    def server(self) -> Server:
        server: Server = self.settings["server"]
        return server

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)
        # On errors too: a Zarr client must be able to see that a key is missing.
        if self.shared and (origin := self.request.headers.get("Origin")) in self.server.origins:
            self.set_header("Access-Control-Allow-Origin", str(origin))
            self.set_header("Access-Control-Expose-Headers", "Content-Range")

    def prepare(self) -> None:
        """Refuse a request that names another host, lacks the token, or comes from another site."""
        host = self.request.headers.get("Host", "")
        if not _LOOPBACK.fullmatch(host):
            raise _Refusal(403, f"ask for {ADDRESS} or localhost, through an SSH tunnel if need be")
        token = self.request.path.lstrip("/").partition("/")[0]
        if not secrets.compare_digest(token.encode(errors="replace"), self.server.token.encode()):
            raise _Refusal(403, "use the whole link that stpdask view printed; each start makes a new one")
        allowed = [None, f"http://{host}"]
        if self.shared:
            allowed += self.server.origins
        if self.request.headers.get("Origin") not in allowed:
            raise _Refusal(403, "other sites may read only the OME-Zarr, and only with --allow-origin")

    async def get(self, *words: str) -> None:
        self._answering = asyncio.current_task()
        try:
            await self.answer(*words)
        except asyncio.CancelledError:
            self.set_status(503)  # never an empty success, should anybody still be listening
        except HTTPError:
            raise
        except Exception as error:
            # Never 404, which a Zarr client would take for a chunk of fill values.
            text = str(error) if isinstance(error, StpdaskError) else cause_of(error)
            raise _Refusal(500, redact(text)) from None
        finally:
            self._answering = None

    head = get

    async def answer(self, *words: str) -> None:
        raise _Refusal(404, "not found")

    def on_connection_close(self) -> None:
        if self._answering:
            self._answering.cancel()

    def compute_etag(self) -> None:
        return None

    def write_error(self, status_code: int, **details: Any) -> None:
        error = details.get("exc_info", (None, None))[1]
        text = error.text if isinstance(error, _Refusal) else self._reason
        self.send(text.encode(errors="replace"), "text/plain")

    def send(self, body: bytes, kind: str = "application/octet-stream") -> None:
        if kind.startswith("text"):
            kind += "; charset=utf-8"
        self.set_header("Content-Type", kind)
        # Some Zarr clients read only the rows of a chunk that they need, and insist on ranges.
        self.set_header("Accept-Ranges", "bytes")
        asked = _RANGE.fullmatch(self.request.headers.get("Range", ""))
        if asked and any(asked.groups()) and self.get_status() == 200:
            body = self._cut_to_range(body, *asked.groups())
        self.write(body)

    def _cut_to_range(self, body: bytes, first: str, last: str) -> bytes:
        """Return what ``Range: bytes=first-last`` asks for, and set the status and header that go with it."""
        size = len(body)
        if not first:  # `last` then counts bytes from the end
            start, stop = max(size - int(last), 0), size
        elif not last:
            start, stop = int(first), size
        else:
            start, stop = int(first), int(last) + 1
        part = body[start:stop]
        if part:
            self.set_status(206)
            self.set_header("Content-Range", f"bytes {start}-{start + len(part) - 1}/{size}")
        else:
            self.set_status(416)
            self.set_header("Content-Range", f"bytes */{size}")
        return part

    def send_json(self, value: Any) -> None:
        self.send(json.dumps(value, allow_nan=False).encode(), "application/json")

    async def pixel_planes(self, tile: Tile | None, index: int) -> Patch:
        """Return the slices of the tile that make up the pixels which slice `index` belongs to."""
        if tile is None:
            raise _Refusal(404, "no such place in the image")
        depth = self.server.scene.samples.depth
        first = index - index % depth - tile.first
        patch = await self.server.tiles.get(tile)
        return patch.cut(..., slice(first, first + depth))


class _Refusal(HTTPError):
    def __init__(self, status: int, text: str) -> None:
        super().__init__(status)
        self.text = text


class _Slash(_Handler):
    async def answer(self, *words: str) -> None:
        self.redirect(f"/{self.server.token}/")


class _Page(_Handler):
    async def answer(self, *words: str) -> None:
        if words[0] == "scene.json":
            self.send_json(self.server.description)
        elif words[0] in _PAGE:
            name, kind = _PAGE[words[0]]
            self.send(files("stpdask.viewer").joinpath("page", name).read_bytes(), kind)
        else:
            await super().answer()


class _Tiles(_Handler):
    async def answer(self, *words: str) -> None:
        level, row, column, index = map(int, words[1:])
        tile = self.server.scene.tile(words[0], level, row, column, index)
        shades = shades_of(*await self.pixel_planes(tile, index))
        self.set_header("X-Dtype", shades.dtype.name)
        self.send(shades.astype(shades.dtype.newbyteorder("<"), copy=False).tobytes())


class _Values(_Handler):
    async def answer(self, *words: str) -> None:
        y, x, index = map(int, words)
        scene = self.server.scene
        side = scene.sides[0]
        rows, columns, _ = scene.model.layout.tensor_shape
        values = {}
        for picture, raster in ("result", scene.model), ("source", scene.source):
            if raster:
                tile = None
                if y < rows and x < columns:
                    tile = scene.tile(picture, 0, y // side, x // side, index)
                planes = await self.pixel_planes(tile, index)
                values[picture] = describe_pixel(planes.cut(y % side, x % side), raster.metadata)
        self.send_json(values)


class _Zarr(_Handler):
    shared = True

    def options(self, *words: str) -> None:
        self.set_header("Access-Control-Allow-Headers", "Range")
        self.set_header("Access-Control-Allow-Private-Network", "true")
        self.set_status(204)

    async def answer(self, *words: str) -> None:
        folder, key = words
        zarr = self.server.zarr
        version = next(version for version, name in ZARR_FOLDERS.items() if name == folder)
        if zarr and key in zarr.documents[version]:
            self.send_json(zarr.documents[version][key])
        elif zarr and (found := zarr.locate(version, key)):
            tile, index = found
            patch = await self.server.tiles.get(tile)
            self.send(zarr.chunk(tile, index, patch))
        else:
            await super().answer()
