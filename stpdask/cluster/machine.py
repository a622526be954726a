"""The cores and memory that this process may use: the allocation's or container's, not the host's."""

import math
import os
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
    """The words in these files, for this process's control group and each above it, version 1 or 2."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and controller not in controllers.split(","):
                continue
            group = Path(path.lstrip("/"))
            for folder in (root / "sys/fs/cgroup" / controllers / part for part in (group, *group.parents)):
                with suppress(OSError):
                    yield [word for name in names for word in (folder / name).read_text().split()]


def available_cores(root: Path = Path("/")) -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limits += [granted for name in _CORE_VARIABLES if (granted := _variable(name))][:1]
    for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
        for quota, period in _cgroup_values(root, "cpu", *names):
            if quota.isdecimal():
                limits.append(math.ceil(int(quota) / int(period)))
    return max(1, min(limits))


def available_memory(root: Path = Path("/")) -> tuple[int, bool]:
    """Bytes, and whether they were granted to this job rather than shared with the whole machine."""
    cores = _variable("SLURM_CPUS_ON_NODE") or _variable("SLURM_CPUS_PER_TASK") or 1
    granted = [
        (_variable("SLURM_MEM_PER_NODE") or _variable("SLURM_MEM_PER_CPU") * cores) * 2**20,
        _variable("PBS_RESC_MEM"),
    ]
    for name in ("memory.max", "memory.limit_in_bytes"):
        granted += [int(limit) for (limit,) in _cgroup_values(root, "memory", name) if limit.isdecimal()]
    total = int(psutil.virtual_memory().total)
    limit = min((size for size in granted if size), default=total)
    return min(limit, total), limit < total
