"""OME-TIFF whose XML is not the first description of the file that was named."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from stpdask.base.errors import InputError
from stpdask.io.readers.files import File

MAX_COMPANION = 256 << 20

Parse = Callable[..., Any]
"""From a file and tifffile's keywords to an open TiffFile."""


def parse_set(file: File, parse: Parse) -> tuple[File, Any, tuple[str, ...]]:
    """The TIFF to read for a file, open and with the XML of its whole set, and notes."""
    if _is_xml(file):
        return (*_from_companion(file, parse), ())
    tiff = parse(file)
    first = tiff.pages.first
    xml = next(
        (text for text in (first.description, first.description1) if text[-10:].strip().endswith("OME>")), ""
    )
    if found := re.search(r'<(?:\w+:)?BinaryOnly[^>]*MetadataFile="([^"]+)"', xml[:4096]):
        root = _beside(file, found[1])
        if file.remote or not Path(root.location).is_file():
            return (
                file,
                tiff,
                (f"it is one file of an OME set, and is read alone: {found[1]} is not on disk beside it",),
            )
        return (
            *(_from_companion(root, parse) if _is_xml(root) else (root, parse(root))),
            (),
        )
    # tifffile prefers Micro-Manager's own index, which has no pixel size and stacks the stage's positions.
    if xml and (tiff.is_mmstack or not tiff.is_ome):
        other = parse(file, is_mmstack=False, is_shaped=False, omexml=xml)
        if other.series and other.series[0].kind == "ome":
            return file, other, ()
    return file, tiff, ()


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
    return member, parse(
        member, omexml=file.read().decode("utf-8-sig", "replace").rpartition("OME>")[0] + "OME>"
    )
