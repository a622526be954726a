"""Zeiss CZI, through Zeiss's own pylibCZIrw, which composes any window of a mosaic.

A scene is read at full size, and the gaps of its mosaic are 0. Colour is given as RGB.
"""

from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError, import_extra
from stpdask.base.meaning.bands import Bands
from stpdask.base.meaning.metadata import Colour, Metadata
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.adapter import Adapter, even_step, planes_of, stepped, with_coordinate
from stpdask.io.readers.files import File
from stpdask.io.readers.meaning.description import describe
from stpdask.io.readers.stored import Box, Kept, Stored, choice_note, choose, extent, sides_of
from stpdask.io.source import LeftOut

_ORDER = "VHIRBTCZ"
_TYPES = {
    "Gray8": "u1",
    "Gray16": "u2",
    "Gray32Float": "f4",
    "Bgr24": "u1",
    "Bgr48": "u2",
    "Bgr96Float": "f4",
}


class _Tile(NamedTuple):
    plane: dict[str, int]
    area: tuple[int, int, int, int]
    """Left, top, width and height, on the stage."""
    kind: str


def _opened(file: File) -> Any:
    library = import_extra("pylibCZIrw.czi", "microscopy", f"reading {file.name}")
    return library.open_czi(file.on_disk("CZI"))


def _bounds(tiles: list[_Tile]) -> tuple[int, int, int, int]:
    """Return the left, top, width and height of the box around these tiles."""
    areas = np.array([tile.area for tile in tiles])
    left, top = areas[:, :2].min(axis=0).tolist()
    right, bottom = (areas[:, :2] + areas[:, 2:]).max(axis=0).tolist()
    width = right - left
    height = bottom - top
    return left, top, width, height


class Czi(Adapter):
    def __init__(self, file: File, scene: int | None, tiles: list[_Tile]) -> None:
        self.indices = {axis: sorted({tile.plane.get(axis, 0) for tile in tiles}) for axis in _ORDER}
        self._lead = [axis for axis in _ORDER if len(self.indices[axis]) > 1]
        self._kinds = {tile.plane.get("C", 0): tile.kind for tile in tiles}
        if unknown := set(self._kinds.values()) - set(_TYPES):
            raise InputError(f"{file.name} has {unknown.pop()} pixels, which libCZI does not read")
        colour = tiles[0].kind.startswith("Bgr")
        self.left, self.top, width, height = _bounds(tiles)
        shape = [*(len(self.indices[axis]) for axis in self._lead), height, width]
        axes = "".join(self._lead) + "YX"
        across, down = (max(tile.area[side] for tile in tiles) for side in (2, 3))
        chunks = [*(1,) * len(self._lead), down, across]
        metadata = Metadata()
        if colour:
            shape.append(3)
            axes += "S"
            chunks.append(3)
            metadata = Metadata(colour=Colour("rgb"))
        dtype = np.result_type(*(_TYPES[kind] for kind in self._kinds.values()))
        super().__init__(file, "CZI", shape, dtype, (scene, colour))
        self._scene = scene
        self._czi = Kept(partial(_opened, file))
        self.axes = axes
        self.chunks = tuple(chunks)
        self.metadata = metadata

    def close(self) -> None:
        self._czi.close()

    def work_memory(self, shape: tuple[int, ...]) -> int:
        lead = len(self._lead)
        plane = (*shape[lead : lead + 2], *self.shape[lead + 2 :])
        return super().work_memory(shape) + 2 * self.bytes_of(plane)

    def read(self, box: Box) -> NDArray[Any]:
        out = np.empty(extent(box), self.dtype)
        rows, columns, *samples = box[len(self._lead) :]
        area = (self.left + columns.start, self.top + rows.start, *extent((columns, rows)))
        plane = {axis: values[0] for axis, values in self.indices.items()}
        for place, index in planes_of(box, len(self._lead)):
            plane |= {axis: self.indices[axis][at] for axis, at in zip(self._lead, index, strict=True)}
            pixels = self._czi.get().read(area, plane, self._scene, pixel_type=self._kinds[plane["C"]])
            if samples:
                rgb = pixels[..., ::-1]
                out[place] = rgb[..., samples[0]]
            else:
                out[place] = pixels[..., 0]
        return out


def _images(file: File, czi: Any) -> dict[tuple[int | None, bool], list[_Tile]]:
    """Return the full-size tiles by scene and by whether they have colour.

    The gray and the colour channels of a scene are separate images.
    """
    images = defaultdict(list)
    finer = []

    def note(_: int, block: Any) -> bool:
        area = block.logicalRect
        plane = block.coordinate.to_dict()
        kind = block.pixelType.name
        if (area.w, area.h) == (block.physicalSize.w, block.physicalSize.h):
            tile = _Tile(plane, (area.x, area.y, area.w, area.h), kind)
            images[plane.pop("S", None), kind.startswith("Bgr")].append(tile)
        elif block.physicalSize.w > area.w:
            finer.append(plane)
        return True

    czi.enumerate_subblocks(note)
    if finer or not images:
        raise InputError(
            f"{file.name} has no tiles at the scale of its own grid, as PALM and some previews do not; "
            "export it as OME-TIFF"
        )
    return dict(sorted(images.items(), key=lambda item: (item[0][0] or 0, item[0][1])))


