"""A real one-node SLURM on loopback."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.system import free_port, need, until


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
        "KillWait": 1,
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU_Memory",
        "SchedulerParameters": "sched_interval=1,batch_sched_delay=0",
        "SlurmdParameters": "config_overrides",
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=7000 Feature=fast",
        "PartitionName": "all Nodes=ALL Default=YES",
    }
    lines = [f"{name}={value}" for name, value in settings.items()]
    return "\n".join([*lines, "PartitionName=brief Nodes=ALL MaxTime=1", ""])


@contextmanager
def one_node():
    """Start the daemons, and give the environment in which to use them."""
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
