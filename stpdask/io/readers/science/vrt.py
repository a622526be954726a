"""The parts of a VRT. GDAL reads one that is missing or cut as zeros, and tries the working folder."""

import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from stpdask.base.errors import InputError, cause_of
from stpdask.base.files.locations import redact
from stpdask.io.readers.files import File
from stpdask.io.readers.links import MAX_HOPS, Links, beside
from stpdask.io.readers.science.netcdf3_header import require_whole

MAX_BYTES = 256 << 20
_NAMES = ("sourcefilename", "sourcedataset")
"""The elements that link to a part, in lower case."""
_REMOTE = re.compile(r"/vsi(?!zip/|gzip/|tar/)|(?<![\w\"])(?!vrt:)[a-z0-9+]+://")
_WRAPPED = (
    re.compile(r'\w+:(?:[\w]+:)*"([^"]+)"'),  # NETCDF:"a.nc":v
    re.compile(r"(?:NETCDF|HDF5):([^:]+)", re.IGNORECASE),
    re.compile(r"(?:GTIFF_DIR|NITF_IM):\d+:(.+)"),
    re.compile(r"vrt://([^?]+)"),
    re.compile(r"/vsi(?:zip|tar)/\{?(.+?\.(?:zip|tar|tgz|tar\.gz))", re.IGNORECASE),
    re.compile(r"/vsigzip/(.+)"),
)
"""GDAL's ways to name something inside a file. The group is the file."""
_COMPLEX_SIZES = {"cint16": 4, "cint32": 8, "cfloat32": 8, "cfloat64": 16}

Opener = Callable[[str], AbstractContextManager[Any]]
"""Opens a name with GDAL. Its errors are ValueError."""


class Part(NamedTuple):
    """A raster that a VRT draws on, with what the VRT expects of it."""

    name: str
    band: int
    shape: tuple[int, int] | None


class Vrt:
    """A VRT whose local parts are all there."""

    def __init__(self, links: Links, opener: Opener) -> None:
        self.links = links
        self._opener = opener
        self.files: dict[str, None] = {}
        self.remote: dict[Part, None] = {}
        """These are not asked for until pixels are."""
        self._checked: set[Part] = set()
        self._resolved: dict[str, str] = {}
        self.name = self._resolve(links.source.on_disk("VRT"), 0)
        """What GDAL is to open: the file, or its text with absolute links."""

    def _resolve(self, path: str, hops: int) -> str:
        """Check a VRT's parts, and return what GDAL is to open for it: its path, or its mended text."""
        if hops > MAX_HOPS:
            raise self.links.missing(path, "is a VRT that holds itself")
        if path not in self._resolved:
            file = File(path)
            if file.size() > MAX_BYTES:
                raise InputError(f"{path} is larger than the {MAX_BYTES} bytes that a VRT may have here")
            text = file.read()
            root = _parsed(text)
            is_usable = self._visit(root, path, hops) and _is_utf8(text)
            self._resolved[path] = path if is_usable else _as_text(root)
        return self._resolved[path]

    def _visit(self, root: ElementTree.Element, path: str, hops: int) -> bool:
        """Check each part, and make its name absolute. Return whether GDAL would find the same unaided."""
        same = self._drop_lost_overviews(root, path)
        for holder in root.iter():
            for link in (one for one in holder if one.tag.lower() in _NAMES and one.text):
                is_raw = _attribute(holder, "subClass").lower() == "vrtrawrasterband"
                relative_by_default = "1" if is_raw else "0"
                is_relative = _attribute(link, "relativeToVRT", relative_by_default) != "0"
                named = (link.text or "").strip()
                name, absolute = self._follow(named, holder, root, path, hops, is_raw)
                is_as_stated = name == named or (is_relative and str(Path(path).parent / named) == name)
                same = same and name == absolute and is_as_stated
                link.text = name
                link.attrib = {"relativeToVRT": "0", "shared": _attribute(link, "shared", "1")}
        return same

    def _drop_lost_overviews(self, root: ElementTree.Element, path: str) -> bool:
        """Remove the overviews whose files are gone, and return whether there were none.

        They hold no pixel of the full image, so it can be read without them.
        """
        lost = [
            (band, overview)
            for band in root.iter("VRTRasterBand")
            for overview in band.findall("Overview")
            if _is_lost(overview.findtext("SourceFilename", "").strip(), path)
        ]
        for band, overview in lost:
            band.remove(overview)
        return not lost

    def _follow(
        self, named: str, holder: Any, root: Any, path: str, hops: int, is_raw: bool
    ) -> tuple[str, str]:
        """Return the name that GDAL is to open for a link, and the link's absolute name."""
        if named.startswith("<VRTDataset"):
            inner = _parsed(named.encode())
            self._visit(inner, path, hops + 1)
            return _as_text(inner), named
        if _REMOTE.search(named):
            self.links.admit(named)
            self.remote[_part(named, holder)] = None
            return named, named
        start, stop = _span_of_file(named)
        place = beside(path, named[start:stop])
        name = named[:start] + place + named[stop:]
        self.links.admit(place)
        if not Path(place).exists():
            raise self.links.missing(place)
        self.files[place] = None
        if is_raw:
            _require_bytes(self.links, place, _raw_end(holder, root))
            return name, name
        usable = self._name_to_open(name, place, hops)
        part = _part(usable, holder)
        if part not in self._checked:
            self._checked.add(part)
            check_part(self.links, self._opener, part, place)
        return usable, name

    def _name_to_open(self, name: str, place: str, hops: int) -> str:
        """Check a part that is a classic NetCDF file or itself a VRT, and return what GDAL is to open.

        `name` is GDAL's name for the part, and `place` is the file within that name.
        """
        if not Path(place).is_file():
            return name
        head = File(place).read(0, 1024)
        if head.startswith(b"CDF"):
            require_whole(File(place))
        if b"<VRTDataset" in head:
            resolved = self._resolve(place, hops + 1)
            if name == place:  # a mended text cannot stand inside a longer name
                return resolved
        return name


