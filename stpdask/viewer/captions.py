"""What the page is told in words: the scene, the names along each slider, and the value of a pixel."""

from typing import Any

import numpy as np

from stpdask.api.results.display import figures_of, fixed_range, opaque_of
from stpdask.api.results.looks import axis_labels, is_inverted
from stpdask.api.results.opening import result_of
from stpdask.base.raster import Metadata
from stpdask.base.report import to_json_value
from stpdask.viewer.scene import Patch, Scene


def _sliders(scene: Scene) -> list[dict[str, Any]]:
    """Describe a slider for each axis of slices. The samples of one pixel, such as its colours, get none."""
    model = scene.model
    layout = model.layout
    stride = layout.tensor_shape[2]
    sliders = []
    for axis, size in zip(layout.slice_axes, layout.slice_shape, strict=True):
        stride //= size
        holds_samples = axis == layout.slice_axes[-1] and scene.samples.depth > 1
        if size > 1 and not holds_samples:
            start = 0 if axis in "TCS" else size // 2
            sliders.append(
                {
                    "name": model.metadata.axes.names.get(axis, axis),
                    "size": size,
                    "stride": stride,
                    "start": start,
                    "channels": axis in "CS",
                    "labels": axis_labels(model, axis),
                }
            )
    return sliders


def describe_scene(scene: Scene) -> dict[str, Any]:
    """Return the contents of scene.json."""
    model = scene.model
    metadata = model.metadata
    rows, columns, _ = model.layout.tensor_shape
    sliders = _sliders(scene)
    opaque = opaque_of(model) if scene.samples.alpha else None
    scene_json: dict[str, Any] = to_json_value(
        {
            "name": model.name,
            "source": scene.source and scene.source.name,
            "rows": rows,
            "columns": columns,
            "sides": scene.sides,
            "colours": scene.samples.colours,
            "opaque": opaque,
            "premultiplied": metadata.colour.alpha == "premultiplied",
            "palette": list(metadata.colour.palette) or None,
            "range": fixed_range(model),
            "inverted": is_inverted(model),
            "sliders": sliders,
            "figures": figures_of(result_of(model).info()),
        }
    )
    return scene_json


def describe_pixel(pixel: Patch, metadata: Metadata) -> str:
    """Spell a pixel's stored numbers, and what they stand for.

    >>> packed = Metadata().with_values(scale=0.01, offset=285, units="K")
    >>> describe_pixel(Patch(np.array([633, 0], "int16"), np.array([False, True])), packed)
    '633 = 291.33 K, no data'
    """
    words = []
    for index, value in enumerate(pixel.pixels):
        is_hole = pixel.holes is not None and pixel.holes[index] and not np.isinf(value)
        if is_hole:
            words.append("no data")
            continue
        text = str(value)
        if metadata.values.scale is not None or metadata.values.offset is not None:
            scale = 1 if metadata.values.scale is None else metadata.values.scale
            offset = metadata.values.offset or 0
            text += f" = {value.item() * scale + offset:.7g}"
        words.append(f"{text} {metadata.values.units or ''}".strip())
    return ", ".join(words)
