"""What an unfinished run notes of itself in its work folder, for its next attempt and for `info`."""

import json
import re
from contextlib import suppress
from dataclasses import asdict, dataclass, field

from pydantic import TypeAdapter

from stpdask.base.files.folders import Folder
from stpdask.store.checks import GENERATION
from stpdask.store.lock import describe_holder
from stpdask.version import UNNUMBERED

FILE = "logbook.json"
MAX_BYTES = 2**22
"""A longer file is not one of ours."""


@dataclass(frozen=True)
class Identity:
    """All that decides a result. Work is reused only where none of it has changed."""

    command: str
    version: str = field(compare=False, repr=False)
    """The release that began the run. It only serves to name that in a message."""
    source: str
    """A digest of the source's fingerprint, layout and metadata."""
    settings: dict[str, str]
    """Those that were given, so that a setting which a later release adds changes nothing."""
    facts: dict[str, str] = field(default_factory=dict, compare=False, repr=False)
    """The source's shape, size and time. They only serve to say how it has changed."""
    results: int = UNNUMBERED


@dataclass(frozen=True)
class Spent:
    """What the attempts have used so far."""

    attempts: int = 0
    cpu_seconds: float = 0
    peak_memory_bytes: int = 0


@dataclass(frozen=True)
class Logbook:
    identity: Identity
    slots: int
    task_memory: int
    """With `slots`, the capacity that the tasks were planned for."""
    plan: str
    """A digest of that plan."""
    command_line: str | None = None
    anonymous: bool = False
    """Whether any attempt was asked to leave names out."""
    record_bytes: int = 0
    """The room that `compress --ratio` leaves for the store's record of its origin."""
    position: str = ""
    """How far the run is, in words."""
    has_work: bool = False
    """Whether a task has finished. Until then, another budget may as well have its own plan."""
    spent: Spent = field(default_factory=Spent)
    written: float = 0
    """Seconds since 1970."""

    def to_bytes(self) -> bytes:
        return json.dumps(asdict(self)).encode()


def read_logbooks(root: Folder) -> list[Logbook]:
    """Return those of a store's unfinished runs, the latest first. One that cannot be read is left out."""
    found = []
    with suppress(OSError):
        for name in root.children():
            if re.fullmatch(f"work-{GENERATION}", name):
                with suppress(OSError, ValueError):
                    text = root.read(f"{name}/{FILE}", 0, MAX_BYTES)
                    found.append(TypeAdapter(Logbook).validate_json(text))
    return sorted(found, key=lambda logbook: -logbook.written)


def describe_unfinished(root: Folder) -> str | None:
    """Say how far a store's unfinished run is, whether it is alive, and what continues it."""
    logbooks = read_logbooks(root)
    if not logbooks:
        return None
    logbook = logbooks[0]
    command = logbook.identity.command
    again = logbook.command_line or f"the same call of {command}, or its sweep or batch"
    reached = f"{command} {logbook.position or 'has only begun'}"
    if holder := describe_holder(root):
        return f"{reached}; a run is alive ({holder}), so wait for it, or if it stops continue with {again}"
    return f"{reached}; no run is alive; continue with {again}"
