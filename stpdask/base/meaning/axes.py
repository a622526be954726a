"""The names of a raster's axes in its source, and the values that label them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.coordinates import Coordinate
from stpdask.base.meaning.cuts import Cuts
from stpdask.base.meaning.place import rename_keys


@dataclass(frozen=True)
class Axes:
    names: dict[str, str] = field(default_factory=dict)
    """By the layout's letters."""
    coordinates: dict[str, Coordinate] = field(default_factory=dict)

    def renamed(self, letters: Mapping[str, str]) -> "Axes":
        coordinates = {
            name: replace(coordinate, axes="".join(letters[axis] for axis in coordinate.axes))
            for name, coordinate in self.coordinates.items()
            if all(axis in letters for axis in coordinate.axes)
        }
        return Axes(rename_keys(self.names, letters), coordinates)

    def resampled(self, cuts: Cuts) -> "Axes":
        cut = {name: _resampled(one, cuts) for name, one in self.coordinates.items()}
        return Axes(self.names, {name: one for name, one in cut.items() if one})


def _resampled(coordinate: Coordinate, cuts: Cuts) -> Coordinate | None:
    """Give a cell the mean of its pixels' coordinates, and the outer ones of their bounds.

    The corners of curvilinear cells have no such rule, so there are none after a downsampling.
    """
    if not set(coordinate.axes) & set(cuts):
        return coordinate
    spans = {axis: cut.span for axis, cut in cuts.items()}
    values = coordinate.values()[tuple(spans.get(axis, slice(None)) for axis in coordinate.axes)]
    attributes = coordinate.attributes
    for index, axis in enumerate(coordinate.axes):
        if axis not in cuts or cuts[axis].factor == 1:
            continue
        starts = np.arange(0, values.shape[index], round(cuts[axis].factor))
        if coordinate.dtype == "str":
            values = values.take(starts, index)
        elif not coordinate.vertices:
            values = _cell_means(values, starts, index, attributes)
        elif values.shape[1:] == (2,):
            values = _outer_bounds(values, starts)
        else:
            return None
    stated = {key: value for key, value in attributes.items() if key != "actual_range"}
    return Coordinate.of(coordinate.axes, values, stated, coordinate.vertices)


def _outer_bounds(bounds: NDArray[Any], starts: NDArray[Any]) -> NDArray[Any]:
    """Return cells x 2 bounds that enclose those of each cell's pixels, rising or falling as those do."""
    low = np.minimum.reduceat(bounds.min(1), starts)
    high = np.maximum.reduceat(bounds.max(1), starts)
    if bounds[0, 0] <= bounds[0, 1]:
        return np.stack([low, high], 1)
    return np.stack([high, low], 1)


def _cell_means(
    values: NDArray[Any], starts: NDArray[Any], index: int, attributes: dict[str, Any]
) -> NDArray[Any]:
    """Return the mean of each cell along the dimension `index`. A cell with a fill value gets that."""
    counts = np.diff(starts, append=values.shape[index])
    firsts = values.take(starts, index)
    apart = values.astype(float) - firsts.repeat(counts, index)
    if "_e" in str(attributes.get("units")).lower():  # a cell may lie across the date line
        apart -= 360 * np.round(apart / 360)
    along = counts.reshape(-1, *[1] * (values.ndim - index - 1))
    means: NDArray[Any] = firsts + np.add.reduceat(apart, starts, index) / along
    if isinstance(fill := attributes.get("_FillValue"), int | float):
        means[np.logical_or.reduceat(values == fill, starts, index)] = fill
    if values.dtype.kind == "f":
        return means.astype(values.dtype)
    return means.astype(float)
