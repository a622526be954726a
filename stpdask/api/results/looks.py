"""How a raster's meaning changes its picture: which way is up, what is white, and what a slice is called."""

import numpy as np

from stpdask.base.meaning.coordinates import Coordinate
from stpdask.base.raster import Raster

MAX_LABELS = 20_000
"""A longer axis is labelled by its index alone."""
_NORTHWARD = {"lat", "latitude", "grid_latitude", "northing", "projection_y_coordinate"}
_DEGREES_NORTH = {"degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen"}


def is_south_up(raster: Raster) -> bool:
    """Return whether this is a map whose first row is its southernmost, so that it must be shown flipped."""
    for name, coordinate in raster.metadata.axes.coordinates.items():
        if "Y" in coordinate.axes and coordinate.dtype != "str" and _runs_north(name, coordinate):
            rows = np.moveaxis(coordinate.values(), coordinate.axes.index("Y"), 0)
            return bool(np.nansum(rows[-1].astype(float) - rows[0]) > 0)
    transform = raster.metadata.place.transform
    return transform is not None and transform[4] > 0


def _runs_north(name: str, coordinate: Coordinate) -> bool:
    """A plain 'y' does not count, since a microscope's runs down the picture."""
    attributes = {key: str(value).lower() for key, value in coordinate.attributes.items()}
    return (
        name.lower() in _NORTHWARD
        or attributes.get("standard_name") in _NORTHWARD
        or attributes.get("units") in _DEGREES_NORTH
    )


def is_inverted(raster: Raster, index: int = 0) -> bool:
    """Return whether this slice has a negative scale, so that its least stored number is white."""
    packings = raster.metadata.packings
    scale, _ = packings[index % len(packings)]
    return scale < 0


def axis_labels(raster: Raster, axis: str) -> list[str]:
    """Return the name, coordinate or place of each index of an axis, or nothing if it has none."""
    metadata, size = raster.metadata, raster.layout.size_of(axis)
    if axis == raster.layout.channel_axis and len(metadata.bands.names) == size:
        return list(metadata.bands.names)
    if size > MAX_LABELS:
        return []
    along = {
        name: one
        for name, one in metadata.axes.coordinates.items()
        if (one.axes, one.shape) == (axis, (size,))
    }
    if along:
        coordinate = along.get(metadata.axes.names.get(axis, "")) or next(iter(along.values()))
        values, unit = coordinate.values(), coordinate.attributes.get("units")
        return [f"{value} {unit or ''}".strip() for value in values.astype(str)]
    if step := metadata.place.steps.get(axis):
        places = (step.first or 0) + step.size * np.arange(size)
        return [f"{place:.8g} {step.unit or ''}".strip() for place in places]
    return []


def name_slices(raster: Raster, slices: slice) -> str:
    """Say which slices make one picture, as in 'slice 7 of 12: time 3 (6 h), Z 1'. Empty if they are all."""
    layout, count = raster.layout, slices.stop - slices.start
    total = layout.tensor_shape[2]
    if count == total:
        return ""
    firsts = np.unravel_index(slices.start, layout.slice_shape)
    lasts = np.unravel_index(slices.stop - 1, layout.slice_shape)
    places = []
    for axis, first, last in zip(layout.slice_axes, firsts, lasts, strict=True):
        if layout.size_of(axis) > 1 and first == last:
            place = f"{raster.metadata.axes.names.get(axis, axis)} {first}"
            labels = axis_labels(raster, axis)
            places.append(f"{place} ({labels[first]})" if labels else place)
    which = f"slices {slices.start} to {slices.stop - 1}"
    if count == 1:
        which = f"slice {slices.start}"
    return f"{which} of {total}: {', '.join(places)}".removesuffix(": ")
