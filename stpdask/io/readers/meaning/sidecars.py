"""The files that GDAL reads beside an image: .aux.xml, a world file and .msk.

They are sought beside a TIFF, PNG, JPEG, BMP, GIF or WebP, but a .msk only beside a TIFF. An .aux.xml
overrides the file's own CRS, place, control points, nodata and tags. A .prj, .tab, .aux, .RPB, .IMD or
_rpc.txt on disk is named as not read. Behind a URL only .aux.xml, .msk, .tfw, .pgw and .jgw are sought.
"""

import math
from contextlib import suppress
from dataclasses import replace
from xml.etree import ElementTree

from stpdask.base.errors import InputError, StpdaskError, cause_of
from stpdask.base.meaning.bands import Band, bands_from_items
from stpdask.base.meaning.geotiff import with_transform
from stpdask.base.meaning.metadata import GLOBALS
from stpdask.base.meaning.place import ControlPoint, Place
from stpdask.io.gdal_items import Item, sort_items
from stpdask.io.readers.derived.views import upright
from stpdask.io.readers.files import File, kind_of, possible_endings
from stpdask.io.readers.meaning.description import describe
from stpdask.io.readers.meaning.nodata import parse_nodata
from stpdask.io.readers.stored import Stored
from stpdask.io.source import LeftOut

MAX_SIDECAR = 16 << 20
"""The most bytes of a sidecar file, which is parsed whole in memory."""
_BAND_ELEMENTS = {"Scale": "scale", "Offset": "offset", "UnitType": "unittype", "Description": "description"}
_NOT_READ = (".prj", ".tab", ".aux", ".RPB", ".IMD", "_rpc.txt", "_RPC.TXT")
"""The endings, in place of the image's suffix, of files that GDAL reads and stpdask does not."""


def find_sidecar(file: File, *endings: str, replacing: bool = False) -> File | None:
    """Return the first file that exists with one of these endings, after the suffix or in its place."""
    if file.remote and "?" in file.location:
        return None
    stem = file.location
    if replacing:
        folder, _, name = file.location.rpartition("/")
        stem = f"{folder}/{name.rpartition('.')[0] or name}"
    for ending in possible_endings(endings):
        with suppress(OSError, StpdaskError):  # a server may forbid what it does not have
            if stem + ending != file.location and kind_of(stem + ending) == "file":
                return File(stem + ending)
    return None


def _world_file(file: File) -> File | None:
    suffix = file.location.rpartition(".")[2].lower()
    endings = [f".{suffix[:1]}{suffix[-1:]}w", f".{suffix}w", ".wld"]
    if file.remote:  # each name that is tried on a server costs a request
        return find_sidecar(file, endings[0], replacing=True)
    return find_sidecar(file, *endings, *map(str.upper, endings), replacing=True)


def sidecars_of(location: str) -> list[str]:
    file = File(location)
    found = (find_sidecar(file, ".aux.xml"), find_sidecar(file, ".msk"), find_sidecar(file, ".ovr"))
    return [one.name for one in found if one]


def apply_sidecars(stored: Stored, file: File, samples: int) -> None:
    """Give `stored` what the files beside it say.

    As in GDAL, an .aux.xml overrides the file, and a world file serves where neither gives a place.
    """
    if (aux := find_sidecar(file, ".aux.xml")) and aux.size():
        try:
            _apply_aux(stored, ElementTree.fromstring(_text(aux)), samples)
        except (ElementTree.ParseError, ValueError, KeyError) as error:
            raise _damaged(aux, error) from None
        stored.notes += (f"{aux.name} was read with it",)
    place = stored.metadata.place
    if not (place.transform or place.control_points) and (world := _world_file(file)):
        try:
            a, d, b, e, x, y = _numbers(_text(world).decode().replace(",", ".").split()[:6])
        except ValueError as error:
            raise _damaged(world, error) from None
        # A world file places the centre of the first pixel, and a transform its corner.
        transform = (a, b, x - (a + b) / 2, d, e, y - (d + e) / 2)
        stored.metadata = replace(stored.metadata, place=with_transform(place, transform))
        stored.notes += (f"its place on the map is from {world.name}",)
    if not file.remote and (other := find_sidecar(file, *_NOT_READ, replacing=True)):
        stored.notes += (
            LeftOut(f"{other.name} is not read; gdal_translate can put what it says into a GeoTIFF"),
        )


