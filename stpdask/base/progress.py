"""Where notes and progress go. The library is silent unless asked; commands draw on standard error."""

import logging
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from stpdask.base.errors import StpdaskWarning

logger = logging.getLogger("stpdask")


class Progress:
    """Sends notes to the ``stpdask`` logger and draws nothing."""

    def __init__(self, command: bool = False) -> None:
        self._command = command
        self._held: list[str] = []

    def warn(self, text: str) -> None:
        """Of harm to the data. A `command` prints it even if it is quiet; Python gets a `StpdaskWarning`."""
        self.flush()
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
        print(printable(text), file=sys.stderr, flush=True)

    @contextmanager
    def bar(self, name: str, total: int) -> Iterator[Callable[[int], None]]:
        """Show one pass. Call what this yields with each number of steps finished."""
        yield lambda steps: None


class TerminalProgress(Progress):
    """A live bar per pass on a terminal; a line for every tenth of a long pass in a log file."""

    LOG_INTERVAL = 10.0

    _console: Any = None
    """Made with the first live bar, since a log file needs none of rich."""

    def _show(self, text: str) -> None:
        self._print(text)

    def _print(self, text: str) -> None:
        if self._console:
            self._console.print(printable(text))
        else:
            super()._print(text)

    @contextmanager
    def bar(self, name: str, total: int) -> Iterator[Callable[[int], None]]:
        self.flush()
        draw = self._live_bar if sys.stderr.isatty() else self._logged_bar
        with draw(name, total) as advance:
            yield advance

    @contextmanager
    def _live_bar(self, name: str, total: int) -> Iterator[Callable[[int], None]]:
        from rich import console, progress

        self._console = self._console or console.Console(
            stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True
        )
        columns = (
            progress.TextColumn("{task.description:<12}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(elapsed_when_finished=True),
        )
        with progress.Progress(*columns, console=self._console, refresh_per_second=4) as live:
            task = live.add_task(printable(name), total=total)
            yield lambda steps: live.advance(task, steps)

    @contextmanager
    def _logged_bar(self, name: str, total: int) -> Iterator[Callable[[int], None]]:
        start = last = time.monotonic()
        done = shown = 0

        def show() -> None:
            filled = 20 * done // max(total, 1)
            self.note(f"{name:<12} [{'#' * filled:<20}] {done}/{total}  {time.monotonic() - start:.1f} s")

        def advance(steps: int) -> None:
            nonlocal done, shown, last
            done += steps
            if done < total and done - shown >= total / 10 and time.monotonic() - last > self.LOG_INTERVAL:
                shown, last = done, time.monotonic()
                show()

        yield advance
        show()


def printable(text: str) -> str:
    r"""Text from users, safe on one line of a terminal.

    >>> print(printable("a\nb.tif"))
    a\nb.tif
    """
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
