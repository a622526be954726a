"""Workers that hang, dawdle, die, join late or are too small, and a client that closes."""

import itertools
import logging
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial

import dask.array as da
import numpy as np
import psutil
import pytest
import zarr
from distributed import Client, LocalCluster, get_worker

import stpdask
from stpdask.base.errors import WorkerKilledError
from stpdask.base.files.folders import LocalFolder
from stpdask.base.progress import Progress
from stpdask.base.settings import RunSettings
from stpdask.cluster import calls
from stpdask.cluster.existing import use_client
from stpdask.cluster.local import LocalProcesses, local_capacity
from stpdask.passes.merging import add
from stpdask.passes.runner import Pass, Run
from stpdask.store.workspace import FolderWorkspace
from tests.pictures import photograph
from tests.system import contents, started, until

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _impatient(monkeypatch, caplog):
    monkeypatch.setattr("stpdask.cluster.watch._heartbeat_seconds", lambda workers: 0.25)
    monkeypatch.setattr("stpdask.passes.remote.backups.LATE_SECONDS", 0.5)
    caplog.set_level(logging.INFO, "stpdask")


@pytest.fixture(scope="module")
def cluster():
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    options = {"scheduler_kwargs": {"dashboard": False}, "silence_logs": 50, "memory_limit": "2GB"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback, **options) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster, set_as_default=False) as client:
        yield client


@contextmanager
def running(client, workspace=None, **settings):
    workers = use_client(client, RunSettings(**settings), Progress())
    try:
        workers.client()
        yield Run(workers, Progress(), workspace)
    finally:
        workers.close()


class Trap:
    """Catches the first worker that steps on it, until it is opened."""

    def __init__(self, folder):
        self._caught, self._opened = folder / "caught", folder / "opened"

    def _springs(self, worker=None):
        try:
            self._caught.symlink_to(f"{os.getpid()} {(worker or get_worker()).address}")
        except FileExistsError:
            return False
        return True

    def hang(self, worker=None):
        if self._springs(worker):
            os.kill(os.getpid(), signal.SIGSTOP)

    def dawdle(self):
        if self._springs():
            until(self._opened.exists, "the trap to open")

    @property
    def pid(self):
        return int(str(self._caught.readlink()).split()[0])

    @property
    def address(self):
        return os.readlink(self._caught).split()[1]  # noqa: PTH115  (a Path would drop a slash)

    def open(self, client):
        """Let the worker go on, and wait until it has ended what it was doing."""
        self._opened.touch()
        if self._caught.is_symlink():
            os.kill(self.pid, signal.SIGCONT)
            client.submit(int, workers=[self.address], pure=False).result(60)


@pytest.fixture
def trap(client, tmp_path_factory):
    trap = Trap(tmp_path_factory.mktemp("trap"))
    yield trap
    trap.open(client)


def lines(caplog, *words):
    ours = [record.getMessage() for record in caplog.records if record.name == "stpdask"]
    return [line for line in ours if all(word in line for word in words)]


@pytest.mark.parametrize("moment", ["leaf", "merge", "stream"])
def test_a_pass_ends_without_a_worker_that_hangs(client, trap, caplog, moment):
    def work(index):
        if moment != "merge" and index == 20:  # by now it holds results that only it has
            trap.hang()
        return {"total": index}

    def merge(first, second):
        trap.hang()
        return add(first, second)

    with running(client) as run:
        if moment == "stream":
            assert [result["total"] for result in run.stream("sum", 40, work)] == list(range(40))
        else:
            assert run.execute(Pass("sum", 40, work, merge))["total"] == sum(range(40))
        assert psutil.Process(trap.pid).status() == psutil.STATUS_STOPPED
        assert lines(caplog, trap.address, "also started elsewhere")
        caplog.clear()
        run.execute(Pass("next", 40, lambda index: {}))
        assert not lines(caplog, trap.address, "also started elsewhere"), "it was given another task"


def test_a_worker_that_hangs_in_an_output_leaves_nothing_and_stops_no_other_job(
    client, trap, caplog, tmp_path, monkeypatch
):
    def arm():
        sys.addaudithook(lambda event, paths: event == "os.rename" and "/new/c." in paths[0] and trap.hang())

    monkeypatch.setattr("stpdask.cluster.preflight.ANSWER_SECONDS", 1)
    np.save(tmp_path / "a.npy", picture := photograph(600, 700))
    client.run(arm)
    stpdask.ingest(tmp_path / "a.npy", tmp_path / "first.zarr", scheduler=client)
    stpdask.ingest(tmp_path / "a.npy", tmp_path / "second.zarr", scheduler=client)
    assert lines(caplog, trap.address, "does not answer")
    written = contents(tmp_path)
    assert contents(tmp_path / "first.zarr") == contents(tmp_path / "second.zarr")
    trap.open(client)
    assert contents(tmp_path) == written and len(list(tmp_path.iterdir())) == 3
    np.testing.assert_array_equal(zarr.load(tmp_path / "first.zarr"), picture)


