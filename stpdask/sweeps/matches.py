"""What a sweep's globs matched in earlier calls, so that a file that is away for a moment stays an input."""

import json
from collections.abc import Collection
from contextlib import suppress

from pydantic import TypeAdapter

from stpdask.base.files.folders import Folder
from stpdask.base.files.locations import redact

FILE = "matches.json"


class Matches:
    """The matches of each glob, kept in the folder `state`. Locations in `forgotten` are not recalled."""

    def __init__(self, state: Folder, forgotten: Collection[str] = ()) -> None:
        self._state = state
        self._forgotten = forgotten
        self._earlier: dict[str, list[str]] = {}
        self._now: dict[str, list[str]] = {}
        with suppress(OSError, ValueError):
            self._earlier = TypeAdapter(dict[str, list[str]]).validate_python(json.loads(state.read(FILE)))

    def recall(self, pattern: str, found: list[str]) -> list[str]:
        """Take note of a pattern's matches, and return the earlier ones that are not among them."""
        pattern = redact(pattern)
        present = dict.fromkeys(map(redact, found))
        earlier = self._earlier.get(pattern, [])
        absent = [place for place in earlier if place not in present and place not in self._forgotten]
        self._now[pattern] = [*present, *absent]
        return absent

    def save(self) -> None:
        if self._now != self._earlier:
            self._state.write(FILE, [json.dumps(self._now).encode()])
