"""Imaris: HDF5 with a padded volume for each level, time and channel, and text spelt letter by letter.

Each level is read as TCZYX, without its padding.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.meaning.bands import Bands
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.adapter import Adapter, even_step, planes_of, stepped, with_coordinate
from stpdask.io.readers.arrays.variables import listed
from stpdask.io.readers.files import File
from stpdask.io.readers.meaning.description import describe, plain
from stpdask.io.readers.science.hdf5_files import Walker, attributes_of, opened, require_filters
from stpdask.io.readers.science.hdf5_parts import has_parts, whole_parts
from stpdask.io.readers.stored import Box, Stored, choice_note, choose, extent, sides_of, truncated
from stpdask.io.readers.strips import read_in_strips
from stpdask.io.source import LeftOut

_IMAGE_PARTS = ("DataSet", "DataSetInfo", "DataSetTimes", "Thumbnail")


def _texts(node: Any) -> dict[str, str]:
    """Return a node's attributes as text, with their letters joined."""
    texts = {}
    for key, value in attributes_of(node).items():
        items = np.asarray(value).ravel()
        if not items.size:
            continue
        if items.dtype.kind == "S":
            texts[key] = str(plain(b"".join(items)))
        else:
            texts[key] = str(plain(items[0]))
    return texts


def _volume_shape(level: Any) -> tuple[int, ...]:
    sizes = _texts(level["TimePoint 0/Channel 0"])
    return tuple(int(sizes[f"ImageSize{axis}"]) for axis in "ZYX")


class Imaris(Adapter):
    axes = "TCZYX"

    def __init__(self, file: File, level: Any) -> None:
        first = level["TimePoint 0/Channel 0/Data"]
        shape = (len(level), len(level["TimePoint 0"]), *_volume_shape(level))
        super().__init__(file, "Imaris", shape, first.dtype, level.name)
        self._level = level.name
        self.chunks = (1, 1, *(first.chunks or (1, 1, shape[-1])))
        require_filters(file, first)
        if any(held < side for held, side in zip(first.shape, shape[2:], strict=True)):
            raise truncated(file.name, f"its volumes are smaller than {sides_of(shape[2:])}")

    def work_memory(self, shape: tuple[int, ...]) -> int:
        return super().work_memory(shape) + self.bytes_of(shape[2:])

    def read(self, box: Box) -> NDArray[Any]:
        out = np.empty(extent(box), self.dtype)
        with opened(self.file, chunks=True) as root:
            for place, (time, channel) in planes_of(box, 2):
                volume = root[f"{self._level}/TimePoint {time}/Channel {channel}/Data"]
                require_filters(self.file, volume)
                out[place] = read_in_strips(volume.__getitem__, box[2:], volume.chunks or volume.shape)
        return out


def is_imaris(walker: Walker, root: Any) -> bool:
    try:
        walker.node(root, b"DataSet/ResolutionLevel 0")
        walker.node(root, b"DataSetInfo")
    except InputError:
        return False
    return True


def _checked_parts(walker: Walker, root: Any) -> list[str]:
    """Return the files with its volumes. BigDataViewer writes an Imaris file that only links to them."""
    contents = walker.contents(root)
    for path, error in contents.unreached.items():
        if path.startswith("DataSet"):
            raise error
    linked = [one for one in contents.datasets.values() if one.file != root or has_parts(one)]
    return [place for one in linked for place in whole_parts(walker, one, hops=1).files]


def open_imaris(walker: Walker, root: Any, settings: ReadSettings) -> Stored:
    file = walker.links.source
    parts = _checked_parts(walker, root)
    images = [name for name in root if name.rstrip("0123456789") == "DataSet"]
    series = choose(file.name, "series", settings.series, len(images))
    image = images[series]
    levels = [root[f"{image}/ResolutionLevel {index}"] for index in range(len(root[image]))]
    level = choose(file.name, "level", settings.level, len(levels))
    stored = Imaris(file, levels[level])
    stored.locations = tuple(dict.fromkeys([file.location, *parts]))
    stored.notes = (
        *choice_note("series", series, images),
        *choice_note("level", level, [sides_of(_volume_shape(one)) for one in levels]),
    )
    if others := [name for name in root if name.rstrip("0123456789") not in _IMAGE_PARTS]:
        stored.notes += (
            LeftOut(f"did not read {listed(others)}, where Imaris keeps spots, surfaces and the like"),
        )
    facts = {name: _texts(group) for name, group in root[image.replace("Set", "SetInfo")].items()}
    _add_place(stored, facts)
    _add_channels(stored, facts)
    describe(stored, {"Imaris": facts})
    return stored


def _add_channels(stored: Stored, facts: dict[str, dict[str, str]]) -> None:
    first = 0 if "Channel 0" in facts else 1  # some versions number these records from 1, and the data from 0
    channels = [facts.get(f"Channel {first + index}", {}) for index in range(stored.shape[1])]
    top = float(np.iinfo(stored.dtype).max) if stored.dtype.kind in "iu" else 0
    names = tuple(one.get("Name", "") for one in channels)
    colours = tuple(_colour(one.get("Color", "")) for one in channels)
    windows = tuple(_window(one.get("ColorRange", ""), top) for one in channels)
    stored.metadata = replace(stored.metadata, bands=Bands.of_listed(names, colours, windows))


def _colour(text: str) -> str:
    with suppress(ValueError, OverflowError):
        red, green, blue = (round(255 * float(part)) for part in text.split())
        return bytes((red, green, blue)).hex().upper()
    return ""


def _window(text: str, top: float) -> tuple[float, float, float, float] | None:
    with suppress(ValueError):
        low, high = map(float, text.split())
        return low, high, min(low, 0), max(high, top)
    return None


def _add_place(stored: Stored, facts: dict[str, dict[str, str]]) -> None:
    image = facts.get("Image", {})
    for number, (axis, side) in enumerate(zip("XYZ", stored.shape[:1:-1], strict=True)):
        with suppress(KeyError, ValueError):
            low, high = (float(image[f"Ext{end}{number}"]) for end in ("Min", "Max"))
            step = (high - low) / side
            stored.metadata = stepped(stored.metadata, axis, step, image.get("Unit") or "um", low + step / 2)
    with suppress(KeyError, ValueError):
        stamps = [facts["TimeInfo"][f"TimePoint{index + 1}"] for index in range(stored.shape[0])]
        times = np.array(stamps, "datetime64[ms]")
        seconds = (times - times[0]) / np.timedelta64(1, "s")
        if seconds.any():
            stored.metadata = stepped(stored.metadata, "T", even_step(seconds), "second")
            stored.metadata = with_coordinate(
                stored.metadata, "time", "T", seconds, units=f"seconds since {stamps[0]}"
            )
