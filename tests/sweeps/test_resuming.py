"""A stopped sweep goes on from its finished tasks."""

import json
import re
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import stpdask
from stpdask.base.settings import RunSettings, SweepSettings
from stpdask.cluster.workers import Workers
from stpdask.passes import runner
from stpdask.sweeps import config, pictures, records, staging
from stpdask.sweeps.results import QUALITY
from tests.pictures import photograph
from tests.system import contents

RANKS = {"block": 4, "rank": [3, 9]}


@pytest.fixture(scope="module")
def png(tmp_path_factory):
    path = tmp_path_factory.mktemp("input") / "a.png"
    Image.fromarray(photograph(1100, 1200)[..., 0]).save(path, compress_level=1)
    return str(path)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, as_if_large):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("stpdask.sweeps.report.charts", lambda curves, styles: [])
    monkeypatch.setattr("stpdask.sweeps.figures.Plot.write", lambda *arguments: None)
    monkeypatch.setattr(pictures, "BAND_SAMPLES", 2**19)
    return tmp_path


class Tasks:
    """Lists the tasks that do their work, and interrupts the sweep as Ctrl-C does."""

    def __init__(self, monkeypatch):
        self.done, self._stop_at, self._pause = [], None, 0
        self._run_node, self._closed, close = runner._run_node, threading.Event(), Workers.close
        monkeypatch.setattr(Workers, "close", lambda workers: (close(workers), self._closed.set()))
        monkeypatch.setattr(runner, "_run_node", self._run)

    def _run(self, step, workspace, level, index, *inputs):
        stopping = level < 0 and self._stop_at == (step.name, 1)
        if stopping:
            self._stop_at = None
            time.sleep(self._pause)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            assert self._closed.wait(60)
            raise stpdask.RunError("the workers were stopped")
        if level < 0 and self._stop_at and self._stop_at[0] == step.name:
            self._stop_at = (step.name, self._stop_at[1] - 1)
        outcome = self._run_node(step, workspace, level, index, *inputs)
        if level == 0 and not outcome.reused:
            self.done.append(step.name)
        return outcome

    def stop(self, call, name, nth=1, pause=0):
        """Call it until the `nth` pass of this name has done its tasks."""
        self._stop_at, self._pause = (name, nth), pause
        self._closed.clear()
        with pytest.raises(KeyboardInterrupt):
            call()


@pytest.fixture
def tasks(monkeypatch):
    return Tasks(monkeypatch)


def sweep(source, grid, output="out", **keys):
    return stpdask.sweep({"output": output, "inputs": source, "grid": grid, "workers": 1} | keys)


def leftovers():
    """The files of unfinished work."""
    return [name for name in contents(".") if re.search(r"/work[-/]|^scratch/|sweep/stores/", name)]


@pytest.mark.parametrize(
    ("grid", "name", "nth", "keys"),
    [
        (RANKS, "project", 1, {"scratch": "scratch"}),
        (RANKS, "publish", 2, {}),
        ({"block": 4, "rank": 3}, "compare", 1, {"keep_stores": False}),
        ({"psnr": 30}, "code", 1, {}),
    ],
)
def test_no_task_is_done_twice_under_another_budget(png, tasks, grid, name, nth, keys):
    whole = sweep(png, grid, "whole", memory="300MB", **keys)
    all_tasks = len(tasks.done)
    assert "stage" in tasks.done
    tasks.done.clear()
    tasks.stop(lambda: sweep(png, grid, memory="300MB", **keys), name, nth)
    before = set(tasks.done)
    assert leftovers()
    tasks.done.clear()
    resumed = sweep(png, grid, memory="3GB", workers=2, **keys)
    assert len(tasks.done) < all_tasks and not leftovers()
    assert not before & set(tasks.done) - ({"publish", "picture", "compare"} if grid is RANKS else set())
    for row, expected in zip(resumed.runs, whole.runs, strict=True):
        assert [row[key] for key in QUALITY] == pytest.approx([expected[key] for key in QUALITY])
    pictured = [contents(f"{output}/{config.STATE}/pictures") for output in ("out", "whole")]
    assert pictured[0] == pictured[1]


def test_seconds_count_every_attempt(png, tasks):
    tasks.stop(lambda: sweep(png, RANKS), "project", pause=1)
    assert [(row.attempts, row.seconds > 1) for row in sweep(png, RANKS).runs] == [(2, True)] * 2


