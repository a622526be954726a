"""What the page is told in words: the scene, the names along each slider, and the value of a pixel."""

from typing import Any

import numpy as np

from stpdask.api.results.display import figures_of, fixed_range, opaque_of
from stpdask.api.results.opening import result_of
from stpdask.base.raster import Metadata
from stpdask.base.report import to_json_value
from stpdask.viewer.scene import Patch, Scene

MAX_LABELS = 20_000
"""A longer axis is labelled by its index alone."""


def describe_scene(scene: Scene) -> dict[str, Any]:
    model = scene.model
    layout, metadata = model.layout, model.metadata
    rows, columns, stride = layout.tensor_shape
    sliders = []
    for axis, size in zip(layout.slice_axes, layout.slice_shape, strict=True):
        stride //= size
        if size > 1 and not (axis == layout.slice_axes[-1] and scene.samples.depth > 1):
            named = axis == layout.channel_axis and len(metadata.channel_names) == size
            sliders.append(
                {
                    "name": metadata.dimension_names.get(axis, axis),
                    "size": size,
                    "stride": stride,
                    "start": 0 if axis in "TCS" else size // 2,
                    "channels": axis in "CS",
                    "labels": metadata.channel_names if named else _labels(metadata, axis, size),
                }
            )
    scene_json: dict[str, Any] = to_json_value(
        {
            "name": model.name,
            "source": scene.source and scene.source.name,
            "rows": rows,
            "columns": columns,
            "sides": scene.sides,
            "colours": scene.samples.colours,
            "opaque": opaque_of(model) if scene.samples.alpha else None,
            "premultiplied": metadata.alpha == "premultiplied",
            "range": fixed_range(model),
            "inverted": (metadata.scale or 1) < 0,  # so that white is still the larger quantity
            "sliders": sliders,
            "figures": figures_of(result_of(model).info()),
        }
    )
    return scene_json


def _labels(metadata: Metadata, axis: str, size: int) -> list[str]:
    if size > MAX_LABELS:
        return []
    along = {
        name: one for name, one in metadata.coordinates.items() if (one.axes, one.shape) == (axis, (size,))
    }
    if along:
        coordinate = along.get(metadata.dimension_names.get(axis, "")) or next(iter(along.values()))
        values, unit = coordinate.values(), coordinate.attributes.get("units")
        return [f"{value} {unit or ''}".strip() for value in values.astype(str)]
    if axis in metadata.spacing:
        step, unit = metadata.spacing[axis]
        places = metadata.origin.get(axis, 0) + step * np.arange(size)
        return [f"{place:.8g} {unit or ''}".strip() for place in places]
    return []


def describe_pixel(pixel: Patch, metadata: Metadata) -> str:
    """Its stored numbers, and what they stand for.

    >>> packed = Metadata(scale=0.01, offset=285, units="K")
    >>> describe_pixel(Patch(np.array([633, 0], "int16"), np.array([False, True])), packed)
    '633 = 291.33 K, no data'
    """
    words = []
    for index, value in enumerate(pixel.pixels):
        text = str(value)
        if metadata.scale is not None or metadata.offset is not None:
            scale = 1 if metadata.scale is None else metadata.scale
            text += f" = {value.item() * scale + (metadata.offset or 0):.7g}"
        hole = pixel.holes is not None and pixel.holes[index] and not np.isinf(value)
        words.append("no data" if hole else f"{text} {metadata.units or ''}".strip())
    return ", ".join(words)
