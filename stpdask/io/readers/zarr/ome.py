"""OME-Zarr's metadata, versions 0.1 to 0.6: images, bioformats2raw collections, plates and wells."""

import itertools
import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from stpdask.base.errors import InputError
from stpdask.base.meaning.bands import Bands
from stpdask.base.meaning.fields import from_json
from stpdask.base.meaning.place import Step
from stpdask.base.meaning.units import unit_name
from stpdask.base.meaning.view_metadata import describe_level
from stpdask.base.raster import Layout, Metadata
from stpdask.base.settings import ReadSettings
from stpdask.io.output import MARK
from stpdask.io.readers.meaning.axes import distinct, from_names
from stpdask.io.readers.meaning.description import describe
from stpdask.io.readers.stored import Stored, choice_note, choose

_BY_TYPE = {"time": "t", "channel": "c"}


class OmeImage(NamedTuple):
    label: str
    group: Any
    multiscale: dict[str, Any]


def ome_of(group: Any) -> dict[str, Any]:
    attributes: dict[str, Any] = group.attrs.asdict()
    ome = attributes.get("ome") or attributes
    return {key: value for key, value in ome.items() if value is not None}


def find_images(group: Any, depth: int = 0) -> list[OmeImage]:
    """In the order that --series counts. None if the group is not OME-Zarr."""
    ome = ome_of(group)
    if isinstance(ome.get("multiscales"), list):
        return [OmeImage(str(one.get("name") or group.path), group, one) for one in ome["multiscales"]]
    if depth > 1:
        return []
    if "plate" in ome:
        children = [group[well["path"]] for well in ome["plate"]["wells"]]
    elif "well" in ome:
        children = [group[field["path"]] for field in ome["well"]["images"]]
    elif "bioformats2raw.layout" in ome:
        listed = ome_of(group["OME"]).get("series") if "OME" in group else None
        paths = listed or itertools.takewhile(group.__contains__, map(str, itertools.count()))
        children = [group[path] for path in paths]
    else:
        children = []
    return [image for child in children for image in find_images(child, depth + 1)]


def find_labels(image: OmeImage) -> dict[str, OmeImage]:
    """By their paths within the image."""
    names = ome_of(image.group["labels"]).get("labels", ()) if "labels" in image.group else ()
    groups = {f"labels/{name}": image.group.get(f"labels/{name}") for name in names}
    return {
        path: one for path, group in groups.items() if group is not None for one in find_images(group)[:1]
    }


def open_image(image: OmeImage, wrap: Callable[[Any], Stored], settings: ReadSettings, name: str) -> Stored:
    multiscale, ome = image.multiscale, ome_of(image.group)
    datasets = multiscale["datasets"]
    level = choose(name, "level", settings.level, len(datasets))
    arrays = [image.group.get(dataset["path"]) for dataset in datasets]
    if arrays[level] is None:
        raise InputError(f"{name}: the array of level {level} is missing; copy it again, or give --level")
    stored = wrap(arrays[level])
    stored.format = f"OME-Zarr {ome.get('version') or multiscale.get('version', '')}".strip()
    labels = ["missing" if array is None else " x ".join(map(str, array.shape)) for array in arrays]
    stored.notes = choice_note("level", level, labels)
    listed = _listed_axes(multiscale, datasets[level]) or list("tczyx"[-len(stored.shape) :])
    axes = [_axis(axis) for axis in listed]
    if len(axes) != len(stored.shape):
        raise InputError(f"{name} names {len(axes)} axes for an array of {len(stored.shape)}")
    stored.axes = _letters(axes)
    stored.guess = ""
    _place(stored, axes, [step for holder in (datasets[level], multiscale) for step in _steps(holder)])
    if isinstance(mark := image.group.attrs.get(MARK), dict) and "metadata" in mark:
        _apply_ours(stored, from_json(mark["metadata"]), arrays[0], level)
    else:
        _render(stored, [channel or {} for channel in ome.get("omero", {}).get("channels") or ()])
        title = str(multiscale.get("name") or "")
        stored.metadata = replace(stored.metadata, name=None if title in ("", "image", "/") else title)
        describe(stored, {"OME-Zarr attributes": image.group.attrs.asdict()})
    return stored


