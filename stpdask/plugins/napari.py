"""napari's reader of stores: `Result.pyramid` as a multiscale image."""

from collections.abc import Callable
from typing import Any

import numpy as np

from stpdask.api.results.display import fixed_range, preview, samples_of
from stpdask.api.results.opening import model_of, result_of
from stpdask.base.files.folders import open_folder
from stpdask.base.files.locations import resolve
from stpdask.base.meaning.place import Step
from stpdask.store.manifest import is_store
from stpdask.store.model import Model

LayerData = tuple[Any, dict[str, Any], str]
MAX_LAYERS = 8
"""More channels than this are a spectrum, and get a slider instead of a layer each."""


def get_reader(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    return read_layers if isinstance(path, str) and is_store(open_folder(resolve(path))) else None


def read_layers(path: str) -> list[LayerData]:
    model = model_of(path)
    layout, metadata = model.layout, model.metadata
    rgb = samples_of(model).colours == 3
    order = f"{layout.slice_axes[:-1]}YX{layout.slice_axes[-1]}" if rgb else f"{layout.slice_axes}YX"
    levels = [level.transpose([*map(layout.axes.index, order)]) for level in result_of(model).pyramid()]
    if layout.dtype.kind == "c":
        levels = [abs(level) for level in levels]
    channels = layout.size_of("C") if "C" in order and not rgb else 0
    split = 1 < channels <= MAX_LAYERS
    axes = [axis for axis in order[: len(order) - rgb] if not (split and axis == "C")]
    steps = [metadata.place.rulers().get(axis, Step(1.0)) for axis in axes]
    options = {
        "name": model.name.replace("\\", "/").rpartition("/")[2],
        "rgb": rgb,
        "multiscale": len(levels) > 1,
        "axis_labels": [metadata.axes.names.get(axis, axis) for axis in axes],
        "scale": [step.size for step in steps],
        "units": [step.unit or "pixel" for step in steps],
        "translate": [step.first or 0.0 for step in steps],
    }
    layers = []
    for channel in range(channels) if split else [None]:
        key = tuple(channel if split and axis == "C" else slice(None) for axis in order)
        data = [level[key] for level in levels]
        layers.append((data if len(data) > 1 else data[0], options | _look(model, channel), "image"))
    return layers


def _look(model: Model, channel: int | None) -> dict[str, Any]:
    """napari would take a fill value for data when it chooses the contrast."""
    layout, metadata, look = model.layout, model.metadata, dict[str, Any]()

    def own(values: tuple[Any, ...]) -> Any:
        return values[channel] if channel is not None and channel < len(values) else None

    if channel is not None:
        look = {"name": own(metadata.bands.names) or f"channel {channel}", "blending": "additive"}
        colour = own(metadata.bands.colours)
        look["colormap"] = f"#{colour}" if colour else ("green", "magenta", "cyan", "yellow")[channel % 4]
    limits = own(metadata.bands.windows) or fixed_range(model)
    if not limits:
        middle = {axis: layout.size_of(axis) // 2 for axis in layout.slice_axes}
        place = list((middle if channel is None else middle | {"C": channel}).values())
        limits = preview(model, int(np.ravel_multi_index(place, layout.slice_shape)) if place else 0).limits
    return look | ({"contrast_limits": list(limits[:2])} if limits[0] < limits[1] else {})
