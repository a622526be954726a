"""Pixel size, channels and calibration, as OME, ImageJ and the makers of instruments state them."""

import math
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from stpdask.base.meaning.bands import Bands
from stpdask.base.meaning.metadata import Metadata
from stpdask.base.meaning.place import Place, Step
from stpdask.base.meaning.units import LENGTHS, unit_name
from stpdask.io.readers.adapter import with_coordinate
from stpdask.io.readers.meaning.nodata import parse_nodata
from stpdask.io.readers.tiff.series import Choice
from stpdask.kernels.samples.pixels import limits

Spacing = dict[str, Step]

_STRAIGHT_LINE = 0
"""Among ImageJ's calibration functions."""
_TESCAN, _SOURCE_LENS = 50431, 65421


def read_dialect(choice: Choice) -> tuple[Metadata, tuple[str, ...]]:
    """For the full resolution, with notes."""
    if choice.base.kind == "ome":
        return _from_ome(choice)
    page, imagej = choice.base.keyframe, choice.tiff.imagej_metadata or {}
    metadata = Metadata(
        place=_place(_from_vendor(choice) or _from_resolution(page, imagej), _objective(choice))
    )
    if choice.base.kind == "qpi" and "C" in choice.base.axes:
        return _from_qptiff(metadata, choice), ()
    return _from_imagej(metadata, imagej, choice) if imagej else (metadata, ())


def _place(steps: Spacing, objective_power: float | None) -> Place:
    possible = {axis: step for axis, step in steps.items() if 0 < step.size < math.inf}
    return Place(possible, objective_power=objective_power if (objective_power or 0) > 0 else None)


def _objective(choice: Choice) -> float | None:
    """Aperio has the power in its description, and Hamamatsu in a tag."""
    page = choice.base.keyframe
    if choice.base is not choice.tiff.series[0]:
        return None
    found = re.search(r"\|\s*AppMag\s*=\s*([0-9.,]+)", page.description)
    return _number(found[1] if found else page.tags.valueof(_SOURCE_LENS))


def _number(value: Any) -> float | None:
    number = parse_nodata(value)
    return float(number) if number is not None and math.isfinite(number) else None


def _from_resolution(page: Any, imagej: dict[str, Any]) -> Spacing:
    unit = {2: "inch", 3: "centimeter", 4: "millimeter", 5: "micrometer"}.get(page.tags.valueof(296, 2))
    # Micro-Manager counts pixels per centimetre and names the micron, and ImageJ makes allowance for that.
    factor = 1e4 if unit == "centimeter" and imagej.get("unit") == "um" else 1
    unit = unit_name(imagej["unit"]) if "unit" in imagej else unit
    spacing: Spacing = {}
    for axis, code in (("Y", 283), ("X", 282)):
        value = page.tags.valueof(code)
        if isinstance(value, tuple) and len(value) == 2 and all(value) and (unit or value[0] != value[1]):
            spacing[axis] = Step(
                factor * value[1] / value[0],
                unit_name(imagej.get(f"{axis.lower()}unit", "")) or unit,
            )
    if step := _number(imagej.get("spacing")):
        spacing["Z"] = Step(abs(step), unit_name(imagej.get("zunit", "")) or unit)
    if step := _number(imagej.get("finterval")):
        spacing["T"] = Step(step, unit_name(imagej.get("tunit", "s")))
    return spacing