def test_the_users_own_graph_ends_without_a_worker_that_hangs(client, trap, caplog, monkeypatch):
    def step(block):
        trap.hang()
        return block + 1

    monkeypatch.setattr("stpdask.cluster.watch.HUNG_SECONDS", 1)
    with running(client) as run:
        lazy = da.arange(40, chunks=5).map_blocks(step, meta=np.empty(0, int)).rechunk(8)
        assert run.collect("stage", lazy).tolist() == list(range(1, 41))
    assert lines(caplog, trap.address, "has hung")


def test_a_slow_worker_is_overtaken_and_gets_no_task_until_it_is_free(client, trap, caplog):
    def work(index):
        trap.dawdle()
        time.sleep(0.01)
        return {str(os.getpid()): 1}

    with running(client) as run:
        assert list(run.execute(Pass("first", 8, work)).values()) == [8]
        assert lines(caplog, trap.address, "is late with a task of first")
        assert list(run.execute(Pass("second", 8, work)).values()) == [8]
        assert not lines(caplog, trap.address, "second")
        trap.open(client)
        names = map(str, itertools.count())
        until(lambda: str(trap.pid) in run.execute(Pass(next(names), 8, work)), "it to be used again")


@pytest.mark.parametrize("fault", ["hang", "dawdle"])
def test_a_task_that_was_overtaken_cannot_overwrite_a_later_result(client, trap, tmp_path, fault):
    def work(index):
        getattr(trap, fault)()
        workspace.put("shared", {"round": 1})
        return {}

    workspace = FolderWorkspace(LocalFolder(str(tmp_path)))
    with running(client, workspace) as run:
        client.run(lambda: setattr(sys.modules["stpdask.passes.remote.shipping"], "_in_touch", -np.inf))
        run.execute(Pass("first", 1, work))
        workspace.put("shared", {"round": 2})
        before = contents(tmp_path)
        until(lambda: not any("first-" in str(key) for key in client.cluster.scheduler.tasks), "the release")
        trap.open(client)
    assert contents(tmp_path) == before


def test_work_that_takes_a_lock_is_not_started_twice_for_being_slow(client, tmp_path):
    def work(index):
        (tmp_path / str(os.getpid())).touch()
        time.sleep(2)

    with running(client) as run:
        list(run.stream("each", 1, work, backups=False))
    assert len(list(tmp_path.iterdir())) == 1


def hang_in_the_first_pass(trap, dask_worker):
    def execute(run, step):
        Run.execute = real
        trap.hang(dask_worker)
        return real(run, step)

    real, Run.execute = Run.execute, execute


def test_a_batch_takes_a_store_over_from_its_own_hung_worker(client, trap, tmp_path, monkeypatch):
    monkeypatch.setattr("stpdask.cluster.watch.HUNG_SECONDS", 1)
    client.run(hang_in_the_first_pass, trap)
    np.save(source := tmp_path / "a.npy", photograph())
    batch = stpdask.decompose([source], tmp_path / "out", each=True, block=4, rank=3, scheduler=client)
    assert [row.status for row in batch.runs] == ["ok"] and psutil.Process(trap.pid).status() == "stopped"
    before = contents(tmp_path / "out")
    trap.open(client)
    assert contents(tmp_path / "out") == before and stpdask.verify(batch.runs[0].store).ok


