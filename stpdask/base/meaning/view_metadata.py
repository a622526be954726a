"""How axes, colour, coordinates and place follow a region, a run of slices and downsampling."""

from dataclasses import replace

import numpy as np

from stpdask.base.meaning.coordinates import Coordinate
from stpdask.base.meaning.geo import moved_geo
from stpdask.base.meaning.metadata import COLOUR_SAMPLES, ORIGIN, Metadata
from stpdask.base.raster import Layout, Window
from stpdask.base.raster.boxes import slice_box
from stpdask.base.raster.grid import ceil_div


def describe_view(layout: Layout, metadata: Metadata, window: Window, size: int) -> tuple[Layout, Metadata]:
    """What is left of an image in a window, with `size` x `size` pixels averaged into one."""
    if window.shape == layout.tensor_shape and size == 1:
        return layout, metadata
    kept = _kept_ranges(layout, window.slices)
    sides = {axis: part.stop - part.start for axis, part in kept.items()}
    sides.update(Y=ceil_div(window.shape[0], size), X=ceil_div(window.shape[1], size))
    axes = "".join(axis for axis in layout.axes if axis in sides)
    if "I" in sides and "I" not in axes:
        axes = "I" + axes
    merged = slice_box(layout, window.slices) is None
    ranges = {axis: part for axis, part in kept.items() if axis != "I" or not merged}
    channels = ranges.get(layout.channel_axis or "", slice(1 if window.shape[2] == 1 else 0))
    ranges.update(Y=window.rows, X=window.columns)
    moved = _moved(metadata.renamed({axis: axis for axis in ranges}), ranges, size).of_channels(channels)
    listed = _along_run(layout, metadata, window.slices, "S" in ranges) if merged else {}
    moved = replace(
        moved,
        geo=moved_geo(metadata.geo_of(window.slices), window.rows.start, window.columns.start, size, size),
        coordinates=moved.coordinates | listed,
    )
    if (colours := layout.colour_axis) and sides.get(colours) != layout.size_of(colours):
        moved = _with_samples(moved, kept.get(colours, slice(0, 0)))
    return Layout(tuple(sides[axis] for axis in axes), axes, layout.dtype), moved


def describe_level(layout: Layout, metadata: Metadata, level: int) -> Metadata:
    """For a level of a pyramid that stpdask wrote, without whatever no longer suits the layout."""
    metadata = metadata.renamed({axis: axis for axis in layout.axes})
    fitting = {name: one for name, one in metadata.coordinates.items() if layout.fits(one)}
    return describe_view(
        layout, replace(metadata, coordinates=fitting), Window.whole(layout.tensor_shape), 2**level
    )[1]


def _kept_ranges(layout: Layout, run: slice) -> dict[str, slice]:
    """A range of each slice axis. Where the run is no box, one axis I, beside S if pixels stay whole."""
    if (box := slice_box(layout, run)) is not None:
        return dict(zip(layout.slice_axes, box, strict=True))
    count, samples = run.stop - run.start, layout.slice_shape[-1]
    if layout.slice_axes.endswith("S") and run.start % samples == run.stop % samples == 0:
        return {"I": slice(0, count // samples), "S": slice(0, samples)}
    return {"I": slice(0, count)}


def _with_samples(metadata: Metadata, samples: slice) -> Metadata:
    colours = COLOUR_SAMPLES.get(metadata.colour or "", 0)
    if samples.start > 0 or samples.stop < max(colours, 1):
        icc = metadata.icc if metadata.colour == "gray" and not metadata.alpha else None
        return replace(metadata, colour=metadata.colour and "gray", alpha=None, icc=icc)
    return metadata if samples.stop > colours else replace(metadata, alpha=None)


def _moved(metadata: Metadata, ranges: dict[str, slice], size: int) -> Metadata:
    growth = {axis: size if axis in "YX" else 1 for axis in ranges}
    first = {axis: part.start + (growth[axis] - 1) / 2 for axis, part in ranges.items()}
    steps = dict.fromkeys(metadata.origin, (1.0, None)) | metadata.spacing
    origin = {
        axis: metadata.origin.get(axis, 0.0) + first[axis] * step
        for axis, (step, unit) in steps.items()
        if axis in metadata.origin or (first[axis] and unit != "inch")  # dots per inch place nothing
    }
    moves = {axis: np.array(move) for axis, move in metadata.affine.items() if axis != ORIGIN}
    affine = {axis: tuple((move * growth[axis]).tolist()) for axis, move in moves.items()}
    if moves:
        corner = metadata.affine[ORIGIN] + np.sum([first[axis] * move for axis, move in moves.items()], 0)
        affine[ORIGIN] = tuple(corner.tolist())
    cut = {name: _cut(one, ranges, size) for name, one in metadata.coordinates.items()}
    return replace(
        metadata,
        spacing={axis: (step * growth[axis], unit) for axis, (step, unit) in steps.items()},
        origin=origin,
        affine=affine,
        coordinates={name: one for name, one in cut.items() if one},
    )


def _cut(coordinate: Coordinate, ranges: dict[str, slice], size: int) -> Coordinate | None:
    """A cell has the mean of its pixels' coordinates, and the outer ones of their bounds."""
    if not coordinate.axes:
        return coordinate
    values, attributes = coordinate.values()[tuple(map(ranges.get, coordinate.axes))], coordinate.attributes
    for index in [index for index, axis in enumerate(coordinate.axes) if axis in "YX" and size > 1]:
        starts = np.arange(0, values.shape[index], size)
        stops = np.minimum(starts + size, values.shape[index])
        if coordinate.dtype == "str":
            values = values.take(starts, index)
        elif coordinate.vertices:
            if values.shape[1:] != (2,):
                return None
            low, high = np.minimum.reduceat(values.min(1), starts), np.maximum.reduceat(values.max(1), starts)
            values = np.stack([low, high] if values[0, 0] <= values[0, 1] else [high, low], 1)
        else:
            firsts = values.take(starts, index)
            apart = values.astype(float) - firsts.repeat(stops - starts, index)
            if "_e" in str(attributes.get("units")).lower():  # a cell may lie across the date line
                apart -= 360 * np.round(apart / 360)
            counts = (stops - starts).reshape(-1, *[1] * (values.ndim - index - 1))
            means = firsts + np.add.reduceat(apart, starts, index) / counts
            if isinstance(fill := attributes.get("_FillValue"), int | float):
                means[np.logical_or.reduceat(values == fill, starts, index)] = fill
            values = means.astype(values.dtype if values.dtype.kind == "f" else float)
    stated = {key: value for key, value in attributes.items() if key != "actual_range"}
    return Coordinate.of(coordinate.axes, values, stated, coordinate.vertices)


def _along_run(layout: Layout, metadata: Metadata, run: slice, pixels: bool) -> dict[str, Coordinate]:
    """The coordinates and channel of each entry of the axis I, into which several axes were merged."""
    step = layout.slice_shape[-1] if pixels else 1
    indices = np.unravel_index(np.arange(run.start, run.stop, step), layout.slice_shape)
    places = dict(zip(layout.slice_axes[: -1 if pixels else None], indices, strict=False))
    known = dict(metadata.coordinates)
    if (axis := layout.channel_axis) and len(metadata.channel_names) == layout.size_of(axis):
        known.setdefault("channel", Coordinate.of(axis, metadata.channel_names))
    return {
        name: Coordinate.of("I", one.values()[tuple(map(places.get, one.axes))], one.attributes, one.vertices)
        for name, one in known.items()
        if one.axes and set(one.axes) <= set(places)
    }
