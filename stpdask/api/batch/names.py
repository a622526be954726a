"""The store that each input of a batch gets. It keeps its name, whatever appears beside the input."""

import hashlib
import math
import re
from collections import defaultdict
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from stpdask.api.results.opening import open as open_store
from stpdask.base.errors import InputError
from stpdask.base.files.folders import Folder
from stpdask.base.files.locations import is_url, join, open_filesystem
from stpdask.base.settings import ReadSettings
from stpdask.io.opening import open_source

SUFFIX = ".stp.zarr"


class StoreName(NamedTuple):
    key: str
    """The store's path in the output."""
    dropped: str = ""
    """The end of the input's path that the key leaves out."""


class Stamp(NamedTuple):
    """What a store keeps of the batch that made it."""

    source: str
    """A digest of the input's fingerprint."""
    recipe: str
    """A digest of the command and its settings."""
    dropped: str | None
    """As in `StoreName`. The stores of earlier releases do not say."""

    def __str__(self) -> str:
        return f"{self.source}-{self.recipe}-{self.dropped}"

    @classmethod
    def parse(cls, text: str) -> "Stamp":
        source, _, rest = text.partition("-")
        recipe, dash, dropped = rest.partition("-")
        return cls(source, recipe, dropped if dash else None)


def digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:12]


class _Choices(NamedTuple):
    """The names that an input's store may have, in the order in which they are given out."""

    short: StoreName
    whole: StoreName
    spare: StoreName

    @classmethod
    def of(cls, path: str) -> "_Choices":
        """Return the choices for an input's path below the folder that all inputs share.

        >>> [_Choices.of(path).short.key for path in ("a.ome.tif", "x/b.1.nii.gz", "frames")]
        ['a.stp.zarr', 'x/b.1.stp.zarr', 'frames.stp.zarr']
        """
        stem = re.sub(r"(?i)(?<=[^/])(\.ome)?\.[a-z][a-z0-9]*(\.gz|\.zip)?$", "", path)
        short = StoreName(stem + SUFFIX, path.removeprefix(stem))
        return cls(short, StoreName(path + SUFFIX), StoreName(f"{path}.{digest(path)}{SUFFIX}"))


def name_stores(paths: dict[str, str], output: Folder, reading: ReadSettings) -> dict[str, StoreName]:
    """Name a store for each location of `paths`. Subfolders are kept apart as they were.

    New files that differ only in suffix, or in case, keep their suffixes.
    """
    naming = _Naming(paths, output, reading)
    kept = {place: name for place in paths if (name := naming.earlier(place))}
    taken = {name.key.casefold() for name in kept.values()}
    names = {}
    for place in paths:
        usual = naming.usual(place)
        new = naming.choices[place].spare if usual.key.casefold() in taken else usual
        names[place] = kept.get(place, new)
    return names


class _Naming:
    def __init__(self, paths: dict[str, str], output: Folder, reading: ReadSettings) -> None:
        self._output, self._reading = output, reading
        self.choices = {place: _Choices.of(path) for place, path in paths.items()}
        self._claims: dict[str, list[str]] = defaultdict(list)
        for place, choices in self.choices.items():
            for key in {name.key.casefold() for name in choices}:
                self._claims[key].append(place)
        self._listing = cache(self._list)

    def usual(self, place: str) -> StoreName:
        """Return the name that an input gets in an empty output."""
        choices = self.choices[place]
        return choices.short if len(self._rivals(choices.short)) == 1 else choices.whole

    def earlier(self, place: str) -> StoreName | None:
        """Find the store that an input got when it had other neighbours, if that is not its usual one."""
        usual = self.usual(place)
        others = [name for name in self.choices[place] if name != usual and self._exists(name)]
        if not others or (self._exists(usual) and self._is_made_from(usual, place)):
            return None
        for name in others:
            if self._is_made_from(name, place):
                return name
        if self._exists(usual) and len(self._rivals(usual)) == 1:
            return None
        # No stamp tells: the store is unfinished, or an earlier release made it and the input has changed.
        for name in others:
            rivals = self._rivals(name)
            if len(rivals) == 1 or (self._stamp(name) is None and place == min(rivals, key=_arrival)):
                return name
        return None

    def _rivals(self, name: StoreName) -> list[str]:
        return self._claims[name.key.casefold()]

    def _exists(self, name: StoreName) -> bool:
        folder, _, store = name.key.rpartition("/")
        return store in self._listing(folder)

    def _list(self, folder: str) -> set[str]:
        try:
            return set(self._output.child(folder).children())
        except NotADirectoryError:  # writing the store will tell
            return set()

    def _stamp(self, name: StoreName) -> Stamp | None:
        """Read a store's stamp. An unfinished store has none."""
        try:
            return Stamp.parse(str(open_store(join(self._output.location, name.key)).info().get("batch", "")))
        except InputError:
            return None

    def _is_made_from(self, name: StoreName, place: str) -> bool:
        if (stamp := self._stamp(name)) is None:
            return False
        if stamp.dropped is not None:
            return stamp.dropped == name.dropped
        try:
            return stamp.source == digest(open_source(place, self._reading).fingerprint())
        except InputError:
            return False


def _arrival(place: str) -> float:
    """Find when a file came to its place. A copy may keep an older time of modification."""
    with suppress(OSError, NotImplementedError):
        if not is_url(place):
            return Path(place).stat().st_ctime
        filesystem, path = open_filesystem(place)
        return float(filesystem.modified(path).timestamp())
    return math.inf
