"""One job of a queue: dask-jobqueue's, but with the user's directives first and the queue's answers kept."""

import asyncio
import itertools
import shlex
from pathlib import Path
from typing import Any, Protocol

from distributed.deploy.spec import ProcessInterface

from stpdask.base.errors import cause_of
from stpdask.cluster import directives, slurm_queue
from stpdask.cluster.profile import Profile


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
    base: Any = profile.cluster_class.job_cls
    serial = itertools.count()
    resources = [directives.MEMORY.get(profile.system)]
    if "walltime" not in profile.options:
        resources.append(directives.TIME[profile.system])

    class QueueJob(base):
        slurm_id: slurm_queue.JobId | None = None
        refusal = ""
        _cancelled = False

        def __init__(self, scheduler: str, name: str, **options: Any) -> None:
            # Dask gives a replacement the name of the job before it, whose workers may linger.
            super().__init__(scheduler, name=f"{name}-{next(serial)}", **options)

        def job_script(self) -> str:
            script: str = super().job_script()
            header = self.job_header.split("\n")
            generated = header[: len(header) - len(self.job_extra_directives)]
            for resource in filter(None, resources):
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
            if profile.system == "slurm":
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
                uncancelled.append(self.job_id)
            await ProcessInterface.close(self)

    return QueueJob


async def _submit(command: str, script: str, on_stdin: bool) -> str:
    """Return what the submit command prints. dask-jobqueue's own call discards bsub's standard error."""
    words = shlex.split(command) if on_stdin else [*shlex.split(command), script]
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(*words, stdin=pipe, stdout=pipe, stderr=pipe)
    printed = await process.communicate(Path(script).read_bytes() if on_stdin else b"")
    answer, complaint = (text.decode(errors="replace").strip() for text in printed)
    if process.returncode:
        # A site's filter may give its reason on either stream.
        raise _Refused(f"{complaint} {answer}".strip() or f"{words[0]} exited with {process.returncode}")
    return answer
