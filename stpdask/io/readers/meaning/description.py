"""A source's own description of itself, kept as JSON values and within a bound."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from stpdask.base.meaning.coordinates import MAX_INFLATED
from stpdask.io.readers.stored import Stored
from stpdask.io.source import LeftOut

MAX_PACKED = 2**20
"""Bytes of a packed description, since every task carries it. OME-XML of 20 MB packs to about this."""
BINARY_TAGS = "binary tags, in base64"
LONGEST_BINARY = 1 << 14
"""Bytes of a binary tag that is kept. A longer one is mostly a preview, and could outweigh a small store."""
_MAX_DEPTH = 16
"""Lists and tables that are nested deeper are cut off."""


def plain(value: Any, depth: int = 0) -> Any:
    """Return any attribute as a JSON value. What JSON has no form for becomes text.

    >>> plain({"range": np.array([0, np.inf]), 7: b"caf\\xe9"})
    {'range': [0.0, 'inf'], '7': 'café'}
    """
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind in "mM":  # dates and durations
            value = value.astype(str)
        value = value.tolist()
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return value.decode("latin-1")
    if isinstance(value, Mapping | list | tuple) and depth >= _MAX_DEPTH:
        return "..."
    if isinstance(value, Mapping):
        return {str(plain(key)): plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, depth + 1) for item in value]
    if value is None or type(value) in (bool, int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return str(value).encode(errors="replace").decode()


def describe(stored: Stored, parts: Mapping[str, Any]) -> None:
    """Add named parts to the description, in order of worth. One that would pass the bound gets a note."""
    kept = stored.metadata.described()
    for name, part in parts.items():
        if (isinstance(part, dict) and not part) or not (value := plain(part)):
            continue
        more = {**kept, name: value}
        wider = None
        if len(json.dumps(more)) <= MAX_INFLATED:
            wider = stored.metadata.describing(more)
        if wider and len(wider.description or b"") <= MAX_PACKED:
            kept = more
            stored.metadata = wider
        else:
            stored.notes += (LeftOut(f"its description ({name}) is too long to keep in a store"),)


def differences(first: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    """Return the parts that differ in a later description, and of a table only the entries that do.

    >>> differences({"tags": {"a": 1, "b": 2}, "gone": "x"}, {"tags": {"a": 1, "b": 3}})
    {'tags': {'b': 3}, 'gone': None}
    """
    found: dict[str, Any] = {}
    for name in dict.fromkeys([*first, *later]):
        ours, theirs = first.get(name), later.get(name)
        if isinstance(ours, dict) and isinstance(theirs, dict):
            if changed := {key: theirs.get(key) for key in ours | theirs if ours.get(key) != theirs.get(key)}:
                found[name] = changed
        elif ours != theirs:
            found[name] = theirs
    return found
