"""Matching the axes of other data to a model's, by their names or else by their letters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from stpdask.base.errors import warn_caller
from stpdask.base.raster import Layout, Raster
from stpdask.io.readers.derived.matched import rearranged
from stpdask.io.readers.derived.tensor import TensorSource
from stpdask.io.readers.meaning.axes import from_names
from stpdask.io.source import Source

Order = tuple[int, ...]
"""The axes of the caller's data, as `transpose` takes them."""


def aligned(source: Source, model: Raster, meeting: str, by_name: bool) -> tuple[Source, Order]:
    """Return the source with the model's letters and order of slices, and how it was transposed.

    `meeting` has the model's axes that the source's rows and columns must meet: 'YX' for a difference, 'Y'
    for a projection and 'X' for a product. What cannot be matched is left as it is, for the caller to refuse.
    """
    theirs, ours = source.layout, model.layout
    unmoved = tuple(range(len(theirs.axes)))
    if not isinstance(source, TensorSource):
        return source, unmoved
    letters = own = {axis: axis for axis in theirs.axes}
    if by_name and (named := _letters_by_name(source, model, meeting)):
        if _fits(_relabelled(theirs, named), ours, meeting):
            letters = named
        elif named != own and _sides_fit(theirs, ours, meeting):
            warn_caller(
                f"{source.name} has dimensions of the same names as {model.name}, but of other lengths, "
                "so they are not matched by name"
            )
    layout = _relabelled(theirs, letters)
    order = _order_of(layout, ours) if _fits(layout, ours, meeting) else unmoved
    if letters == own and order == unmoved:
        return source, unmoved
    return rearranged(source, letters, order), order


def _letters_by_name(source: Source, model: Raster, meeting: str) -> dict[str, str]:
    """Return the model's letter for each of the source's axes. It is empty if names do not settle that."""
    theirs, ours = source.layout.axes, model.layout.axes
    letter_of = {name: axis for axis, name in model.metadata.axes.names.items()}
    names = source.metadata.axes.names
    letters = {axis: letter_of[name] for axis, name in names.items() if name in letter_of}
    if meeting == "X" and "Y" not in letters.values():
        # In (a, b) @ (b, k), the name of the model's columns is that of the operand's rows.
        letters = {axis: letter.replace("X", "Y") for axis, letter in letters.items()}
    if len(letters) == len(theirs) and {"Y", "X"} <= set(letters.values()):
        return letters
    if not letters or len(theirs) != len(ours):
        return {}
    # The others keep their own letter where it is free, and then take what is left in order.
    free = [letter for letter in ours if letter not in letters.values()]
    letters |= {axis: axis for axis in theirs if axis not in letters and axis in free}
    free = [letter for letter in ours if letter not in letters.values()]
    return letters | dict(zip([axis for axis in theirs if axis not in letters], free, strict=True))


def _relabelled(layout: Layout, letters: dict[str, str]) -> Layout:
    return replace(layout, axes="".join(letters[axis] for axis in layout.axes))


def _long_slice_axes(layout: Layout) -> dict[str, int]:
    return {axis: layout.size_of(axis) for axis in layout.slice_axes if layout.size_of(axis) > 1}


def _sides_fit(theirs: Layout, ours: Layout, meeting: str) -> bool:
    return all(theirs.size_of(own) == ours.size_of(met) for own, met in zip("YX", meeting, strict=False))


def _fits(theirs: Layout, ours: Layout, meeting: str) -> bool:
    return _sides_fit(theirs, ours, meeting) and _long_slice_axes(theirs) == _long_slice_axes(ours)


def _order_of(theirs: Layout, ours: Layout) -> Order:
    """Return the transposition that puts the slices in our order, and leaves all other axes in place."""
    long = _long_slice_axes(ours)
    wanted = iter(long)
    return tuple(theirs.axes.index(next(wanted) if axis in long else axis) for axis in theirs.axes)


def is_reordered(first: Layout, second: Layout) -> bool:
    """Return whether both say how mode 3 is made up, and differ in the order along it."""
    theirs, ours = _long_slice_axes(first), _long_slice_axes(second)
    return min(len(theirs), len(ours)) > 1 and (
        list(theirs.values()) != list(ours.values())
        or (set(theirs) == set(ours) and list(theirs) != list(ours))
    )


def warn_if_names_are_unused(data: Any, source: Source, order: Order, model: Raster) -> None:
    """Warn of a DataArray whose names suggest another order than the one that it is read in."""
    names = [str(name) for name in getattr(data, "dims", ())]
    if len(names) != len(order) or set(names) <= set(model.metadata.axes.names.values()):
        return
    axes = "".join(source.layout.axes[order.index(axis)] for axis in range(len(order)))
    numbered = [f"dim_{number}" for number in range(len(names))]
    if _is_shuffled(names, numbered) or _is_shuffled(from_names(names) or "", axes):
        warn_caller(
            f"{source.name} has the dimensions {', '.join(names)}, which {model.name} does not know, so it "
            f"is read with the axes {axes}; transpose it if that is wrong"
        )


def _is_shuffled(first: Sequence[str], second: Sequence[str]) -> bool:
    return first != second and set(first) == set(second)
