"""OME-Zarr's metadata, versions 0.1 to 0.6: images, bioformats2raw collections, plates and wells."""

import itertools
import math
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from stpdask.base.errors import InputError
from stpdask.base.meaning.bands import Bands
from stpdask.base.meaning.fields import from_json
from stpdask.base.meaning.place import Step
from stpdask.base.meaning.units import unit_name
from stpdask.base.meaning.view_metadata import describe_level
from stpdask.base.messages import Flag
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
    """Return a group's images in the order that --series counts, or none if it is not OME-Zarr."""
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
        children = [group[path] for path in _series_paths(group)]
    else:
        children = []
    return [image for child in children for image in find_images(child, depth + 1)]


def _series_paths(group: Any) -> Iterable[str]:
    """Return the paths that a bioformats2raw collection lists, or else 0, 1, 2... as far as they exist."""
    if "OME" in group and (listed := ome_of(group["OME"]).get("series")):
        return listed
    return itertools.takewhile(group.__contains__, map(str, itertools.count()))


def find_labels(image: OmeImage) -> dict[str, OmeImage]:
    """Return an image's label images, by their paths within it."""
    if "labels" not in image.group:
        return {}
    labels = {}
    for name in ome_of(image.group["labels"]).get("labels", ()):
        path = f"labels/{name}"
        group = image.group.get(path)
        if group is not None and (found := find_images(group)):
            labels[path] = found[0]
    return labels


def open_image(image: OmeImage, wrap: Callable[[Any], Stored], settings: ReadSettings, name: str) -> Stored:
    multiscale = image.multiscale
    ome = ome_of(image.group)
    datasets = multiscale["datasets"]
    level = choose(name, "level", settings.level, len(datasets))
    arrays = [image.group.get(dataset["path"]) for dataset in datasets]
    if arrays[level] is None:
        raise InputError(
            f"{name}: the array of level {level} is missing; copy it again, or give {Flag('level')}"
        )
    stored = wrap(arrays[level])
    stored.format = f"OME-Zarr {ome.get('version') or multiscale.get('version', '')}".strip()
    stored.notes = choice_note("level", level, [_sides(array) for array in arrays])
    listed = _listed_axes(multiscale, datasets[level]) or list("tczyx"[-len(stored.shape) :])
    axes = [_axis(axis) for axis in listed]
    if len(axes) != len(stored.shape):
        raise InputError(f"{name} names {len(axes)} axes for an array of {len(stored.shape)}")
    stored.axes = _letters(axes)
    stored.guess = ""
    _place(stored, axes, [*_steps(datasets[level]), *_steps(multiscale)])
    mark = image.group.attrs.get(MARK)
    if isinstance(mark, dict) and "metadata" in mark:
        _apply_ours(stored, from_json(mark["metadata"]), arrays[0], level)
    else:
        _render(stored, [channel or {} for channel in ome.get("omero", {}).get("channels") or ()])
        stored.metadata = replace(stored.metadata, name=_title(multiscale))
        describe(stored, {"OME-Zarr attributes": image.group.attrs.asdict()})
    return stored


def _sides(array: Any) -> str:
    if array is None:
        return "missing"
    return " x ".join(map(str, array.shape))


def _title(multiscale: dict[str, Any]) -> str | None:
    """Return the image's name, unless it is blank or only a writer's default."""
    title = str(multiscale.get("name") or "")
    return None if title in ("", "image", "/") else title


def _axis(listed: Any) -> dict[str, Any]:
    """Return an axis in today's form. Version 0.3 lists only names; drafts of 0.4 say `label` and `units`."""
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
    if len(typed) > 1:
        spatial = typed
    found = [""] * len(names)
    for index, name in enumerate(names):
        if name in _BY_TYPE.values():
            found[index] = name.upper()
    for index, letter in zip(reversed(spatial), "XYZ", strict=False):
        found[index] = letter
    return distinct(found)


