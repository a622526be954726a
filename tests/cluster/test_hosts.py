"""A scheduler and two workers on hosts of their own: network namespaces inside one that leads nowhere."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import stpdask
from tests.pictures import photograph
from tests.system import ROOT, arrays, need

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def private():
    """What to put before a command to give it a network, mounts and processes of its own."""
    need(shutil.which("ip") and shutil.which("unshare"), "iproute2 and util-linux")
    prefix = ["unshare", "--net", "--mount", "--pid", "--kill-child", "--mount-proc"]
    prefix += ["--map-root-user"] if os.geteuid() else []
    steps = "mount -t tmpfs tmpfs /run; ip netns add a; ip link add type bridge; ip link add type veth"
    tried = subprocess.run(
        [*prefix, "sh", "-ec", f"{steps}; ip netns exec a true"], capture_output=True, text=True
    )
    if tried.returncode:
        pytest.skip(f"network namespaces cannot be made here: {tried.stderr.strip()}")
    return prefix


@pytest.mark.parametrize(
    ("sharing", "command", "options"),
    [("folder", "compress", {"psnr": 33}), ("s3", "decompose", {"block": 4, "rank": 9})],
)
def test_a_worker_that_is_cut_off_and_comes_back_changes_nothing(
    private, tmp_path, sharing, command, options
):
    np.save(tmp_path / "a.npy", photograph(2100, 3100))
    getattr(stpdask, command)(tmp_path / "a.npy", tmp_path / "calm", **options)
    run = [sys.executable, "-m", "tests.cluster.hosts", command, sharing, tmp_path, json.dumps(options)]
    done = subprocess.run([*private, *run], cwd=ROOT, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout.splitlines()[-1]) == {
        "see the folder": [sharing == "folder"] * 2,
        "link after the pass": "DOWN",
    }
    assert stpdask.verify(tmp_path / "store").ok
    assert arrays(tmp_path / "store") == arrays(tmp_path / "calm")
