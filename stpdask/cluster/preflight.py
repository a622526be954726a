"""Before any work: do the workers have this stpdask, and can they reach the files?

Workers that join later are checked for their code and their memory only.
"""

import asyncio
import os
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from stpdask.base.errors import InputError, RunError, cause_of
from stpdask.base.files.folders import Folder, open_folder
from stpdask.base.files.locations import is_url, open_filesystem, redact
from stpdask.base.messages import Flag
from stpdask.cluster.calls import ask
from stpdask.cluster.watch import Watch

MAX_INPUTS = 8
"""About this many files are tried, of an input that may have thousands."""
SETTLE_SECONDS = 3.0
"""A network file system may take a moment to show a new file."""
ANSWER_SECONDS = 10.0
"""How long after the first worker the others may answer. They may have to load stpdask, or to settle."""


def _identifier() -> Callable[[], tuple[str, str]]:
    # Nested, so that it is sent by value and runs on a worker that has no stpdask, or another one.
    def identify() -> tuple[str, str]:
        """Return a digest of the code, and words for it. A commit to the docs makes no other code."""
        import hashlib
        import importlib
        import pathlib

        try:
            package = importlib.import_module("stpdask")
        except ImportError:
            return "", "no stpdask"
        digest = hashlib.sha256()
        for path in sorted(pathlib.Path(package.__path__[0]).rglob("*.py")):
            digest.update(path.read_bytes())
        code = digest.hexdigest()[:8]
        return code, f"stpdask {getattr(package, '__version__', '?')} (code {code})"

    return identify


@cache
def own_code() -> tuple[str, str]:
    """Return the digest of this process's stpdask, and words for it."""
    return _identifier()()


def _ask(watch: Watch, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    """Return the answer of each worker that gives one in time. The others are named and set aside.

    One that died meanwhile is Dask's to replace.
    """
    workers = watch.look().workers
    # Those that are known to be silent are waited for only if there are no others.
    asked = [address for address, worker in workers.items() if not worker.is_silent] or list(workers)
    if not asked:
        return {}
    question = partial(_ask_each, watch, asked, function, arguments)
    answers = ask(watch.client, question, watch.patience + 2 * ANSWER_SECONDS)
    silent = [address for address in workers if address not in answers]
    if not answers:
        raise RunError(
            f"{_some(silent, len(workers))} have not answered for {watch.patience:g} s; check their "
            f"logs; a longer {Flag('wait')} may help"
        )
    for address in silent:
        watch.say_once(address, "silent", "does not answer, and gets no tasks until it does")
        watch.set_aside(address)
    return {address: answer for address, answer in answers.items() if not isinstance(answer, OSError)}


async def _ask_each(
    watch: Watch, addresses: list[str], function: Callable[..., Any], arguments: tuple[Any, ...]
) -> dict[str, Any]:
    """Ask the workers one by one, since a call to all of them gives no answer until it has every answer."""
    run = partial(watch.client.run, function, *arguments, on_error="return", asynchronous=True)
    calls = [asyncio.ensure_future(run(workers=[address])) for address in addresses]
    try:
        done, _ = await asyncio.wait(calls, timeout=watch.patience, return_when=asyncio.FIRST_COMPLETED)
        if done:
            done, _ = await asyncio.wait(calls, timeout=ANSWER_SECONDS)
        return {address: answer for call in done for address, answer in call.result().items()}
    finally:
        for call in calls:
            call.cancel()


def _some(workers: list[str], total: int) -> str:
    names = sorted(workers)[:3]
    if len(workers) > 3:
        names.append("...")
    return f"{len(workers)} of {total} workers ({', '.join(names)})"


def require_same_stpdask(watch: Watch) -> None:
    identify = _identifier()
    code, ours = identify()
    answers = _ask(watch, identify)
    if others := [worker for worker, answer in answers.items() if answer[0] != code]:
        raise InputError(
            f"{_some(others, len(answers))} have {answers[others[0]][1]}, and this is {ours}; "
            "install the same on every machine"
        )


def require_access(watch: Watch, read: dict[str, str], write: dict[str, str]) -> None:
    """Raise unless every worker can read and write these places. Keys are locations, and values their roles.

    A worker must see the client's own probe file: a folder of that name on its own disk will not do.
    """
    probe = f"probe-{secrets.token_hex(8)}"
    inputs = list(read)[:: max(1, len(read) // MAX_INPUTS)]
    try:
        for place in write:
            open_folder(place).write(probe, [b"probe"])
        answers = _ask(watch, _faults, inputs, list(write), probe)
    finally:
        for place in write:
            with suppress(OSError):
                _remove_probes(open_folder(place), probe)
    problems = []
    for place, role in (read | write).items():
        if failing := [worker for worker, faults in answers.items() if place in faults]:
            verb = "write to" if place in write else "read"
            cause = answers[failing[0]][place]
            problems.append(f"{_some(failing, len(answers))} cannot {verb} the {role} {place} ({cause})")
    if problems:
        raise InputError(redact(f"{'; '.join(problems[:3])}; use places that every machine shares"))


def _remove_probes(folder: Folder, probe: str) -> None:
    """Delete the client's probe file, and that of any worker that hung before it could delete its own."""
    folder.remove(probe)
    for name in folder.children():
        if name.startswith(probe):
            folder.remove(name)


def is_shared(watch: Watch, folder: str) -> bool:
    """Tell at once whether every worker sees a file that the client writes. A slow file system may not."""
    probe = Path(folder, f".stpdask-probe-{secrets.token_hex(8)}")
    try:
        probe.touch()
    except OSError:  # the run will say what is wrong with the folder
        return True
    try:
        return all(_ask(watch, os.path.exists, str(probe)).values())
    finally:
        probe.unlink(missing_ok=True)


def _faults(inputs: list[str], folders: list[str], probe: str) -> dict[str, str]:
    """On a worker, return what is wrong with each place that it cannot use."""
    faults = {}
    deadline = time.monotonic() + SETTLE_SECONDS
    for place in (*inputs, *folders):
        try:
            if place in folders:
                _try_folder(open_folder(place), probe, deadline)
            else:
                _touch(place)
        except Exception as error:
            faults[place] = "it is not there" if isinstance(error, FileNotFoundError) else cause_of(error)
    return faults


def _try_folder(folder: Folder, probe: str, deadline: float) -> None:
    """Read the client's probe file, which may come as late as the `deadline`, and write one beside it."""
    while not folder.exists(probe) and time.monotonic() < deadline:
        time.sleep(0.2)
    folder.read(probe)
    mine = f"{probe}-{secrets.token_hex(4)}"
    folder.write(mine, [b"probe"])
    folder.remove(mine)


def _touch(place: str) -> None:
    """Raise if an input cannot be opened."""
    if is_url(place):
        filesystem, path = open_filesystem(place)
        if not place.startswith("http"):  # a web server need not list the folder of a Zarr array
            filesystem.info(path)
    elif Path(place).is_dir():
        next(Path(place).iterdir(), None)
    else:
        Path(place).open("rb").close()
