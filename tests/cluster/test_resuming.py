import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import time
from datetime import UTC, datetime
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
import pytest
import tifffile

import stpdask
from stpdask.passes import runner
from tests.pictures import photograph
from tests.system import arrays, contents, one_line, started, until

FACTORS = {"block": 4, "rank": 5}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("secret-folder") / "scan.npy"
    np.save(path, photograph(2000, 2400))
    return path


@pytest.fixture
def stopped(monkeypatch):
    """Runs a command until it comes to the pass of this name."""

    def run(command, before, *arguments, **options):
        def execute(self, step):
            if step.name == before:
                raise KeyboardInterrupt
            return real(self, step)

        real = runner.Run.execute
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(runner.Run, "execute", execute)
            command(*arguments, **options)

    return run


def reused(result):
    return {name for name, timing in result.info().passes.items() if timing.get("reused") == timing["tasks"]}


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"memory": "45MB", "workers": 1}, {"memory": "3GB", "workers": 2}),
        ({"memory": "3GB", "workers": 16}, {"memory": "400MB", "workers": 1}),
    ],
)
def test_another_budget_goes_on_with_the_old_tasks(stopped, source, tmp_path, first, second):
    plans = [stpdask.decompose(source, dry_run=True, **FACTORS, **budget) for budget in (first, second)]
    assert (plans[0].tasks, plans[0].svd) != (plans[1].tasks, plans[1].svd)
    stopped(stpdask.decompose, "publish", source, tmp_path / "s", **FACTORS, **first)
    assert "project" in reused(stpdask.decompose(source, tmp_path / "s", **FACTORS, **second))
    stpdask.decompose(source, tmp_path / "unbroken", **FACTORS, **first)
    assert arrays(tmp_path / "s") == arrays(tmp_path / "unbroken")


def test_a_ratio_is_steered_alike_after_a_move_to_another_host(stopped, tmp_path, monkeypatch):
    np.save(source := tmp_path / "a.npy", photograph())
    stpdask.compress(source, tmp_path / "unbroken", ratio=10)
    stopped(stpdask.compress, "pack", source, tmp_path / "s", ratio=10)
    monkeypatch.setattr(socket, "gethostname", lambda: "a-longer-name")
    assert reused(stpdask.compress(source, tmp_path / "s", ratio=10, memory="1GB", workers=3))
    assert arrays(tmp_path / "s") == arrays(tmp_path / "unbroken")


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"rank": 6}, "--rank was 5 and is 6"),
        ({"block": "4x6", "seed": 1}, "--block was 4x4 and is 4x6; --seed was the default and is 1"),
        ({"nodata": 0}, "--nodata was the default and is 0"),
        ({"memory": "45MB"}, r"its tasks need \S+ MB each, and the budget now leaves 25 MB"),
        ("input", r"\S+scan.npy has changed since, or is another input; its time was .* UTC and is .* UTC"),
        ("version", r"it was begun by stpdask \S+, whose results differ from those of this release"),
        ("command", "it was a run of decompose"),
        ("scratch", "its work files are gone"),
    ],
)
def test_a_fresh_start_says_just_what_changed(stopped, source, tmp_path, monkeypatch, caplog, change, said):
    options = FACTORS | {"memory": "3GB", "workers": 1, "scratch": tmp_path / "scratch"}
    stopped(stpdask.decompose, "factor", source, store := tmp_path / "s", **options)
    if change == "input":
        os.utime(source, (1, time.time() - 100))
    if change == "version":
        monkeypatch.setattr("stpdask.api.running.resuming.RESULTS", 99)
    if change == "scratch":
        (tmp_path / "scratch").rename(tmp_path / "gone")
    with caplog.at_level("INFO", "stpdask"):
        if change == "command":
            stopped(stpdask.compress, "profile", source, store, psnr=30)
        else:
            options |= change if isinstance(change, dict) else {}
            stopped(stpdask.decompose, "project", source, store, **options)
    (line,) = [message for message in caplog.messages if "afresh" in message]
    assert re.fullmatch(said, line.partition(f"{store}: ")[2])


def test_a_lazy_input_is_told_how_to_resume(stopped, tmp_path, caplog):
    lazy = da.from_array(photograph()) + 1
    with caplog.at_level("INFO", "stpdask"):
        for _ in range(2):
            stopped(stpdask.decompose, "factor", lazy, tmp_path / "s", **FACTORS)
    assert "--resume-key" in caplog.text


def test_a_damaged_logbook_costs_only_the_work(stopped, source, tmp_path):
    stopped(stpdask.decompose, "factor", source, store := tmp_path / "s", **FACTORS)
    next(store.glob("work-*/logbook.json")).write_text('{"slots": []}')
    with pytest.raises(stpdask.InputError, match="unfinished: run the command"):
        stpdask.info(store)
    stpdask.decompose(source, store, **FACTORS)
    assert stpdask.verify(store).ok


