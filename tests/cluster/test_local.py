import os
import re
import resource
import shlex
import subprocess
import sys
import threading
import urllib.request

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster, WorkerPlugin, get_task_stream
from threadpoolctl import threadpool_info, threadpool_limits

import stpdask
from stpdask.base.progress import Progress
from stpdask.base.settings import RunSettings
from stpdask.cluster import machine
from stpdask.cluster.blas import _controller, one_blas_thread
from stpdask.cluster.local import LocalProcesses, local_capacity
from tests.cluster.conftest import FLAGS
from tests.pictures import noise, photograph
from tests.system import one_line, started, until

LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture
def client():
    options = {"scheduler_kwargs": {"dashboard": False}, "silence_logs": 50, "memory_limit": "2GB"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
def test_tiles_and_slices_run_on_separate_worker_processes(client, picture, check_store, tmp_path):
    stack = np.cumsum(noise((600, 600, 16)), axis=0)
    stpdask.decompose(stack, block=4, rank=30)  # both workers have their imports after this
    with get_task_stream(client) as stream:
        in_memory = stpdask.decompose(stack, block=4, rank=30)
    processes = client.run(os.getpid)
    for name in ("project", "factor"):
        used = {processes[task["worker"]] for task in stream.data if task["key"][0].startswith(name)}
        assert len(used) == 2 and os.getpid() not in used
    assert max(task["nbytes"] for task in stream.data) < 10_000
    assert stpdask.evaluate(stack, in_memory).relative_error == pytest.approx(in_memory.model_error)
    stpdask.decompose(picture, tmp_path / "s", block=(4, 6), rank=20)
    check_store(tmp_path / "s")


class Assassin(WorkerPlugin):
    """Kills the first worker that starts a task of each pass."""

    def __init__(self, folder):
        self.folder = folder

    def transition(self, key, start, finish, **details):
        if finish == "executing" and isinstance(key, tuple) and not key[0].startswith("finish"):
            try:
                (self.folder / key[0].rsplit("-", 1)[0]).touch(exist_ok=False)
            except FileExistsError:
                return
            os.kill(os.getpid(), 9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "options"), [("decompose", {"block": 7, "rank": 9}), ("compress", {"psnr": 33})]
)
def test_a_worker_killed_in_each_pass_changes_nothing(request, as_if_large, tmp_path, command, options):
    from PIL import Image

    Image.fromarray(photograph(1100, 2600)).save(tmp_path / "a.png")
    run = getattr(stpdask, command)
    expected = run(tmp_path / "a.png", tmp_path / "calm", **options).reconstruct().compute()
    client = request.getfixturevalue("client")
    (killed := tmp_path / "killed").mkdir()
    client.register_plugin(Assassin(killed))
    result = run(tmp_path / "a.png", tmp_path / "s", **options)
    assert {path.name for path in killed.iterdir()} >= set(result.info().passes)
    assert ("stage" if command == "decompose" else "code") in result.info().passes
    np.testing.assert_array_equal(result.reconstruct().compute(scheduler="threads"), expected)


@pytest.mark.slow
def test_four_workers_on_loopback_give_what_one_gives(picture, check_store, tmp_path):
    with started("decompose", picture, tmp_path / "s", *FLAGS, "--workers", 4, "--memory", "2GB") as run:
        until(lambda: "dashboard" in run.stderr.readline(), "the cluster")
        family = [psutil.Process(run.pid), *psutil.Process(run.pid).children(recursive=True)]
        sockets = [connection for process in family for connection in process.net_connections()]
        assert sum(connection.status == "LISTEN" for connection in sockets) >= 5
        assert {connection.laddr.ip for connection in sockets} == {"127.0.0.1"}
        assert run.wait(120) == 0
    check_store(tmp_path / "s")


@pytest.mark.slow
def test_the_printed_dashboard_opens():
    class Notes(Progress):
        def note(self, text):
            self.last = text

    workers = LocalProcesses(local_capacity(RunSettings(workers=1), True), notes := Notes())
    try:
        workers.client()
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        assert b"Bokeh" in opener.open(re.search(r"http://127\S+", notes.last)[0], timeout=60).read()
    finally:
        workers.close()


def test_library_calls_start_no_process(picture, monkeypatch):
    monkeypatch.setattr(LocalProcesses, "__init__", lambda *arguments: pytest.fail("chose processes"))
    assert stpdask.decompose(picture, block=8, rank=3, workers=3).block_rank == [3, 3, 3]


