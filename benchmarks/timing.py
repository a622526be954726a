"""Contenders timed in turn, and whole commands with the memory of all their processes.

A time is the median of three rounds unless a section says otherwise, and a ratio is the median of the rounds'
ratios. STPDASK_BENCH_ONCE=1 runs one round, and a table made so says it. On a shared virtual machine, times
differ by up to a factor of two from one hour to the next, and ratios by a fifth.

Peak memory is the sum of the resident memory of all a command's processes, sampled every 20 ms, so a shared
library counts once for each process.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import psutil

ROUNDS = 3
ONCE = bool(os.environ.get("STPDASK_BENCH_ONCE"))
"""One round of everything, for a third of the time."""


@dataclass
class Race:
    """The seconds of each contender in each round, and what it returned."""

    seconds: dict[str, list[float]] = field(default_factory=dict)
    results: dict[str, list[Any]] = field(default_factory=dict)

    def time(self, name: str) -> float:
        return statistics.median(self.seconds[name])

    def ratio(self, slower: str, faster: str) -> float:
        """The median of the rounds' ratios."""
        return statistics.median(
            a / b for a, b in zip(self.seconds[slower], self.seconds[faster], strict=True)
        )

    def peak(self, name: str) -> int:
        return max(result["peak"] for result in self.results[name])


def race(
    contenders: dict[str, Callable[[], Any]],
    rounds: int = ROUNDS,
    clock: Callable[[], float] = time.perf_counter,
) -> Race:
    found = Race()
    for _ in range(1 if ONCE else rounds):
        for name, contender in contenders.items():
            time.sleep(0.3)  # the last contender's BLAS threads spin for a moment
            start = clock()
            found.results.setdefault(name, []).append(contender())
            found.seconds.setdefault(name, []).append(clock() - start)
            print(f"  {name}: {found.seconds[name][-1]:.3f} s", file=sys.stderr)
    return found


def cpu_race(contenders: dict[str, Callable[[], Any]]) -> Race:
    """Time the CPU of all this process's threads, after a round that loads what they need."""
    race(contenders, 1)
    return race(contenders, 5, time.process_time)


def command(*arguments: Any) -> dict[str, Any]:
    """A command's JSON, and as 'peak' the largest sum of resident memory over its processes."""
    with tempfile.TemporaryFile() as output:
        run = psutil.Popen(
            [sys.executable, "-m", "stpdask", *map(str, arguments), "--json", "--quiet"], stdout=output
        )
        peak, family, listed = 0, [run], 0.0
        while run.poll() is None:
            with suppress(psutil.Error):
                if time.monotonic() - listed > 0.5:
                    family, listed = [run, *run.children(recursive=True)], time.monotonic()
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.02)
        if run.returncode:
            raise subprocess.CalledProcessError(run.returncode, arguments)
        output.seek(0)
        return {**json.load(output), "peak": peak}
