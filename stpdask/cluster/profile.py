"""A cluster profile: which queue system, how many jobs, and the options for dask-jobqueue.

`jobs` is a number, or a `minimum` and a `maximum` for an adaptive cluster; --workers overrides it. `options`
must have the `cores` and `memory` of one job. Without a `walltime`, the time in a directive or in
`resource_spec` counts, then that in Dask's configuration, and then dask-jobqueue's 30 minutes.

SLURM's --mem, --mem-per-cpu or --mem-per-gpu in `job_extra_directives`, or LSF's -M, replaces the request
that is made from `memory`. The plan still uses `memory`.
"""

import inspect
import re
import shlex
import signal
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from stpdask.base.errors import import_extra
from stpdask.base.files.yaml_files import Document, Place, read_yaml
from stpdask.base.settings.spelling import parse_duration, parse_size, parse_whole

T = TypeVar("T")

SYSTEMS = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "sge": "SGECluster", "lsf": "LSFCluster"}
WAIT_SECONDS = 3600.0
MAX_JOBS = 10_000
_LINES = ("job_extra_directives", "job_directives_skip", "job_script_prologue", "worker_extra_args")
_NOT_FROM_A_FILE = {"self", "scheduler", "job_cls", "scheduler_cls", "loop", "asynchronous", "n_workers"}


@dataclass(frozen=True)
class Profile:
    name: str
    system: str
    cluster_class: Any
    minimum: int
    maximum: int
    """Jobs. The cluster is adaptive where these differ."""
    wait: float
    options: dict[str, Any]


def read_profile(path: Path) -> Profile:
    document = read_yaml(path)
    top = document.mapping((), document.data, ("system", "jobs", "wait", "options"))
    system = str(top.get("system", "")).lower()
    if system not in SYSTEMS:
        raise document.error(("system",), f"'system' must be one of {', '.join(SYSTEMS)}")
    jobqueue = _import_jobqueue(path)
    cluster_class = getattr(jobqueue, SYSTEMS[system])
    jobs = top.get("jobs", 1)
    if isinstance(jobs, dict):
        jobs = document.mapping(("jobs",), jobs, ("minimum", "maximum"))
        minimum = _parsed(document, ("jobs", "minimum"), parse_whole, jobs.get("minimum", 1))
        maximum = _parsed(document, ("jobs", "maximum"), parse_whole, jobs.get("maximum"))
    else:
        minimum = maximum = _parsed(document, ("jobs",), parse_whole, jobs)
    if not (0 <= minimum <= maximum and 1 <= maximum <= MAX_JOBS):
        raise document.error(("jobs",), f"'jobs' must be from 1 to {MAX_JOBS:,}, with the minimum no larger")
    wait = _parsed(document, ("wait",), parse_duration, top.get("wait", WAIT_SECONDS))
    options = _options(document, top, cluster_class)
    return Profile(str(path), system, cluster_class, minimum, maximum, wait, options)


def _import_jobqueue(path: Path) -> Any:
    """Import dask-jobqueue without its SIGINT handler.

    That handler exits with status 0, and setting it fails off the main thread.
    """
    set_handler = signal.signal
    signal.signal = lambda *arguments: None  # type: ignore[assignment]
    try:
        return import_extra("dask_jobqueue", "jobqueue", f"the cluster profile {path}")
    finally:
        signal.signal = set_handler


def _parsed(document: Document, place: Place, parse: Callable[[Any], T], value: Any) -> T:
    try:
        return parse(value)
    except ValueError as error:
        raise document.error(place, f"'{place[-1]}': {error}") from None


def parameters(*classes: Any) -> list[str]:
    """Return the named arguments that these classes' constructors take."""
    found = (p for kind in classes for p in inspect.signature(kind.__init__).parameters.values())
    return list(dict.fromkeys(p.name for p in found if p.kind == p.POSITIONAL_OR_KEYWORD))


def _options(document: Document, top: dict[str, Any], cluster_class: Any) -> dict[str, Any]:
    """Return the profile's `options`, checked, as keywords for dask-jobqueue."""
    from dask_jobqueue.core import Job, JobQueueCluster

    known = [
        name
        for name in parameters(Job, cluster_class.job_cls, JobQueueCluster)
        if name not in _NOT_FROM_A_FILE
    ]
    given = document.mapping(("options",), top.get("options") or {}, known)
    options = {}
    for name, value in given.items():
        if value is not None:
            options[name] = _option(document, name, value)
            _refuse_line_breaks(document, name, options[name])
    if options.get("processes", 1) > options.get("cores", sys.maxsize):
        raise document.error(("options", "processes"), "'processes' must not be more than 'cores'")
    if "local_directory" in options:
        options["local_directory"] = _quote_but_variables(str(options["local_directory"]))
    return {"python": shlex.quote(sys.executable), **options}


def _option(document: Document, name: str, value: Any) -> Any:
    """Check one option, and return it in the form that dask-jobqueue takes."""
    place = ("options", name)
    if name in ("cores", "processes"):
        count = _parsed(document, place, parse_whole, value)
        if count < 1:
            raise document.error(place, f"'{name}' must be at least 1")
        return count
    if name == "memory":
        size = _parsed(document, place, parse_size, value)
        if size < 10**8:
            raise document.error(place, f"'memory' is only {size} bytes; give a unit, as in 16GB")
        return f"{size}B"
    if name in _LINES:
        lines = value if isinstance(value, list) else [value]
        return [str(line) for line in lines]
    if name in ("walltime", "account", "project", "queue", "job_name"):
        return str(value)
    if name == "security":
        return document.truth(place, value) or None
    if name == "scheduler_options" and not isinstance(value, dict):
        raise document.error(place, "'scheduler_options' must be a mapping")
    return value


def _refuse_line_breaks(document: Document, name: str, value: Any) -> None:
    # Only the prologue is meant as shell. A line break anywhere else would make a command of the rest.
    if name == "job_script_prologue":
        return
    texts = value if isinstance(value, list) else [value]
    if any(isinstance(text, str) and re.search(r"[\x00-\x1f]", text) for text in texts):
        raise document.error(("options", name), f"'{name}' must not hold a line break")


def _quote_but_variables(path: str) -> str:
    """Quote a path for the shell, so that only its variables are expanded.

    >>> print(_quote_but_variables("$TMPDIR/my runs"))
    "$TMPDIR"'/my runs'
    """
    pieces = re.split(r"(\$\w+|\$\{\w+\})", path)
    quoted = []
    for index, piece in enumerate(pieces):
        if index % 2:  # text and variables take turns
            quoted.append(f'"{piece}"')
        elif piece:
            quoted.append(shlex.quote(piece))
    return "".join(quoted)
