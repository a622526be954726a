"""Choosing one of a file's named arrays, and saying which are left."""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from stpdask.base.errors import InputError, NoImageError
from stpdask.base.messages import Flag
from stpdask.base.settings import ReadSettings
from stpdask.io.readers.stored import Stored, choose, sides_of
from stpdask.io.source import LeftOut

_NAMED = 12
"""The most names in one message. `info` lists them all."""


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
    """Sort the entries largest first, with vectors and `helpers`, such as coordinates, after the images."""

    def key(entry: Entry) -> tuple[bool, bool, bool, int, str]:
        vector = sum(side > 1 for side in entry.shape) < 2
        return not entry.usable, entry.name in helpers, vector, -math.prod(entry.shape), entry.name

    return sorted(entries, key=key)


def listed(names: Sequence[str]) -> str:
    text = ", ".join(names[:_NAMED])
    if len(names) > _NAMED:
        text += f" and {len(names) - _NAMED} more"
    return text


def pick(file: str, entries: Sequence[Entry], settings: ReadSettings) -> Entry:
    """Return the entry that --variable names or --series counts to, or else the first that is usable."""
    usable = [entry for entry in entries if entry.usable]
    if settings.variable is None:
        if not usable:
            others = f", only {listed([entry.name for entry in entries])}" if entries else ""
            raise NoImageError(f"{file} holds no array of numbers with two or more axes{others}")
        return usable[choose(file, "series", settings.series, len(usable))]
    if settings.series is not None:
        raise InputError(f"{Flag('variable')} and {Flag('series')} both choose an array of {file}; give one")
    wanted = settings.variable.strip("/")
    found = [entry for entry in entries if entry.name == wanted]
    if not found:
        found = [entry for entry in entries if entry.name.endswith(f"/{wanted}")]
    if not found:
        names = _names_of(usable)
        raise InputError(f"{file} has no variable named {settings.variable!r}; it has {names}")
    entry = found[0]
    if len(found) > 1:
        advice = f"{Flag('series')} picks one of" if entry.name == wanted else "it has"
        names = _names_of(found)
        raise InputError(f"{file} has several variables named {settings.variable!r}; {advice} {names}")
    if not entry.usable:
        what = f"{sides_of(entry.shape)} {entry.dtype}".strip()
        raise InputError(f"{file}: {entry.name} is {what}, not an array of numbers with two or more axes")
    return entry


def _names_of(entries: Sequence[Entry]) -> str:
    return listed([entry.name for entry in entries]) or "nothing else that could be read"


def offer(stored: Stored, entries: Sequence[Entry], taken: Entry, kept: Collection[str] = ()) -> Stored:
    """List the entries for `info`, and note those that are neither taken nor `kept` as metadata."""
    # They are entered backwards, so that the first of several with one name is the one that is listed.
    stored.variables = {one.name: (one.shape, one.dtype) for one in reversed(entries) if one.usable}
    stored.variables = dict(reversed(stored.variables.items()))
    if left := [entry for entry in entries if entry is not taken and entry.name not in kept]:
        note = f"took {taken.name}, and did not read {listed([entry.name for entry in left])}"
        if any(entry.usable for entry in left):
            note += f"; {Flag('variable')} takes another"
        stored.notes = (LeftOut(note), *stored.notes)
    return stored
