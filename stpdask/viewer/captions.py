"""What the page is told in words: the scene, the names along each slider, and a pixel's place and values."""

from typing import Any

import numpy as np

from stpdask.api.results.opening import result_of
from stpdask.api.showing.figures import figures_of, largest_error_of, units_of
from stpdask.api.showing.labels import axis_labels
from stpdask.api.showing.look import look_of, stride_of
from stpdask.api.showing.painting import FLAT, TAIL
from stpdask.api.showing.places import Places
from stpdask.base.raster import Metadata
from stpdask.base.report import to_json_value
from stpdask.viewer.scene import Patch, Scene

MAX_LABELS = 20_000
"""The page asks for further labels one by one."""


class Captions:
    """The words for one scene."""

    def __init__(self, scene: Scene, warnings: list[str]) -> None:
        self._model = scene.model
        self._axes = _slider_axes(scene)
        self.places = Places(scene.model)
        self.description = _describe_scene(scene, self._axes) | {"warnings": warnings}
        """The contents of scene.json, whose type is `Scene` in page/types.d.ts."""

    def label(self, slider: int, index: int) -> str | None:
        """Return what an index of a slider is called. None if there is no such index."""
        if slider >= len(self._axes) or index >= self._model.layout.size_of(self._axes[slider]):
            return None
        return "".join(axis_labels(self._model, self._axes[slider], slice(index, index + 1)))


def _slider_axes(scene: Scene) -> list[str]:
    """Return the axes that get a slider. The samples of one pixel, such as its colours, get none."""
    layout = scene.model.layout
    axes = layout.slice_axes
    if scene.samples.depth > 1:
        axes = axes[:-1]
    return [axis for axis in axes if layout.size_of(axis) > 1]


def _describe_slider(scene: Scene, axis: str) -> dict[str, Any]:
    model = scene.model
    size = model.layout.size_of(axis)
    return {
        "axis": axis,
        "name": model.metadata.axes.names.get(axis, axis),
        "size": size,
        "stride": stride_of(model, axis),
        "start": 0 if axis in "TCS" else size // 2,
        "channels": axis in "CS",
        "labels": axis_labels(model, axis, slice(MAX_LABELS)),
    }


def _describe_scene(scene: Scene, axes: list[str]) -> dict[str, Any]:
    model = scene.model
    rows, columns, _ = model.layout.tensor_shape
    look = look_of(model)
    described: dict[str, Any] = to_json_value(
        {
            "name": model.name,
            "source": scene.source and scene.source.name,
            "rows": rows,
            "columns": columns,
            "sides": scene.sides,
            "sliders": [_describe_slider(scene, axis) for axis in axes],
            "figures": figures_of(model, result_of(model).info()),
            "largest_error": largest_error_of(model),
            "error_bound": model.manifest.figures.get("max_abs_error"),
            "colours": look.samples.colours,
            "opaque": look.opaque,
            "premultiplied": look.premultiplied,
            "palette": list(look.palette) or None,
            "channels": [channel._asdict() for channel in look.channels],
            "together": look.together,
            "channel_stride": look.channel_stride,
            "windows": look.windows,
            "range": look.fixed,
            "from_zero": look.from_zero,
            "packings": look.packings,
            "inverted": look.packings[0][0] < 0,  # released, though the page no longer needs it
            "units": units_of(model.metadata),
            **look.orientation._asdict(),
            "tail": TAIL,
            "flat": FLAT,
        }
    )
    return described


def describe_pixel(pixel: Patch, metadata: Metadata, first: int = 0) -> str:
    """Spell a pixel's stored numbers, from the slice `first` on, and what they stand for.

    >>> packed = Metadata().with_values(scale=0.01, offset=285, units="K")
    >>> describe_pixel(Patch(np.array([633, 0], "int16"), np.array([False, True])), packed)
    '633 = 291.33 K, no data'
    """
    packings, units = metadata.packings, units_of(metadata)
    words = []
    for sample, value in enumerate(pixel.pixels):
        is_hole = pixel.holes is not None and pixel.holes[sample] and not np.isinf(value)
        if is_hole:
            words.append("no data")
            continue
        index = first + sample
        scale, offset = packings[index % len(packings)]
        text = str(value)
        if (scale, offset) != (1, 0):
            text += f" = {value.item() * scale + offset:.7g}"
        words.append(f"{text} {units[index % len(units)]}".strip())
    return ", ".join(words)
