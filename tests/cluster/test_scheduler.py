import json
import os
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
from distributed import Security

from tests.cluster.conftest import FLAGS
from tests.system import free_port, one_line, started, until

pytestmark = pytest.mark.slow
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


@contextmanager
def dask_cluster(folder, workers, *flags, environment=None, worker_environment=None):
    file = folder / "scheduler.json"
    with ExitStack() as stack:
        common = {"module": "dask", "cwd": folder, "env": os.environ | (environment or {})}
        stack.enter_context(
            started("scheduler", "--port", 0, "--scheduler-file", file, *LOOPBACK, *flags, **common)
        )
        until(lambda: file.exists() and file.read_text().endswith("}"), "the scheduler")
        common["env"] |= worker_environment or {}
        for _ in range(workers):
            limits = ["--nthreads", 1, "--memory-limit", "1GB", "--no-nanny"]
            stack.enter_context(
                started("worker", "--scheduler-file", file, *limits, *LOOPBACK, *flags, **common)
            )
        yield json.loads(file.read_text())["address"]


def test_separate_workers(cli, picture, check_store, tmp_path):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    with dask_cluster(elsewhere, 2) as address:
        done = cli("decompose", picture, "s", *FLAGS, "--scheduler", address, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        check_store(tmp_path / "s")
        on = ("--scheduler", elsewhere / "scheduler.json")
        assert cli("reconstruct", tmp_path / "s", tmp_path / "out.tif", *on).returncode == 0

        exact = ("--block", 2000, "--rank", 1, "--solver", "exact", "--memory", "20GB")
        np.save(tmp_path / "wide.npy", np.zeros((4000, 4000), "uint8"))
        one_line(
            cli("decompose", tmp_path / "wide.npy", tmp_path / "t", *exact, *on), 2, "each worker thread"
        )

        # Each process has its own /proc/self/cwd, as each node has its own /tmp.
        (tmp_path / "a.npy").symlink_to(picture)
        for role, arguments in {
            "read the input": ("/proc/self/cwd/a.npy", tmp_path / "t"),
            "write to the scratch": (picture, tmp_path / "t", "--scratch", "/proc/self/cwd/scratch"),
            "write to the output": (picture, "/proc/self/cwd/t", "--scratch", tmp_path),
        }.items():
            one_line(
                cli("decompose", *arguments, *FLAGS, *on, cwd=tmp_path), 2, f"cannot {role} /proc/self/cwd"
            )
            assert not (tmp_path / "t").exists()


def test_tls_comes_from_dasks_configuration(cli, picture, check_store, tmp_path):
    security, environment = Security.temporary(), {"DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True"}
    (cert := tmp_path / "cert.pem").write_text(security.tls_ca_file)
    (key := tmp_path / "key.pem").write_text(security.tls_client_key)
    environment["DASK_DISTRIBUTED__COMM__TLS__CA_FILE"] = str(cert)
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        environment |= {
            f"DASK_DISTRIBUTED__COMM__TLS__{role}__{n}": str(f) for n, f in (("CERT", cert), ("KEY", key))
        }
    with dask_cluster(tmp_path, 1, "--protocol", "tls", environment=environment) as address:
        arguments = ("decompose", picture, tmp_path / "s", *FLAGS, "--scheduler", address)
        one_line(cli(*arguments), 2, "certificates")
        assert address.startswith("tls://") and cli(*arguments, env=os.environ | environment).returncode == 0
    check_store(tmp_path / "s")


def test_workers_with_another_stpdask_are_named(cli, picture, tmp_path):
    (package := tmp_path / "old" / "stpdask").mkdir(parents=True)
    (package / "__init__.py").write_text("__version__ = '0.0.1'")
    with dask_cluster(tmp_path, 1, worker_environment={"PYTHONPATH": str(package.parent)}) as address:
        refused = cli("decompose", picture, tmp_path / "s", *FLAGS, "--scheduler", address)
    one_line(refused, 2, "1 of 1 workers", "stpdask 0.0.1")


def test_no_scheduler_and_no_worker(cli, picture, tmp_path):
    arguments = ("decompose", picture, tmp_path / "s", *FLAGS, "--wait", 1, "--scheduler")
    one_line(cli(*arguments, f"tcp://127.0.0.1:{free_port()}"), 1, "cannot reach")
    one_line(cli(*arguments, tmp_path / "none.json"), 2, "none.json")
    with dask_cluster(tmp_path, 0) as address:
        one_line(cli(*arguments, address), 1, "no worker joined")
