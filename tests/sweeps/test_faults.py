"""Sweeps and batches whose inputs go away, whose workers die, and whose disk fills."""

import csv
import json
import os
import shutil
import subprocess
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import stpdask
from stpdask.api.batch import many
from stpdask.base.progress import Progress
from stpdask.cluster.workers import Workers
from stpdask.plan.capacity import Capacity
from stpdask.sweeps import execution, records
from tests.pictures import photograph


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a", "b"):
        Path(name).mkdir()
        np.save(f"{name}/x.npy", photograph(40, 60))
    return tmp_path


@pytest.fixture
def no_charts(monkeypatch):
    """They take most of a small sweep's time."""
    monkeypatch.setattr("stpdask.sweeps.report.charts", lambda curves, styles: [])


def sweep(inputs, ranks=(2,), options=None, **keys):
    keys = {
        "output": "out",
        "metrics": "psnr",
        "figures": "none",
        "grid": {"block": 4, "rank": list(ranks)},
    } | keys
    return stpdask.sweep({"inputs": inputs, **keys}, **options or {})


def statuses(report):
    return [row.status for row in report.runs]


@pytest.mark.parametrize(
    ("inputs", "new_run"), [(["a/x.npy", "b/x.npy"], "failed"), ("*/x.npy", "pending"), ("a/*.npy", "failed")]
)
def test_the_rows_of_an_input_that_is_away_stay(no_charts, inputs, new_run):
    first = sweep(inputs)
    Path("a").rename(".a")
    with pytest.warns(stpdask.StpdaskWarning, match="a/x.npy: no such file.*1 finished run"):
        away = sweep(inputs)
    assert away.runs == first.runs == json.loads(Path("out/results.json").read_text())
    assert sweep(inputs, options={"dry_run": True}).due == away.computed == 0
    with pytest.warns(stpdask.StpdaskWarning, match="1 finished run"):
        assert statuses(sweep(inputs, (2, 3)))[:2] == ["ok", new_run]
    Path(".a").rename("a")
    back = sweep(inputs, (2, 3))
    assert (back.computed, back.failed, back.runs[0]) == (1, 0, first.runs[0])


@pytest.mark.parametrize("more", [{"metrics": ["psnr", "ssim"]}, {"repeats": 2}, {"keep_stores": True}])
def test_the_rows_of_an_input_that_is_away_stay_when_more_is_asked(no_charts, more):
    first = sweep("a/x.npy", keep_stores=False)
    Path("a").rename(".a")
    with pytest.warns(stpdask.StpdaskWarning, match="1 finished run"):
        assert sweep("a/x.npy", **{"keep_stores": False} | more).runs == first.runs
    Path(".a").rename("a")
    assert sweep("a/x.npy", keep_stores=False).computed == 0
    assert sweep("a/x.npy", **{"keep_stores": False} | more).computed == 1


def test_a_failure_to_do_more_leaves_the_finished_row(no_charts, monkeypatch):
    def fail(*arguments):
        raise stpdask.RunError("no luck")

    first = sweep("a/x.npy")
    monkeypatch.setattr("stpdask.sweeps.measuring.Measuring.of_store", fail)
    for _ in range(2):
        assert statuses(sweep("a/x.npy", metrics=["psnr", "ssim"])) == ["failed"]
    again = sweep("a/x.npy")
    assert (again.computed, again.runs) == (0, first.runs)


@pytest.mark.slow
def test_a_sweep_takes_fewer_workers_than_would_starve_compress(cli):
    np.save("large.npy", photograph(1100, 1100))
    Path("s.yaml").write_text("{inputs: large.npy, metrics: psnr, grid: {psnr: 30}}")
    done = cli("sweep", "s.yaml", "--memory", "950MB")
    assert done.returncode == 0, done.stderr


def test_a_match_that_is_gone_for_good_leaves_with_its_stores(no_charts):
    np.save("a/y.npy", photograph(30, 30))
    gone = sweep("a/*.npy").runs[1]
    Path("a/y.npy").unlink()
    shutil.rmtree(f"out/{gone.store}")
    assert [row.input for row in sweep("a/*.npy").runs] == ["x.npy"]


def test_an_input_that_goes_away_midway(no_charts, monkeypatch, as_if_large):
    write = records.Records.write

    def write_and_move(*arguments):
        write(*arguments)
        if Path("a").exists():
            Path("a").rename(".a")

    grid = {"block": [2, 4], "rank": 2}
    with monkeypatch.context() as patch, pytest.warns(stpdask.StpdaskWarning, match="1 finished run"):
        patch.setattr(records.Records, "write", write_and_move)
        assert statuses(sweep("a/x.npy", grid=grid, workers=1)) == ["ok", "failed"]
    Path(".a").rename("a")
    assert sweep("a/x.npy", grid=grid).computed == 1


