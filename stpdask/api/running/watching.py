"""Seeing that a command's inputs stay as they were opened, from its first pass to its last."""

import time
from contextlib import AbstractContextManager

from stpdask.base.errors import RunError
from stpdask.io.versions import InputChangedError, Versions, blaming_changes

CHECK_SECONDS = 2.0
"""At least this long passes between two checks during the passes."""
CHECK_SHARE = 0.01
"""Those checks take no more than this share of the time, however many files there are to list."""


class Inputs:
    """The inputs of one command."""

    def __init__(self) -> None:
        self._watched: list[Versions] = []
        self._checked_at = time.monotonic()
        self._check_seconds = 0.0

    def watch(self, versions: Versions) -> None:
        """Add an input, before any of its pixels is read."""
        if versions not in self._watched:
            start = time.monotonic()
            versions.begin()
            self._check_seconds += time.monotonic() - start
            self._watched.append(versions)

    def check(self) -> None:
        """Raise unless every input is as it was opened. Call this before a result is given its place."""
        if faults := self._faults():
            raise faults[0]

    def check_if_due(self) -> None:
        """Check now and then, so that a long run does not learn of a change only at its end."""
        if time.monotonic() - self._checked_at >= max(CHECK_SECONDS, self._check_seconds / CHECK_SHARE):
            faults = self._faults()
            # An input that is only out of reach may be back by the last check.
            if faults and isinstance(faults[0], InputChangedError):
                raise faults[0]

    def blaming_changes(self) -> AbstractContextManager[None]:
        """Where the block fails and an input has changed, raise that as the cause."""
        return blaming_changes(self._watched)

    def _faults(self) -> list[RunError]:
        """Return what is wrong with the inputs, with the changes first."""
        start = time.monotonic()
        faults = [fault for versions in self._watched if (fault := versions.fault())]
        self._checked_at = time.monotonic()
        self._check_seconds = self._checked_at - start
        return sorted(faults, key=lambda fault: not isinstance(fault, InputChangedError))
