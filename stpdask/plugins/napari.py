"""napari's reader of stores: `Result.pyramid` as a multiscale image."""

from collections.abc import Callable
from typing import Any

import numpy as np

from stpdask.api.results.display import preview
from stpdask.api.results.opening import model_of, result_of
from stpdask.api.showing.look import Limits, Look, look_of
from stpdask.api.showing.painting import limits_for
from stpdask.base.files.folders import open_folder
from stpdask.base.files.locations import resolve
from stpdask.base.meaning.place import Step
from stpdask.store.manifest import is_store
from stpdask.store.model import Model

LayerData = tuple[Any, dict[str, Any], str]


def get_reader(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    if isinstance(path, str) and is_store(open_folder(resolve(path))):
        return read_layers
    return None


def read_layers(path: str) -> list[LayerData]:
    """Return a store as one layer, or as a layer for each of a few channels."""
    model = model_of(path)
    layout = model.layout
    look = look_of(model)
    rgb = look.samples.colours == 3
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

    if not look.together:
        return [_layer(model, look, levels, axes, channel=None)]
    layers = []
    for channel in range(layout.size_of("C")):
        key: list[int | slice] = [slice(None)] * len(order)
        key[order.index("C")] = channel
        own_levels = [level[tuple(key)] for level in levels]
        layers.append(_layer(model, look, own_levels, axes.replace("C", ""), channel))
    return layers


def _layer(model: Model, look: Look, levels: list[Any], axes: str, channel: int | None) -> LayerData:
    """Return the layer of a pyramid with these `axes`, which shows one `channel` or the whole store."""
    metadata = model.metadata
    multiscale = len(levels) > 1
    steps = [metadata.place.rulers().get(axis, Step(1.0)) for axis in axes]
    options = {
        "name": model.name.replace("\\", "/").rpartition("/")[2],
        "rgb": look.samples.colours == 3,
        "multiscale": multiscale,
        "axis_labels": [metadata.axes.names.get(axis, axis) for axis in axes],
        "scale": [step.size for step in steps],
        "units": [step.unit or "pixel" for step in steps],
        "translate": [step.first or 0.0 for step in steps],
    }
    if channel is not None:
        name, colour, shown = look.channels[channel]
        colourmap = f"#{bytes(colour).hex().upper()}"
        options |= {"name": name, "blending": "additive", "colormap": colourmap, "visible": shown}
    limits = _contrast_limits(model, look, channel)
    if limits[0] < limits[1]:
        options["contrast_limits"] = list(limits)
    data = levels if multiscale else levels[0]
    return data, options, "image"


def _contrast_limits(model: Model, look: Look, channel: int | None) -> Limits:
    """Return the stored numbers to display: the range in the metadata, or else that of the middle slice.

    napari would take a fill value for data if it chose the contrast itself.
    """
    windows = model.metadata.bands.windows
    if channel is not None and channel < len(windows) and (window := windows[channel]):
        return window[:2]
    if look.fixed:
        return 0, 2 ** (model.metadata.values.bits or 8) - 1
    layout = model.layout
    middle = {axis: layout.size_of(axis) // 2 for axis in layout.slice_axes}
    if channel is not None:
        middle["C"] = channel
    index = 0
    if middle:
        index = int(np.ravel_multi_index(list(middle.values()), layout.slice_shape))
    first = index - index % look.samples.depth
    return limits_for(preview(model, range(first, first + look.samples.colours)).shades)