def test_an_input_that_is_away_when_a_stopped_sweep_writes_its_results(no_charts, monkeypatch):
    def stop(self):
        Path("a").rename(".a")
        raise KeyboardInterrupt

    first = sweep("a/x.npy")
    monkeypatch.setattr(execution.Execution, "run", stop)
    with pytest.raises(KeyboardInterrupt), pytest.warns(stpdask.StpdaskWarning, match="1 finished run"):
        sweep("a/x.npy")
    assert json.loads(Path("out/results.json").read_text()) == first.runs


@pytest.fixture
def small_disk():
    Path("out").mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", "out"], capture_output=True
    ).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    yield Path("out").absolute()
    subprocess.run(["umount", "--lazy", "out"], check=True)


def rows_on_disk():
    with Path("out/results.csv").open(newline="") as file:
        rows = [row["status"] for row in csv.DictReader(file)]
    assert rows == [row["status"] for row in json.loads(Path("out/results.json").read_text())]
    return rows


def test_a_run_that_fills_the_disk_leaves_room_for_the_next(no_charts, small_disk, folder):
    np.save("a/x.npy", photograph(500, 500))
    report = sweep(
        ["a/x.npy", "b/x.npy"], grid={"block": 1, "rank": "full"}, workers=1, scratch=str(folder / "scratch")
    )
    assert rows_on_disk() == ["failed", "ok"] and "No space" in report.runs[0].message
    assert len(list(small_disk.glob("stores/*"))) == 1 and not list(folder.glob("scratch/*"))


@pytest.mark.filterwarnings("ignore:.*report.html cannot")
def test_every_row_is_written_on_a_disk_with_no_byte_left(no_charts, small_disk, monkeypatch):
    write = records.Records.write

    def fill_and_write(*arguments):
        with pytest.raises(OSError, match="No space"), (small_disk / "other").open("ab") as file:
            file.write(bytes(2**21))
        write(*arguments)

    np.save("a/x.npy", photograph(300, 300))
    with monkeypatch.context() as patch, pytest.warns(stpdask.StpdaskWarning, match="report.html cannot"):
        patch.setattr(records.Records, "write", fill_and_write)
        sweep(["a/x.npy", "b/x.npy"], (2, 3), workers=1, scratch="scratch")
    rows = rows_on_disk()
    assert (len(rows), rows[0], set(rows)) == (4, "ok", {"ok", "failed"})
    (small_disk / "other").unlink()
    again = sweep(["a/x.npy", "b/x.npy"], (2, 3), scratch="scratch")
    assert (again.ok, again.computed) == (4, rows.count("failed"))


DEADLY = """
import os, pathlib, time
from stpdask.io.readers.derived.tensor import TensorSource

read = TensorSource.read

def read_or_die(source, window):
    met, died = (pathlib.Path(source.name).parent.with_name(name) for name in ("met", "died"))
    if "/a/" in source.name:
        if not died.exists():  # the first time, it takes its neighbour's worker with it
            while not (met.exists() and met.read_text()):
                time.sleep(0.01)
            died.touch()
            os.kill(int(met.read_text()), 9)
        os._exit(9)
    if not died.exists():
        met.write_text(str(os.getpid()))
        time.sleep(600)
    return read(source, window)

def dask_setup(worker):
    TensorSource.read = read_or_die
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments", [("sweep", "s.yaml"), ("decompose", "?/x.npy", "out", "--each", "--block", 4, "--rank", 2)]
)
def test_an_input_that_kills_its_workers_fails_alone(cli, folder, arguments):
    Path("deadly.py").write_text(DEADLY)
    Path("s.yaml").write_text("inputs: '?/x.npy'\nmetrics: model_error\ngrid: {block: 4, rank: 2}")
    environment = os.environ | {
        "DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0",
        "DASK_DISTRIBUTED__WORKER__PRELOAD": repr([str(folder / "deadly.py")]),
    }
    finished = cli(*arguments, "--workers", 2, "--json", env=environment)
    deadly, neighbour = json.loads(finished.stdout)["runs"]
    assert (deadly["status"], neighbour["status"]) == ("failed", "ok") and "died" in deadly["message"]
    assert "run 2 of 2: workers died" in finished.stderr


def test_runs_side_by_side_are_not_silent(monkeypatch, caplog):
    def wait_for_a_line(company):
        while not caplog.messages:
            time.sleep(0.01)

    monkeypatch.setattr(many, "QUIET_SECONDS", 0.01)
    caplog.set_level("INFO", "stpdask")
    with many.SideBySide(Workers(Capacity(2, 0)), Progress(), 2, threading.Event()) as runs:
        for index in range(2):
            runs.start(many.run_name(index, 2), wait_for_a_line, alone=False)
    assert caplog.messages[0] == "Still at work on run 1 of 2, run 2 of 2"
