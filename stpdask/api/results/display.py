"""A store's levels, and its small picture for a notebook."""

import base64
import copy
import html
import io
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.api.results.error_plot import error_plot
from stpdask.api.showing.figures import figures_of
from stpdask.api.showing.labels import name_slices
from stpdask.api.showing.look import look_of
from stpdask.api.showing.painting import Painter, read_shades
from stpdask.base.errors import StpdaskError
from stpdask.base.files.locations import redact
from stpdask.base.raster import Raster
from stpdask.base.raster.grid import ceil_div
from stpdask.base.raster.picked import Picked
from stpdask.base.settings import ViewSettings
from stpdask.io.writers.writer import TOP_LEVEL_SIDE
from stpdask.store.arrays import ZarrArrays
from stpdask.store.compressed import CompressedModel
from stpdask.store.factored import FactoredModel
from stpdask.store.model import Model
from stpdask.store.view import view

PREVIEW_SIDE = 256
PREVIEW_SAMPLES = 2**29
"""A notebook must not wait long for a repr, so a larger picture is shown by its middle."""
_CHEQUER = (
    "display:flex;width:fit-content;"
    "background:repeating-conic-gradient(#78aaeb 0 25%,#b9d7fa 0 50%) 0 0/8px 8px"
)
"""Shows through holes, which could else be taken for white or black pixels."""


class Preview(NamedTuple):
    shades: NDArray[np.float64]
    caption: str
    """What part of the store it is, unless it is all."""


def levels_of(model: Model) -> list[Raster]:
    """The model at full size, at half, at a quarter and so on, as in the pyramids that are written."""
    halvings = (ceil_div(max(model.layout.tensor_shape[:2]), TOP_LEVEL_SIDE) - 1).bit_length()
    return [view(model, ViewSettings(downsample=2**level)) for level in range(halvings + 1)]


def sketch_of(model: Model) -> Model:
    """For the eye alone: downsampled, it leaves out fine detail even if the store bounds every sample."""
    if isinstance(model, CompressedModel) and "bounded" in model.fields:
        model = copy.copy(model)
        model.sketchy = True
    return model


def place_of(model: Model) -> str:
    """Return where the factors are. A truncated result has no store of its own, but may read another's."""
    if isinstance(model.arrays, ZarrArrays):
        return model.name
    if model.locations:
        return f"truncated from {redact(model.locations[0])}"
    return "in memory"


def notebook_html(model: Model, info: Mapping[str, Any]) -> str:
    plot = ""
    try:
        png, caption = _thumbnail(model)
        picture = f'<div style="{_CHEQUER}">{_image("thumbnail", png)}</div>'
        if isinstance(model, FactoredModel) and model.ranks.max() > 1:
            plot = _image("the error at each rank", error_plot(model))
    except StpdaskError as error:
        picture, caption = "", str(error)
    rows = "".join(
        f'<tr><th>{name}</th><td style="text-align:left">{html.escape(text)}</td></tr>'
        for name, text in [("store", place_of(model)), *figures_of(model, info)]
    )
    return (
        '<div style="display:flex;flex-wrap:wrap;gap:1em;align-items:start">'
        f'<figure style="margin:0">{picture}<figcaption>{html.escape(caption)}</figcaption></figure>'
        f"<table>{rows}</table>{plot}</div>"
    )


def _image(description: str, png: bytes) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def preview(model: Model, slices: range) -> Preview:
    """Return some slices, small."""
    height, width, _ = model.layout.tensor_shape
    # Slices that are not neighbours are decoded one by one.
    reads = 1 if slices.step == 1 else len(slices)
    decoded = max(len(slices), reads * model.chunks[2])
    notes = []
    rows, columns = height, width
    if height * width * decoded > PREVIEW_SAMPLES:
        side = 2 ** (max(math.isqrt(PREVIEW_SAMPLES // decoded), 1).bit_length() - 1)
        rows, columns = min(height, side), min(width, side)
        notes.append(f"the middle {rows} x {columns}")
    size = 2 ** (ceil_div(max(rows, columns), PREVIEW_SIDE) - 1).bit_length()
    top = (height - rows) // 2 // size * size
    left = (width - columns) // 2 // size * size
    part = ViewSettings(region=((top, top + rows), (left, left + columns)), downsample=size)
    shades = read_shades(Picked(view(sketch_of(model), part), slices))
    if which := name_slices(model, slices):
        notes.append(which)
    return Preview(shades, ", ".join(notes))


def _thumbnail(model: Model) -> tuple[bytes, str]:
    from PIL import Image

    look = look_of(model)
    middle = model.layout.tensor_shape[2] // 2
    shades, caption = preview(model, look.slices_at(middle))
    file = io.BytesIO()
    Image.fromarray(Painter(look, middle, [shades]).paint(shades)).save(file, "PNG")
    return file.getvalue(), caption
