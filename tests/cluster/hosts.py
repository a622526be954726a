"""python -m tests.cluster.hosts COMMAND folder|s3 FOLDER OPTIONS, inside a namespace that has no network.

Joins three hosts to a bridge, runs the command on FOLDER/a.npy, and cuts a worker off in mid-pass. Leaves
the store in FOLDER/store, and prints what became of the cut. Every process ends with the namespace.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from distributed import Client, WorkerPlugin

import stpdask
from stpdask.passes.runner import Run
from tests.system import until

BRIDGE = "192.0.2.1"
HOSTS = {"scheduler": "192.0.2.2", "steady": "192.0.2.3", "cut": "192.0.2.4"}
SCHEDULER = f"tcp://{HOSTS['scheduler']}:8786"


def ip(command):
    subprocess.run(["ip", *command.split()], check=True)


def make_network():
    assert os.getpid() == 1 and not subprocess.check_output(["ip", "-brief", "link", "show", "up"]), (
        "not private"
    )
    subprocess.run(["mount", "-t", "tmpfs", "tmpfs", "/run"], check=True)  # where ip names namespaces
    ip("link set lo up"), ip("link add bridge0 up type bridge"), ip(f"address add {BRIDGE}/24 dev bridge0")
    for host, address in HOSTS.items():
        ip(f"netns add {host}")
        ip(f"link add to-{host} up master bridge0 type veth peer name eth0 netns {host}")
        for command in (f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up"):
            ip(f"-n {host} {command}")


def start(host, hidden, *arguments):
    """A Dask command on a host that sees an empty folder in place of `hidden`."""
    hide = ["sh", "-c", 'mount -t tmpfs tmpfs "$0" && exec "$@"', hidden] if hidden else []
    listen = ["--host", HOSTS[host], "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    command = ["ip", "netns", "exec", host, *hide, sys.executable, "-m", "dask", *arguments, *listen]
    return subprocess.Popen(command, stdout=sys.stderr)


def serve_s3():
    import s3fs
    from moto.server import ThreadedMotoServer

    os.environ.update(
        AWS_ENDPOINT_URL=f"http://{BRIDGE}:9000",
        AWS_ACCESS_KEY_ID="dummy",
        AWS_SECRET_ACCESS_KEY="dummy",
        AWS_DEFAULT_REGION="eu-west-1",
        AWS_EC2_METADATA_DISABLED="true",
    )
    ThreadedMotoServer(BRIDGE, 9000, verbose=False).start()
    (s3 := s3fs.S3FileSystem(use_listings_cache=False)).mkdir("bucket", region_name="eu-west-1")
    return s3


class Scissors(WorkerPlugin):
    """Takes one worker's link down as it starts a task."""

    def setup(self, worker):
        self.armed = worker.name == "cut"

    def transition(self, key, start, finish, **details):
        if self.armed and finish == "executing":
            self.armed = False
            subprocess.run(["ip", "link", "set", "eth0", "down"], check=True)


def main(command, sharing, folder, options):
    make_network()
    os.environ.update(no_proxy="*", NO_PROXY="*", DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL="6s")
    source, store, s3 = f"{folder}/a.npy", f"{folder}/store", serve_s3() if sharing == "s3" else None
    hidden, report = folder if s3 else None, {}
    start("scheduler", hidden, "scheduler")
    flags = ("worker", SCHEDULER, "--nthreads", "1", "--memory-limit", "2GB", "--no-nanny", "--name")
    workers = {host: start(host, hidden, *flags, host) for host in ("steady", "cut")}
    client = Client(SCHEDULER, timeout=120, set_as_default=False)
    client.wait_for_workers(2, timeout=120)
    report["see the folder"] = list(client.run(os.path.exists, source).values())
    if s3:
        s3.put_file(source, "bucket/a.npy")
        source, store = "s3://bucket/a.npy", "s3://bucket/store"

    def names():
        return sorted(worker["name"] for worker in client.scheduler_info()["workers"].values())

    def execute(run, step):
        if "link after the pass" in report or step.tasks < 4:
            return real(run, step)
        client.register_plugin(Scissors())
        result = real(run, step)
        link = subprocess.check_output(["ip", "-n", "cut", "-brief", "link", "show", "eth0"], text=True)
        report["link after the pass"] = link.split()[1]
        until(lambda: "cut" not in names(), "the scheduler to give the worker up")
        ip("-n cut link set eth0 up")
        # It finishes the task that it held, and learns that it was given up.
        until(lambda: workers["cut"].poll() is not None or "cut" in names(), "the worker's return")
        return result

    real, Run.execute = Run.execute, execute
    getattr(stpdask, command)(source, store, scheduler=SCHEDULER, **json.loads(options))
    for name in s3.find("bucket/store") if s3 else ():
        (path := Path(folder, name.removeprefix("bucket/"))).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(s3.cat_file(name))
    print(json.dumps(report), flush=True)
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
