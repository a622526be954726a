"""A result's record of how, where and from what it was made."""

import os
import platform
import socket
import time
from pathlib import PurePath
from typing import Any

from stpdask.api.running.session import Caller, Session, caller
from stpdask.base.files.locations import is_url, redact
from stpdask.base.installed import installed_version
from stpdask.base.settings import Settings
from stpdask.io.source import Source
from stpdask.passes.runner import Run
from stpdask.store.logbook import Spent
from stpdask.version import RESULTS, VERSION

JOB_VARIABLES = ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID")


def provenance(session: Session, run: Run, *settings: Settings) -> dict[str, Any]:
    """Say how a result was made. Run settings stay out: they may hold addresses, and change no result."""
    libraries = {name: installed_version(name) for name in ("numpy", "dask", "zarr")}
    record: dict[str, Any] = {
        "versions": {
            "stpdask": VERSION,
            "results": str(RESULTS),
            "python": platform.python_version(),
            **libraries,
        },
        "settings": {k: v for group in settings for k, v in group.model_dump(exclude_none=True).items()},
        "passes": run.timings,
        "seconds": session.seconds,
    }
    if stamp := caller.get(Caller()).stamp:
        record["batch"] = stamp
    return record


def origin(session: Session, source: Source, spent: Spent, anonymous: bool) -> dict[str, Any]:
    """Say where a store came from, and what it cost. What is unknown takes none of its bytes."""
    fields = {
        "source_file": _source_file(source, anonymous),
        "source_crop": source.crop and source.crop._asdict(),
        "created": _timestamp(time.time()),
        "host": None if anonymous else socket.gethostname(),
        "job_id": _job_id(),
        "workers": session.workers.capacity.slots,
        "peak_memory_bytes": spent.peak_memory_bytes,
        "cpu_seconds": round(spent.cpu_seconds, 2),
    }
    if spent.attempts > 1:
        fields["attempts"] = spent.attempts
    return {name: value for name, value in fields.items() if value is not None}


def _source_file(source: Source, anonymous: bool) -> dict[str, Any] | None:
    """Describe the file, or all those of a folder or a glob as one. An array in memory has none."""
    size, modified = source.versions.extent()
    if size is None and not is_url(source.name):
        return None
    described: dict[str, Any] = {"name": None, "bytes": size, "modified": modified}
    if not anonymous:
        described["name"] = PurePath(redact(source.name)).name
    if modified:
        described["modified"] = _timestamp(modified)
    return described


def _timestamp(seconds: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


def _job_id() -> str | None:
    """Find the queue's id of the job that this process runs in."""
    names = list(JOB_VARIABLES)
    if "SGE_ROOT" in os.environ:  # other programs than Grid Engine set JOB_ID too
        names.append("JOB_ID")
    for name in names:
        if found := os.environ.get(name):
            return found.partition(".")[0]  # PBS adds its server's name
    return None