def test_blas_gets_one_thread_and_then_its_own_again():
    def threads():
        return min(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    with threadpool_limits(2):
        with one_blas_thread():
            with one_blas_thread():
                assert threads() == 1
            assert threads() == 1
        assert threads() == 2


@pytest.fixture
def host(tmp_path, monkeypatch):
    """A machine of 64 cores, with files to be laid under a root of its own."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (-1, -1))
    for name in os.environ:
        if name.startswith(("SLURM", "PBS", "LSB", "NSLOTS", "NCPUS")):
            monkeypatch.delenv(name)

    def lay(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        return machine.available_cores(tmp_path), machine.available_memory(tmp_path)

    return lay


def test_a_container_sets_cores_and_memory(host):
    assert host({}) == (64, (psutil.virtual_memory().total, False))
    version_2 = {
        "proc/self/cgroup": "0::/job/step\n",
        "sys/fs/cgroup/job/step/memory.max": "max\n",
        "sys/fs/cgroup/job/step/cpu.max": "max 100000\n",
        "sys/fs/cgroup/job/memory.max": "900000000\n",
        "sys/fs/cgroup/job/cpu.max": "250000 100000\n",
    }
    assert host(version_2) == (3, (900_000_000, True))
    version_1 = {
        "proc/self/cgroup": "4:memory:/docker/1\n3:cpu,cpuacct:/docker/1\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "800000000\n",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "200000\n",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000\n",
    }
    assert host(version_1) == (2, (800_000_000, True))


def test_an_allocation_sets_cores_and_memory(host, monkeypatch):
    for name, value in {"SLURM_CPUS_ON_NODE": "3", "SLURM_MEM_PER_CPU": "300"}.items():
        monkeypatch.setenv(name, value)
    assert host({}) == (3, (900 * 2**20, True))


@pytest.mark.parametrize(
    ("variables", "shares"),
    [
        ({"SLURM_STEP_TASKS_PER_NODE": "8"}, 1),
        ({"SLURM_STEP_TASKS_PER_NODE": "8(x2),4", "SLURM_NODEID": "2"}, 2),
        ({"SLURM_STEP_TASKS_PER_NODE": "2", "SLURM_CPUS_PER_TASK": "4"}, 4),
        ({"SLURM_NTASKS": "8"}, 8),
    ],
)
@pytest.mark.parametrize("memory", [{"SLURM_MEM_PER_CPU": "100"}, {"SLURM_MEM_PER_NODE": "800"}])
def test_the_tasks_of_srun_take_a_share_each(host, monkeypatch, variables, shares, memory):
    for name, value in {"SLURM_CPUS_ON_NODE": "8", **variables, **memory}.items():
        monkeypatch.setenv(name, value)
    assert host({}) == (shares, (shares * 100 * 2**20, True))


def test_softer_limits_and_other_spellings_count(host, monkeypatch):
    files = {
        "proc/self/cgroup": "3:cpuacct,cpu:/\n0::/\n",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "300000\n",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000\n",
        "sys/fs/cgroup/memory.max": "max\n",
        "sys/fs/cgroup/memory.high": "700000000\n",
    }
    assert host(files) == (3, (700_000_000, True))
    monkeypatch.setattr(resource, "getrlimit", {resource.RLIMIT_RSS: (600_000_000, -1)}.get)
    assert host({}) == (3, (600_000_000, True))


def test_an_address_space_limit_bounds_each_process(host, monkeypatch):
    limits = {resource.RLIMIT_AS: (10**9, -1)}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: limits.get(kind, (-1, -1)))
    threads = local_capacity(RunSettings(), False, True)
    assert threads.slots > 1 and threads.peak(threads.task_memory) < 7 * 10**8
    assert 10**8 < local_capacity(RunSettings(workers=3), True).task_memory < 5 * 10**8
    assert local_capacity(RunSettings(workers=1, memory="3GB"), False).task_memory > 2 * 10**9


@pytest.mark.slow
def test_a_command_under_ulimit_v_finishes_or_names_the_limit(picture, check_store, tmp_path):
    def under(limit, *flags):
        command = shlex.join(
            [sys.executable, "-m", "stpdask", "decompose", str(picture), "s", *FLAGS, *flags]
        )
        shell = f"ulimit -v {limit // 1024}; {command}"
        return subprocess.run(shell, shell=True, cwd=tmp_path, capture_output=True, text=True, timeout=200)

    one_line(under(440_000_000), 2, "ulimit -v")
    done = under(800_000_000, "--workers", "2")
    assert done.returncode == 0, done.stderr
    check_store(tmp_path / "s")


def test_blas_gets_its_threads_back_from_a_thread_that_did_not_take_them():
    def limits():
        return {library["num_threads"] for library in _controller().select(user_api="blas").info()}

    before, entered, leave = limits(), threading.Event(), threading.Event()

    def other():
        with one_blas_thread():
            entered.set()
            leave.wait()

    thread = threading.Thread(target=other)
    with one_blas_thread():
        thread.start()
        entered.wait()
        assert limits() == {1}
    leave.set()
    thread.join()
    assert limits() == before