def open_czi(file: File, settings: ReadSettings) -> Stored:
    with _opened(file) as czi:
        images = _images(file, czi)
        text = czi.raw_metadata
    root = ElementTree.fromstring(text or "<ImageDocument/>")
    names = {one.get("Index"): one.get("Name") for one in root.iterfind(".//Dimensions/S/Scenes/Scene")}
    labels = [_label(names.get(str(scene)), tiles, colour) for (scene, colour), tiles in images.items()]
    series = choose(file.name, "series", settings.series, len(images))
    choose(file.name, "level", settings.level, 1)
    (scene, _), tiles = list(images.items())[series]
    stored = Czi(file, scene, tiles)
    stored.read(tuple(slice(side - 1, side) for side in stored.shape))  # a cut file may still have its index
    stored.close()
    stored.notes = (*choice_note("series", series, labels), *_gaps(stored, tiles))
    stored.notes += ("its attachments, such as a slide's label or a thumbnail, are not read",)
    _add_sizes(stored, root)
    _add_channels(stored, root)
    describe(stored, {"CZI XML": text})
    return stored


def _label(name: str | None, tiles: list[_Tile], colour: bool) -> str:
    _, _, width, height = _bounds(tiles)
    shape = (height, width, 3) if colour else (height, width)
    return f"{name or 'unnamed'}, {sides_of(shape)}"


def _gaps(stored: Czi, tiles: list[_Tile]) -> list[str]:
    """Return the notes on planes that are missing, and on tiles that are composed."""
    planes = len({tuple(tile.plane.items()) for tile in tiles})
    missing = int(np.prod([len(values) for values in stored.indices.values()])) - planes
    notes = []
    if missing > 0:
        notes.append(f"{missing} of its planes were never acquired, and are read as 0")
    if len(tiles) > planes:
        note = "its tiles are composed: a later one hides what it overlaps, and gaps are 0"
        if _any_overlap(tiles):
            note = LeftOut(note)
        notes.append(note)
    return notes


def _any_overlap(tiles: list[_Tile]) -> bool:
    """Return whether two tiles of the first plane overlap. A mosaic has the same tiles in each plane."""
    areas = np.array(sorted(tile.area for tile in tiles if tile.plane == tiles[0].plane))
    starts = areas[:, :2]
    ends = starts + areas[:, 2:]
    for index in range(len(areas) - 1):
        # The tiles are sorted from the left, so these are the later ones that share columns with this one.
        later = slice(index + 1, int(np.searchsorted(starts[:, 0], ends[index, 0])))
        if ((starts[later, 1] < ends[index, 1]) & (ends[later, 1] > starts[index, 1])).any():
            return True
    return False


def _add_sizes(stored: Czi, root: Any) -> None:
    assert stored.axes
    starts = {"X": stored.left, "Y": stored.top}
    for distance in root.iterfind("Metadata/Scaling/Items/Distance"):
        if (axis := distance.get("Id")) in ("X", "Y", "Z") and axis in stored.axes:
            metres = float(distance.findtext("Value") or 0)
            step = float(f"{metres * 1e6:.15g}")
            stored.metadata = stepped(stored.metadata, axis, step, "micrometer", starts.get(axis, 0) * step)
    if "T" in stored.axes and (times := root.find(".//Information/Image/Dimensions/T/Positions")) is not None:
        interval = times.findtext("Interval/Increment")
        with suppress(IndexError):
            seconds = np.array((times.findtext("List/Offsets") or "").split(), float)[stored.indices["T"]]
            stored.metadata = with_coordinate(stored.metadata, "time", "T", seconds, units="s")
            interval = even_step(seconds)
        stored.metadata = stepped(stored.metadata, "T", interval, "second")


def _add_channels(stored: Czi, root: Any) -> None:
    if stored.metadata.colour.model and len(stored.indices["C"]) == 1:
        return
    acquired = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    shown = root.findall("Metadata/DisplaySetting/Channels/Channel")
    names = []
    colours = []
    windows = []
    top = float(np.iinfo(stored.dtype).max) if stored.dtype.kind == "u" else 1.0
    for index in stored.indices["C"]:
        own = _channel(acquired, index)
        display = _channel(shown, index)
        names.append(own.get("Name") or display.get("Name") or "")
        colours.append((display.findtext("Color") or own.findtext("Color") or "")[-6:].upper())
        windows.append(_window(display, top))
    stored.metadata = replace(stored.metadata, bands=Bands.of_listed(names, colours, windows))


def _channel(channels: list[ElementTree.Element], index: int) -> ElementTree.Element:
    """Return a channel's element, or an empty one where the file lists too few."""
    if index < len(channels):
        return channels[index]
    return ElementTree.Element("Channel")


def _window(display: ElementTree.Element, top: float) -> tuple[float, float, float, float] | None:
    """Return a channel's display window, whose ends the file states as fractions of `top`."""
    low = display.findtext("Low")
    high = display.findtext("High")
    if not (low or high):
        return None
    return float(low or 0) * top, float(high or 1) * top, 0.0, top
