"""OME-TIFF whose XML is not the first description of the file that was named."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from stpdask.base.errors import InputError
from stpdask.io.readers.files import File

MAX_COMPANION = 256 << 20
"""The most bytes of a companion file, which is parsed whole in memory."""

Parse = Callable[..., Any]
"""Takes a file and tifffile's keywords, and returns an open TiffFile."""


def parse_set(file: File, parse: Parse) -> tuple[File, Any, tuple[str, ...]]:
    """Return the TIFF to read for a file, that TIFF opened with the XML of its whole set, and notes."""
    if _is_xml(file):
        return (*_from_companion(file, parse), ())
    tiff = parse(file)
    xml = _ome_xml(tiff.pages.first)
    if found := re.search(r'<(?:\w+:)?BinaryOnly[^>]*MetadataFile="([^"]+)"', xml[:4096]):
        root = _beside(file, found[1])
        if file.remote or not Path(root.location).is_file():
            note = f"it is one file of an OME set, and is read alone: {found[1]} is not on disk beside it"
            return file, tiff, (note,)
        if _is_xml(root):
            return (*_from_companion(root, parse), ())
        return root, parse(root), ()
    # tifffile prefers Micro-Manager's own index, which has no pixel size and stacks the stage's positions.
    if xml and (tiff.is_mmstack or not tiff.is_ome):
        other = parse(file, is_mmstack=False, is_shaped=False, omexml=xml)
        if other.series and other.series[0].kind == "ome":
            return file, other, ()
    return file, tiff, ()


def _ome_xml(page: Any) -> str:
    """Return whichever of a page's first two descriptions is OME-XML, or empty text."""
    for text in (page.description, page.description1):
        if text[-10:].strip().endswith("OME>"):
            return text
    return ""


def _is_xml(file: File) -> bool:
    if file.remote:  # which spares every TIFF a request
        return file.name.lower().endswith((".ome", ".xml"))
    return file.read(0, 2) not in (b"II", b"MM")


def _beside(file: File, name: str) -> File:
    return File(str(Path(file.location).parent / re.split(r"[/\\]", name)[-1]))


def _from_companion(file: File, parse: Parse) -> tuple[File, Any]:
    if file.remote:
        raise InputError(f"{file.name} describes a set of files; download them all first")
    if file.size() > MAX_COMPANION:
        raise InputError(f"{file.name} is larger than the {MAX_COMPANION} bytes that OME-XML may have here")
    root = ElementTree.fromstring(file.read())
    names = [name for one in root.iterfind(".//{*}TiffData/{*}UUID") if (name := one.get("FileName"))]
    if not names:
        raise InputError(f"{file.name} is XML that names no TIFF file, so it is not an OME companion file")
    member = _beside(file, names[0])
    if not Path(member.location).is_file():
        raise InputError(f"{file.name} names {names[0]}, which is not beside it")
    xml = file.read().decode("utf-8-sig", "replace").rpartition("OME>")[0] + "OME>"
    return member, parse(member, omexml=xml)
