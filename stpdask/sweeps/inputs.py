"""A sweep's inputs: paths, globs and URLs, each with a name."""

import os
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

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
        """What decides its pixels and its figures, beside the file."""
        part: dict[str, Any] = {
            "crop": self.part.region,
            "slices": self.part.slices,
            "stack": self.stack or None,
        }
        part["data_range"] = self.data_range
        return {key: value for key, value in (self.reading.model_dump() | part).items() if value is not None}

    def resolved(self) -> dict[str, Any]:
        return {"name": self.name, "path": redact(self.location), **self.options()}


def input_key(source: Input) -> str:
    return f"input-{digest((source.name, source.options()))}"


def expand_inputs(
    document: Document, entries: Any, base: Path, output: str, earlier: Matches
) -> tuple[Input, ...]:
    """A glob gives an input for each match. A path that is not there is left for its runs to report."""
    found: list[tuple[Input, Place, bool]] = []
    for index, entry in enumerate(entries if isinstance(entries, list) else [entries]):
        place: Place = ("inputs", index) if isinstance(entries, list) else ("inputs",)
        keys = document.mapping(place, entry, KEYS) if isinstance(entry, dict) else {"path": entry}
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
        for match in files:
            name = str(keys["name"]) if named else redact(match).rpartition("/")[2]
            source = Input(
                name, match, reading, ViewSettings(region=region, slices=slices), stack, data_range
            )
            if match in absent:
                source = replace(source, recalled=True, optional=bool(present))
            found.append((source, place, named))
        if len(found) > MAX_INPUTS:
            raise document.error(place, f"more than the limit of {MAX_INPUTS:,} inputs")
    return _named_apart(document, found, base)


def _reading(document: Document, place: Place, keys: dict[str, Any]) -> ReadSettings:
    names = ReadSettings.model_fields
    values = {name: document.setting((*place, name), keys.get(name), ReadSettings) for name in names}
    settings: ReadSettings = document.settings(place, values, ReadSettings)
    return settings


def _named_apart(document: Document, found: list[tuple[Input, Place, bool]], base: Path) -> tuple[Input, ...]:
    """Files of one name are told apart by their paths, and one file listed twice counts once."""
    unique = {source: (place, named) for source, place, named in found}
    counts = Counter(source.name for source in unique)
    inputs: dict[str, Input] = {}
    for source, (place, named) in unique.items():
        if counts[source.name] > 1 and not named:
            url = is_url(source.location)
            source = replace(
                source, name=redact(source.location) if url else os.path.relpath(source.location, base)
            )
        if source.name in inputs:
            raise document.error(place, f"two inputs are named '{source.name}'; give each its own 'name'")
        inputs[source.name] = source
    return tuple(inputs.values())
