import csv
import os
import re
import shutil
import signal
import sys
import time
from contextlib import contextmanager

import dask
import numpy as np
import pytest

from stpdask.base.errors import RunError
from stpdask.base.progress import Progress
from stpdask.base.settings import RunSettings
from stpdask.cluster import jobqueue, slurm_queue
from tests.cluster.conftest import FLAGS
from tests.pictures import photograph
from tests.slurm import ask
from tests.system import ROOT, one_line, started, until

pytestmark = pytest.mark.slow
SCRIPTS = ROOT / "pipelines" / "slurm"
PROFILE = """
system: slurm
jobs: {jobs}
wait: 2m
options:
  cores: 1
  memory: 1GB
  walltime: 00:10:00
  scheduler_options: {{host: 127.0.0.1}}
  worker_extra_args: [--host, 127.0.0.1, --dashboard-address, "127.0.0.1:0", --no-dashboard]
"""
SEVERAL = PROFILE.replace("cores: 1", "cores: 2\n  processes: 2").replace("1GB", "2GB")


def sbatch(environment, folder, *arguments):
    ask(environment, "sbatch", *map(str, arguments), cwd=folder)
    until(lambda: not ask(environment, "squeue", "-h"), "the jobs to end", 240)
    return "".join(path.read_text() for path in folder.glob("slurm-*.out"))


def test_a_profile_starts_workers_and_cancels_them(cli, slurm, picture, check_store, tmp_path):
    (tmp_path / "p.yaml").write_text(PROFILE.format(jobs=2))
    done = cli("decompose", picture, "s", *FLAGS, "--cluster", "p.yaml", env=slurm, cwd=tmp_path)
    assert done.returncode == 0 and "2 SLURM job(s)" in done.stderr and "Traceback" not in done.stderr, (
        done.stderr
    )
    check_store(tmp_path / "s")
    until(lambda: not ask(slurm, "squeue", "-h"), "the queue to empty", 60)


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("queue: nowhere", "nvalid partition"),
        ("job_extra_directives: --hold", "within 3 s: the queue's reason is JobHeld"),
        ("queue: brief", "can never start: the queue's reason is PartitionTimeLimit"),
        ("job_script_prologue: exit 1", "ended before a worker joined"),
    ],
)
def test_jobs_that_never_start(cli, slurm, picture, tmp_path, option, words):
    (tmp_path / "p.yaml").write_text(f"{PROFILE.format(jobs=2)}  {option}\n")
    wait = 3 if "hold" in option else 120
    one_line(
        cli(
            "decompose", picture, "s", *FLAGS, "--cluster", "p.yaml", "--wait", wait, env=slurm, cwd=tmp_path
        ),
        1,
        words,
    )
    until(lambda: not ask(slurm, "squeue", "-h"), "the queue to empty", 60)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP])
def test_a_signal_cancels_waiting_jobs_and_leaves_no_key(slurm, picture, tmp_path, number):
    (tmp_path / "p.yaml").write_text(
        f"{PROFILE.format(jobs=2)}  job_extra_directives: --hold\n  security: true"
    )
    with started("decompose", picture, "s", *FLAGS, "--cluster", "p.yaml", env=slurm, cwd=tmp_path) as run:
        until(lambda: len(ask(slurm, "squeue", "-h").splitlines()) == 2, "the jobs")
        os.killpg(run.pid, number)
        assert run.wait(60) == 128 + number
    until(lambda: not ask(slurm, "squeue", "-h"), "the queue to empty", 30)
    assert not list(tmp_path.glob(".dask-jobqueue*"))


def live_jobs(slurm):
    return ask(slurm, "squeue", "-h", "--states=PENDING,RUNNING", "-o", "%i").split()


