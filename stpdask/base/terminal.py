"""Progress on standard error: live bars on a terminal, and lines that start with the time in a log."""

import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from stpdask.base.progress import Advance, Progress, printable

if TYPE_CHECKING:
    from rich.progress import Progress as LiveBars

LINE_SECONDS = 10.0
"""A pass gets a line for each tenth of its steps, but no more often than this."""
SILENT_SECONDS = 30.0
"""After this long without a line, one is written anyway. Half a minute leaves room for a busy machine."""
PACE_LINES = 3
"""The time left is judged from so many of the last lines, since a resumed pass starts with a leap."""


def format_duration(seconds: float) -> str:
    """Write a length of time in the units that suit it.

    >>> [format_duration(seconds) for seconds in (0, 0.42, 59.7, 200, 7300)]
    ['0 s', '0.4 s', '1 min 0 s', '3 min 20 s', '2 h 1 min']
    """
    if seconds < 10:
        return f"{round(seconds, 1):g} s"
    minutes, rest = divmod(round(seconds), 60)
    if not minutes:
        return f"{rest} s"
    if minutes < 60:
        return f"{minutes} min {rest} s"
    return f"{minutes // 60} h {minutes % 60} min"


class _LoggedPass:
    """How far a pass is, and how far it was at its last lines."""

    def __init__(self, name: str, total: int) -> None:
        self.name, self.total, self.done = name, total, 0
        self._start = time.monotonic()
        self._lines = deque([(self._start, 0)], PACE_LINES)

    @property
    def silent_seconds(self) -> float:
        return time.monotonic() - self._lines[-1][0]

    @property
    def is_due(self) -> bool:
        another_tenth = self.done - self._lines[-1][1] >= self.total / 10
        return another_tenth and self.done < self.total and self.silent_seconds > LINE_SECONDS

    def next_line(self) -> str:
        now, done = time.monotonic(), self.done
        percent = 100 * done // self.total if self.total else 100
        taken, left = format_duration(now - self._start), self._time_left(now, done)
        self._lines.append((now, done))
        return f"{self.name} {percent}% ({done}/{self.total}) in {taken}, {left}"

    def _time_left(self, now: float, done: int) -> str:
        if done >= self.total:
            return "0 s left"
        for then, earlier in (self._lines[0], (self._start, 0)):
            if done > earlier:
                return f"{format_duration((self.total - done) * (now - then) / (done - earlier))} left"
        return "time left unknown"


class TerminalProgress(Progress):
    """Shows passes from any number of threads. While it is `in_use`, no minute goes by without a line."""

    def __init__(self, command: bool = False) -> None:
        super().__init__(command)
        self._lock = threading.RLock()
        self._logged: list[_LoggedPass] = []
        self._live: LiveBars | None = None
        self._activities: list[str] = []
        self._start = self._printed_at = time.monotonic()
        self._last_note = ""

    def _show(self, text: str) -> None:
        self._last_note = text
        self._print_line(text)

    def _print_line(self, text: str) -> None:
        on_screen = self._live or sys.stderr.isatty()
        if not on_screen:
            text = f"{time.strftime('%H:%M:%S')} {text}"
        self._print(text)

    def _print(self, text: str) -> None:
        with self._lock:
            self._printed_at = time.monotonic()
            if self._live:
                self._live.console.print(printable(text))
            else:
                super()._print(text)

    @contextmanager
    def doing(self, activity: str) -> Iterator[None]:
        with self._lock:
            self._activities.append(activity)
        try:
            yield
        finally:
            with self._lock:
                self._activities.remove(activity)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        ended = threading.Event()

        def keep_talking() -> None:
            with suppress(ValueError):  # a closed log is the command's to report
                while not ended.wait(SILENT_SECONDS / 10):
                    self._break_silence()

        talker = threading.Thread(target=keep_talking, daemon=True, name="stpdask-progress")
        talker.start()
        try:
            with super().in_use():
                yield
        finally:
            ended.set()
            talker.join()

    def _break_silence(self) -> None:
        with self._lock:
            for logged in self._logged:
                if logged.silent_seconds >= SILENT_SECONDS:
                    self._print_line(logged.next_line())
            now = time.monotonic()
            if self._logged or self._live or now - self._printed_at < SILENT_SECONDS:
                return
            running = format_duration(now - self._start)
            if self._activities:
                self._print_line(f"Still {self._activities[-1]}, {running} after the start")
            else:
                last = f"; the last step was: {self._last_note.strip()}" if self._last_note else ""
                self._print_line(f"Still running, {running} after the start{last}")

    @contextmanager
    def bar(self, name: str, total: int) -> Iterator[Advance]:
        self.flush()
        draw = self._live_bar if sys.stderr.isatty() else self._logged_bar
        with draw(name, total) as advance:
            yield advance
        self._last_note = name

    @contextmanager
    def _logged_bar(self, name: str, total: int) -> Iterator[Advance]:
        logged = _LoggedPass(name, total)

        def advance(steps: int) -> None:
            with self._lock:
                logged.done += steps
                if logged.is_due:
                    self._print_line(logged.next_line())

        with self._lock:
            self._logged.append(logged)
        try:
            yield advance
        finally:
            with self._lock:
                self._logged.remove(logged)
        self._print_line(logged.next_line())

    @contextmanager
    def _live_bar(self, name: str, total: int) -> Iterator[Advance]:
        """A terminal has room for one live display, so passes that overlap share it."""
        with self._lock:
            live = self._live = self._live or _start_live_bars()
            task = live.add_task(printable(name), total=total)
        try:
            yield lambda steps: live.advance(task, steps)
        finally:
            with self._lock:
                self._printed_at = time.monotonic()
                if len(live.tasks) == 1:
                    self._live = None
                    live.stop()
                else:
                    live.console.print(live.make_tasks_table(one for one in live.tasks if one.id == task))
                    live.remove_task(task)


def _start_live_bars() -> "LiveBars":
    # Imported here, since a log needs none of rich.
    from rich import console, progress, table

    screen = console.Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    name = table.Column(no_wrap=True, max_width=max(screen.width - 30, 20))
    live = progress.Progress(
        progress.TextColumn("{task.description:<26}", markup=False, table_column=name),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=screen,
        refresh_per_second=4,
    )
    live.start()
    return live
