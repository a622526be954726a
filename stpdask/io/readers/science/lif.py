"""Leica LIF and LOF. liffile finds each image, whose samples are plain and so are read by window.

Mosaic tiles are the axis M. A second image of one name is called 'NAME (2)'. FLIM records are not read.
"""

import itertools
import math
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError, import_extra
from stpdask.base.meaning.bands import Bands
from stpdask.base.meaning.metadata import Colour, Metadata
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.adapter import stepped, with_coordinate
from stpdask.io.readers.arrays.variables import Entry, offer, pick
from stpdask.io.readers.derived.views import Permuted
from stpdask.io.readers.files import File
from stpdask.io.readers.meaning.axes import distinct
from stpdask.io.readers.meaning.description import describe
from stpdask.io.readers.quiet import quietly
from stpdask.io.readers.stored import Box, Stored, Wrapper, choose, truncated
from stpdask.io.readers.unpacked import plain_samples

_DESCRIPTION = "./Data/Image/ImageDescription"
_DIMENSIONS = " XYZT"
"""The letters of the dimensions, by their numbers in the file."""
_WAVELENGTHS = {"λ": "emission_wavelength", "Λ": "excitation_wavelength"}
_COLOURS = {"Red": "FF0000", "Green": "00FF00", "Blue": "0000FF", "Gray": "FFFFFF"}
_COLOURS |= {"Cyan": "00FFFF", "Magenta": "FF00FF", "Yellow": "FFFF00"}


class _Unpadded(Wrapper):
    """An array without the padding at the end of its rows."""

    def __init__(self, inner: Stored, shape: tuple[int, ...]) -> None:
        super().__init__(inner)
        self.shape = shape

    def read(self, box: Box) -> NDArray[Any]:
        return self.inner.read(box)


def _entry(image: Any) -> Entry:
    if image.is_flim:
        return Entry(image.path, (), "FLIM photon records", numeric=False)
    try:
        return Entry(image.path, image.shape, image.dtype.name)
    except ValueError:
        return Entry(image.path, (), "of mixed types or uneven rows", numeric=False)


def open_lif(file: File, settings: ReadSettings) -> Stored:
    library = import_extra("liffile", "microscopy", f"reading {file.name}")
    with quietly("liffile"), file.open() as handle, library.LifFile(handle) as lif:
        images = _images(library, lif)
        entries = [_entry(image) for image in images]
        for image, entry in zip(images, entries, strict=True):
            if entry.usable and _end_of(image) > file.size():
                raise truncated(file.name, f"it ends before the last sample of {entry.name}")
        entry = pick(file.name, entries, settings)
        choose(file.name, "level", settings.level, 1)
        image = next(image for image, one in zip(images, entries, strict=True) if one is entry)
        stored = _samples(file, image)
        stored.format = "LIF"
        _add_meaning(stored, image)
        describe(stored, {"LIF XML": ElementTree.tostring(image.xml_element, "unicode")})
    return offer(stored, entries, entry)


def _images(library: Any, lif: Any) -> list[Any]:
    """List the images. liffile keys them by their paths, so each further one of a name is renamed first."""
    for children in lif.xml_element.iter("Children"):
        elements = children.findall("Element")
        seen = set()
        taken = {element.get("Name", "") for element in elements}
        for element in elements:
            if (name := element.get("Name", "")) in seen:
                numbered = (f"{name} ({number})" for number in itertools.count(2))
                free = next(one for one in numbered if one not in taken)
                element.set("Name", free)
                taken.add(free)
            seen.add(name)
    return list(library.LifImageSeries(lif))


def _end_of(image: Any) -> float:
    try:
        return float(image.memory_block.offset + image.memory_block.size)
    except KeyError:
        return math.inf


