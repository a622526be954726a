"""Pixel size, position, channels and objective, as the XML of an OME-TIFF states them."""

import re
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from stpdask.base.meaning.bands import Bands
from stpdask.base.meaning.metadata import Metadata
from stpdask.base.meaning.place import Step
from stpdask.base.meaning.units import LENGTHS, unit_name
from stpdask.io.readers.adapter import with_coordinate
from stpdask.io.readers.tiff.series import Choice
from stpdask.io.readers.tiff.spacing import Spacing, finite_number, plausible_place

_STEP_ATTRIBUTES = {
    "T": ("TimeIncrement", "s"),
    "Z": ("PhysicalSizeZ", "µm"),
    "Y": ("PhysicalSizeY", "µm"),
    "X": ("PhysicalSizeX", "µm"),
}
"""For each axis, the attribute that holds its step, and the unit that applies if none is given."""
_STAGE_JITTER = 0.25
"""Planes within this share of a step of their places count as evenly spaced, and lose their own positions."""


def from_ome(choice: Choice) -> tuple[Metadata, tuple[str, ...]]:
    """Return the metadata of the chosen series, and notes."""
    root = ElementTree.fromstring(choice.tiff.ome_metadata)
    image = _image_of(root, choice)
    if image is None or (pixels := image.find("{*}Pixels")) is None:
        return Metadata(), ("its pixel size and channels are not read: its OME-XML does not match its pages",)
    spacing, notes = _spacing(pixels)
    channels = pixels.findall("{*}Channel")
    names = [channel.get("Name", "") for channel in channels]
    metadata = Metadata(
        name=_given_name(image),
        place=plausible_place(spacing, _objective_power(root, image)),
        bands=Bands.of_listed(names, map(_hex_colour, channels)),
    )
    sides = dict(zip(choice.base.axes, choice.base.shape, strict=True))
    return _with_uneven_planes(metadata, pixels, sides.get("Z", 1)), notes


def _image_of(root: Element, choice: Choice) -> Element | None:
    """Find the element that describes the chosen series: by its name, or else by its position."""
    images = root.findall("{*}Image")
    named = [image for image in images if image.get("Name", "") == choice.base.name]
    index = next(index for index, series in enumerate(choice.tiff.series) if series is choice.base)
    if len(named) == 1:
        return named[0]
    if len(images) == len(choice.tiff.series):
        return images[index]
    return None


def _given_name(image: Element) -> str | None:
    """Return an image's name, unless it is blank or only a writer's default such as Image0."""
    name = image.get("Name", "")
    return None if re.fullmatch(r"(Image:?\d+)?", name) else name


def _hex_colour(channel: Element) -> str:
    """Return a channel's colour as RRGGBB, or empty text. OME has it as RGBA in a signed 32-bit integer."""
    rgba = finite_number(channel.get("Color"))
    if rgba is None:
        return ""
    rgb = (int(rgba) % 2**32) >> 8
    return f"{rgb:06X}"


def _spacing(pixels: Element) -> tuple[Spacing, tuple[str, ...]]:
    """Return the step along each axis that has one, and notes on units that are not known."""
    spacing: Spacing = {}
    notes = []
    plane = _first_plane(pixels)
    for axis, (key, default_unit) in _STEP_ATTRIBUTES.items():
        size = finite_number(pixels.get(key))
        if not size:
            continue
        word = pixels.get(f"{key}Unit", default_unit)
        unit = unit_name(word)
        if unit is None and word not in ("pixel", "reference frame"):
            notes.append(
                f"the spacing along {axis} is kept without its unit, {word}, which is not known here"
            )
        spacing[axis] = Step(size, unit, _position(plane, axis, unit))
    return spacing, tuple(notes)


def _first_plane(pixels: Element) -> Element:
    for plane in pixels.findall("{*}Plane"):
        if all(plane.get(f"The{axis}") == "0" for axis in "TCZ"):
            return plane
    return Element("Plane")


def _position(plane: Element, axis: str, unit: str | None) -> float | None:
    """Return a plane's position along an axis in `unit`, or None if it is 0 or not a known length."""
    position = finite_number(plane.get(f"Position{axis}"))
    own_unit = unit_name(plane.get(f"Position{axis}Unit", ""))
    if not position or unit not in LENGTHS or own_unit not in LENGTHS:
        return None
    if own_unit == unit:
        return position
    return position * LENGTHS[own_unit][1] / LENGTHS[unit][1]


def _with_uneven_planes(metadata: Metadata, pixels: Element, count: int) -> Metadata:
    """Add the planes' own positions along Z, if the step would miss one by more than a stage jitters."""
    by_index = {
        plane.get("TheZ"): plane
        for plane in pixels.findall("{*}Plane")
        if plane.get("TheT") == plane.get("TheC") == "0"
    }
    planes = [by_index.get(str(index), Element("Plane")) for index in range(count)]
    depths = np.array([finite_number(plane.get("PositionZ")) for plane in planes], float)
    units = [plane.get("PositionZUnit") for plane in planes]
    unit = unit_name(units[0])
    if count < 2 or len(set(units)) > 1 or unit not in LENGTHS or not np.ptp(depths) > 0:
        return metadata
    step = metadata.place.steps.get("Z")
    if step and step.unit in LENGTHS:
        in_steps = (depths - depths[0]) * LENGTHS[unit][1] / (step.size * LENGTHS[step.unit][1])
        if np.abs(in_steps - np.arange(count)).max() < _STAGE_JITTER:
            return metadata
    return with_coordinate(metadata, "z", "Z", depths, units=unit)


def _objective_power(root: Element, image: Element) -> float | None:
    used = [settings.get("ID") for settings in image.findall("{*}ObjectiveSettings")]
    for objective in root.iterfind("{*}Instrument/{*}Objective"):
        if objective.get("ID") in used:
            return finite_number(objective.get("NominalMagnification"))
    return None