def test_a_store_says_where_it_came_from(source, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "4711")
    before = time.process_time()
    info = stpdask.decompose(source, tmp_path / "s", workers=3, **FACTORS).info()
    modified = datetime.fromtimestamp(source.stat().st_mtime, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    assert info.source_file == {"name": "scan.npy", "bytes": source.stat().st_size, "modified": modified}
    assert abs(datetime.fromisoformat(info.created).timestamp() - time.time()) < 600
    assert (info.host, info.job_id, info.workers, info.attempts) == (socket.gethostname(), "4711", 3, 1)
    assert 0 < info.cpu_seconds < time.process_time() - before + 0.05
    assert b"secret-folder" not in b"".join(contents(tmp_path / "s").values())


def test_an_anonymous_store_names_neither_file_nor_host(source, tmp_path, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "ward-7")
    info = stpdask.compress(source, tmp_path / "s", psnr=30, anonymous=True).info()
    assert (info.host, info.source_file["name"]) == (None, None)
    assert info.source_file["bytes"] == source.stat().st_size
    assert not re.search(b"ward-7|scan", (tmp_path / "s" / "zarr.json").read_bytes())


def test_a_run_that_was_begun_as_anonymous_stays_so(stopped, source, tmp_path):
    stopped(stpdask.decompose, "factor", source, tmp_path / "s", anonymous=True, **FACTORS)
    info = stpdask.decompose(source, tmp_path / "s", **FACTORS).info()
    assert (info.attempts, info.host, info.source_file["name"]) == (2, None, None)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a file that is always full")
def test_a_log_on_a_full_disk_stops_nothing(source, tmp_path):
    command = [sys.executable, "-m", "stpdask", "decompose", source, tmp_path / "s", "--block=4", "--rank=5"]
    with Path("/dev/full").open("w") as log:
        statuses = [subprocess.run(command, stderr=log, timeout=250).returncode for _ in range(2)]
    assert statuses == [0, 2] and stpdask.verify(tmp_path / "s").ok


def test_a_stack_of_files_is_recorded_as_one(tmp_path):
    (frames := tmp_path / "frames").mkdir()
    for index in range(3):
        np.save(frames / f"{index}.npy", np.eye(8) * index)
    size = sum(path.stat().st_size for path in frames.iterdir())
    for given, name in ((frames, "frames"), (frames / "*.npy", "*.npy")):
        file = stpdask.decompose(given, tmp_path / "s", block=2, rank=1, overwrite=True).info().source_file
        assert (file["name"], file["bytes"]) == (name, size)
    assert stpdask.decompose(np.eye(8), tmp_path / "array", block=2, rank=1).info().source_file is None


def test_a_file_behind_a_link_is_counted_once(tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "link").symlink_to("real")
    tifffile.imwrite(path := tmp_path / "link" / "a.tif", np.eye(32), tile=(16, 16))
    recorded = stpdask.decompose(path, tmp_path / "s", block=2, rank=1).info().source_file
    assert recorded["bytes"] == path.stat().st_size


def test_a_complete_store_tells_of_a_run_that_was_to_replace_it(stopped, source, tmp_path):
    assert "unfinished_run" not in stpdask.info(stpdask.decompose(source, tmp_path / "s", **FACTORS).store)
    stopped(stpdask.decompose, "factor", source, tmp_path / "s", block=4, rank=9, overwrite=True)
    assert "no run is alive" in stpdask.info(tmp_path / "s").unfinished_run


@pytest.mark.slow
def test_a_killed_job_is_described_continued_and_counted(cli, source, tmp_path):
    store, flags = tmp_path / "my store", ("--block", 1, "--rank", 10, "--workers", 1, "--json")

    def logbook():
        found = [json.loads(path.read_text()) for path in store.glob("work-*/logbook.json")]
        return found and found[0]["has_work"] and found[0]

    with started("decompose", source, store.name, *flags, cwd=tmp_path) as run:
        until(lambda: len(list(store.glob("work-*/done.project.*"))) > 3, "some tasks")
        psutil.Process(run.pid).children()[0].suspend()
        until(logbook, "the logbook")
        run.send_signal(signal.SIGSTOP)
        one_line(cli("info", store), 2, "unfinished", " of 3, ", "steps done", f"alive (process {run.pid}")
    first = logbook()["spent"]
    one_line(told := cli("info", store), 2, "no run is alive", shlex.quote(store.name))

    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    line = told.stderr.partition("continue with ")[2]
    again = subprocess.run(line, shell=True, env=os.environ | {"PATH": path}, capture_output=True, text=True)
    info = json.loads(again.stdout)
    own = re.search(r"Done in .* ([\d.]+) s of CPU.* peak .*B", again.stderr.splitlines()[-1])
    assert info["attempts"] == 2
    assert info["cpu_seconds"] == pytest.approx(first["cpu_seconds"] + float(own[1]), abs=0.5)
    assert info["peak_memory_bytes"] >= first["peak_memory_bytes"] > 100e6
