"""What a command loads and starts, and what it says meanwhile."""

import json
import os
import shutil
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from PIL import Image

import stpdask
from stpdask.api.running.session import Caller, caller, start_session
from stpdask.base import compiling
from stpdask.base.progress import Progress
from stpdask.base.settings import RunSettings
from tests.pictures import photograph
from tests.system import until

COMMAND = """
import atexit, json, os, sys
{prelude}
atexit.register(lambda: print(json.dumps(sorted(name for name in sys.modules if sys.modules[name]))))
from stpdask.cli import main
main()
"""
AS_ON_WINDOWS = """
import psutil, subprocess
del os.pread, os.preadv, os.sched_getaffinity
sys.modules["_posixsubprocess"] = sys.modules["resource"] = None
"""


def modules_of(*arguments, prelude=""):
    command = [sys.executable, "-c", COMMAND.format(prelude=prelude), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return set(json.loads(done.stdout.splitlines()[-1]))


def test_a_small_picture_needs_no_worker_and_no_heavy_library(tmp_path):
    Image.fromarray(photograph(512, 768)).save(tmp_path / "a.png")
    arguments = ("decompose", tmp_path / "a.png", tmp_path / "s", "--block", 8, "--rank", 9)
    assert not modules_of(*arguments) & {"distributed", "dask", "zarr", "rich"}


def test_without_what_windows_lacks(tmp_path):
    import tifffile

    tifffile.imwrite(tmp_path / "a.tif", picture := photograph(64, 96), tile=(32, 32), compression="zlib")
    flags = ("--block", 1, "--rank", "full", "--workers", 2)
    modules_of("decompose", tmp_path / "a.tif", tmp_path / "s", *flags, prelude=AS_ON_WINDOWS)
    np.testing.assert_array_equal(stpdask.open(tmp_path / "s").reconstruct(), picture)


@pytest.fixture
def as_command():
    token = caller.set(Caller(processes=True))
    yield
    caller.reset(token)


@pytest.mark.parametrize(
    ("settings", "seconds", "separate"), [({}, 0.5, False), ({}, 1e5, True), ({"workers": 1}, 0.5, True)]
)
def test_processes_are_for_long_jobs_or_on_request(as_command, settings, seconds, separate):
    with start_session(RunSettings(**settings)) as session:
        session.expect(seconds)
        assert session.workers.separate == separate


def test_a_warning_is_printed_by_a_quiet_command_and_raised_in_python(capsys):
    Progress(command=True).warn("holes\nwere lost")
    assert capsys.readouterr().err == "stpdask: warning: holes\\nwere lost\n"
    with pytest.warns(stpdask.StpdaskWarning, match="holes") as caught:
        Progress().warn("holes")
    assert caught[0].filename == __file__


def test_compilations_that_overlap_count_once(monkeypatch):
    monkeypatch.setattr(compiling, "_spans", [])
    for now, seconds in (3, 1), (5, 4), (6, 2), (10, 1):
        with monkeypatch.context() as patch:
            patch.setattr(time, "perf_counter", lambda now=now: now)
            compiling.record(seconds)
    assert [compiling.compile_seconds(since) for since in (0, 4, 10)] == [6, 3, 0]


@pytest.mark.slow
def test_workers_start_while_the_plan_is_made_and_report_their_compiling(as_command, capsys):
    def work(index):
        from stpdask.kernels.jit.compiled import kernel

        scope = {}
        exec("def nothing():\n    return 0", scope)  # without a file, it cannot have been cached
        return os.getpid() + kernel(scope["nothing"])()

    with start_session(RunSettings(workers=1)) as session:
        before = set(psutil.Process().children())
        session.plan(lambda capacity: until(lambda: set(psutil.Process().children()) - before, "a worker"))
        start = time.perf_counter()
        with session.run() as run:
            assert os.getpid() not in list(run.stream("work", 2, work))
        assert 0 < compiling.compile_seconds(start) < time.perf_counter() - start
    assert capsys.readouterr().err.count("Compiling") == 1


@pytest.mark.slow
def test_a_local_worker_that_dies_is_replaced(as_command, tmp_path):
    def work(index, marker=tmp_path / "died"):
        if not marker.exists():
            marker.touch()
            os._exit(1)
        return index

    with start_session(RunSettings(workers=1)) as session, session.run() as run:
        assert list(run.stream("work", 2, work)) == [0, 1]


@pytest.mark.slow
def test_workers_that_cannot_start_are_an_error(as_command, monkeypatch):
    monkeypatch.setattr(sys, "executable", shutil.which("false"))
    with (
        pytest.raises(stpdask.RunError, match="die as they"),
        start_session(RunSettings(workers=2)) as session,
    ):
        session.workers.client()