def _span_of_file(named: str) -> tuple[int, int]:
    """Return where the name of a file stands in one of GDAL's names."""
    for form in _WRAPPED:
        if found := form.match(named):
            return found.span(1)
    return 0, len(named)


def _is_lost(named: str, path: str) -> bool:
    start, stop = _span_of_file(named)
    return not _REMOTE.search(named) and not Path(beside(path, named[start:stop])).exists()


def check_part(links: Links, opener: Opener, part: Part, place: str) -> None:
    """Raise an InputError that names `place`, unless the part is what the VRT expects."""
    try:
        with opener(part.name) as dataset:
            shape = dataset.shape
            count = dataset.count
            needed = 0
            if dataset.driver == "ENVI" and Path(place).is_file():
                needed = _envi_end(dataset)
            if dataset.block_shapes and dataset.block_shapes[0][0] == 1 and not dataset.compression:
                # Plain rows, in either order. A cut file lacks the first or the last.
                for row in (0, shape[0] - 1):
                    dataset.read(count, window=((row, row + 1), (0, 1)))
    except ValueError as error:
        raise links.missing(place, f"cannot be read ({redact(cause_of(error))[:200]})") from None
    if part.band > count:
        raise links.missing(place, f"has no band {part.band}")
    if part.shape and (shape[0] < part.shape[0] or shape[1] < part.shape[1]):
        raise links.missing(place, "is smaller than when it was linked")
    if needed:
        _require_bytes(links, place, needed)


def _require_bytes(links: Links, place: str, needed: int) -> None:
    if (held := Path(place).stat().st_size) < needed:
        raise links.missing(place, f"has {held} of {needed} bytes")


def _parsed(text: bytes) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError:
        # GDAL also takes another encoding, any comment, and a bare ampersand, as in a URL's query.
        encoding = "utf-8" if _is_utf8(text) else "latin-1"
        loose = text.decode(encoding).lstrip()
        loose = re.sub(r"<!--.*?(?:-->|\Z)", "", loose, flags=re.DOTALL)
        return ElementTree.fromstring(re.sub(r"&(?!#?\w+;)", "&amp;", loose))


def _is_utf8(text: bytes) -> bool:
    return text.decode(errors="ignore").encode() == text


def _as_text(root: ElementTree.Element) -> str:
    return ElementTree.tostring(root, encoding="unicode")


def _attribute(element: Any, name: str, default: str = "") -> str:
    """Return an element's attribute, whose name GDAL takes in any case."""
    return next((value for key, value in element.attrib.items() if key.lower() == name.lower()), default)


def _part(name: str, holder: Any) -> Part:
    stated_band = holder.findtext("SourceBand", "0").strip().removeprefix("mask,")
    band = int(stated_band) if stated_band.isdecimal() else 0
    return Part(name, band, _stated_shape(holder))


def _stated_shape(holder: Any) -> tuple[int, int] | None:
    """Return the rows and columns that a part had when it was linked, if the VRT says."""
    stated = holder.find("SourceProperties")
    if stated is None:
        return None
    rows = stated.get("RasterYSize", "")
    columns = stated.get("RasterXSize", "")
    if rows.isdecimal() and columns.isdecimal():
        return int(rows), int(columns)
    return None


def _raw_end(band: Any, root: Any) -> int:
    """Return the bytes that the file of a raw band must have."""
    kind = _attribute(band, "dataType", "Byte").lower()
    size = _COMPLEX_SIZES.get(kind) or int(re.sub(r"\D", "", kind) or 8) // 8
    rows, columns = (int(_attribute(root, name)) for name in ("rasterYSize", "rasterXSize"))
    pixel = int(band.findtext("PixelOffset", size))
    line = int(band.findtext("LineOffset", pixel * columns))
    first = int(band.findtext("ImageOffset", 0))
    return first + max(line * (rows - 1), 0) + max(pixel * (columns - 1), 0) + size


def _envi_end(dataset: Any) -> int:
    """Return the bytes that an ENVI part must have, or 0 if it is compressed."""
    header = {key.lower(): value for key, value in dataset.tags(ns="ENVI").items()}
    if header.get("file_compression", "0") != "0":
        return 0
    samples = dataset.count * dataset.height * dataset.width
    return int(header.get("header_offset", 0)) + int(samples) * np.dtype(dataset.dtypes[0]).itemsize
