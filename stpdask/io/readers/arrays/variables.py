"""Choosing one of a file's named arrays, and saying which are left."""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from stpdask.base.errors import InputError, NoImageError
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.stored import Stored, choose, sides_of
from stpdask.io.source import LeftOut

_NAMED = 12
"""Names in one message. `info` lists them all."""


class Entry(NamedTuple):
    name: str
    shape: tuple[int, ...]
    dtype: str
    """NumPy's name, or the file's word for what is not numbers."""
    numeric: bool = True

    @property
    def usable(self) -> bool:
        return self.numeric and len(self.shape) > 1 and 0 not in self.shape


def ranked(entries: Iterable[Entry], helpers: Collection[str] = ()) -> list[Entry]:
    """Largest first, with vectors and `helpers`, such as coordinates, after the images."""

    def key(entry: Entry) -> tuple[bool, bool, bool, int, str]:
        vector = sum(side > 1 for side in entry.shape) < 2
        return not entry.usable, entry.name in helpers, vector, -math.prod(entry.shape), entry.name

    return sorted(entries, key=key)


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED} more" if names[_NAMED:] else "")


def pick(file: str, entries: Sequence[Entry], settings: ReadSettings) -> Entry:
    """The one that --variable names or --series counts to, or else the first that is usable."""
    usable = [entry for entry in entries if entry.usable]
    if settings.variable is None:
        if not usable:
            others = f", only {listed([entry.name for entry in entries])}" if entries else ""
            raise NoImageError(f"{file} holds no array of numbers with two or more axes{others}")
        return usable[choose(file, "series", settings.series, len(usable))]
    if settings.series is not None:
        raise InputError(f"--variable and --series both choose an array of {file}; give one")
    wanted = settings.variable.strip("/")
    found = [entry for entry in entries if entry.name == wanted] or [
        entry for entry in entries if entry.name.endswith(f"/{wanted}")
    ]
    if len(found) != 1:
        names = listed([entry.name for entry in found or usable]) or "nothing else that could be read"
        how = "several variables" if found else "no variable"
        advice = "--series picks one of" if found[1:] and found[0].name == wanted else "it has"
        raise InputError(f"{file} has {how} named {settings.variable!r}; {advice} {names}")
    if not (entry := found[0]).usable:
        what = f"{sides_of(entry.shape)} {entry.dtype}".strip()
        raise InputError(f"{file}: {entry.name} is {what}, not an array of numbers with two or more axes")
    return entry


def offer(stored: Stored, entries: Sequence[Entry], taken: Entry, kept: Collection[str] = ()) -> Stored:
    """List the entries for `info`, and note those that are neither taken nor `kept` as metadata."""
    stored.variables = {one.name: (one.shape, one.dtype) for one in reversed(entries) if one.usable}
    stored.variables = dict(reversed(stored.variables.items()))
    if left := [entry for entry in entries if entry is not taken and entry.name not in kept]:
        advice = "; --variable takes another" * any(entry.usable for entry in left)
        names = listed([entry.name for entry in left])
        stored.notes = (LeftOut(f"took {taken.name}, and did not read {names}{advice}"), *stored.notes)
    return stored
