"""What it costs to continue a gigapixel job that was stopped at 70%, against a whole run."""

import resource
import shutil
import statistics
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from benchmarks.data import fetch
from benchmarks.page import check, table
from benchmarks.timing import ONCE, ROUNDS, command

STOP_AT = 0.7
"""Of a whole run's CPU time."""
FIRST_BUDGET, SECOND_BUDGET = ("--memory", "1500MB"), ("--memory", "3GB")


def cpu_seconds(*arguments: Any) -> float:
    """Of a command and its workers, by the kernel's own count."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command(*arguments)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def stop_after(seconds: float, *arguments: Any) -> None:
    """Send SIGTERM once the command and its workers have used this much CPU time."""
    line = [sys.executable, "-m", "stpdask", *map(str, arguments), "--quiet"]
    run, used = psutil.Popen(line, stderr=subprocess.DEVNULL), 0.0
    while used < seconds and run.poll() is None:
        time.sleep(0.02)
        with suppress(psutil.Error):
            used = sum(sum(member.cpu_times()[:2]) for member in (run, *run.children()))
    with suppress(psutil.NoSuchProcess):
        run.terminate()
    assert run.wait() != 0, "the run ended before it could be stopped"


def run(folder: Path) -> str:
    source, output, config = fetch("gigapixel"), folder / "out", folder / "sweep.yaml"
    config.write_text(f"output: out\ninputs: '{source}'\ngrid: {{block: 8, rank: [100, 200]}}\n")
    jobs = {
        "`decompose`, 8x8, rank 200": ("decompose", source, output, "--block", 8, "--rank", 200),
        "`compress --psnr 38`": ("compress", source, output, "--psnr", 38),
        "A sweep of ranks 100 and 200, with its metrics and report": ("sweep", config),
    }
    rows = []
    for name, arguments in jobs.items():
        command(*arguments, *FIRST_BUDGET)  # compiles, and fills the page cache
        wholes, rests = [], []
        for _ in range(1 if ONCE else ROUNDS):
            shutil.rmtree(output)
            wholes.append(cpu_seconds(*arguments, *FIRST_BUDGET))
            shutil.rmtree(output)
            stop_after(STOP_AT * wholes[-1], *arguments, *FIRST_BUDGET)
            rests.append(cpu_seconds(*arguments, *SECOND_BUDGET))
        shutil.rmtree(output)
        shares = [rest / whole for rest, whole in zip(rests, wholes, strict=True)]
        share = statistics.median(shares)
        check(f"continuing {name}", share, 0.5, at_most=True)
        times = (f"{statistics.median(each):.3g} s" for each in (wholes, rests))
        rows.append([name, *times, f"**{share:.0%}**", ", ".join(f"{each:.0%}" for each in shares)])
    return table(["Job", "CPU of a whole run", "CPU to continue", "Share", "In each round"], rows)
