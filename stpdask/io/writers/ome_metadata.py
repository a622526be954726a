"""A raster in OME's terms: its five axes, OME-Zarr's attributes and OME-XML's fields."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from stpdask.base.meaning.cuts import Cut
from stpdask.base.meaning.place import Step
from stpdask.base.meaning.units import LENGTHS, SYMBOLS, TIMES, unit_name
from stpdask.base.progress import printable
from stpdask.base.raster import Layout, Metadata
from stpdask.io.writers.writer import UnsuitableError
from stpdask.kernels.samples.pixels import limits

_AXIS_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_POSITIONS = {"X": ("stage_x",), "Y": ("stage_y",), "Z": ("slice_position", "z")}
"""The coordinates that say where each plane is, where its axes have no even steps."""
_RGBA_CHANNELS = (("red", "FF0000"), ("green", "00FF00"), ("blue", "0000FF"), ("alpha", "FFFFFF"))
_WHITE = "FFFFFF"


def in_ome_axes(layout: Layout, metadata: Metadata, letters: str) -> tuple[Layout, Metadata]:
    """Return the same tensor with every axis renamed to one of OME's, or left out if it has one entry."""
    long_axes = [axis for axis in layout.slice_axes if layout.size_of(axis) > 1]
    names = {axis: axis for axis in [*long_axes, "Y", "X"] if axis in letters}
    foreign_axes = [axis for axis in long_axes if axis not in names]
    for axis in reversed(foreign_axes):
        free = [letter for letter in _stand_ins(layout, axis) if letter not in names.values()]
        if not free:
            raise UnsuitableError(f"the axes {layout.axes}")
        names[axis] = free[0]
    # An axis of one entry stays if it is one of OME's, and no other has taken its letter.
    names |= {axis: axis for axis in layout.axes if axis in "TCZ" and axis not in (*names, *names.values())}
    kept = [axis for axis in layout.axes if axis in names]
    renamed = Layout(tuple(map(layout.size_of, kept)), "".join(names[axis] for axis in kept), layout.dtype)
    return renamed, metadata.renamed(names)


def _stand_ins(layout: Layout, axis: str) -> str:
    """Return the letters of OME that may stand for an axis that it does not have, best first."""
    if axis == "S":
        return "C"
    if axis == layout.axes[-1]:
        return "CZT"
    return "ZTC"


def misleading_axes(source: Layout, written: Layout) -> list[str]:
    """Warn where the tiles of a mosaic, or the positions of a stage, take the name of another axis."""
    before, after = ([axis for axis in one.axes if one.size_of(axis) > 1] for one in (source, written))
    return [
        f"OME has no axis for the positions along {old}, so viewers will show them along {new}"
        for old, new in zip(before, after, strict=True)
        if old in "MP"
    ]


