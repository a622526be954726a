"""The paths that the server answers. They are a fixed set under a token, and none names a file."""

import asyncio
import re
from importlib.resources import files
from typing import Any

from stpdask.api.showing.painting import shades_of
from stpdask.viewer.captions import describe_pixel
from stpdask.viewer.editions import Editions
from stpdask.viewer.handler import Handler, Refusal
from stpdask.viewer.opening import Edition
from stpdask.viewer.scene import Patch, Tile

ZARR_FOLDERS = {3: "image.ome.zarr", 2: "image-0.4.ome.zarr"}
_MEDIA_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_PAGE = {file.name: file for file in files("stpdask.viewer").joinpath("page").iterdir()}


class _Route(Handler):
    @property
    def editions(self) -> Editions:
        editions: Editions = self.settings["editions"]
        return editions

    @property
    def edition(self) -> Edition:
        """The current one. A page that names another is refused, so that it shows no tiles of two."""
        current = self.editions.current
        if self.get_query_argument("edition", current.name) != current.name:
            raise Refusal(409, "The store has been reloaded in another window.")
        return current


async def _pixel_planes(edition: Edition, tile: Tile | None, index: int) -> Patch:
    """Return the slices of the tile that make up the pixels which slice `index` belongs to."""
    if tile is None:
        raise Refusal(404, "no such place in the image")
    depth = edition.scene.samples.depth
    first = index - index % depth - tile.first
    patch = await edition.tiles.get(tile)
    return patch.cut(..., slice(first, first + depth))


class _Slash(_Route):
    async def answer(self, *words: str) -> None:
        self.redirect(f"/{self.settings['token']}/")


class _Page(_Route):
    async def answer(self, *words: str) -> None:
        name = words[0] or "index.html"
        kind = _MEDIA_TYPES.get(name.rpartition(".")[2])
        if name == "scene.json":
            edition = self.edition
            own = {"threads": edition.tiles.threads, "edition": edition.name}
            self.send_json(edition.captions.description | own)
        elif name in _PAGE and kind:
            self.send(_PAGE[name].read_bytes(), kind)
        else:
            await super().answer()


class _Change(_Route):
    """GET says what has changed since the page's edition was opened. POST opens what stands there now."""

    async def answer(self, *words: str) -> None:
        if self.request.method == "POST":
            await self.editions.renew()
            self.send_json({"change": None})
        else:
            self.send_json({"change": await self.editions.change(self.edition)})

    post = Handler.get


class _Tiles(_Route):
    async def answer(self, *words: str) -> None:
        level, row, column, index = map(int, words[1:])
        edition = self.edition
        tile = edition.scene.tile(words[0], level, row, column, index)
        shades = shades_of(*await _pixel_planes(edition, tile, index))
        self.set_header("X-Dtype", shades.dtype.name)
        self.send(shades.astype(shades.dtype.newbyteorder("<"), copy=False).tobytes())


class _Values(_Route):
    async def answer(self, *words: str) -> None:
        y, x, index = map(int, words)
        edition = self.edition
        scene = edition.scene
        side = scene.sides[0]
        rows, columns, _ = scene.model.layout.tensor_shape
        first = index - index % scene.samples.depth
        values: dict[str, Any] = {}
        for picture, raster in ("result", scene.model), ("source", scene.source):
            if raster:
                tile = None
                if y < rows and x < columns:
                    tile = scene.tile(picture, 0, y // side, x // side, index)
                planes = await _pixel_planes(edition, tile, index)
                values[picture] = describe_pixel(planes.cut(y % side, x % side), raster.metadata, first)
        if place := await asyncio.to_thread(edition.captions.places.describe, y, x, index):
            values["place"] = place
        self.send_json(values)


class _Labels(_Route):
    async def answer(self, *words: str) -> None:
        label = self.edition.captions.label(*map(int, words))
        if label is None:
            raise Refusal(404, "no such place in the image")
        self.send_json(label)


class _Zarr(_Route):
    shared = True

    def options(self, *words: str) -> None:
        self.set_header("Access-Control-Allow-Headers", "Range")
        self.set_header("Access-Control-Allow-Private-Network", "true")
        self.set_status(204)

    async def answer(self, *words: str) -> None:
        if self.editions.has_new_store:
            # Its clients keep chunks, and would mix them with the new store's without a word.
            raise Refusal(409, "the store has been overwritten; start stpdask view again for a new link")
        folder, key = words
        edition = self.edition
        zarr = edition.zarr
        version = next(version for version, name in ZARR_FOLDERS.items() if name == folder)
        if zarr and key in zarr.documents[version]:
            self.send_json(zarr.documents[version][key])
        elif zarr and (found := zarr.locate(version, key)):
            tile, index = found
            patch = await edition.tiles.get(tile)
            self.send(zarr.chunk(tile, index, patch))
        else:
            await super().answer()


ROUTES: list[Any] = [
    (r"/\w+/tile/(\w+)/(\d{1,2})/(\d{1,12})/(\d{1,12})/(\d{1,12})", _Tiles),
    (r"/\w+/value/(\d{1,12})/(\d{1,12})/(\d{1,12})", _Values),
    (r"/\w+/label/(\d{1,2})/(\d{1,12})", _Labels),
    (r"/\w+/change", _Change),
    (rf"/\w+/({'|'.join(map(re.escape, ZARR_FOLDERS.values()))})/(.*)", _Zarr),
    (r"/\w+/(.*)", _Page),
    (r"/(\w+)", _Slash),
]
