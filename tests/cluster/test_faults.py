import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

import stpdask
from stpdask.base.files.host import temporary_name
from stpdask.passes import runner
from stpdask.store.arrays import ZarrArrays
from stpdask.store.draft import Draft
from tests.cluster.conftest import FLAGS
from tests.pictures import photograph
from tests.system import alive, arrays, one_line, started, until


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    path = tmp_path_factory.mktemp("large") / "large.npy"
    np.save(path, photograph(6000, 6001))
    return path


def journal(store, name="*"):
    return [path for path in store.glob(f"work-*/done.{name}.0.*") if path.suffix != ".partial"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "flags"), [("decompose", ["--block", "4", "--rank", "60"]), ("compress", ["--psnr", "35"])]
)
def test_a_run_killed_again_and_again_ends_as_an_unbroken_one(cli, large, tmp_path, command, flags):
    unbroken = json.loads(cli(command, large, tmp_path / "unbroken", *flags, "--json").stdout)
    total = sum(timing["tasks"] for timing in unbroken["passes"].values())
    arguments, store, stamps = (command, large, tmp_path / "s", *flags, "--workers", 1), tmp_path / "s", {}
    for moment in (1, total // 2, total - 5):
        with started(*arguments) as run:
            until(lambda moment=moment: len(journal(store)) >= moment or run.poll() is not None, "progress")
            os.killpg(run.pid, signal.SIGKILL)
        with pytest.raises(stpdask.InputError, match="unfinished"):
            stpdask.open(store)
        assert all(path.stat().st_mtime_ns == stamp for path, stamp in stamps.items()), (
            "finished work was redone"
        )
        stamps = {path: path.stat().st_mtime_ns for path in journal(store)}
    last = cli(*arguments, "--json")
    assert "Resuming" in last.stderr
    assert sum(timing.get("reused", 0) for timing in json.loads(last.stdout)["passes"].values()) >= len(
        stamps
    )
    assert arrays(store) == arrays(tmp_path / "unbroken")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "send", "moment"),
    [
        (signal.SIGTERM, os.kill, "working"),
        (signal.SIGTERM, os.killpg, "working"),
        (signal.SIGINT, os.killpg, "working"),
        (signal.SIGINT, os.killpg, "starting"),
        (signal.SIGKILL, os.kill, "working"),
    ],
)
def test_a_signal_leaves_no_worker_and_the_old_store(large, tmp_path, number, send, moment):
    old = stpdask.decompose(photograph(), store := tmp_path / "s", block=4, rank=3).reconstruct().compute()
    (temporary := tmp_path / "tmp").mkdir()
    flags = ("--block", 1, "--rank", 300, "--overwrite", "--workers", 2)
    with started("decompose", large, store, *flags, env=os.environ | {"TMPDIR": str(temporary)}) as run:
        process = psutil.Process(run.pid)
        until(
            lambda: journal(store) if moment == "working" else len(process.children(recursive=True)) > 1,
            moment,
        )
        family = process.children(recursive=True)
        send(run.pid, number)
        _, errors = run.communicate(timeout=60)
        until(lambda: not alive(family), "the workers to go", 30)
    if number != signal.SIGKILL:
        one_line(subprocess.CompletedProcess([], run.returncode, "", errors), 128 + number, number.name)
        assert not list(store.glob("lock-*"))
    assert not list(temporary.iterdir())
    np.testing.assert_array_equal(stpdask.open(store).reconstruct(), old)


@pytest.mark.slow
def test_a_second_run_is_refused_while_the_first_lives(cli, picture, check_store, tmp_path):
    with started("decompose", picture, store := tmp_path / "s", *FLAGS) as first:
        until(lambda: list(store.glob("work-*")), "the first run")
        first.send_signal(signal.SIGSTOP)
        one_line(cli("compress", picture, store, "--overwrite"), 2, "another run", first.pid)
        first.send_signal(signal.SIGCONT)
        assert first.wait(120) == 0
    check_store(store)


@pytest.fixture
def interrupted(monkeypatch):
    """Runs decompose until its SVD is about to start."""

    def run(*arguments, **options):
        def execute(self, step):
            if step.name == "factor":
                raise KeyboardInterrupt
            return real(self, step)

        real = runner.Run.execute
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(runner.Run, "execute", execute)
            stpdask.decompose(*arguments, **options)

    return run


def reused(result):
    return {name for name, timing in result.info().passes.items() if "reused" in timing}


@pytest.mark.parametrize(
    "change", ["nothing", "workers", "pixels", "rank", "nodata", "store deleted", "version", "upgrade"]
)
def test_only_the_same_run_resumes(interrupted, tmp_path, monkeypatch, change):
    np.save(source := tmp_path / "a.npy", photograph())
    options = {"block": 4, "rank": 5, "scratch": tmp_path / "scratch"}
    interrupted(source, tmp_path / "s", **options)
    if change == "pixels":
        np.save(source, photograph()[::-1])
    if change == "version":
        monkeypatch.setattr("stpdask.api.running.resuming.RESULTS", 99)
    if change == "upgrade":
        monkeypatch.setattr("stpdask.api.running.resuming.VERSION", "99.0")
    if change == "store deleted":
        next((tmp_path / "s").glob("g1-*")).rename(tmp_path / "gone")
    options |= {"rank": {"rank": 6}, "nodata": {"nodata": 0}, "workers": {"workers": 3}}.get(change, {})
    result = stpdask.decompose(source, tmp_path / "s", **options)
    assert reused(result) == ({"basis", "project"} if change in ("nothing", "workers", "upgrade") else set())
    np.testing.assert_array_equal(result.reconstruct(), stpdask.decompose(source, **options).reconstruct())
    assert not list((tmp_path / "scratch").iterdir())
    assert len(list((tmp_path / "s").iterdir())) == 2


