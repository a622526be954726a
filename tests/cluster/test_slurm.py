import csv
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from tests.cluster.conftest import FLAGS
from tests.pictures import photograph
from tests.system import ROOT, free_port, need, one_line, started, until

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


def configuration(folder):
    host = socket.gethostname().split(".")[0]
    places = {
        "StateSaveLocation": "state",
        "SlurmdSpoolDir": "spool",
        "SlurmctldPidFile": "c.pid",
        "SlurmdPidFile": "d.pid",
    }
    settings = {name: folder / place for name, place in places.items()} | {
        "ClusterName": "stpdask",
        "SlurmUser": "root",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "SlurmctldPort": free_port(),
        "SlurmdPort": free_port(),
        "CommunicationParameters": "NoInAddrAny,NoCtldInAddrAny",
        "AuthInfo": f"socket={folder}/munge",
        "ProctrackType": "proctrack/linuxproc",
        "MailProg": shutil.which("true"),
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU_Memory",
        "SchedulerParameters": "sched_interval=1,batch_sched_delay=0",
        "SlurmdParameters": "config_overrides",
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=7000",
        "PartitionName": "all Nodes=ALL Default=YES",
    }
    lines = [f"{name}={value}" for name, value in settings.items()]
    return "\n".join([*lines, "PartitionName=brief Nodes=ALL MaxTime=1", ""])


@pytest.fixture(scope="module")
def slurm():
    """A real one-node SLURM on loopback. Gives the environment in which to use it."""
    programs = all(map(shutil.which, ("munged", "slurmctld", "slurmd", "sbatch")))
    need(programs and os.geteuid() == 0, "root, and Debian's slurmctld, slurmd, slurm-client and munge")
    if socket.gethostbyname(socket.gethostname()) != "127.0.0.1":
        pytest.skip("SLURM listens where the host name points, and that is not 127.0.0.1")
    with ExitStack() as stack:
        # munge insists on a short socket path that everybody can reach.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp")))
        folder.chmod(0o755)
        (folder / "slurm.conf").write_text(configuration(folder))
        (folder / "key").write_bytes(os.urandom(64))
        (folder / "key").chmod(0o600)
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": path}

        def serve(*command):
            process = subprocess.Popen(
                command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            stack.callback(process.wait, 30)
            stack.callback(process.terminate)

        files = [f"--{name}-file={folder}/{name}" for name in ("key", "pid", "seed")]
        serve("munged", "--foreground", f"--socket={folder}/munge", *files)
        until((folder / "munge").exists, "munge")
        for name in ("state", "spool"):
            (folder / name).mkdir()
        serve("slurmctld", "-D")
        serve("slurmd", "-D")
        until(lambda: ask(environment, "sinfo", "-h", "-p", "all", "-o", "%t") == "idle", "the node", 60)
        yield environment
        ask(environment, "scancel", "--user=root")
        until(lambda: not ask(environment, "squeue", "-h"), "the queue to empty", 60)


def ask(environment, *command, **options):
    return subprocess.run(
        command, env=environment, capture_output=True, text=True, timeout=240, **options
    ).stdout.strip()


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


def test_a_pre_empted_job_is_replaced(slurm, picture, check_store, tmp_path):
    (tmp_path / "p.yaml").write_text(PROFILE.format(jobs=1))
    with started("decompose", picture, "s", *FLAGS, "--cluster", "p.yaml", env=slurm, cwd=tmp_path) as run:
        until(lambda: list(tmp_path.glob("s/work-*/done.*")), "the first task")
        run.send_signal(signal.SIGSTOP)  # or it might finish first
        ask(slurm, "scancel", "--user=root", "--full", "--signal=KILL")
        until(lambda: not ask(slurm, "squeue", "-h"), "the job to end", 60)
        run.send_signal(signal.SIGCONT)
        assert run.wait(120) == 0
    assert len(list(tmp_path.glob("slurm-*.out"))) == 2
    check_store(tmp_path / "s")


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
    assert log.count(": error ") == 24, "a run was done twice"
