"""The cores and memory that this process may use: the allocation's or container's, not the host's."""

import itertools
import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

# Cores that a queue system granted on this node. The first variable that is set counts.
_CORE_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NCPUS",
    "PBS_NUM_PPN",
    "NSLOTS",
    "LSB_DJOB_NUMPROC",
)


def _variable(name: str) -> int:
    value = os.environ.get(name, "").strip()
    return int(value) if value.isdecimal() else 0


def _cgroup_values(root: Path, controller: str, *names: str) -> Iterator[list[str]]:
    """Give the words in these files, for this process's control group and each above it, version 1 or 2."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and controller not in controllers.split(","):
                continue
            group = Path(path.lstrip("/"))
            # The folder's name need not list the controllers in the kernel's order.
            mounts = {controllers, ",".join(reversed(controllers.split(","))), controllers and controller}
            for mount, part in itertools.product(mounts, (group, *group.parents)):
                folder = root / "sys/fs/cgroup" / mount / part
                with suppress(OSError):
                    yield [word for name in names for word in (folder / name).read_text().split()]


def _tasks_here() -> int:
    """Count the copies of this program that srun started on this node. They share what was granted on it.

    A batch script's own shell is no step, and has the allocation to itself.
    """
    spelt = os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")
    if not spelt and "SLURM_STEP_ID" in os.environ:
        spelt = os.environ.get("SLURM_TASKS_PER_NODE") or os.environ.get("SLURM_NTASKS", "")
    node = _variable("SLURM_NODEID")
    for tasks, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", spelt):  # as in 8(x2),4
        node -= int(nodes or 1)
        if node < 0:
            return max(1, int(tasks))
    return 1


def _resident_limit() -> int:
    """Return ``ulimit -m``, which srun sets to the memory of all its tasks on the node, or 0 for none."""
    with suppress(ImportError):
        import resource

        return max(0, resource.getrlimit(resource.RLIMIT_RSS)[0])
    return 0


def _visible_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def available_cores(root: Path = Path("/")) -> int:
    """Return the fewest cores that the machine, a queue system or a control group allows."""
    visible = _visible_cores()
    limits = [visible]
    for name in _CORE_VARIABLES:
        if granted := _variable(name):
            limits.append(granted)
            break
    tasks = _tasks_here()
    if tasks > 1 and not _variable("SLURM_CPUS_PER_TASK"):
        on_node = _variable("SLURM_CPUS_ON_NODE") or visible
        limits.append(on_node // tasks)
    for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
        for quota, period in _cgroup_values(root, "cpu", *names):
            if quota.isdecimal():
                limits.append(math.ceil(int(quota) / int(period)))
    return max(1, min(limits))


def available_memory(root: Path = Path("/")) -> tuple[int, bool]:
    """Return the bytes to use, and whether they were granted to this job, not shared with the machine."""
    tasks = _tasks_here()
    total = int(psutil.virtual_memory().total)
    # These limits are for all the tasks on the node together. One that is not set is 0.
    shared = [total, _variable("SLURM_MEM_PER_NODE") * 2**20, _variable("PBS_RESC_MEM"), _resident_limit()]
    for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
        shared += [int(limit) for (limit,) in _cgroup_values(root, "memory", name) if limit.isdecimal()]
    cores = _variable("SLURM_CPUS_PER_TASK") or max(1, _variable("SLURM_CPUS_ON_NODE") // tasks)
    own = _variable("SLURM_MEM_PER_CPU") * cores * 2**20
    limit = min(size for size in (own, *(size // tasks for size in shared)) if size)
    return limit, limit < total // tasks
