"""How axes, colour, coordinates and place follow a region, a run of slices and downsampling."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.coordinates import Coordinate
from stpdask.base.meaning.cuts import Cut
from stpdask.base.meaning.metadata import COLOUR_SAMPLES, Metadata
from stpdask.base.raster import Layout, Window
from stpdask.base.raster.boxes import slice_box
from stpdask.base.raster.grid import ceil_div


def describe_view(layout: Layout, metadata: Metadata, window: Window, size: int) -> tuple[Layout, Metadata]:
    """Return the layout and metadata of a window of an image, with `size` x `size` pixels averaged into one.

    The window's slices are a run through the flattened slice axes. If the run is a box, such as times 1 and 2
    with all their channels, each axis is only cropped. If not, the slice axes are merged into one new axis,
    I, whose coordinates say where each entry came from.

    >>> layout = Layout((4, 3, 8, 8), "TCYX", np.dtype("uint8"))
    >>> for run in (slice(3, 9), slice(2, 4)):
    ...     print(describe_view(layout, Metadata(), Window(slice(0, 8), slice(0, 4), run), 2)[0].sides)
    {'T': 2, 'C': 3, 'Y': 4, 'X': 2}
    {'I': 2, 'Y': 4, 'X': 2}
    """
    if window.shape == layout.tensor_shape and size == 1:
        return layout, metadata
    kept = _kept_ranges(layout, window.slices)
    is_merged = slice_box(layout, window.slices) is None
    view_layout = _layout_of(layout, kept, window, size)

    # Cut each of the source's axes that remains, and drop what belongs to the others.
    cuts = {axis: Cut(part.start, part.stop) for axis, part in kept.items()}
    if is_merged:
        del cuts["I"]  # it is new, even if the source has an axis of that letter
    cuts["Y"] = Cut(window.rows.start, window.rows.stop, size)
    cuts["X"] = Cut(window.columns.start, window.columns.stop, size)
    remaining_axes = {axis: axis for axis in cuts}
    view = metadata.renamed(remaining_axes).resampled(layout.sides, cuts)

    bands = view.bands.of_slices(window.slices).of_channels(_kept_channels(layout, cuts, window))
    view = replace(view, bands=bands)
    if is_merged:
        indices = _merged_indices(layout, window.slices, keeps_samples="S" in cuts)
        view = _with_merged_coordinates(view, layout, metadata, indices)
        view = _with_merged_positions(view, metadata, indices)

    # Some of a pixel's samples are no longer RGB, or no longer have alpha.
    colour_axis = layout.colour_axis
    if colour_axis and view_layout.sides.get(colour_axis) != layout.size_of(colour_axis):
        view = _with_samples(view, kept.get(colour_axis, slice(0, 0)))
    return view_layout, view


def describe_level(layout: Layout, metadata: Metadata, level: int) -> Metadata:
    """Describe a level of a pyramid that stpdask wrote, without whatever no longer suits the layout."""
    metadata = metadata.renamed({axis: axis for axis in layout.axes})
    fitting = {name: one for name, one in metadata.axes.coordinates.items() if layout.fits(one)}
    whole = Window.whole(layout.tensor_shape)
    return describe_view(layout, metadata.with_axes(coordinates=fitting), whole, 2**level)[1]


def _layout_of(layout: Layout, kept: dict[str, slice], window: Window, size: int) -> Layout:
    """Return the view's layout. Its axes keep their order, and a new axis I comes first."""
    sides = {axis: part.stop - part.start for axis, part in kept.items()}
    sides.update(Y=ceil_div(window.shape[0], size), X=ceil_div(window.shape[1], size))
    axes = "".join(axis for axis in layout.axes if axis in sides)
    if "I" in sides and "I" not in axes:
        axes = "I" + axes
    return Layout(tuple(sides[axis] for axis in axes), axes, layout.dtype)


def _kept_channels(layout: Layout, cuts: dict[str, Cut], window: Window) -> slice:
    """Return the run of channels whose names, colours and windows the view keeps."""
    if layout.channel_axis in cuts:
        return cuts[layout.channel_axis].span
    # The view has no axis of channels. A single slice may still be the one channel of its source.
    if window.shape[2] == 1:
        return slice(1)
    return slice(0)


def _kept_ranges(layout: Layout, run: slice) -> dict[str, slice]:
    """Return the range of each slice axis that a run of slices keeps.

    A run that is no box has the one axis I instead, and also S if it splits no pixel's samples.
    """
    if (box := slice_box(layout, run)) is not None:
        return dict(zip(layout.slice_axes, box, strict=True))
    count = run.stop - run.start
    samples = layout.slice_shape[-1]
    if layout.slice_axes.endswith("S") and run.start % samples == run.stop % samples == 0:
        return {"I": slice(0, count // samples), "S": slice(0, samples)}
    return {"I": slice(0, count)}


def _with_samples(metadata: Metadata, samples: slice) -> Metadata:
    """Return the metadata with the colour model, alpha and profile that are true of just these samples."""
    colour = metadata.colour
    count = COLOUR_SAMPLES.get(colour.model or "", 0)
    has_all_colours = samples.start == 0 and samples.stop >= max(count, 1)
    if has_all_colours:
        if samples.stop > count:  # alpha is the next sample
            return metadata
        return metadata.with_colour(alpha=None)
    if colour.model == "gray" and not colour.alpha:
        return metadata  # any of its samples is as gray as the first
    model = "gray" if colour.model else None
    return metadata.with_colour(model=model, alpha=None, icc=None)


def _merged_indices(layout: Layout, run: slice, keeps_samples: bool) -> dict[str, NDArray[Any]]:
    """Return, for each axis that was merged into I, the index along it of every entry of I.

    With `keeps_samples`, the last axis is not merged, and each entry is a whole pixel.
    """
    merged_axes = layout.slice_axes
    step = 1
    if keeps_samples:
        merged_axes = merged_axes[:-1]
        step = layout.slice_shape[-1]
    indices = np.unravel_index(np.arange(run.start, run.stop, step), layout.slice_shape)
    return dict(zip(merged_axes, indices, strict=False))


def _with_merged_coordinates(
    view: Metadata, layout: Layout, source: Metadata, indices: dict[str, NDArray[Any]]
) -> Metadata:
    """Give each entry of the axis I the coordinates and the channel's name that it had in the source."""
    known = dict(source.axes.coordinates)
    channel_axis = layout.channel_axis
    if channel_axis and len(source.bands.names) == layout.size_of(channel_axis):
        known.setdefault("channel", Coordinate.of(channel_axis, source.bands.names))
    coordinates = dict(view.axes.coordinates)
    for name, coordinate in known.items():
        if coordinate.axes and set(coordinate.axes) <= set(indices):
            values = coordinate.values()[tuple(indices[axis] for axis in coordinate.axes)]
            coordinates[name] = Coordinate.of("I", values, coordinate.attributes, coordinate.vertices)
    return view.with_axes(coordinates=coordinates)


def _with_merged_positions(view: Metadata, source: Metadata, indices: dict[str, NDArray[Any]]) -> Metadata:
    """Give each entry of the axis I its position in space, if a merged axis moved through space."""
    before, after = source.place.affine, view.place.affine
    if not before or not after:
        return view
    if not any(axis in before.moves or axis in before.offsets for axis in indices):
        return view
    shifts = sum(before.shifts(axis, along) for axis, along in indices.items())
    return view.with_place(affine=after.with_uneven_axis("I", shifts))
