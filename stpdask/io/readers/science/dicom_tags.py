"""The tags of a DICOM series, as its description."""

import base64
import re
from typing import Any

from stpdask.base.meaning.metadata import LATER_FILES
from stpdask.io.readers.arrays.variables import listed
from stpdask.io.readers.files import File
from stpdask.io.readers.meaning.description import BINARY_TAGS, LONGEST_BINARY, MAX_PACKED, describe
from stpdask.io.readers.science.dicom_headers import read_header
from stpdask.io.readers.stored import Stored
from stpdask.io.source import LeftOut

_LONGEST_AS_TEXT = 1024
"""The most bytes of a binary value that stays among the other tags. Longer ones are kept apart."""
_MAX_DEPTH = 6
_NOT_NEEDED = re.compile(r"ICCProfile|.*PaletteColorLookupTableData|PixelData|DataSetTrailingPadding")
"""Binary values that are kept in another form, or are an icon's or padding."""


def add_tags(stored: Stored, files: list[File]) -> None:
    """Describe it with the first file's tags, and with those of each later file that differ."""
    header = read_header(files[0])
    long_values = _LongValues()
    later = {}
    # Bytes compare far more quickly than they parse.
    as_stored = {tag: header.get_item(tag).value for tag in _tags_in(header)}
    first = _values(header, _tags_in(header), long_values)
    for index, file in enumerate(files[1:], 1):
        header = read_header(file)
        long_values.file = index
        tags = [tag for tag in _tags_in(header) if header.get_item(tag).value != as_stored.get(tag, ...)]
        if tags:
            later[str(index)] = {"DICOM": _values(header, tags, long_values)}
    describe(stored, {"DICOM": first, LATER_FILES: later, BINARY_TAGS: long_values.kept})
    if lost := sorted(long_values.lost):
        stored.notes += (LeftOut(f"its long binary or malformed tags {listed(lost)} are not kept"),)


class _LongValues:
    """Keeps the binary values of makers, such as Siemens' headers, while there is room."""

    def __init__(self) -> None:
        self.kept: dict[str, list[bytes]] = {}
        self.lost: set[str] = set()
        self.file = 0
        self._room = MAX_PACKED

    def add(self, name: str, value: bytes) -> None:
        if _NOT_NEEDED.fullmatch(name):
            return
        if len(value) > min(LONGEST_BINARY, self._room):
            self.lost.add(name)
            return
        self._room -= len(value)
        self.kept.setdefault(f"{name} of file {self.file}", []).append(base64.b64encode(value))


def _tags_in(header: Any) -> list[Any]:
    return list(header.keys())  # a Dataset itself yields elements, and fails at a malformed one


def _values(header: Any, tags: list[Any], long_values: _LongValues, depth: int = 0) -> dict[str, Any]:
    """Return these tags by keyword, or by number if private."""
    values = {}
    for tag in tags:
        try:
            element = header[tag]
        except Exception:
            long_values.lost.add(str(tag))
            continue
        value = element.value
        name = element.keyword or str(tag)
        if element.VR == "SQ" and depth < _MAX_DEPTH:
            value = [_values(item, _tags_in(item), long_values, depth + 1) for item in value]
        elif element.VR == "SQ":
            long_values.lost.add(name)
            value = "..."
        elif isinstance(value, bytes) and len(value) > _LONGEST_AS_TEXT:
            long_values.add(name, value)
            value = f"({len(value)} bytes)"
        elif element.VM > 1:
            value = list(value)
        values[name] = value
    return values
