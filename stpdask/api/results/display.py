"""How a store is put on a screen: its levels, the slices that make one picture, and its figures."""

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
from stpdask.base.errors import StpdaskError
from stpdask.base.files.locations import redact
from stpdask.base.raster import Raster, Window
from stpdask.base.raster.grid import ceil_div
from stpdask.base.report import format_bytes
from stpdask.base.settings import ViewSettings
from stpdask.io.writers.writer import TOP_LEVEL_SIDE
from stpdask.kernels.samples.holes import find_holes
from stpdask.store.arrays import ZarrArrays
from stpdask.store.compressed import CompressedModel
from stpdask.store.factored import FactoredModel
from stpdask.store.model import Model
from stpdask.store.view import view

PREVIEW_SIDE = 256
PREVIEW_SAMPLES = 2**29
"""A notebook must not wait long for a repr, so a larger picture is shown by its middle."""
_FIGURES = {
    "kind": "{}",
    "psnr": "{:.2f} dB",
    "max_abs_error": "{:.4g}",
    "relative_error": "{:.4g}",
    "model_error": "{:.4g}",
    "compression_ratio": "{:,.2f}",
    "transform": "{}",
    "terms": "{}",
}


class Samples(NamedTuple):
    """The consecutive slices that make one pixel on a screen."""

    colours: int
    alpha: bool

    @property
    def depth(self) -> int:
        return self.colours + self.alpha


class Preview(NamedTuple):
    shades: NDArray[np.float64]
    limits: tuple[float, float]
    """The values to show as black and as white."""
    caption: str
    """What part of the store it is, unless it is all."""


def samples_of(raster: Raster) -> Samples:
    """RGB or grey, with any alpha. Other bands, CMYK and Lab among them, are shown one at a time."""
    layout, metadata = raster.layout, raster.metadata
    axis = (metadata.colour.model and layout.colour_axis) or "S"
    depth = layout.slice_shape[-1] if layout.slice_axes.endswith(axis) else 1
    samples = Samples(1 if metadata.colour.model == "gray" else 3, metadata.colour.alpha is not None)
    whole = metadata.colour.model in (None, "gray", "rgb") and samples.depth == depth
    return samples if whole else Samples(1, False)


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


def holes_in(raster: Raster, window: Window, pixels: NDArray[Any]) -> NDArray[np.bool_] | None:
    codes = find_holes(pixels, raster.metadata, raster.mask(window))
    return None if codes is None else codes != 0


def shades_of(pixels: NDArray[Any], holes: NDArray[np.bool_] | None) -> NDArray[Any]:
    """Real numbers, with NaN for holes. Short integers without holes stay as they are."""
    if pixels.dtype.kind in "ui" and pixels.dtype.itemsize <= 2 and holes is None:
        return pixels
    real = np.abs(pixels) if pixels.dtype.kind == "c" else pixels
    shades = real.astype(np.result_type(real, np.float32))
    if holes is not None:
        shades[holes] = np.nan
    return shades


def fixed_range(raster: Raster) -> tuple[int, int] | None:
    """The values of black and white, for an ordinary picture. Others are stretched to what they hold."""
    photograph = raster.layout.dtype == np.uint8 and samples_of(raster).colours == 3
    return (0, opaque_of(raster)) if photograph else None


def opaque_of(raster: Raster) -> int:
    dtype, bits = raster.layout.dtype, raster.metadata.values.bits
    if dtype.kind not in "ui":
        return 1
    if bits:
        return int(2**bits - 1)
    return int(np.iinfo(dtype).max)


def figures_of(info: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The main fields of a store's `info`, as names and text."""
    hidden = "model_error" if "relative_error" in info else None
    rows = [("shape", f"{' x '.join(map(str, info['shape']))} {info['dtype']}, axes {info['axes']}")]
    rows += [
        (name.replace("_", " ").replace("psnr", "PSNR"), form.format(info[name]))
        for name, form in _FIGURES.items()
        if info.get(name) is not None and name != hidden
    ]
    if estimated := info.get("estimated"):
        rows.append(("estimated", ", ".join(estimated).replace("_", " ")))
    rows.append(("block", " x ".join(map(str, info["block"]))))
    if info["stored_bytes"]:
        rows.append(("size", f"{format_bytes(info['stored_bytes'])} for {format_bytes(info['raw_bytes'])}"))
    return rows + [("warning", text) for text in info.get("warnings", ())]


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
        picture = _image("thumbnail", png)
        if isinstance(model, FactoredModel) and model.ranks.max() > 1:
            plot = _image("the error at each rank", error_plot(model))
    except StpdaskError as error:
        picture, caption = "", str(error)
    rows = "".join(
        f'<tr><th>{name}</th><td style="text-align:left">{html.escape(text)}</td></tr>'
        for name, text in [("store", place_of(model)), *figures_of(info)]
    )
    return (
        '<div style="display:flex;flex-wrap:wrap;gap:1em;align-items:start">'
        f'<figure style="margin:0">{picture}<figcaption>{html.escape(caption)}</figcaption></figure>'
        f"<table>{rows}</table>{plot}</div>"
    )


def _image(description: str, png: bytes) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def preview(model: Model, index: int) -> Preview:
    """The picture that holds a slice, small."""
    samples, (height, width, depth) = samples_of(model), model.layout.tensor_shape
    first = index - index % samples.depth
    decoded = max(samples.depth, model.chunks[2])
    side = 2 ** (max(math.isqrt(PREVIEW_SAMPLES // decoded), 1).bit_length() - 1)
    whole = height * width * decoded <= PREVIEW_SAMPLES
    rows, columns = (height, width) if whole else (min(height, side), min(width, side))
    size = 2 ** (ceil_div(max(rows, columns), PREVIEW_SIDE) - 1).bit_length()
    top, left = (height - rows) // 2 // size * size, (width - columns) // 2 // size * size
    region = ((top, top + rows), (left, left + columns))
    part = ViewSettings(region=region, slices=(first, first + samples.depth), downsample=size)
    small = view(sketch_of(model), part)
    window = Window.whole(small.layout.tensor_shape)
    pixels = small.read(window)
    shades = shades_of(pixels, holes_in(small, window, pixels)).astype(float)
    colours = shades[..., : samples.colours]
    seen = colours[np.isfinite(colours)]
    low, high = fixed_range(model) or (np.percentile(seen, (0.1, 99.9)) if seen.size else (0, 1))
    if low == high:  # a few objects on a flat ground
        low, high = seen.min(), seen.max()
    notes = [] if whole else [f"the middle {rows} x {columns}"]
    notes += [f"slice {first} of {depth}"] if depth > samples.depth else []
    return Preview(shades, (float(low), float(high)), ", ".join(notes))


def _thumbnail(model: Model) -> tuple[bytes, str]:
    from PIL import Image

    samples, (shades, (low, high), caption) = (
        samples_of(model),
        preview(model, model.layout.tensor_shape[2] // 2),
    )
    colours = shades[..., : samples.colours]
    alpha: Any = np.isfinite(colours).any(axis=2) * 1
    if samples.alpha:
        alpha = alpha * (shades[..., -1] / opaque_of(model))
    bands = np.dstack([(colours - low) / ((high - low) or 1), alpha])
    file = io.BytesIO()
    Image.fromarray(np.rint(255 * np.clip(np.nan_to_num(bands), 0, 1)).astype(np.uint8)).save(file, "PNG")
    return file.getvalue(), caption