def test_a_damaged_work_file_is_never_used(interrupted, tmp_path):
    interrupted(photograph(), tmp_path / "s", block=4, rank=5)
    (work,) = (tmp_path / "s").glob("work-*/project.0")
    work.write_bytes(work.read_bytes()[:-1] + b"?")
    with pytest.raises(stpdask.RunError, match=r"project\.0 is missing or damaged"):
        stpdask.decompose(photograph(), tmp_path / "s", block=4, rank=5)
    assert not reused(stpdask.decompose(photograph(), tmp_path / "s", block=4, rank=5))


@pytest.fixture
def disk(tmp_path):
    """A small file system of its own, and a way to change its options."""
    (folder := tmp_path / "disk").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", folder]
    if sys.platform != "linux" or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    yield folder, lambda options: subprocess.run(["mount", "-o", f"remount,{options}", folder], check=True)
    subprocess.run(["umount", "-l", folder], check=True)


@pytest.mark.slow
def test_a_full_or_read_only_disk_loses_nothing(cli, disk, picture, check_store, tmp_path):
    folder, remount = disk
    old = stpdask.decompose(photograph(), store := folder / "s", block=4, rank=3).reconstruct().compute()
    arguments = ("decompose", picture, store, *FLAGS, "--overwrite")
    remount("ro")
    one_line(cli(*arguments), 2, store, "Read-only")
    remount("rw,size=200k")
    one_line(cli(*arguments), 2, "disk space", "--scratch")
    one_line(cli(*arguments, "--scratch", tmp_path), 1, store, "No space left")
    np.testing.assert_array_equal(stpdask.open(store).reconstruct(), old)
    remount("size=8m")
    assert "Resuming" in cli(*arguments, "--scratch", tmp_path).stderr
    assert {"project", "factor"} <= reused(stpdask.open(store))
    check_store(store)


def test_a_run_killed_while_tidying_up_is_finished_by_the_same_command(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("stpdask.store.draft.Draft.tidy", lambda self: 1 / 0)
        stpdask.decompose(photograph(), tmp_path / "s", block=4, rank=5)
    manifest = (tmp_path / "s" / "zarr.json").read_bytes()
    with pytest.raises(stpdask.InputError, match="already exists"):
        stpdask.decompose(photograph(), tmp_path / "s", block=4, rank=6)
    stpdask.decompose(photograph(), tmp_path / "s", block=4, rank=5)
    assert (tmp_path / "s" / "zarr.json").read_bytes() == manifest
    assert len(list((tmp_path / "s").iterdir())) == 2


def test_a_run_that_was_taken_for_dead_leaves_its_successors_store(tmp_path, monkeypatch):
    def execute(self, step):
        if step.name == "factor":  # suspended here, while another run takes over and finishes
            monkeypatch.undo()
            next((tmp_path / "s").glob("lock-*")).unlink()
            stpdask.decompose(photograph(), tmp_path / "s", block=4, rank=5)
        return real(self, step)

    real = runner.Run.execute
    monkeypatch.setattr(runner.Run, "execute", execute)
    with pytest.raises(stpdask.RunError, match="taken over"):
        stpdask.decompose(photograph(), tmp_path / "s", block=4, rank=5)
    assert stpdask.verify(tmp_path / "s").ok


@pytest.mark.parametrize("moment", ["before sealing", "while sealing"])
def test_a_run_that_has_lost_its_lease_commits_nothing(tmp_path, monkeypatch, moment):
    def losing(self, *arguments):
        next((tmp_path / "s").glob("lock-*")).unlink()
        (self.arrays if moment == "before sealing" else self).folder.write("u/theirs.partial", [])
        return real(self, *arguments)

    stpdask.decompose(np.eye(8), tmp_path / "s", block=2, rank=1)
    manifest = (tmp_path / "s" / "zarr.json").read_bytes()
    owner, name = (Draft, "commit") if moment == "before sealing" else (ZarrArrays, "seal")
    real = getattr(owner, name)
    monkeypatch.setattr(owner, name, losing)
    with pytest.raises(stpdask.RunError, match="taken over"):
        stpdask.decompose(np.eye(8), tmp_path / "s", block=2, rank=2, overwrite=True)
    assert (tmp_path / "s" / "zarr.json").read_bytes() == manifest
    # Sealing deletes what it does not know, such as a file that the successor is writing.
    assert bool(list((tmp_path / "s").glob("g2-*/u/theirs.partial"))) == (moment == "before sealing")


def test_a_killed_runs_scratch_is_cleared_by_the_next(tmp_path, monkeypatch):
    living = Path(temporary_name(str(tmp_path)))
    with monkeypatch.context() as patch:
        patch.setattr(os, "getpid", lambda: 2**22 + 1)
        dead = Path(temporary_name(str(tmp_path)))
    for folder in (living, dead):
        folder.mkdir()
    stpdask.decompose(np.eye(8), block=2, rank=1, scratch=tmp_path)
    assert list(tmp_path.iterdir()) == [living]


def test_a_failing_disk_or_network_is_not_taken_for_damage(tmp_path, monkeypatch):
    def fail(*arguments):
        raise ConnectionResetError(104, "Connection reset")

    with monkeypatch.context() as patch, pytest.raises(stpdask.RunError, match="Connection reset"):
        patch.setattr("stpdask.store.arrays.decode_file", fail)
        stpdask.decompose(photograph(), tmp_path / "s", block=5, rank=5)
    assert "factor" in reused(stpdask.decompose(photograph(), tmp_path / "s", block=5, rank=5))