def test_work_goes_with_its_runs(png, tasks):
    tasks.stop(lambda: sweep(png, {"psnr": 30}, scratch="scratch"), "code")
    np.save("b.npy", photograph(20, 20))
    report = sweep("b.npy", {"block": 4, "rank": [2, 99]})
    assert (report.ok, report.failed) == (1, 1) and not leftovers()
    assert len(list(Path("out/stores").iterdir())) == 1


def test_work_outlasts_a_refusal_and_an_input_that_is_away(png, tasks):
    Path("a.png").write_bytes(Path(png).read_bytes())
    tasks.stop(lambda: sweep("*.png", RANKS), "factor")
    assert sweep("*.png", RANKS, memory="21MB").failed == 2
    Path("a.png").rename("away")
    assert sweep("*.png", RANKS).failed == 2
    Path("away").rename("a.png")
    tasks.done.clear()
    assert sweep("*.png", RANKS).ok == 2 and set(tasks.done) == {"publish", "picture", "compare"}


def test_work_on_an_input_that_has_changed_is_not_used(tasks):
    np.save("a.npy", photograph(64, 64))
    tasks.stop(lambda: sweep("a.npy", RANKS), "compare")
    np.save("a.npy", photograph(64, 64) // 2)
    for row in sweep("a.npy", RANKS).runs:
        alone = stpdask.decompose("a.npy", block=4, rank=row.rank)
        assert (row.psnr, row.attempts) == (pytest.approx(stpdask.evaluate("a.npy", alone).psnr, abs=0.01), 1)
    assert not leftovers()


def test_a_damaged_copy_is_made_again(png, tasks):
    tasks.stop(lambda: sweep(png, RANKS), "overview")
    for path in Path("out").glob(".*/work/input-*/work-*/stage.*"):
        path.write_bytes(b"")
    assert "damaged" in sweep(png, RANKS).runs[0].message
    assert sweep(png, RANKS).ok == 2


def test_a_process_of_an_array_leaves_anothers_work_alone(png, tasks):
    grid = {"block": [4, 8], "rank": 3}
    tasks.stop(lambda: sweep(png, grid), "project")
    theirs = records.Records(
        config.load_config({"output": "out", "inputs": png, "grid": grid}, SweepSettings(), RunSettings())
    )
    with ExitStack() as claims:
        for name in theirs.work.children():
            assert claims.enter_context(theirs.claim(name))
        before = leftovers()
        assert [row.status for row in sweep(png, grid).runs] == ["pending", "ok"]
        assert leftovers() == before
    tasks.done.clear()
    assert sweep(png, grid).ok == 2 and not {"stage", "project"} & set(tasks.done) and not leftovers()


def test_a_long_run_shows_its_passes(png, monkeypatch, capsys):
    monkeypatch.setattr(staging, "LONG_SAMPLES", 10**6)
    np.save("b.npy", photograph(20, 20))
    stpdask.sweep({"inputs": [png, "b.npy"], "grid": RANKS, "workers": 1}, quiet=False)
    said = capsys.readouterr().err
    assert re.findall(r"run (\d) of 4: \w{12} ", said) == ["1", "2", "3", "4"]
    shown = re.findall(r"run (\d) of 4: .*\b(stage|project|compare)\b", said)
    assert list(dict.fromkeys(shown)) == [
        ("1", "stage"),
        ("1", "project"),
        ("1", "compare"),
        ("2", "compare"),
    ]


SIGNALLED = """
import os, sys, time
from stpdask.cli import main
from stpdask.passes.runner import Run

execute, number = Run.execute, int(sys.argv.pop())

def execute_or_stop(run, step):
    if step.name == "factor":
        time.sleep(1)  # until the logbook has the work, a new plan may replace the old
        os.kill(os.getpid(), number)
        while True:
            run.workers.require_open()
            time.sleep(0.01)
    return execute(run, step)

Run.execute = execute_or_stop
main()
"""


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_after_a_real_signal(tasks, number):
    np.save("a.npy", photograph(200, 300))
    Path("s.yaml").write_text(json.dumps({"inputs": "a.npy", "grid": RANKS, "scheduler": "threads"}))
    line = [sys.executable, "-c", SIGNALLED, "sweep", "s.yaml", str(number.value)]
    stopped = subprocess.run(line, capture_output=True, text=True, timeout=250)
    assert stopped.returncode in (-number, 128 + number) and "Traceback" not in stopped.stderr
    assert [row.attempts for row in stpdask.sweep("s.yaml").runs] == [2, 2]
    assert tasks.done[0] == "factor" and not leftovers()
