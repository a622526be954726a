"""Before any work: do the workers have this stpdask, and can they reach the files?"""

import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from stpdask.base.errors import InputError, cause_of
from stpdask.base.files.folders import open_folder
from stpdask.base.files.locations import is_url, open_filesystem, redact

MAX_INPUTS = 8
"""Of an input that is thousands of files, so many are tried."""
SETTLE_SECONDS = 3.0
"""A network file system may take a moment to show a new file."""


def _identifier() -> Callable[[], str]:
    # Nested, so that it is sent by value and runs on a worker that has no stpdask, or another one.
    def identify() -> str:
        import hashlib
        import importlib
        import pathlib

        try:
            package = importlib.import_module("stpdask")
        except ImportError:
            return "no stpdask"
        digest = hashlib.sha256()
        for path in sorted(pathlib.Path(package.__path__[0]).rglob("*.py")):
            digest.update(path.read_bytes())
        return f"stpdask {getattr(package, '__version__', '?')} (code {digest.hexdigest()[:8]})"

    return identify


def _ask(client: Any, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    """Each worker's answer. One that died meanwhile is Dask's to replace."""
    answers = client.run(function, *arguments, on_error="return")
    return {worker: answer for worker, answer in answers.items() if not isinstance(answer, OSError)}


def _some(workers: list[str], total: int) -> str:
    return (
        f"{len(workers)} of {total} workers ({', '.join(sorted(workers)[:3])}{', ...' * (len(workers) > 3)})"
    )


def require_same_stpdask(client: Any) -> None:
    identify = _identifier()
    ours, answers = identify(), _ask(client, identify)
    if others := [worker for worker, answer in answers.items() if answer != ours]:
        raise InputError(
            f"{_some(others, len(answers))} have {answers[others[0]]}, and this is {ours}; "
            "install the same on every machine"
        )


def require_access(client: Any, read: dict[str, str], write: dict[str, str]) -> None:
    """A worker must see the client's own probe file: a folder of that name on its own disk will not do."""
    probe = f"probe-{secrets.token_hex(8)}"
    inputs = list(read)[:: max(1, len(read) // MAX_INPUTS)]
    try:
        for place in write:
            open_folder(place).write(probe, [b"probe"])
        answers = _ask(client, _faults, inputs, list(write), probe)
    finally:
        for place in write:
            with suppress(OSError):
                open_folder(place).remove(probe)
    problems = []
    for place, role in (read | write).items():
        if failing := [worker for worker, faults in answers.items() if place in faults]:
            verb = "write to" if place in write else "read"
            cause = answers[failing[0]][place]
            problems.append(f"{_some(failing, len(answers))} cannot {verb} the {role} {place} ({cause})")
    if problems:
        raise InputError(redact(f"{'; '.join(problems[:3])}; use places that every machine shares"))


def _faults(inputs: list[str], folders: list[str], probe: str) -> dict[str, str]:
    faults, deadline = {}, time.monotonic() + SETTLE_SECONDS
    for place in (*inputs, *folders):
        try:
            if place not in folders:
                _touch(place)
                continue
            folder = open_folder(place)
            while not folder.exists(probe) and time.monotonic() < deadline:
                time.sleep(0.2)
            folder.read(probe)
            folder.write(mine := f"{probe}-{secrets.token_hex(4)}", [b"probe"])
            folder.remove(mine)
        except Exception as error:
            faults[place] = "it is not there" if isinstance(error, FileNotFoundError) else cause_of(error)
    return faults


def _touch(place: str) -> None:
    if is_url(place):
        filesystem, path = open_filesystem(place)
        if not place.startswith("http"):  # a web server need not list the folder of a Zarr array
            filesystem.info(path)
    elif Path(place).is_dir():
        next(Path(place).iterdir(), None)
    else:
        Path(place).open("rb").close()