def _from_vendor(choice: Choice) -> Spacing:
    """Their resolution tags are for printing, if they mean anything."""
    tiff, page = choice.tiff, choice.base.keyframe
    if choice.base is not tiff.series[0]:
        return {}
    sizes: dict[str, Any] = {}
    unit: str | None = "meter"
    with suppress(KeyError, TypeError, ValueError):
        if found := re.search(r"\|\s*MPP\s*=\s*([0-9]*[.,]?[0-9]+)", page.description):  # Aperio
            sizes, unit = dict.fromkeys("YX", found[1]), "micrometer"
        elif tiff.is_fei:
            sizes = {
                "Y": tiff.fei_metadata["Scan"]["PixelHeight"],
                "X": tiff.fei_metadata["Scan"]["PixelWidth"],
            }
        elif tiff.is_sem:  # Zeiss. Its other pixel size is that of the screen.
            _, size, word = tiff.sem_metadata["ap_image_pixel_size"]
            sizes, unit = dict.fromkeys("YX", size), unit_name(word)
        elif tiff.is_lsm:
            sizes = {axis: tiff.lsm_metadata[f"VoxelSize{axis}"] for axis in "ZYX"}
            sizes["T"] = tiff.lsm_metadata.get("TimeIntervall")
        elif _TESCAN in page.tags:
            pairs = re.findall(rb"PixelSize([XY])=([-+.0-9eE]+)", bytes(page.tags.valueof(_TESCAN)))
            sizes = {axis.decode(): size.decode() for axis, size in pairs}
    return {
        axis: Step(step, "second" if axis == "T" else unit)
        for axis, size in sizes.items()
        if (step := _number(size))
    }


