import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from stpdask import RunError
from stpdask.base.files.folders import LocalFolder
from stpdask.base.files.host import process_space
from stpdask.store import lock
from stpdask.store.lock import BusyError, Lease, describe_holder


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(lock, "RENEW_SECONDS", 0.05)
    monkeypatch.setattr(lock, "GIVE_WAY_SECONDS", 1.0)


def test_of_runs_that_start_together_no_two_win(tmp_path):
    barrier = threading.Barrier(4)

    def contend(lease):
        barrier.wait()
        try:
            lease.acquire()
        except BusyError:
            return False
        return True

    for _ in range(5):
        leases = [Lease(LocalFolder(str(tmp_path))) for _ in range(4)]
        with ThreadPoolExecutor(4) as pool:
            assert sum(pool.map(contend, leases)) == 1
        for lease in leases:
            lease.release()
    assert not list(tmp_path.iterdir())


def test_a_run_on_another_host_is_alive_while_it_renews(tmp_path, monkeypatch):
    folder, stop = LocalFolder(str(tmp_path)), threading.Event()

    def beat():
        folder.write(
            "lock-0", [json.dumps({"host": "node7 1", "pid": 5, "started": 0, "beat": time.time()}).encode()]
        )

    def renew():
        while not stop.wait(0.05):
            beat()

    beat()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(renew)
        try:
            with pytest.raises(BusyError, match="process 5 on node7"):
                Lease(folder).acquire()
        finally:
            stop.set()
    monkeypatch.setattr(lock, "DEAD_AFTER_SECONDS", 0.3)
    lease = Lease(folder)
    lease.acquire()
    assert folder.children() == [lease.key]
    lease.release()


def test_a_run_that_was_taken_for_dead_cannot_commit(tmp_path):
    lease = Lease(LocalFolder(str(tmp_path)))
    lease.acquire()
    lease.confirm()
    lease._stop.set()
    lease._renewer.join()
    lease._stop.clear()
    (tmp_path / lease.key).unlink()
    with pytest.raises(RunError, match="taken over"):
        lease.confirm()


def test_a_host_of_the_same_name_is_another_host(tmp_path, monkeypatch):
    def read_text(path):
        return "another boot" if path.name == "boot_id" else real(path)

    real, folder = Path.read_text, LocalFolder(str(tmp_path))
    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_text", read_text), patch.setattr("uuid.getnode", lambda: 1)
        there = {"host": process_space(), "pid": 2**22 + 1, "started": 0, "beat": time.time()}
    for holder, dead in (there, False), (there | {"host": process_space()}, True):
        folder.write("lock-0", [json.dumps(holder).encode()])
        assert (describe_holder(folder) is None) == dead


@pytest.mark.parametrize("failing", [["remove"], ["remove", "write"]])
def test_a_lease_that_could_not_be_deleted_holds_nothing(tmp_path, monkeypatch, failing):
    def fail(*arguments):
        raise OSError("no network")

    (first := Lease(LocalFolder(str(tmp_path)))).acquire()
    with monkeypatch.context() as patch:
        for name in failing:
            patch.setattr(LocalFolder, name, fail)
        first.release()
    assert bool((tmp_path / first.key).read_bytes()) == ("write" in failing)
    (second := Lease(first.folder)).acquire()
    second.release()
    assert not list(tmp_path.iterdir())
