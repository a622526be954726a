"""How axes, colour, coordinates and place follow a region, a run of slices and downsampling."""

from dataclasses import replace

import numpy as np

from stpdask.base.meaning.coordinates import Coordinate
from stpdask.base.meaning.cuts import Cut
from stpdask.base.meaning.metadata import COLOUR_SAMPLES, Metadata
from stpdask.base.raster import Layout, Window
from stpdask.base.raster.boxes import slice_box
from stpdask.base.raster.grid import ceil_div


def describe_view(layout: Layout, metadata: Metadata, window: Window, size: int) -> tuple[Layout, Metadata]:
    """Return what is left of an image in a window, with `size` x `size` pixels averaged into one."""
    if window.shape == layout.tensor_shape and size == 1:
        return layout, metadata
    kept = _kept_ranges(layout, window.slices)
    is_merged = slice_box(layout, window.slices) is None
    cuts = {axis: Cut(part.start, part.stop) for axis, part in kept.items() if axis != "I" or not is_merged}
    cuts["Y"] = Cut(window.rows.start, window.rows.stop, size)
    cuts["X"] = Cut(window.columns.start, window.columns.stop, size)
    moved = metadata.renamed({axis: axis for axis in cuts}).resampled(layout.sides, cuts)
    bands = moved.bands.of_slices(window.slices).of_channels(_kept_channels(layout, cuts, window))
    moved = replace(moved, bands=bands)
    if is_merged:
        moved = _with_merged_axes(moved, layout, metadata, window.slices, "S" in cuts)
    viewed = _layout_of(layout, kept, window, size)
    if (colours := layout.colour_axis) and viewed.sides.get(colours) != layout.size_of(colours):
        moved = _with_samples(moved, kept.get(colours, slice(0, 0)))
    return viewed, moved


def describe_level(layout: Layout, metadata: Metadata, level: int) -> Metadata:
    """Describe a level of a pyramid that stpdask wrote, without whatever no longer suits the layout."""
    metadata = metadata.renamed({axis: axis for axis in layout.axes})
    fitting = {name: one for name, one in metadata.axes.coordinates.items() if layout.fits(one)}
    whole = Window.whole(layout.tensor_shape)
    return describe_view(layout, metadata.with_axes(coordinates=fitting), whole, 2**level)[1]


def _layout_of(layout: Layout, kept: dict[str, slice], window: Window, size: int) -> Layout:
    sides = {axis: part.stop - part.start for axis, part in kept.items()}
    sides.update(Y=ceil_div(window.shape[0], size), X=ceil_div(window.shape[1], size))
    axes = "".join(axis for axis in layout.axes if axis in sides)
    if "I" in sides and "I" not in axes:
        axes = "I" + axes
    return Layout(tuple(sides[axis] for axis in axes), axes, layout.dtype)


def _kept_channels(layout: Layout, cuts: dict[str, Cut], window: Window) -> slice:
    if layout.channel_axis in cuts:
        return cuts[layout.channel_axis].span
    return slice(1 if window.shape[2] == 1 else 0)


def _kept_ranges(layout: Layout, run: slice) -> dict[str, slice]:
    """A range of each slice axis. Where the run is no box, one axis I, beside S if pixels stay whole."""
    if (box := slice_box(layout, run)) is not None:
        return dict(zip(layout.slice_axes, box, strict=True))
    count, samples = run.stop - run.start, layout.slice_shape[-1]
    if layout.slice_axes.endswith("S") and run.start % samples == run.stop % samples == 0:
        return {"I": slice(0, count // samples), "S": slice(0, samples)}
    return {"I": slice(0, count)}


def _with_samples(metadata: Metadata, samples: slice) -> Metadata:
    colour = metadata.colour
    count = COLOUR_SAMPLES.get(colour.model or "", 0)
    if samples.start > 0 or samples.stop < max(count, 1):
        icc = colour.icc if colour.model == "gray" and not colour.alpha else None
        return metadata.with_colour(model=colour.model and "gray", alpha=None, icc=icc)
    return metadata if samples.stop > count else metadata.with_colour(alpha=None)


def _with_merged_axes(
    moved: Metadata, layout: Layout, source: Metadata, run: slice, pixels: bool
) -> Metadata:
    """Give each entry of the axis I, into which several were merged, its coordinates, channel and position.

    With `pixels`, the last axis holds their samples, and is not merged.
    """
    step = layout.slice_shape[-1] if pixels else 1
    every = np.unravel_index(np.arange(run.start, run.stop, step), layout.slice_shape)
    indices = dict(zip(layout.slice_axes[: -1 if pixels else None], every, strict=False))
    known = dict(source.axes.coordinates)
    if (axis := layout.channel_axis) and len(source.bands.names) == layout.size_of(axis):
        known.setdefault("channel", Coordinate.of(axis, source.bands.names))
    listed = {
        name: Coordinate.of(
            "I", one.values()[tuple(map(indices.get, one.axes))], one.attributes, one.vertices
        )
        for name, one in known.items()
        if one.axes and set(one.axes) <= set(indices)
    }
    moved = moved.with_axes(coordinates=moved.axes.coordinates | listed)
    before, after = source.place.affine, moved.place.affine
    if not (before and after and set(indices) & {*before.moves, *before.offsets}):
        return moved
    shifts = sum(before.shifts(axis, along) for axis, along in indices.items())
    return moved.with_place(affine=after.with_uneven_axis("I", shifts))
