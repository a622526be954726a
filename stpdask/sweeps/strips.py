"""An input's pictures and those of its runs, as the report embeds them within a number of bytes."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stpdask.base.files.folders import Folder
from stpdask.base.raster.grid import share
from stpdask.sweeps.pictures import CROP_SIDE, Caption

FILES = (("overview", "jpg"), ("overview", "webp"), ("crop", "png"), ("error", "png"), ("damaged", "png"))
"""An earlier release kept its overviews as JPEG."""
JPEG_QUALITY = 88
"""With full colour resolution, that is over 35 dB on most pictures and a fifth of a PNG's bytes."""
HOLE_COLOURS = np.array([(120, 170, 235), (185, 215, 250)], np.uint8)
"""Holes are shown as a chequerboard of these colours. No grey picture and no error map has them."""
CHECK_SIDE = 4
CAPTION_BYTES = 1000
"""About what the text around one run's pictures takes."""

Pictures = dict[str, str]
"""A data URL for each kind."""


class Strip(NamedTuple):
    caption: Caption
    original: Pictures
    runs: dict[str, Pictures]
    """The pictures of each run that fits, by its id."""
    lossy: bool
    """Whether the crops had to become JPEG."""

    @property
    def size(self) -> int:
        return sum(map(_size, (self.original, *self.runs.values())))


def embedded(media_type: str, data: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(data).decode()}"


def strip_of(folder: Folder, key: str, runs: Sequence[str], room: int) -> Strip:
    """Picture all the runs exactly if they fit, else as JPEG, and else an even choice of them."""
    for lossy in (False, True):
        embedder = _Embedder(folder, lossy)
        original = embedder.pictures(key)
        left = room - _size(original)
        # The last run has the most detail, so the others will be about as large or smaller.
        count = min(len(runs), max(left, 0) // _size(embedder.pictures(runs[-1])))
        if count == len(runs):
            break
    shown = {}
    for index in range(count):
        run = runs[share(len(runs), count, index).start]
        pictures = embedder.pictures(run)
        if pictures and _size(pictures) <= left:
            shown[run] = pictures
            left -= _size(pictures)
    if left < 0:  # not even the original fits
        original = {}
    return Strip(Caption.read(folder, key), original, shown, lossy)


def _size(pictures: Pictures) -> int:
    return sum(map(len, pictures.values())) + CAPTION_BYTES


@dataclass(frozen=True)
class _Embedder:
    folder: Folder
    lossy: bool

    def pictures(self, key: str) -> Pictures:
        found = {}
        for kind, suffix in FILES:
            if self.folder.exists(name := f"{key}-{kind}.{suffix}"):
                found[kind] = self._embed(self.folder.read(name), kind)
        return found

    def _embed(self, data: bytes, kind: str) -> str:
        """Return a kept picture as a data URL, with checks behind whatever is transparent."""
        from PIL import Image

        kept = Image.open(io.BytesIO(data)).convert("RGBA")
        kept.thumbnail((CROP_SIDE, CROP_SIDE))
        rows, columns = np.indices((kept.height, kept.width)) // CHECK_SIDE
        picture = Image.fromarray(HOLE_COLOURS[(rows + columns) % 2])
        picture.paste(kept, mask=kept)
        colours = np.asarray(picture)
        file = io.BytesIO()
        is_grey = (colours == colours[..., :1]).all()
        if is_grey:
            picture = picture.getchannel(0)
        if self.lossy or kind == "overview":
            picture.save(file, "JPEG", quality=JPEG_QUALITY, subsampling=0)
            return embedded("image/jpeg", file.getvalue())
        picture.save(file, "PNG", compress_level=3)
        return embedded("image/png", file.getvalue())