def test_local_workers_that_hang_or_die_are_replaced_and_named(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("stpdask.cluster.watch.HUNG_SECONDS", 1)
    trap, workers = Trap(tmp_path), LocalProcesses(local_capacity(RunSettings(workers=1), True), Progress())
    try:
        run = Run(workers, Progress())
        assert list(run.stream("hangs", 2, lambda index: trap.hang() or index)) == [0, 1]
        assert not psutil.pid_exists(trap.pid)
        workers.watch.look()
        workers.client().cluster.scheduler.allowed_failures = 0
        with pytest.raises(WorkerKilledError, match="dies"):
            run.execute(Pass("dies", 1, lambda index: os._exit(1)))
    finally:
        workers.close()
    assert len(lines(caplog, trap.address)) == len(lines(caplog, "Worker 1 ", "has hung")) == 1
    assert len(lines(caplog, "was lost")) == 1


def test_a_small_worker_that_is_there_from_the_start_costs_no_saved_work(
    cluster, client, tmp_path, monkeypatch, caplog
):
    def execute(run, step):
        if step.name == "factor":
            raise KeyboardInterrupt
        return real(run, step)

    np.save(tmp_path / "a.npy", photograph(2000, 2400))
    call = partial(stpdask.decompose, tmp_path / "a.npy", tmp_path / "s", block=1, rank=20, scheduler=client)
    real = Run.execute
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Run, "execute", execute)
        call()
    flags = ["--name", "small", "--nthreads", 16, "--memory-limit", "600MB", "--no-nanny", "--no-dashboard"]
    flags += ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
    with started("worker", cluster.scheduler_address, *flags, module="dask"):
        client.wait_for_workers(3, 60)
        assert call().info().passes["project"]["reused"] and lines(caplog, "Worker small")
    until(lambda: len(cluster.scheduler.workers) == 2, "the small worker to go")


def test_workers_that_join_are_used_if_they_are_large_enough(caplog, tmp_path):
    def join(name, threads, memory):
        flags = ["--name", name, "--nthreads", threads, "--memory-limit", memory, "--no-nanny"]
        flags += ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        return stack.enter_context(started("worker", cluster.scheduler_address, *flags, module="dask"))

    def work(index):
        (tmp_path / str(index)).touch()
        until(lambda: len(list(tmp_path.iterdir())) >= 4, "four tasks at once")
        return get_worker().name

    def wait_for_small(index):
        until((tmp_path / "named").exists, "the small worker")
        return {get_worker().name: 1}

    with ExitStack() as stack:
        loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
        options = {"scheduler_kwargs": {"dashboard": False}, "silence_logs": 50}
        cluster = stack.enter_context(LocalCluster(n_workers=0, **loopback, **options))
        client = stack.enter_context(Client(cluster, set_as_default=False))
        join("first", 1, "1GB")
        run = stack.enter_context(running(client))
        large = join("large", 4, "4GB")
        assert set(run.stream("tiles", 20, work, backups=False)) == {"first", "large"}

        def join_in_the_middle():
            until(lambda: cluster.scheduler.queued, "the pass")
            join("small", 1, "600MB")
            until(lambda: lines(caplog, "Worker small"), "the line")
            (tmp_path / "named").touch()

        stack.enter_context(ThreadPoolExecutor(1)).submit(join_in_the_middle)
        assert run.execute(Pass("more", 40, wait_for_small)).keys() == {"first", "large"}

        client.retire_workers(names=["first"], close_workers=True)
        large.kill()
        until(lambda: len(run.workers.watch.view.workers) == 1, "the workers to go")
        last = join("last", 1, "1GB")
        assert run.execute(Pass("waiting", 4, wait_for_small)) == {"last": 4}
        last.kill()
        until(lambda: len(run.workers.watch.view.workers) == 1, "the worker to go")
        run.workers.watch.patience = 0.5
        with pytest.raises(stpdask.RunError, match=r"such as small .* too little memory"):
            run.execute(Pass("hopeless", 4, lambda index: {}))
        run.workers.close()
    assert len(lines(caplog, "Worker small", "gets none")) == 1
    assert [line.split()[1] for line in lines(caplog, "was lost")] == ["large", "last"]


@pytest.mark.parametrize("command", ["ingest", "reconstruct"])
def test_a_client_that_closes_at_any_moment_is_a_run_error(cluster, tmp_path, monkeypatch, command):
    def closing(client):
        nonlocal checks
        real(client)
        checks -= 1
        if checks == 0:
            client.close()  # just after it was found to be running

    np.save(source := tmp_path / "a.npy", photograph())
    store = stpdask.decompose(source, tmp_path / "s", block=4, rank=3)
    real = calls.require_running
    for module in ("calls", "watch", "remote"):
        monkeypatch.setattr(f"stpdask.cluster.{module}.require_running", closing)
    for moment in itertools.count(1, 3):
        checks = moment
        with Client(cluster, set_as_default=False) as client:
            try:
                if command == "ingest":
                    stpdask.ingest(source, tmp_path / "out.zarr", scheduler=client)
                else:
                    stpdask.reconstruct(store, tmp_path / "out.tif", scheduler=client)
                break
            except stpdask.RunError as error:
                assert "client was closed" in str(error)
        assert sorted(path.name for path in tmp_path.iterdir()) == ["a.npy", "s"]
    assert moment > 10
