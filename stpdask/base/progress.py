"""Where notes and progress go. The library is silent unless asked; commands draw on standard error."""

import logging
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import NamedTuple

from stpdask.base.errors import StpdaskWarning
from stpdask.base.messages import Message

logger = logging.getLogger("stpdask")

Advance = Callable[[int], None]


class Position(NamedTuple):
    """How far the latest pass is."""

    label: str
    done: int
    total: int


class Announcement(str):
    """The note that says what a command's input is. A batch leaves it out."""


class Progress:
    """Sends notes to the ``stpdask`` logger and draws nothing."""

    position: Position | None = None
    """Known only to a `CountedProgress`."""

    def __init__(self, command: bool = False) -> None:
        self._command = command
        self._held: list[str] = []

    def warn(self, text: str) -> None:
        """Of harm to the data. A `command` prints it even if it is quiet; Python gets a `StpdaskWarning`."""
        self.flush()
        text = Message(text)
        if self._command:
            self._print(f"stpdask: warning: {text}")
            return
        level, frame = 1, sys._getframe()
        while frame.f_back and frame.f_globals.get("__name__", "").startswith(("stpdask.", "contextlib")):
            level, frame = level + 1, frame.f_back
        warnings.warn(text, StpdaskWarning, stacklevel=level)

    def note(self, text: str) -> None:
        self.flush()
        self._show(text)

    def hold(self, text: str) -> None:
        """A note that waits until the work begins, so that a refusal is the only line printed."""
        self._held.append(text)

    def flush(self) -> None:
        held, self._held = self._held, []
        for text in held:
            self._show(text)

    def _show(self, text: str) -> None:
        logger.info("%s", text)

    def _print(self, text: str) -> None:
        # In one piece, so that the lines of two threads do not mix. A full log is no reason to stop the work.
        with suppress(OSError):
            print(f"{printable(text)}\n", end="", file=sys.stderr, flush=True)

    def expect(self, passes: Sequence[str]) -> None:
        """Name the passes that are still to come, in order. `CountedProgress` numbers them by this."""

    @contextmanager
    def bar(self, name: str, total: int) -> Iterator[Advance]:
        """Show one pass. Call what this yields with each number of steps finished."""
        yield lambda steps: None

    @contextmanager
    def doing(self, activity: str) -> Iterator[None]:
        """Name work that has no bar, such as 'opening a.tif'. It is shown only if it takes long."""
        yield

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Make this the `current_progress` while a command runs."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current: ContextVar[Progress] = ContextVar("progress")


def current_progress() -> Progress:
    """Return the progress of the command that runs on this thread, for readers, which are handed none."""
    return _current.get(None) or Progress()


class CountedProgress(Progress):
    """One command's use of a progress that others may share. It shows each pass as k of N.

    A pass that was not expected makes N grow, and one that is left out is skipped, so N never falls. Until
    `expect` is called, as in a sweep, whose runs count their own passes, names are left as they are.
    `on_step` is called as each step finishes, and may end the pass by raising.
    """

    def __init__(self, shared: Progress, on_step: Callable[[], None]) -> None:
        super().__init__()
        self._shared, self._on_step = shared, on_step
        self._coming: list[str] = []
        self._number = self._count = 0

    def warn(self, text: str) -> None:
        self._shared.warn(text)

    def note(self, text: str) -> None:
        self._shared.note(text)

    def hold(self, text: str) -> None:
        self._shared.hold(text)

    def flush(self) -> None:
        self._shared.flush()

    @contextmanager
    def doing(self, activity: str) -> Iterator[None]:
        with self._shared.doing(activity):
            yield

    def expect(self, passes: Sequence[str]) -> None:
        self._coming = list(passes)
        self._count = max(self._count, self._number + len(passes))

    @contextmanager
    def bar(self, name: str, total: int) -> Iterator[Advance]:
        label, done = self._numbered(name), 0
        self.position = Position(label, done, total)
        with self._shared.bar(label, total) as advance:

            def step(steps: int) -> None:
                nonlocal done
                done += steps
                self.position = Position(label, done, total)
                self._on_step()
                advance(steps)

            yield step

    def _numbered(self, name: str) -> str:
        if not self._count:
            return name
        if name in self._coming:
            del self._coming[: self._coming.index(name) + 1]
            self._number = self._count - len(self._coming)
        else:
            self._number += 1
            self._count = max(self._count, self._number + len(self._coming))
        return f"pass {self._number} of {self._count}, {name}"


def printable(text: str) -> str:
    r"""Text from users, safe on one line of a terminal.

    >>> print(printable("a\nb.tif"))
    a\nb.tif
    """
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