@pytest.mark.parametrize(
    ("jobs", "fault", "said"),
    [
        (1, ["scancel"], "has no worker left"),
        ("{minimum: 0, maximum: 1}", ["scontrol", "requeue"], "has no worker left"),
        (1, ["scontrol", "suspend"], "is suspended"),
    ],
)
def test_a_pre_empted_job_of_several_processes_is_replaced(
    slurm, picture, check_store, tmp_path, jobs, fault, said
):
    (tmp_path / "p.yaml").write_text(SEVERAL.format(jobs=jobs))
    hasty = slurm | {"DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "1s"}
    with started("decompose", picture, "s", *FLAGS, "--cluster", "p.yaml", env=hasty, cwd=tmp_path) as run:
        until(lambda: list(tmp_path.glob("s/work-*/done.*")), "the first task")
        run.send_signal(signal.SIGSTOP)  # or it might finish first
        (job,) = live_jobs(slurm)
        ask(slurm, *fault, job)
        until(lambda: not ask(slurm, "squeue", "-h", "--states=RUNNING,COMPLETING"), "the job to end", 60)
        if said == "is suspended":  # SLURM gives the workers 2 s of notice
            time.sleep(3)
        run.send_signal(signal.SIGCONT)
        while run.poll() is None:
            assert len(live_jobs(slurm)) <= 1
            time.sleep(0.1)
        log = run.stderr.read()
    assert run.returncode == 0 and f"Job {job} {said}" in log, log
    assert not live_jobs(slurm)
    assert len(list(tmp_path.glob("slurm-*.out"))) == 2
    check_store(tmp_path / "s")


class Lines(Progress):
    def __init__(self):
        super().__init__()
        self.text = ""

    def note(self, text):
        self.text += f"{text}\n"

    warn = note


@pytest.fixture
def queue(slurm, tmp_path, monkeypatch):
    """Opens a profile's workers in this process, with short pauses."""
    for name in ("SLURM_CONF", "PATH"):
        monkeypatch.setenv(name, slurm[name])
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(slurm_queue, "FIRST_PAUSE", 0.1)
    monkeypatch.setattr(jobqueue, "ADAPT_SECONDS", 0.1)
    monkeypatch.setattr(jobqueue, "IDLE_SECONDS", 0.3)

    @contextmanager
    def opened(profile, **settings):
        (tmp_path / "p.yaml").write_text(profile)
        workers = jobqueue.JobQueue(RunSettings(cluster="p.yaml", **settings), lines := Lines())
        try:
            with dask.config.set({"distributed.deploy.lost-worker-timeout": "0.5s"}):
                yield workers, lines
        finally:
            workers.close()
        assert not live_jobs(slurm)

    return opened


def stand_in(folder, monkeypatch, name, body):
    """Puts a script before a SLURM command on the PATH. It calls the real one as $REAL."""
    (path := folder / "bin" / name).parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/bash\nREAL={shutil.which(name)}\n{body}\n")
    path.chmod(0o755)
    monkeypatch.setenv("PATH", f"{path.parent}{os.pathsep}{os.environ['PATH']}")


def test_jobs_come_and_go_whole(queue, slurm, tmp_path, monkeypatch):
    """The node has room for one such job, so a second waits."""
    stand_in(tmp_path, monkeypatch, "sbatch", '[ -e full ] && echo "too many jobs" >&2 && exit 1; $REAL "$@"')
    profile = SEVERAL.format(jobs="{minimum: 1, maximum: 2}") + "  job_cpu: 3\n  security: true"
    with queue(profile) as (workers, lines):
        client = workers.client()
        assert client.scheduler.address.startswith("tls://")
        client.wait_for_workers(2)
        (first,) = live_jobs(slurm)

        # These tasks can never run, and call for three workers, which is a job and a half.
        (tmp_path / "full").touch()
        with dask.config.set({"distributed.scheduler.default-task-durations": {"abs": "1h"}}):
            demand = client.map(abs, range(3), resources={"none": 1})
            until(lambda: "refused a job, which is tried again: too many jobs" in lines.text, "the refusal")
        (tmp_path / "full").unlink()
        (waiting,) = until(lambda: set(live_jobs(slurm)) - {first}, "a second job")
        time.sleep(3 * jobqueue.IDLE_SECONDS)
        assert set(live_jobs(slurm)) == {first, waiting}

        ask(slurm, "scancel", waiting)
        until(lambda: len(live_jobs(slurm)) == 2, "its replacement")
        assert f"Job {waiting} ended before a worker joined" in lines.text

        client.cancel(demand)
        until(lambda: live_jobs(slurm) == [first], "the spare job to go")
        assert len(client.nthreads()) == 2


def test_a_job_that_cannot_be_cancelled_is_named(queue, slurm, tmp_path, monkeypatch):
    stand_in(tmp_path, monkeypatch, "scancel", "exit 1")
    with queue(PROFILE.format(jobs=1) + "  job_extra_directives: --hold", wait=1) as (workers, lines):
        with pytest.raises(RunError, match="no worker joined"):
            workers.client()
        workers.close()
        (job,) = live_jobs(slurm)
        ask(slurm, "scancel", job)
    assert f"cancel these jobs yourself: {job}" in lines.text


def test_jobs_on_another_cluster_are_watched_and_cancelled_there(queue, tmp_path, monkeypatch):
    """-M needs an accounting database, so scripts present our SLURM as the cluster b2 of a site."""
    stand_in(tmp_path, monkeypatch, "sbatch", 'echo "$(grep -v "SBATCH -M" "$1" | $REAL) on cluster b2"')
    only_there = '[ "$1" = --clusters=b2 ] || exit 0; shift; echo "CLUSTER: b2"; $REAL "$@"'
    for name in ("squeue", "scancel"):
        stand_in(tmp_path, monkeypatch, name, only_there)
    monkeypatch.setenv("SQUEUE_STATES", "RUNNING")
    monkeypatch.setenv("SCANCEL_STATE", "RUNNING")
    profile = PROFILE.format(jobs=2) + "  job_extra_directives: [-M b2, --hold, --mem-per-cpu=1G]"
    with queue(profile, wait=1) as (workers, _), pytest.raises(RunError, match="reason is JobHeld"):
        workers.client()


@pytest.mark.parametrize(
    ("reason", "partitions", "hopeless"),
    [
        ("BadConstraints", "all", False),
        ("PartitionTimeLimit", "brief,all", False),
        ("InvalidQOS", "all", True),
    ],
)
def test_only_a_reason_that_cannot_pass_ends_the_wait(reason, partitions, hopeless):
    assert slurm_queue.Listing(reason, partitions).hopeless == hopeless


def test_the_one_node_script_keeps_to_its_allocation(slurm, picture, check_store, tmp_path):
    sbatch(
        slurm, tmp_path, "-c", 1, "--mem=1G", SCRIPTS / "one-node.sbatch", "decompose", picture, "a b", *FLAGS
    )
    check_store(tmp_path / "a b")
    plan = ("decompose", picture, "c", *FLAGS, "--dry-run")
    log = sbatch(slurm, tmp_path, "-c", 1, "--mem=1G", SCRIPTS / "one-node.sbatch", *plan)
    assert re.search(r"workers +1 ", log)


def test_each_task_of_srun_finds_its_own_share(slurm):
    code = "from stpdask.cluster.machine import *; print(available_cores(), available_memory()[0] // 2**20)"
    shares = ask(slurm, "srun", "-n4", "--mem-per-cpu=300", sys.executable, "-c", code, cwd=ROOT)
    assert shares.splitlines() == ["1 300"] * 4


def test_the_many_nodes_script_with_an_adaptive_profile(slurm, picture, check_store, tmp_path):
    (tmp_path / "p.yaml").write_text(PROFILE.format(jobs="{minimum: 0, maximum: 2}"))
    log = sbatch(slurm, tmp_path, SCRIPTS / "many-nodes.sbatch", "p.yaml", "decompose", picture, "s", *FLAGS)
    assert "0 to 2 SLURM job(s)" in log
    check_store(tmp_path / "s")


def test_a_job_array_splits_a_sweep(slurm, tmp_path):
    for number in range(4):
        np.save(tmp_path / f"{number}.npy", photograph(200 + number, 200))
    (tmp_path / "s.yaml").write_text("output: out\ninputs: '*.npy'\ngrid: {block: [2, 4, 8], rank: [2, 4]}")
    log = sbatch(
        slurm, tmp_path, "--array=1-3", "-c", 1, "--mem=1G", SCRIPTS / "sweep-array.sbatch", "s.yaml"
    )
    with (tmp_path / "out" / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len({row["id"] for row in rows}) == len(rows) == 24
    assert {row["status"] for row in rows} == {"ok"}
    assert len(re.findall(r"\d run \d+ of 24: .*: error ", log)) == 24, "a run was done twice"
