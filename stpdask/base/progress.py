"""Where notes and progress go. The library is silent unless asked; commands draw on standard error."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

logger = logging.getLogger("stpdask")


class Progress:
    """Sends notes to the ``stpdask`` logger and draws nothing."""

    def __init__(self) -> None:
        self._held: list[str] = []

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

    @contextmanager
    def bar(self, name: str, total: int) -> Iterator[Callable[[int], None]]:
        """Show one pass. Call what this yields with each number of steps finished."""
        yield lambda steps: None


class TerminalProgress(Progress):
    """A live bar per pass on a terminal; a line for every tenth of a long pass in a log file."""

    LOG_INTERVAL = 10.0

    def __init__(self) -> None:
        from rich.console import Console

        super().__init__()
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def _show(self, text: str) -> None:
        self._console.print(printable(text))

    @contextmanager
    def bar(self, name: str, total: int) -> Iterator[Callable[[int], None]]:
        self.flush()
        draw = self._live_bar if self._console.is_terminal else self._logged_bar
        with draw(name, total) as advance:
            yield advance

    @contextmanager
    def _live_bar(self, name: str, total: int) -> Iterator[Callable[[int], None]]:
        from rich import progress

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
