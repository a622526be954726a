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


def misleading_axes(source: Layout, written: Layout) -> list[str]:
    """Warn where the tiles of a mosaic, or the positions of a stage, take the name of another axis."""
    before, after = ([axis for axis in one.axes if one.size_of(axis) > 1] for one in (source, written))
    return [
        f"OME has no axis for the positions along {old}, so viewers will show them along {new}"
        for old, new in zip(before, after, strict=True)
        if old in "MP"
    ]


def _per_channel(layout: Layout, values: tuple[Any, ...]) -> tuple[Any, ...]:
    return values if len(values) == (layout.size_of("C") if "C" in layout.axes else 1) else ()


def ome_attributes(layout: Layout, metadata: Metadata, levels: int) -> dict[str, Any]:
    """The attribute 'ome' of version 0.5, for what `in_ome_axes` gives. Level n is the array 'n'."""
    order = [axis for axis in "TCZYX" if axis in layout.axes]
    rulers, axes, datasets = _rulers(metadata), [], []
    for axis in order:
        unit = rulers[axis].unit
        named = {"unit": unit} if unit and axis != "C" else {}
        axes.append({"name": axis.lower(), "type": _AXIS_TYPES[axis], **named})
    for level in range(levels):
        cuts = [Cut(0, layout.size_of(axis), 2**level if axis in "YX" else 1) for axis in order]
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
    known, rulers = metadata.place.rulers(), {}
    for axis in "TCZYX":
        size, unit, first = known.get(axis, Step(1.0))
        rulers[axis] = Step(abs(size), unit, first if first and size > 0 else 0.0)
    return rulers


def _rendering(layout: Layout, metadata: Metadata) -> dict[str, Any]:
    """OME-Zarr gives a channel's name, colour and window only together."""
    count = layout.size_of("C") if "C" in layout.axes else 1
    names, colours, windows = (
        _per_channel(layout, values)
        for values in (metadata.bands.names, metadata.bands.colours, metadata.bands.windows)
    )
    rgb = metadata.colour.model == "rgb" and count in (3, 4)
    if not (names or any(colours) or any(windows) or rgb):
        return {}
    low, high = (0, 1) if layout.dtype.kind == "f" else limits(layout.dtype, metadata.values.bits)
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
        opaque = (bytes.fromhex(f"{colour or 'FFFFFF'}FF") for colour in colours)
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
