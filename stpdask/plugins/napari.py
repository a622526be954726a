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
_COLOURMAPS = ("green", "magenta", "cyan", "yellow")
"""Channels that have no colour of their own take these in turn."""


def get_reader(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    if isinstance(path, str) and is_store(open_folder(resolve(path))):
        return read_layers
    return None


def read_layers(path: str) -> list[LayerData]:
    """Return a store as one layer, or as a layer for each of a few channels."""
    model = model_of(path)
    layout = model.layout
    rgb = samples_of(model).colours == 3
    # napari takes rows and columns last, but for the axis of a picture's colours, which it does not label.
    if rgb:
        axes = f"{layout.slice_axes[:-1]}YX"
        order = axes + layout.slice_axes[-1]
    else:
        axes = order = f"{layout.slice_axes}YX"
    permutation = [layout.axes.index(axis) for axis in order]
    levels = [level.transpose(permutation) for level in result_of(model).pyramid()]
    if layout.dtype.kind == "c":
        levels = [abs(level) for level in levels]

    has_few_channels = "C" in order and not rgb and 1 < layout.size_of("C") <= MAX_LAYERS
    if not has_few_channels:
        return [_layer(model, levels, axes, rgb, channel=None)]
    layers = []
    for channel in range(layout.size_of("C")):
        key: list[int | slice] = [slice(None)] * len(order)
        key[order.index("C")] = channel
        own_levels = [level[tuple(key)] for level in levels]
        layers.append(_layer(model, own_levels, axes.replace("C", ""), rgb, channel))
    return layers


def _layer(model: Model, levels: list[Any], axes: str, rgb: bool, channel: int | None) -> LayerData:
    """Return the layer of a pyramid with these `axes`, which shows one `channel` or the whole store."""
    metadata = model.metadata
    multiscale = len(levels) > 1
    steps = [metadata.place.rulers().get(axis, Step(1.0)) for axis in axes]
    options = {
        "name": model.name.replace("\\", "/").rpartition("/")[2],
        "rgb": rgb,
        "multiscale": multiscale,
        "axis_labels": [metadata.axes.names.get(axis, axis) for axis in axes],
        "scale": [step.size for step in steps],
        "units": [step.unit or "pixel" for step in steps],
        "translate": [step.first or 0.0 for step in steps],
    }
    if channel is not None:
        options |= _channel_options(model, channel)
    limits = _contrast_limits(model, channel)
    if limits[0] < limits[1]:
        options["contrast_limits"] = list(limits[:2])
    data = levels if multiscale else levels[0]
    return data, options, "image"


def _channel_options(model: Model, channel: int) -> dict[str, Any]:
    bands = model.metadata.bands
    name = _of_channel(bands.names, channel) or f"channel {channel}"
    colour = _of_channel(bands.colours, channel)
    colourmap = f"#{colour}" if colour else _COLOURMAPS[channel % len(_COLOURMAPS)]
    return {"name": name, "blending": "additive", "colormap": colourmap}


def _contrast_limits(model: Model, channel: int | None) -> Any:
    """Return the range to display: the one in the metadata, or else that of the middle slice.

    napari would take a fill value for data if it chose the contrast itself.
    """
    if limits := _of_channel(model.metadata.bands.windows, channel) or fixed_range(model):
        return limits
    layout = model.layout
    middle = {axis: layout.size_of(axis) // 2 for axis in layout.slice_axes}
    if channel is not None:
        middle["C"] = channel
    index = 0
    if middle:
        index = int(np.ravel_multi_index(list(middle.values()), layout.slice_shape))
    return preview(model, index).limits


def _of_channel(values: tuple[Any, ...], channel: int | None) -> Any:
    """Return a channel's entry in a list of the metadata, or None if it has none."""
    if channel is None or channel >= len(values):
        return None
    return values[channel]