def _padded_sizes(image: Any) -> dict[str, int]:
    """Return the sides of an image as it is stored, where each row may be padded."""
    sizes = dict(image.sizes)
    rows = image.xml_element.find(f"{_DESCRIPTION}/Dimensions/DimensionDescription[@DimID='2']")
    if rows is not None and list(sizes)[-2:] in (["Y", "X"], ["X", "S"]) and "Y" in sizes:
        row_samples = math.prod(image.shape[image.dims.index("Y") + 1 :])
        pixel_bytes = row_samples // sizes["X"] * image.dtype.itemsize
        sizes["X"] = max(sizes["X"], int(rows.get("BytesInc")) // pixel_bytes)
    return sizes


def _name_axes(stored: Stored, image: Any) -> None:
    """Give each dimension a letter. A scan along a line lacks Y or X, so two others are taken for them."""
    letters = []
    for name in image.sizes:
        if name in _WAVELENGTHS and "C" not in image.sizes:
            letters.append("C")
        else:
            letters.append(name[0])
    if not {"Y", "X"} <= set(letters):
        free = [index for index, letter in enumerate(letters) if letter not in "CS"]
        if len(free) < 2:
            free = [len(letters) - 2, len(letters) - 1]
        rows, columns = free[-2:]
        stored.guess = f"{image.dims[rows]} and {image.dims[columns]} are taken as rows and columns"
        taken = {rows: "Y", columns: "X"}
        letters = [taken.get(index, letter.strip("YX")) for index, letter in enumerate(letters)]
    stored.axes = distinct(letters)


def _samples(file: File, image: Any) -> Stored:
    block = image.memory_block
    sizes = _padded_sizes(image)
    if block.size < math.prod(sizes.values()) * image.dtype.itemsize:
        raise InputError(
            f"{file.name}: {image.path} has fewer samples than its axes say, as if it was stopped"
        )
    stored = _Unpadded(plain_samples(file, block.offset, list(sizes.values()), image.dtype), image.shape)
    _name_axes(stored, image)
    tags = [channel.get("ChannelTag") for channel in _channels(image)]
    if sizes.get("S") == 3 and set(tags[:3]) == {"1", "2", "3"}:
        stored.metadata = Metadata(colour=Colour("rgb"))
        if tags[0] == "3":  # blue comes first, so the samples are reversed
            return Permuted(stored, tuple(range(len(sizes))), (list(sizes).index("S"),))
    return stored


def _channels(image: Any) -> list[Any]:
    found = image.xml_element.findall(f"{_DESCRIPTION}/Channels/ChannelDescription")
    return sorted(found, key=lambda channel: int(channel.get("BytesInc")))


def _add_meaning(stored: Stored, image: Any) -> None:
    assert stored.axes
    metadata = replace(stored.metadata, name=image.name)
    letters = dict(zip(image.dims, stored.axes, strict=True))
    coordinates = image.coords
    described = image.xml_element.findall(f"{_DESCRIPTION}/Dimensions/DimensionDescription")
    units = {name: one.get("Unit") for one in described for name in _DIMENSIONS[int(one.get("DimID")) :][:1]}
    for name, axis in letters.items():
        if (values := coordinates.get(name)) is None or name in "CS":
            continue
        if name in _WAVELENGTHS:
            metadata = with_coordinate(
                metadata, _WAVELENGTHS[name], axis, np.round(values * 1e9, 6), units="nm"
            )
        elif name in "XYZT" and units.get(name) in ("m", "s"):
            metadata = _with_step(metadata, name, axis, values, units[name])
    channels = _channels(image)
    sides = dict(zip(stored.axes, stored.shape, strict=True))
    if not metadata.colour.model and len(channels) == sides.get("C", 1):
        colours = tuple(_COLOURS.get(channel.get("LUTName"), "") for channel in channels)
        dyes = [
            one.findtext("Value") or ""
            for channel in channels
            for one in channel.iterfind("ChannelProperty[Key='DyeName']")
        ]
        names = tuple(map(str, coordinates.get("C", dyes)))
        if len(names) != len(channels):
            names = ()
        metadata = replace(metadata, bands=Bands.of_listed(names, colours))
    if "M" in letters:
        stored.notes += ("the tiles of its mosaic are the axis M, and are not stitched",)
        metadata = _with_tile_positions(metadata, image)
    stored.metadata = metadata


def _with_step(metadata: Metadata, name: str, axis: str, values: NDArray[Any], unit: str) -> Metadata:
    """Add the step along an axis in metres or seconds. An axis that runs backwards also keeps its values."""
    if unit == "m":
        unit = "um"
        values = values * 1e6
    step = (values[-1] - values[0]) / (len(values) - 1)
    first = round(values[0], 9) if step > 0 else 0
    metadata = stepped(metadata, axis, abs(step), unit, first)
    if step < 0:
        metadata = with_coordinate(metadata, name.lower(), axis, values, units=unit)
    return metadata


def _with_tile_positions(metadata: Metadata, image: Any) -> Metadata:
    tiles = image.xml_element.findall("./Data/Image/Attachment[@Name='TileScanInfo']/Tile")
    tiles = tiles[: image.sizes["M"]]  # a scan that was stopped lists more than it took
    if len(tiles) != image.sizes["M"]:
        return metadata
    for side in "XYZ":
        if all(f"Pos{side}" in tile.attrib for tile in tiles):
            microns = [round(float(tile.get(f"Pos{side}")) * 1e6, 6) for tile in tiles]
            metadata = with_coordinate(metadata, f"stage_{side.lower()}", "M", microns, units="um")
    return metadata