def shown_or_placed(stored: Stored, orientation: int | None) -> Stored:
    """Return the image turned as its orientation tag asks, unless it is on a map, where GDAL ignores that."""
    if not stored.metadata.place.is_georeferenced:
        return upright(stored, orientation)
    if orientation in range(2, 9):
        stored.notes += (f"its orientation tag ({orientation}) is ignored, as GDAL ignores it on a map",)
    return stored


def _text(file: File) -> bytes:
    data = file.read(0, MAX_SIDECAR + 1)
    if len(data) > MAX_SIDECAR:
        raise ValueError(f"it is larger than {MAX_SIDECAR} bytes")
    return data


def _damaged(file: File, error: Exception) -> InputError:
    return InputError(f"{file.name}: cannot be read: {cause_of(error)[:200]}; mend it, or move it away")


def _numbers(words: list[str]) -> list[float]:
    numbers = [float(word) for word in words]
    if not all(map(math.isfinite, numbers)):
        raise ValueError("it has a number that is not finite")
    return numbers


def _items(element: ElementTree.Element, band: int | None) -> list[Item]:
    return [
        Item(item.get("key", ""), item.text or "", band, "", group.get("domain", ""))
        for group in element.findall("Metadata")
        for item in group.findall("MDI")
    ]


def _aux_place(place: Place, root: ElementTree.Element) -> Place:
    points = root.find("GCPList")
    if crs := root.findtext("SRS") or (points is not None and points.get("Projection")):
        place = replace(place, crs=crs.strip(), geotiff=replace(place.geotiff, key_tags={}))
    if words := root.findtext("GeoTransform"):
        x, a, b, y, d, e = _numbers(words.split(","))
        return with_transform(place, (a, b, x, d, e, y))
    if place.transform or points is None:
        return place
    keys = ("Line", "Pixel", "X", "Y", "Z")
    listed = (_numbers([point.get(key, "0") for key in keys]) for point in points.findall("GCP"))
    # GDAL counts from the corner of the first pixel.
    found = tuple(ControlPoint(line - 0.5, pixel - 0.5, *on_map) for line, pixel, *on_map in listed)
    return replace(place, control_points=found)


def _apply_aux(stored: Stored, root: ElementTree.Element, samples: int) -> None:
    metadata = replace(stored.metadata, place=_aux_place(stored.metadata.place, root))
    items = _items(root, None)
    tables = {}
    for band in root.findall("PAMRasterBand"):
        index = int(band.attrib["band"]) - 1
        items += _items(band, index)
        items += [Item(role, band.findtext(key, ""), index, role) for key, role in _BAND_ELEMENTS.items()]
        if index == 0 and (words := band.findtext("NoDataValue")):
            metadata = metadata.with_holes(nodata=parse_nodata(words))
        for key in ("CategoryNames", "ColorTable", "GDALRasterAttributeTable"):
            if (table := band.find(key)) is not None:
                tables[f"{key} of band {index + 1}"] = ElementTree.tostring(table, "unicode")
    bands, parts = sort_items(items, samples)
    if any(bands):
        own = metadata.bands.each or (Band(),) * samples
        joined = [band.items() | items for band, items in zip(own, bands, strict=True)]
        metadata = metadata.with_bands(each=bands_from_items(joined))
    stored.metadata = metadata
    describe(stored, {**parts, GLOBALS: metadata.described().get(GLOBALS, {}) | parts[GLOBALS], **tables})
