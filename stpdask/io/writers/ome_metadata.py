"""A raster in OME's terms: its five axes, OME-Zarr's attributes and OME-XML's fields."""

import math
from typing import Any

import numpy as np

from stpdask.base.meaning.units import LENGTHS, SYMBOLS, TIMES
from stpdask.base.progress import printable
from stpdask.base.raster import Layout, Metadata
from stpdask.io.writers.writer import UnsuitableError
from stpdask.kernels.samples.pixels import limits

_AXIS_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}


def in_ome_axes(layout: Layout, metadata: Metadata, letters: str) -> tuple[Layout, Metadata]:
    """The same tensor, with every axis renamed to one of OME's, or left out if it has one entry."""
    long = [axis for axis in layout.slice_axes if layout.size_of(axis) > 1]
    names = {axis: axis for axis in [*long, "Y", "X"] if axis in letters}
    for axis in reversed([axis for axis in long if axis not in names]):
        choices = "C" if axis == "S" else "CZT" if axis == layout.axes[-1] else "ZTC"
        if not (free := [letter for letter in choices if letter not in names.values()]):
            raise UnsuitableError(f"the axes {layout.axes}")
        names[axis] = free[0]
    names |= {axis: axis for axis in layout.axes if axis in "TCZ" and axis not in (*names, *names.values())}
    kept = [axis for axis in layout.axes if axis in names]
    renamed = Layout(tuple(map(layout.size_of, kept)), "".join(names[axis] for axis in kept), layout.dtype)
    return renamed, metadata.renamed(names)


def _per_channel(layout: Layout, values: tuple[Any, ...]) -> tuple[Any, ...]:
    return values if len(values) == (layout.size_of("C") if "C" in layout.axes else 1) else ()


def ome_attributes(layout: Layout, metadata: Metadata, levels: int) -> dict[str, Any]:
    """The attribute 'ome' of version 0.5, for what `in_ome_axes` gives. Level n is the array 'n'."""
    order = [axis for axis in "TCZYX" if axis in layout.axes]
    axes, steps = [], []
    for axis in order:
        step, unit = metadata.spacing.get(axis, (1.0, None))
        named = {"unit": unit} if unit and axis != "C" else {}
        axes.append({"name": axis.lower(), "type": _AXIS_TYPES[axis], **named})
        steps.append(float(step))
    origin = np.array([metadata.origin.get(axis, 0.0) for axis in order])
    datasets = []
    for level in range(levels):
        scale = np.multiply(steps, [2**level if axis in "YX" else 1 for axis in order])
        # Coordinates are those of pixel centres, which move as pixels merge.
        shift = origin + (scale - steps) / 2
        moves = [
            {"type": "scale", "scale": scale.tolist()},
            {"type": "translation", "translation": shift.tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": moves})
    multiscale = {"name": metadata.name or "image", "axes": axes, "datasets": datasets, "type": "mean"}
    return {"version": "0.5", "multiscales": [multiscale], **_rendering(layout, metadata)}


def _rendering(layout: Layout, metadata: Metadata) -> dict[str, Any]:
    """OME-Zarr gives a channel's name, colour and window only together."""
    count = layout.size_of("C") if "C" in layout.axes else 1
    names, colours, windows = (
        _per_channel(layout, values)
        for values in (metadata.channel_names, metadata.channel_colours, metadata.channel_windows)
    )
    rgb = metadata.colour == "rgb" and count in (3, 4)
    if not (names or any(colours) or any(windows) or rgb):
        return {}
    low, high = (0, 1) if layout.dtype.kind == "f" else limits(layout.dtype, metadata.bits)
    entries = []
    for index in range(count):
        label, colour = (
            (("red", "FF0000"), ("green", "00FF00"), ("blue", "0000FF"), ("alpha", "FFFFFF"))[index]
            if rgb
            else (str(index), "FFFFFF")
        )
        window = (windows and windows[index]) or (low, high, low, high)
        entries.append(
            {
                "label": names[index] if names else label,
                "color": (colours and colours[index]) or colour,
                "active": not rgb or index < 3,
                "window": dict(zip(("start", "end", "min", "max"), window, strict=True)),
            }
        )
    return {
        "omero": {"channels": entries, "rdefs": {"model": "color" if rgb or any(colours) else "greyscale"}}
    }


def ome_fields(layout: Layout, metadata: Metadata) -> dict[str, Any]:
    """What tifffile's `OmeXml.addimage` takes, for what `in_ome_axes` gives."""
    fields: dict[str, Any] = {"SignificantBits": metadata.bits, "Channel": {}, "Plane": {}}
    paged = [axis for axis in layout.slice_axes if axis != "S"]
    shape = [layout.size_of(axis) for axis in paged]
    for axis, (step, unit) in metadata.spacing.items():
        if axis in "XYZ" and unit in LENGTHS:
            fields |= {f"PhysicalSize{axis}": step, f"PhysicalSize{axis}Unit": SYMBOLS[unit]}
            if axis in metadata.origin:
                index = (
                    np.indices(shape)[paged.index(axis)].ravel()
                    if axis == "Z"
                    else np.zeros(math.prod(shape))
                )
                places = (metadata.origin[axis] + step * index).tolist()
                fields["Plane"] |= {
                    f"Position{axis}": places,
                    f"Position{axis}Unit": [SYMBOLS[unit]] * len(places),
                }
        elif axis == "T" and unit in TIMES:
            fields |= {"TimeIncrement": step, "TimeIncrementUnit": SYMBOLS[unit]}
    if names := _per_channel(layout, metadata.channel_names):
        fields["Channel"]["Name"] = [printable(name) for name in names]
    if any(colours := _per_channel(layout, metadata.channel_colours)):
        opaque = (bytes.fromhex(f"{colour or 'FFFFFF'}FF") for colour in colours)
        fields["Channel"]["Color"] = [int.from_bytes(colour, signed=True) for colour in opaque]
    if metadata.name:
        fields["Name"] = printable(metadata.name)
    return {key: value for key, value in fields.items() if value}