def _axis(listed: Any) -> dict[str, Any]:
    """Version 0.3 lists only names. Drafts of 0.4 said `label` and `units`."""
    if isinstance(listed, str):
        return {"name": listed}
    return {"name": listed.get("label", ""), "unit": listed.get("units")} | listed


def _letters(axes: list[dict[str, Any]]) -> str:
    names = [_BY_TYPE.get(axis.get("type") or "", axis["name"]) for axis in axes]
    if letters := from_names(names):
        return letters
    # Whatever they are called, the specification puts the spatial axes in the order z, y, x.
    spatial = [index for index, name in enumerate(names) if name not in _BY_TYPE.values()]
    if len(spatial) < 2:
        spatial = list(range(len(axes)))
    typed = [index for index in spatial if axes[index].get("type") == "space"]
    found = [name.upper() if name in _BY_TYPE.values() else "" for name in names]
    for index, letter in zip(reversed(typed if typed[1:] else spatial), "XYZ", strict=False):
        found[index] = letter
    return distinct(found)


def _listed_axes(multiscale: dict[str, Any], dataset: dict[str, Any]) -> Any:
    """Since 0.6 they belong to the coordinate system that a level's transformation leads to."""
    systems = multiscale.get("coordinateSystems")
    if not systems:
        return multiscale.get("axes")
    output = (dataset.get("coordinateTransformations") or [{}])[0].get("output")
    wanted = output.get("name") if isinstance(output, dict) else output
    return next((system for system in systems if system.get("name") == wanted), systems[0])["axes"]


def _steps(holder: dict[str, Any]) -> list[dict[str, Any]]:
    """Since 0.6, an image's own transformations lead to other coordinate systems, and are not applied."""
    steps = holder.get("coordinateTransformations") or holder.get("transformations") or []  # a draft's word
    if "coordinateSystems" in holder:
        return [{"type": "transformation to another coordinate system"}] * bool(steps)
    return [inner for step in steps for inner in step.get("transformations", [step])]


def _place(stored: Stored, axes: list[dict[str, Any]], steps: list[dict[str, Any]]) -> None:
    scale, shift = np.ones(len(axes)), np.zeros(len(axes))
    for step in steps:
        if step.get("type") == "scale" and "scale" in step:
            scale, shift = scale * step["scale"], shift * step["scale"]
        elif step.get("type") == "translation" and "translation" in step:
            shift = shift + step["translation"]
        elif step.get("type") != "identity":
            stored.notes += (f"its {step.get('type')} is kept only as a description",)
    spacing = {}
    for letter, size, start, axis in zip(
        stored.axes or "", scale.tolist(), shift.tolist(), axes, strict=False
    ):
        unit = str(axis["unit"]) if axis.get("unit") else None
        if letter != "C" and 0 < size < math.inf and math.isfinite(start) and (size != 1 or unit or start):
            spacing[letter] = Step(size, unit_name(unit) or unit if unit else None, start or None)
    stored.metadata = stored.metadata.with_place(steps=spacing)


def _render(stored: Stored, channels: list[dict[str, Any]]) -> None:
    names = tuple(str(channel.get("label") or "") for channel in channels)
    found = (re.fullmatch("#?([0-9A-F]{6})", str(channel.get("color")).upper()) for channel in channels)
    colours = tuple(colour[1] if colour else "" for colour in found)
    windows = tuple(_window(channel.get("window") or {}) for channel in channels)
    stored.metadata = replace(stored.metadata, bands=Bands.of_listed(names, colours, windows))


def _window(window: dict[str, Any]) -> tuple[float, float, float, float] | None:
    start, end = window.get("start"), window.get("end")
    ends: Any = (start, end, window.get("min", start), window.get("max", end))
    return ends if all(isinstance(value, int | float) and math.isfinite(value) for value in ends) else None


def _apply_ours(stored: Stored, written: Metadata, base: Any, level: int) -> None:
    """`reconstruct` keeps all its metadata in an attribute, for the largest level."""
    placed = stored.metadata
    if base is not None and stored.axes:
        written = describe_level(Layout(base.shape, stored.axes, stored.dtype), written, level)
    steps = placed.place.steps
    if written.place.transform:  # OME's scales of rows and columns only repeat the map's
        steps = {axis: step for axis, step in steps.items() if axis not in "YX"}
    stored.metadata = written.with_place(steps=steps)
