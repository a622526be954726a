"""OME-Zarr's metadata, versions 0.1 to 0.5: images, bioformats2raw collections, plates and wells."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from stpdask.base.errors import InputError
from stpdask.base.raster import Metadata
from stpdask.base.settings import ReadSettings
from stpdask.io.output import MARK
from stpdask.io.readers.axes import from_names
from stpdask.io.readers.stored import Stored, choice_note, choose

_BY_TYPE = {"time": "t", "channel": "c"}


class OmeImage(NamedTuple):
    label: str
    group: Any
    multiscale: dict[str, Any]


def _ome(group: Any) -> dict[str, Any]:
    attributes: dict[str, Any] = group.attrs.asdict()
    return attributes.get("ome", attributes)


def find_images(group: Any, depth: int = 0) -> list[OmeImage]:
    """In the order that --series counts. None if the group is not OME-Zarr."""
    ome = _ome(group)
    if isinstance(ome.get("multiscales"), list):
        return [OmeImage(str(one.get("name") or group.path), group, one) for one in ome["multiscales"]]
    if depth > 1:
        return []
    if "plate" in ome:
        children = [group[well["path"]] for well in ome["plate"]["wells"]]
    elif "well" in ome:
        children = [group[field["path"]] for field in ome["well"]["images"]]
    elif "bioformats2raw.layout" in ome:
        listed = _ome(group["OME"]).get("series") if "OME" in group else None
        paths = listed or itertools.takewhile(group.__contains__, map(str, itertools.count()))
        children = [group[path] for path in paths]
    else:
        children = []
    return [image for child in children for image in find_images(child, depth + 1)]


def open_image(image: OmeImage, wrap: Callable[[Any], Stored], settings: ReadSettings, name: str) -> Stored:
    datasets, ome = image.multiscale["datasets"], _ome(image.group)
    level = choose(name, "level", settings.level, len(datasets))
    arrays = [image.group.get(dataset["path"]) for dataset in datasets]
    if arrays[level] is None:
        raise InputError(f"{name}: the array of level {level} is missing; copy it again, or give --level")
    stored = wrap(arrays[level])
    stored.format = f"OME-Zarr {ome.get('version') or image.multiscale.get('version', '')}".strip()
    labels = ["missing" if array is None else " x ".join(map(str, array.shape)) for array in arrays]
    stored.notes = choice_note("level", level, labels)
    listed = image.multiscale.get("axes") or list("tczyx"[-len(stored.shape) :])
    axes = [{"name": axis} if isinstance(axis, str) else axis for axis in listed]
    if len(axes) != len(stored.shape):
        raise InputError(f"{name} names {len(axes)} axes for an array of {len(stored.shape)}")
    names = [_BY_TYPE.get(axis.get("type", ""), axis["name"]) for axis in axes]
    # The specification puts the spatial axes last, whatever they are called.
    stored.axes = from_names(names) or from_names([*names[:-2], "y", "x"])
    scale = [1.0] * len(axes)
    for holder in (datasets[level], image.multiscale):
        for step in holder.get("coordinateTransformations") or ():
            if step.get("type") == "scale" and "scale" in step:
                scale = [a * b for a, b in zip(scale, step["scale"], strict=True)]
    spacing = {
        letter: (float(size), axis.get("unit"))
        for letter, size, axis in zip(stored.axes or "", scale, axes, strict=False)
        if letter != "C" and size > 0 and (size != 1 or axis.get("unit"))
    }
    channels = tuple(str(channel.get("label", "")) for channel in ome.get("omero", {}).get("channels", ()))
    stored.metadata = replace(
        stored.metadata, spacing=spacing, channel_names=channels if any(channels) else ()
    )
    if isinstance(mark := image.group.attrs.get(MARK), dict):
        stored.metadata = _with_ours(stored, Metadata.from_json(mark["metadata"]), level)
    return stored


def _with_ours(stored: Stored, written: Metadata, level: int) -> Metadata:
    """What `reconstruct` kept in an attribute because OME-Zarr has no place for it."""
    metadata = replace(
        stored.metadata, nodata=written.nodata, bits=written.bits, channel_names=written.channel_names
    )
    if stored.axes in ("YX", "CYX"):
        metadata = replace(metadata, colour=written.colour, alpha=written.alpha, icc=written.icc)
    return metadata if level else replace(metadata, geo=written.geo)
