"""A sweep's inputs: paths, globs and URLs, each with a name."""

import os
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from stpdask.api.batch.many import is_pattern, matches
from stpdask.api.batch.names import digest
from stpdask.base.files.locations import is_url, redact
from stpdask.base.files.yaml_files import Document, Place
from stpdask.base.settings import ReadSettings, ViewSettings
from stpdask.base.settings.evaluate import RangeSettings
from stpdask.io.opening import crop, open_source
from stpdask.io.readers.derived.frames import natural_key
from stpdask.io.source import Source
from stpdask.sweeps.matches import Matches
from stpdask.sweeps.paths import locate

KEYS = ("path", "name", "crop", "slices", "stack", "data_range", *ReadSettings.model_fields)
MAX_INPUTS = 10_000


@dataclass(frozen=True)
class Input:
    name: str
    location: str
    reading: ReadSettings
    part: ViewSettings
    stack: bool = False
    data_range: float | None = None
    recalled: bool = field(default=False, compare=False)
    """Whether its glob matched it in an earlier call, and does not now."""
    optional: bool = field(default=False, compare=False)
    """Whether it is recalled and its glob still has matches. It may then have been removed on purpose."""

    def open(self) -> Source:
        return crop(open_source(self.location, self.reading), self.part.region, self.part.slices)

    def options(self) -> dict[str, Any]:
        """Return what decides its pixels and its figures, beside the file."""
        part = {
            "crop": self.part.region,
            "slices": self.part.slices,
            "stack": self.stack or None,
            "data_range": self.data_range,
        }
        return {key: value for key, value in (self.reading.model_dump() | part).items() if value is not None}

    def resolved(self) -> dict[str, Any]:
        return {"name": self.name, "path": redact(self.location), **self.options()}


def input_key(source: Input) -> str:
    return f"input-{digest((source.name, source.options()))}"


class _Found(NamedTuple):
    source: Input
    place: Place
    """Where its entry stands in the sweep's file."""
    named: bool
    """Whether that entry gives it a name."""


def entries_of(key: str, value: Any) -> list[tuple[Place, Any]]:
    """Return the entries under a key of the sweep, each with its place. A single one need not be a list."""
    if isinstance(value, list):
        return [((key, index), entry) for index, entry in enumerate(value)]
    return [((key,), value)]


def expand_inputs(
    document: Document, entries: Any, base: Path, output: str, earlier: Matches
) -> tuple[Input, ...]:
    """Return an input for each path and each match of a glob. A missing one is for its runs to report."""
    found: list[_Found] = []
    for place, entry in entries_of("inputs", entries):
        keys = document.mapping(place, entry, KEYS) if isinstance(entry, dict) else {"path": entry}
        found += _expand_entry(document, place, keys, base, output, earlier)
        if len(found) > MAX_INPUTS:
            raise document.error(place, f"more than the limit of {MAX_INPUTS:,} inputs")
    return _named_apart(document, found, base)


def _expand_entry(
    document: Document, place: Place, keys: dict[str, Any], base: Path, output: str, earlier: Matches
) -> list[_Found]:
    if "path" not in keys:
        raise document.error(place, "an input needs a 'path'")
    location = locate(document, (*place, "path"), keys["path"], base)
    reading = _reading(document, place, keys)
    region = document.setting((*place, "crop"), keys.get("crop"), ViewSettings, "region")
    slices = document.setting((*place, "slices"), keys.get("slices"), ViewSettings)
    stack = document.truth((*place, "stack"), keys.get("stack", False))
    data_range = document.setting((*place, "data_range"), keys.get("data_range"), RangeSettings)
    named = keys.get("name") is not None

    present: list[str] = []
    absent: set[str] = set()
    if not stack and is_pattern(location):
        present = matches(location, output, MAX_INPUTS)
        if not named:  # under a name, a new match takes the place of the old one
            absent = set(earlier.recall(location, present))
    files = sorted([*present, *absent], key=natural_key) or [location]
    if named and len(files) > 1:
        raise document.error(
            (*place, "name"),
            f"one name for {len(files)} files; drop it, or read them as frames with 'stack: true'",
        )

    part = ViewSettings(region=region, slices=slices)
    found = []
    for match in files:
        name = str(keys["name"]) if named else redact(match).rpartition("/")[2]
        source = Input(name, match, reading, part, stack, data_range)
        if match in absent:
            source = replace(source, recalled=True, optional=bool(present))
        found.append(_Found(source, place, named))
    return found


def _reading(document: Document, place: Place, keys: dict[str, Any]) -> ReadSettings:
    names = ReadSettings.model_fields
    values = {name: document.setting((*place, name), keys.get(name), ReadSettings) for name in names}
    settings: ReadSettings = document.settings(place, values, ReadSettings)
    return settings


def _named_apart(document: Document, found: list[_Found], base: Path) -> tuple[Input, ...]:
    """Return each input once, under a name of its own. Files of one name are told apart by their paths."""
    unique = {source: (place, named) for source, place, named in found}
    counts = Counter(source.name for source in unique)
    inputs: dict[str, Input] = {}
    for source, (place, named) in unique.items():
        if counts[source.name] > 1 and not named:
            source = replace(source, name=_long_name(source.location, base))
        if source.name in inputs:
            raise document.error(place, f"two inputs are named '{source.name}'; give each its own 'name'")
        inputs[source.name] = source
    return tuple(inputs.values())


def _long_name(location: str, base: Path) -> str:
    if is_url(location):
        return redact(location)
    return os.path.relpath(location, base)
