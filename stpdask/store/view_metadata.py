"""How axes, colour, pixel size and georeferencing follow a region, a run of slices and downsampling."""

from dataclasses import replace
from typing import Any

import numpy as np

from stpdask.base.boxes import slice_box
from stpdask.base.grid import ceil_div
from stpdask.base.raster import Layout, Metadata, Window

_RASTER_TYPE_KEY, _PIXEL_IS_POINT = 1025, 2
_COLOUR_SAMPLES = {"gray": 1, "rgb": 3, "lab": 3, "cmyk": 4}


def describe_view(layout: Layout, metadata: Metadata, window: Window, size: int) -> tuple[Layout, Metadata]:
    """What is left of an image in a window, with `size` x `size` pixels averaged into one."""
    kept = _kept_ranges(layout, window.slices)
    sides = {axis: part.stop - part.start for axis, part in kept.items()}
    sides.update(Y=ceil_div(window.shape[0], size), X=ceil_div(window.shape[1], size))
    axes = "".join(axis for axis in layout.axes if axis in sides)
    if "I" in sides and "I" not in axes:
        axes = "I" + axes
    spacing = {
        axis: (step * size if axis in "YX" else step, unit)
        for axis, (step, unit) in metadata.spacing.items()
        if axis in sides
    }
    names = kept.get("C" if "C" in layout.axes else "S")
    metadata = replace(
        metadata,
        spacing=spacing,
        channel_names=metadata.channel_names[names] if names else metadata.channel_names * (not kept),
        geo=_moved(metadata.geo_of(window.slices), window.rows.start, window.columns.start, size),
    )
    if "S" in layout.axes and sides.get("S") != layout.size_of("S"):
        metadata = _with_samples(metadata, kept.get("S", slice(0, 0)))
    return Layout(tuple(sides[axis] for axis in axes), axes, layout.dtype), metadata


def _kept_ranges(layout: Layout, run: slice) -> dict[str, slice]:
    """A range of each slice axis. Where the run is no box, one axis I, beside S if pixels stay whole."""
    if (box := slice_box(layout, run)) is not None:
        return dict(zip(layout.slice_axes, box, strict=True))
    count, samples = run.stop - run.start, layout.slice_shape[-1]
    if layout.slice_axes.endswith("S") and run.start % samples == run.stop % samples == 0:
        return {"I": slice(0, count // samples), "S": slice(0, samples)}
    return {"I": slice(0, count)}


def _with_samples(metadata: Metadata, samples: slice) -> Metadata:
    colours = _COLOUR_SAMPLES.get(metadata.colour or "", 0)
    if samples.start > 0 or samples.stop < max(colours, 1):
        return replace(metadata, colour=metadata.colour and "gray", alpha=None, icc=None)
    return metadata if samples.stop > colours else replace(metadata, alpha=None)


def _moved(geo: dict[str, Any], top: int, left: int, size: int) -> dict[str, Any]:
    """GeoTIFF tags for raster coordinates (i, j) that were (left + size·i, top + size·j)."""
    if not geo or (top, left, size) == (0, 0, 1):
        return geo
    geo = dict(geo)
    keys = np.reshape(geo.get("GeoKeyDirectoryTag", [])[4:], (-1, 4))
    centred = any(key[0] == _RASTER_TYPE_KEY and key[3] == _PIXEL_IS_POINT for key in keys)
    # Where coordinates count from the centre of the first pixel, that centre moves as the pixel grows.
    origin = np.array([left, top]) + (size - 1) / 2 * centred
    points = np.array(geo.get("ModelTiepointTag", []), float).reshape(-1, 6)
    points[:, :2] = (points[:, :2] - origin) / size
    if "ModelPixelScaleTag" in geo:
        x, y, *rest = geo["ModelPixelScaleTag"]
        geo["ModelPixelScaleTag"] = [x * size, y * size, *rest]
        if len(points) == 1:  # many readers take the tie point to be the corner
            points[0, 3:5] -= points[0, :2] * (x * size, -y * size)
            points[0, :2] = 0
    if len(points):
        geo["ModelTiepointTag"] = points.ravel().tolist()
    if "ModelTransformationTag" in geo:
        change = np.diag([size, size, 1.0, 1.0])
        change[:2, 3] = origin
        matrix = np.reshape(geo["ModelTransformationTag"], (4, 4)) @ change
        geo["ModelTransformationTag"] = matrix.ravel().tolist()
    if "RPCCoefficientTag" in geo:
        rpc = np.array(geo["RPCCoefficientTag"], float)
        rpc[2:4] = (rpc[2:4] - (top, left) - (size - 1) / 2) / size  # offsets of line and sample
        rpc[7:9] /= size  # their scales
        geo["RPCCoefficientTag"] = rpc.tolist()
    return geo