def _per_channel(layout: Layout, values: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return the values if there is one for each channel, and otherwise none."""
    if len(values) == layout.sides.get("C", 1):
        return values
    return ()


def ome_attributes(layout: Layout, metadata: Metadata, levels: int) -> dict[str, Any]:
    """Return the attribute 'ome' of version 0.5, for what `in_ome_axes` gives. Level n is the array 'n'."""
    order = [axis for axis in "TCZYX" if axis in layout.axes]
    rulers = _rulers(metadata)
    axes = []
    for axis in order:
        entry = {"name": axis.lower(), "type": _AXIS_TYPES[axis]}
        if axis != "C" and (unit := rulers[axis].unit):
            entry["unit"] = unit
        axes.append(entry)
    datasets = []
    for level in range(levels):
        factors = {"Y": 2**level, "X": 2**level}
        cuts = [Cut(0, layout.size_of(axis), factors.get(axis, 1)) for axis in order]
        steps = [rulers[axis].resampled(cut) for axis, cut in zip(order, cuts, strict=True)]
        moves = [
            {"type": "scale", "scale": [float(step.size) for step in steps]},
            {"type": "translation", "translation": [step.first for step in steps]},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": moves})
    multiscale = {"name": metadata.name or "image", "axes": axes, "datasets": datasets, "type": "mean"}
    return {"version": "0.5", "multiscales": [multiscale], **_rendering(layout, metadata)}


def _rulers(metadata: Metadata) -> dict[str, Step]:
    """Return a step with an origin for each of OME's axes. A map whose rows run north has no origin here."""
    known = metadata.place.rulers()
    rulers = {}
    for axis in "TCZYX":
        size, unit, first = known.get(axis, Step(1.0))
        origin = first if first and size > 0 else 0.0
        rulers[axis] = Step(abs(size), unit, origin)
    return rulers


def _rendering(layout: Layout, metadata: Metadata) -> dict[str, Any]:
    """Return the attribute 'omero', which tells a viewer how to draw each channel, or nothing.

    OME-Zarr gives a channel's name, colour and window only together, so defaults stand for the unknown.
    """
    count = layout.sides.get("C", 1)
    names = _per_channel(layout, metadata.bands.names)
    colours = _per_channel(layout, metadata.bands.colours)
    windows = _per_channel(layout, metadata.bands.windows)
    is_rgb = metadata.colour.model == "rgb" and count in (3, 4)
    if not (names or any(colours) or any(windows) or is_rgb):
        return {}
    channels = []
    full_window = _full_window(layout, metadata)
    for index in range(count):
        label, colour = str(index), _WHITE
        if is_rgb:
            label, colour = _RGBA_CHANNELS[index]
        if names:
            label = names[index]
        if colours and colours[index]:
            colour = colours[index]
        window = full_window
        if windows and windows[index]:
            window = windows[index]
        is_alpha = is_rgb and index == 3
        ends = dict(zip(("start", "end", "min", "max"), window, strict=True))
        channels.append({"label": label, "color": colour, "active": not is_alpha, "window": ends})
    model = "color" if is_rgb or any(colours) else "greyscale"
    return {"omero": {"channels": channels, "rdefs": {"model": model}}}


def _full_window(layout: Layout, metadata: Metadata) -> tuple[float, float, float, float]:
    """Return the display window of a channel that has none: all of an integer's range, or 0 to 1."""
    if layout.dtype.kind == "f":
        return 0, 1, 0, 1
    low, high = limits(layout.dtype, metadata.values.bits)
    return low, high, low, high


def ome_fields(layout: Layout, metadata: Metadata) -> dict[str, Any]:
    """Return the keywords of tifffile's `OmeXml.addimage`, for what `in_ome_axes` gives."""
    fields: dict[str, Any] = {"SignificantBits": metadata.values.bits, "Channel": {}, "Plane": {}}
    for axis, step in metadata.place.rulers().items():
        if axis in "XYZ" and step.unit in LENGTHS:
            fields |= {f"PhysicalSize{axis}": abs(step.size), f"PhysicalSize{axis}Unit": SYMBOLS[step.unit]}
        elif axis == "T" and step.unit in TIMES:
            fields |= {"TimeIncrement": step.size, "TimeIncrementUnit": SYMBOLS[step.unit]}
    for axis in "XYZ":
        if found := _plane_positions(layout, metadata, axis):
            places, unit = found
            fields["Plane"] |= {f"Position{axis}": places, f"Position{axis}Unit": [unit] * len(places)}
    if names := _per_channel(layout, metadata.bands.names):
        fields["Channel"]["Name"] = [printable(name) for name in names]
    if any(colours := _per_channel(layout, metadata.bands.colours)):
        opaque = (bytes.fromhex(f"{colour or _WHITE}FF") for colour in colours)
        fields["Channel"]["Color"] = [int.from_bytes(colour, signed=True) for colour in opaque]
    if metadata.name:
        fields["Name"] = printable(metadata.name)
    return {key: value for key, value in fields.items() if value}


def _plane_positions(layout: Layout, metadata: Metadata, axis: str) -> tuple[list[float], str] | None:
    """Return where each plane is along X, Y or Z, and the symbol of the unit. None if that is not known."""
    paged = [letter for letter in layout.slice_axes if letter != "S"]
    grid = np.indices([layout.size_of(letter) for letter in paged])
    indices = {letter: along.ravel() for letter, along in zip(paged, grid, strict=True)}
    step = metadata.place.steps.get(axis)
    for listed in filter(None, map(metadata.axes.coordinates.get, _POSITIONS[axis])):
        if listed.axes in indices and (unit := unit_name(listed.attributes.get("units"))) in LENGTHS:
            places = listed.values()[indices[listed.axes]]
            if axis != "Z" and step and step.first and step.unit in LENGTHS:  # as after a crop of each tile
                places = places + step.first * (LENGTHS[step.unit][1] / LENGTHS[unit][1])
            return places.tolist(), SYMBOLS[unit]
    if step and step.first is not None and step.unit in LENGTHS:
        index = indices.get(axis, np.zeros(math.prod(grid.shape[1:])))
        return (step.first + step.size * index).tolist(), SYMBOLS[step.unit]
    return None


def are_positions(names: Iterable[str]) -> bool:
    """Return whether these coordinates all become the positions of OME-XML's planes."""
    return set(names) <= {name for each in _POSITIONS.values() for name in each}


def with_objective(xml: str, power: float | None) -> str:
    """Add an instrument to OME-XML of one image, since tifffile writes none."""
    if not power:
        return xml
    objective = f'<Objective ID="Objective:0:0" NominalMagnification="{power!r}"/>'
    instrument = f'<Instrument ID="Instrument:0">{objective}</Instrument>'
    links = '<InstrumentRef ID="Instrument:0"/><ObjectiveSettings ID="Objective:0:0"/>'
    return xml.replace("<Image ", f"{instrument}<Image ", 1).replace("<Pixels ", f"{links}<Pixels ", 1)