def _listed_axes(multiscale: dict[str, Any], dataset: dict[str, Any]) -> Any:
    """Return the axes that the metadata list for a level.

    Since 0.6 they belong to the coordinate system that the level's transformation leads to.
    """
    systems = multiscale.get("coordinateSystems")
    if not systems:
        return multiscale.get("axes")
    wanted = (dataset.get("coordinateTransformations") or [{}])[0].get("output")
    if isinstance(wanted, dict):
        wanted = wanted.get("name")
    return next((system for system in systems if system.get("name") == wanted), systems[0])["axes"]


def _steps(holder: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the transformations of a level or of an image, with their sequences flattened.

    Since 0.6, an image's own transformations lead to other coordinate systems, and are not applied.
    """
    steps = holder.get("coordinateTransformations") or holder.get("transformations") or []  # a draft's word
    if "coordinateSystems" in holder:
        if not steps:
            return []
        return [{"type": "transformation to another coordinate system"}]
    return [inner for step in steps for inner in step.get("transformations", [step])]


def _place(stored: Stored, axes: list[dict[str, Any]], steps: list[dict[str, Any]]) -> None:
    """Compose the scales and translations, and give `stored` the step and the origin of each axis."""
    scale, shift = np.ones(len(axes)), np.zeros(len(axes))
    for step in steps:
        if step.get("type") == "scale" and "scale" in step:
            scale, shift = scale * step["scale"], shift * step["scale"]
        elif step.get("type") == "translation" and "translation" in step:
            shift = shift + step["translation"]
        elif step.get("type") != "identity":
            stored.notes += (f"its {step.get('type')} is kept only as a description",)
    spacing = {}
    letters = stored.axes or ""
    for letter, size, start, axis in zip(letters, scale.tolist(), shift.tolist(), axes, strict=False):
        unit = _unit(axis)
        is_possible = 0 < size < math.inf and math.isfinite(start)
        is_stated = size != 1 or unit or start
        if letter != "C" and is_possible and is_stated:
            spacing[letter] = Step(size, unit, start or None)
    stored.metadata = stored.metadata.with_place(steps=spacing)


def _unit(axis: dict[str, Any]) -> str | None:
    """Return an axis's unit by its standard name, or as it is written if it has none."""
    if not axis.get("unit"):
        return None
    word = str(axis["unit"])
    return unit_name(word) or word


def _render(stored: Stored, channels: list[dict[str, Any]]) -> None:
    """Give `stored` the names, colours and display windows of OMERO's rendering settings."""
    names = [str(channel.get("label") or "") for channel in channels]
    colours = [_hex_colour(channel) for channel in channels]
    windows = [_window(channel.get("window") or {}) for channel in channels]
    stored.metadata = replace(stored.metadata, bands=Bands.of_listed(names, colours, windows))


def _hex_colour(channel: dict[str, Any]) -> str:
    found = re.fullmatch("#?([0-9A-F]{6})", str(channel.get("color")).upper())
    return found[1] if found else ""


def _window(window: dict[str, Any]) -> tuple[float, float, float, float] | None:
    start, end = window.get("start"), window.get("end")
    ends: Any = (start, end, window.get("min", start), window.get("max", end))
    if all(isinstance(value, int | float) and math.isfinite(value) for value in ends):
        return ends
    return None


def _apply_ours(stored: Stored, written: Metadata, base: Any, level: int) -> None:
    """Apply the metadata that `reconstruct` keeps in an attribute, which describe the largest level."""
    placed = stored.metadata
    if base is not None and stored.axes:
        written = describe_level(Layout(base.shape, stored.axes, stored.dtype), written, level)
    steps = placed.place.steps
    if written.place.transform:  # OME's scales of rows and columns only repeat the map's
        steps = {axis: step for axis, step in steps.items() if axis not in "YX"}
    stored.metadata = written.with_place(steps=steps)
