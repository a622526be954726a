"""One job of a queue: dask-jobqueue's, but with the user's directives first and the queue's answers kept."""

import asyncio
import itertools
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

from distributed.deploy.spec import ProcessInterface

from stpdask.base.errors import cause_of
from stpdask.cluster import directives, slurm_queue
from stpdask.cluster.profile import Profile

_Overridden: Any = object
"""Stands for dask-jobqueue's class of job, which only the profile names."""


class Job(Protocol):
    """What the classes of `job_class` offer."""

    name: str
    """The name of its worker. Several workers add "-0", "-1" and so on."""
    job_id: str | None
    slurm_id: slurm_queue.JobId | None
    refusal: str
    """Why the queue did not take it, if it did not."""

    async def cancel(self) -> bool:
        """Take the job off the queue. Return False if it may still be there."""


class _Refused(Exception):
    """The submit command failed. The message is what it printed."""


def job_class(profile: Profile, uncancelled: list[str]) -> type[Any]:
    """Return a class for the cluster's `job_cls`. A job that outlives its closing is put in `uncancelled`."""

    class QueueJob(_QueueJob, profile.cluster_class.job_cls):  # type: ignore[name-defined]
        _profile = profile
        _uncancelled = uncancelled
        _serial = itertools.count()

    return QueueJob


class _QueueJob(_Overridden):
    """Our changes to the job of any queue system. `job_class` puts them before dask-jobqueue's class."""

    _profile: Profile
    _uncancelled: list[str]
    _serial: Iterator[int]

    slurm_id: slurm_queue.JobId | None = None
    refusal = ""
    _cancelled = False

    def __init__(self, scheduler: str, name: str, **options: Any) -> None:
        # Dask gives a replacement the name of the job before it, whose workers may linger.
        super().__init__(scheduler, name=f"{name}-{next(self._serial)}", **options)

    def job_script(self) -> str:
        """Return dask-jobqueue's script, without those of its directives that the user's own replace."""
        script: str = super().job_script()
        header = self.job_header.split("\n")
        generated = header[: len(header) - len(self.job_extra_directives)]
        for resource in _replaceable(self._profile):
            script = directives.without_duplicate(script, generated, resource)
        return script

    async def start(self) -> None:
        """Submit the job. This runs in the background, where an error would only be logged."""
        try:
            await super().start()
        except (_Refused, OSError, ValueError) as error:
            self.refusal = cause_of(error)
            await ProcessInterface.start(self)

    async def _submit_job(self, script: str) -> str:
        answer = await _submit(self.submit_command, script, getattr(self, "use_stdin", False))
        if self._profile.system == "slurm":
            self.slurm_id = slurm_queue.submitted_id(answer)
        return answer

    def _job_id_from_submit_output(self, answer: str) -> str:
        return self.slurm_id.number if self.slurm_id else super()._job_id_from_submit_output(answer)

    async def cancel(self) -> bool:
        if self._cancelled:
            return True
        if self.slurm_id:
            self._cancelled = await asyncio.to_thread(slurm_queue.cancel, self.slurm_id)
        else:
            # qdel and bkill fail for a job that has ended too, so their failure tells nothing.
            await super().close()
            self._cancelled = True
        return self._cancelled

    async def close(self) -> None:
        if self.job_id and not await self.cancel():
            self._uncancelled.append(self.job_id)
        await ProcessInterface.close(self)


def _replaceable(profile: Profile) -> list[directives.Resource]:
    """Return the resources for which a directive of the user's takes the place of dask-jobqueue's."""
    resources = []
    if profile.system in directives.MEMORY:
        resources.append(directives.MEMORY[profile.system])
    if "walltime" not in profile.options:
        resources.append(directives.TIME[profile.system])
    return resources


async def _submit(command: str, script: str, on_stdin: bool) -> str:
    """Return what the submit command prints. dask-jobqueue's own call discards bsub's standard error."""
    words = shlex.split(command)
    if not on_stdin:
        words.append(script)
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(*words, stdin=pipe, stdout=pipe, stderr=pipe)
    given = Path(script).read_bytes() if on_stdin else b""
    printed = await process.communicate(given)
    answer, complaint = (text.decode(errors="replace").strip() for text in printed)
    if process.returncode:
        # A site's filter may give its reason on either stream.
        raise _Refused(f"{complaint} {answer}".strip() or f"{words[0]} exited with {process.returncode}")
    return answer
