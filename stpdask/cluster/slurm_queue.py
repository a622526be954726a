"""Why SLURM has not started our jobs."""

import re
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress

from stpdask.base.errors import RunError
from stpdask.base.progress import Progress

FIRST_PAUSE, LONGEST_PAUSE = 1.0, 60.0
"""Seconds between questions. They double, since a controller serves everybody."""
_HOPELESS = re.compile(
    r"Partition(TimeLimit|Config)|BadConstraints|Invalid(Account|QOS)|(Account|QOS)NotAllowed"
    r"|DependencyNeverSatisfied|MaxMemPerLimit|(QOS|Assoc)Max\w+Per(Job|Node)\w*|QOSMin\w+"
)
"""Reasons that no wait will end: the job asks for what it may never have."""


class QueueWatch:
    """Call `check` while waiting. It shows each new reason, and raises once waiting is pointless."""

    def __init__(self, jobs: Callable[[], list[str]], profile: str, progress: Progress) -> None:
        self._jobs, self._profile, self._progress = jobs, profile, progress
        self._pause, self._asked = FIRST_PAUSE, time.monotonic()
        self._reasons: set[str] | None = None

    @property
    def remark(self) -> str:
        """The latest reasons, as a clause."""
        waiting = ", ".join(sorted((self._reasons or set()) - {"None"}))
        return waiting and f"the queue's reason is {waiting}"

    def check(self) -> None:
        if time.monotonic() - self._asked < self._pause or not (jobs := self._jobs()):
            return
        self._pause, self._asked = min(2 * self._pause, LONGEST_PAUSE), time.monotonic()
        before, self._reasons = self._reasons, _reasons(jobs)
        if self._reasons != before:
            if self.remark:
                self._progress.note(f"Still waiting: {self.remark}")
        elif before == set():
            raise RunError(
                f"the jobs of {self._profile} ({', '.join(jobs[:3])}) ended before a worker joined; "
                "their logs say why"
            )
        elif before and all(map(_HOPELESS.fullmatch, before)):
            raise RunError(f"the jobs can never start: {self.remark}; change {self._profile}")


def _reasons(jobs: list[str]) -> set[str] | None:
    """Of those that are waiting or running. None if the queue does not say."""
    command = ["squeue", "--noheader", "--format=%r", f"--jobs={','.join(jobs)}"]
    with suppress(OSError, subprocess.SubprocessError):
        done = subprocess.run(command, capture_output=True, text=True, timeout=20)
        if done.returncode == 0 or "Invalid job id" in done.stderr:
            return {line.strip() for line in done.stdout.splitlines()}
    return None
