"""Runs of mode 3 as boxes of the axes that were flattened into it."""

import math

import numpy as np

from stpdask.base.raster import Layout, Window


def slice_box(layout: Layout, run: slice) -> tuple[slice, ...] | None:
    """Return a run of slices as a range of each slice axis, or None if it is not a box.

    >>> layout = Layout((4, 3, 8, 8), "TCYX", np.dtype("uint8"))
    >>> slice_box(layout, slice(3, 9)), slice_box(layout, slice(2, 4))
    ((slice(1, 3, None), slice(0, 3, None)), None)
    """
    first, last = (np.unravel_index(index, layout.slice_shape) for index in (run.start, run.stop - 1))
    box = tuple(slice(int(a), int(b) + 1) for a, b in zip(first, last, strict=True))
    slices_in_box = math.prod(max(part.stop - part.start, 0) for part in box)
    if slices_in_box != run.stop - run.start:
        return None
    return box


def array_box(layout: Layout, window: Window) -> tuple[slice, ...]:
    """Return the window in the array's own axis order. Its slices must be a box."""
    box = slice_box(layout, window.slices)
    assert box is not None, f"slices {window.slices} are not a box of {layout.slice_shape}"
    parts = dict(zip(layout.slice_axes, box, strict=True), Y=window.rows, X=window.columns)
    return tuple(parts[axis] for axis in layout.axes)


def box_depth(layout: Layout, wanted: int) -> int:
    """Return the most slices, up to `wanted`, whose every run from a multiple of that number is a box.

    >>> [box_depth(Layout((5, 6, 8, 8), "TZYX", np.dtype("uint8")), wanted) for wanted in (1, 4, 13, 99)]
    [1, 3, 12, 30]
    """
    total = layout.tensor_shape[2]
    depth = 1
    for side in reversed(layout.slice_shape):
        if depth * side > wanted:
            # Take a part of this axis. It must divide the axis, or a run would cross into the next outer one.
            most = max(1, wanted // depth)
            outermost = depth * side == total
            return depth * next(n for n in range(most, 0, -1) if outermost or side % n == 0)
        depth *= side
    return depth


def array_shape(layout: Layout, tile: tuple[int, int, int]) -> tuple[int, ...]:
    """Return a tile's shape in the array's own axis order, its depth cut to the nearest that makes a box.

    >>> array_shape(Layout((5, 6, 80, 80), "TZYX", np.dtype("uint8")), (16, 32, 12))
    (2, 6, 16, 32)
    """
    rows, columns, left = tile
    sides = {"Y": rows, "X": columns}
    for axis in reversed(layout.slice_axes):
        sides[axis] = max(1, min(left, layout.size_of(axis)))
        left //= layout.size_of(axis)
    return tuple(sides[axis] for axis in layout.axes)