def _from_imagej(
    metadata: Metadata, imagej: dict[str, Any], choice: Choice
) -> tuple[Metadata, tuple[str, ...]]:
    channels, notes = int(imagej.get("channels", 1)), list[str]()
    steps = dict(metadata.place.steps)
    for axis, step in metadata.place.steps.items():
        if axis in "ZYX" and (start := _number(imagej.get(f"{axis.lower()}origin"))):
            steps[axis] = step._replace(first=-start * step.size)
    labels = imagej.get("Labels", ())
    labels = [labels] if isinstance(labels, str) else list(labels)
    # Every plane has a label, and channels change fastest.
    named = (
        channels > 1 and len(labels) >= channels and labels == labels[:channels] * (len(labels) // channels)
    )
    tables = imagej.get("LUTs", [])
    tables = [
        table for table in (tables if isinstance(tables, list) else [tables]) if np.shape(table) == (3, 256)
    ]
    ranges = np.ravel(imagej.get("Ranges", [_number(imagej.get(key)) for key in ("min", "max")]))
    windows = []
    if len(ranges) == 2 * channels and ranges.dtype.kind in "uif" and np.isfinite(ranges).all():
        dtype = np.dtype(choice.base.dtype)
        for start, end in ranges.reshape(-1, 2).tolist():
            windows.append((start, end, *((start, end) if dtype.kind == "f" else limits(dtype))))
    colours = (table[:, -1].tobytes().hex().upper() for table in tables if len(tables) == channels)
    bands = Bands.of_listed(labels[:channels] if named else (), colours, windows)
    metadata = replace(metadata, bands=bands).with_place(steps=steps)
    unit = str(imagej.get("vunit", "")) or None
    if imagej.get("cf") == _STRAIGHT_LINE:
        scale, offset = _number(imagej.get("c1")), _number(imagej.get("c0"))
        metadata = metadata.with_values(
            scale=scale, offset=offset, units=None if unit == "Gray Value" else unit
        )
    elif "cf" in imagej:
        notes.append("its ImageJ calibration is not a straight line, and is kept only as a description")
    elif unit != "Gray Value":
        metadata = metadata.with_values(units=unit)
    if (word := imagej.get("unit", "pixel")) not in ("pixel", "pixels", "") and not unit_name(word):
        notes.append(f"its pixel size is kept without its unit, {word}, which is not one of length")
    return metadata, tuple(notes)


def _from_qptiff(metadata: Metadata, choice: Choice) -> Metadata:
    names, colours = [], []
    for page in choice.base:
        try:
            root = ElementTree.fromstring(re.sub(r"<\?xml.*?\?>", "", page.aspage().description).strip())
        except ElementTree.ParseError:
            return metadata
        marker = (root.findtext("Biomarker") or "").strip() or root.findtext("Biomarker/Name")
        names.append(marker or root.findtext("Name", ""))
        parts = [min(int(part), 255) for part in re.findall("[0-9]{1,3}", root.findtext("Color", ""))]
        colours.append(bytes(parts).hex().upper() if len(parts) == 3 else "")
    return replace(metadata, bands=Bands.of_listed(names, colours))


def _from_ome(choice: Choice) -> tuple[Metadata, tuple[str, ...]]:
    root = ElementTree.fromstring(choice.tiff.ome_metadata)
    images = root.findall("{*}Image")
    named = [image for image in images if image.get("Name", "") == choice.base.name]
    index = next(index for index, series in enumerate(choice.tiff.series) if series is choice.base)
    image = named[0] if len(named) == 1 else images[index] if len(images) == len(choice.tiff.series) else None
    if image is None or (pixels := image.find("{*}Pixels")) is None:
        return Metadata(), ("its pixel size and channels are not read: its OME-XML does not match its pages",)
    spacing: Spacing = {}
    notes = []
    firsts = (
        one for one in pixels.findall("{*}Plane") if all(one.get(f"The{axis}") == "0" for axis in "TCZ")
    )
    plane = next(iter(firsts), ElementTree.Element("Plane"))
    for axis in "TZYX":
        key, default = ("TimeIncrement", "s") if axis == "T" else (f"PhysicalSize{axis}", "µm")
        if not (size := _number(pixels.get(key))):
            continue
        word = pixels.get(f"{key}Unit", default)
        spacing[axis] = Step(size, unit := unit_name(word))
        if unit is None and word not in ("pixel", "reference frame"):
            notes.append(
                f"the spacing along {axis} is kept without its unit, {word}, which is not known here"
            )
        place, own = _number(plane.get(f"Position{axis}")), unit_name(plane.get(f"Position{axis}Unit", ""))
        if place and unit in LENGTHS and own in LENGTHS:
            first = place if own == unit else place * LENGTHS[own][1] / LENGTHS[unit][1]
            spacing[axis] = Step(size, unit, first)
    channels, name = pixels.findall("{*}Channel"), image.get("Name", "")
    colours = (_number(channel.get("Color")) for channel in channels)
    metadata = Metadata(
        name=None if re.fullmatch(r"(Image:?\d+)?", name) else name,
        place=_place(spacing, _ome_objective(root, image)),
        bands=Bands.of_listed(
            (channel.get("Name", "") for channel in channels),
            ("" if rgba is None else f"{int(rgba) % 2**32 >> 8:06X}" for rgba in colours),
        ),
    )
    sides = dict(zip(choice.base.axes, choice.base.shape, strict=True))
    return _with_uneven_planes(metadata, pixels, sides.get("Z", 1)), tuple(notes)


def _with_uneven_planes(metadata: Metadata, pixels: ElementTree.Element, count: int) -> Metadata:
    """Add the planes' own positions, where the step along Z would put one elsewhere. A stage jitters less."""
    planes = {
        one.get("TheZ"): one
        for one in pixels.findall("{*}Plane")
        if one.get("TheT") == one.get("TheC") == "0"
    }
    ordered = [planes.get(str(index), ElementTree.Element("Plane")) for index in range(count)]
    places, units = ([one.get(key) for one in ordered] for key in ("PositionZ", "PositionZUnit"))
    depths, unit = np.array([_number(place) for place in places], float), unit_name(units[0])
    if count < 2 or len(set(units)) > 1 or unit not in LENGTHS or not np.ptp(depths) > 0:
        return metadata
    step = metadata.place.steps.get("Z")
    if step and step.unit in LENGTHS:
        in_steps = (depths - depths[0]) * LENGTHS[unit][1] / (step.size * LENGTHS[step.unit][1])
        if np.abs(in_steps - np.arange(count)).max() < 0.25:
            return metadata
    return with_coordinate(metadata, "z", "Z", depths, units=unit)


def _ome_objective(root: ElementTree.Element, image: ElementTree.Element) -> float | None:
    used = [one.get("ID") for one in image.findall("{*}ObjectiveSettings")]
    objectives = (one for one in root.iterfind("{*}Instrument/{*}Objective") if one.get("ID") in used)
    return next((_number(one.get("NominalMagnification")) for one in objectives), None)
