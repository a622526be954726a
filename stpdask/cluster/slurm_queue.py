"""What SLURM says of our jobs: where they are, why they have not started, and whether they are gone."""

import os
import re
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass

from stpdask.base.errors import RunError
from stpdask.base.progress import Progress

FIRST_PAUSE, LONGEST_PAUSE = 1.0, 60.0
"""Seconds between questions. They double, since a controller serves everybody."""
ANSWER_SECONDS = 30
"""How long a command may take. SLURM's own commands give up on a controller sooner."""
_HOPELESS = re.compile(
    r"Partition(TimeLimit|Config)|Invalid(Account|QOS)|(Account|QOS)NotAllowed"
    r"|DependencyNeverSatisfied|MaxMemPerLimit|(QOS|Assoc)Max\w+Per(Job|Node)\w*|QOSMin\w+"
)
"""Reasons that no wait will end: the job asks for what it may never have.

BadConstraints is not one: the job can still run once a node has what it asks for.
"""


@dataclass(frozen=True)
class JobId:
    number: str
    cluster: str | None
    """Where sbatch sent the job, if it was given -M. Another cluster may have a job of the same number."""


@dataclass(frozen=True)
class Listing:
    """What squeue shows of a job that is waiting or running."""

    reason: str
    partitions: str

    @property
    def hopeless(self) -> bool:
        """Whether no wait will let it start.

        That cannot be told of a job that may run in several partitions: its reason is that of only one.
        """
        return "," not in self.partitions and bool(_HOPELESS.fullmatch(self.reason))


def submitted_id(answer: str) -> JobId | None:
    """Read sbatch's answer, which names the cluster however that was chosen.

    >>> submitted_id("Submitted batch job 12 on cluster b2")
    JobId(number='12', cluster='b2')
    >>> submitted_id("12;b2")  # with --parsable
    JobId(number='12', cluster='b2')
    """
    for pattern in (r"Submitted batch job (\d+)(?: on cluster (\S+))?", r"(\d+)(?:;(\S+))?"):
        if found := re.search(pattern, answer):
            return JobId(found[1], found[2])
    return None


def listings(jobs: list[JobId], *filters: str) -> dict[JobId, Listing] | None:
    """Return those of the jobs that are waiting or running, or None if the queue does not say."""
    listed = {}
    for cluster in {job.cluster for job in jobs}:
        numbers = ",".join(job.number for job in jobs if job.cluster == cluster)
        done = _run(cluster, "squeue", "--noheader", "--format=%F|%P|%r", f"--jobs={numbers}", *filters)
        if done is None or (done.returncode and "Invalid job id" not in done.stderr):
            return None
        # With -M there is also a line that names the cluster.
        for number, partitions, reason in re.findall(r"^(\d+)\|(.*?)\|(.*)", done.stdout, re.MULTILINE):
            listed[JobId(number, cluster)] = Listing(reason.strip(), partitions)
    return listed


def cancel(job: JobId) -> bool:
    """Cancel a job, and return whether it is known to be cancelled or over."""
    done = _run(job.cluster, "scancel", job.number)
    return (done is not None and done.returncode == 0) or listings([job]) == {}


def _run(cluster: str | None, program: str, *arguments: str) -> "subprocess.CompletedProcess[str] | None":
    command = [program, *arguments]
    if cluster:
        command.insert(1, f"--clusters={cluster}")
    # A user's defaults, such as SQUEUE_PARTITION, are filters that could hide our jobs.
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))
    }
    try:
        return subprocess.run(
            command, env=environment, capture_output=True, text=True, errors="replace", timeout=ANSWER_SECONDS
        )
    except (OSError, subprocess.SubprocessError):
        return None


class QueueWatch:
    """Asks SLURM why jobs wait. Its `check` shows each new reason, and raises once waiting is pointless."""

    def __init__(self, jobs: Callable[[], list[JobId]], profile: str, progress: Progress) -> None:
        self._jobs = jobs
        self._profile = profile
        self._progress = progress
        self._pause = FIRST_PAUSE
        self._asked = time.monotonic()
        self._listed: dict[JobId, Listing] | None = None

    @property
    def remark(self) -> str:
        """The latest reasons, as a clause."""
        listed = self._listed or {}
        reasons = {job.reason for job in listed.values()} - {"None"}
        waiting = ", ".join(sorted(reasons))
        return f"the queue's reason is {waiting}" if waiting else ""

    def check(self) -> None:
        if time.monotonic() - self._asked < self._pause or not (jobs := self._jobs()):
            return
        self._pause = min(2 * self._pause, LONGEST_PAUSE)
        self._asked = time.monotonic()
        before = self._listed
        said = self.remark
        self._listed = listings(jobs)
        # Waiting is given up only when two looks in a row agree.
        if self._listed != before:
            if self.remark and self.remark != said:
                self._progress.note(f"Still waiting: {self.remark}")
        elif before == {}:
            numbers = ", ".join(job.number for job in jobs[:3])
            raise RunError(
                f"the jobs of {self._profile} ({numbers}) ended before a worker joined; their logs say why"
            )
        elif before and all(job.hopeless for job in before.values()):
            raise RunError(f"the jobs can never start: {self.remark}; change {self._profile}")
