"""Keep a queue's cluster at its size: replace the jobs that end, and grow or shrink by whole jobs.

A job that has had no worker for 15 s (Dask's `distributed.deploy.lost-worker-timeout`) is cancelled and then
replaced, so the jobs never exceed their maximum. That covers pre-emption, requeueing and the time limit. A
SLURM job that has been suspended for a minute is replaced too.

Once work has begun, a job that is refused is submitted again, at pauses that double up to five minutes. So is
one that ends before its workers join, but only under SLURM.
"""

import asyncio
import math
import time
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Scheduler, SchedulerPlugin
from distributed.core import Status
from distributed.deploy import Adaptive

from stpdask.base.progress import Progress
from stpdask.cluster import slurm_queue
from stpdask.cluster.jobs import Job

LONGEST_PAUSE = 300.0
"""The most seconds between looks at jobs that have brought no worker.

The pause doubles up to this, so that jobs which fail as they start do not flood the queue.
"""
SUSPENDED_GRACES = 4
"""A suspended job is given up after this many times the grace: a minute, or two turns of gang scheduling."""


class Attendance(SchedulerPlugin):
    """Knows which job each worker belongs to, and when each job last had one."""

    def __init__(self, processes: int) -> None:
        self.processes = processes
        self.last_seen: dict[str, float] = {}

    def job_of(self, worker: Any) -> str:
        name = str(worker.name)
        return name.rpartition("-")[0] if self.processes > 1 else name

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.last_seen[self.job_of(scheduler.workers[worker])] = time.monotonic()


class JobKeeper(Adaptive):
    """Dask's adaptive scaling, with the minimum, the maximum and every set counted in jobs.

    Dask counts workers. It then never misses a job that had several (distributed#9102), and cancels a
    whole job, busy or waiting, to be rid of one of its workers. The sets hold keys of `cluster.workers`.
    """

    def __init__(self, cluster: Any, attendance: Attendance, progress: Progress, **options: Any) -> None:
        self._cluster = cluster
        self._attendance = attendance
        self._progress = progress
        self._jobs: dict[str, Job] = cluster.workers
        # A nanny has this long to restart a worker before its job is given up.
        self._grace = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
        self._pause = self._grace
        self._looked = time.monotonic()
        self._arrivals = 0
        self._asked_of_silent = -math.inf
        super().__init__(cluster, **options)

    @property
    def plan(self) -> set[Any]:
        return set(self._cluster.worker_spec)

    @property
    def requested(self) -> set[Any]:
        return set(self._jobs)

    @property
    def observed(self) -> set[Any]:
        present = set(map(self._attendance.job_of, self._cluster.scheduler.workers.values()))
        return {key for key, job in self._jobs.items() if job.name in present}

    async def target(self) -> int:
        return math.ceil(await super().target() / self._attendance.processes)

    async def workers_to_close(self, target: int) -> list[str]:
        scheduler = self._cluster.scheduler
        job_of = self._attendance.job_of
        spare = scheduler.workers_to_close(target=target * self._attendance.processes, key=job_of)
        names = {job_of(scheduler.workers[address]) for address in spare}
        return [key for key, job in self._jobs.items() if job.name in names]

    async def scale_up(self, n: int) -> None:  # type: ignore[override]
        self._cluster.scale(jobs=n)

    async def scale_down(self, workers: list[str]) -> None:  # type: ignore[override]
        scheduler = self._cluster.scheduler
        names = {self._jobs[key].name for key in workers}
        leaving = [one.address for one in scheduler.workers.values() if self._attendance.job_of(one) in names]
        await scheduler.retire_workers(leaving, close_workers=True)
        await self._forget(workers)

    async def recommendations(self, target: int) -> dict[str, Any]:
        """Forget the jobs that are over, so that Dask finds too few and submits others."""
        for find in (self._lost, self._suspended, self._never_started):
            if over := await find():
                await self._forget(over)
        return await super().recommendations(target)

    async def _forget(self, keys: list[str]) -> None:
        if self._cluster.status == Status.running:
            await self._cluster.scale_down(keys)

    async def _lost(self) -> list[str]:
        """Cancel and return the jobs whose workers are all gone.

        Such a job may be back in the queue, or be suspended, so it is not replaced until it is cancelled.
        """
        last_seen = self._attendance.last_seen
        now = time.monotonic()
        for key in self.observed:
            last_seen[self._jobs[key].name] = now
        lost = []
        for key, job in list(self._jobs.items()):
            if now - last_seen.get(job.name, now) <= self._grace:
                continue
            if await job.cancel():
                self._progress.note(f"Job {job.job_id} has no worker left; another takes its place")
                lost.append(key)
            else:
                last_seen[job.name] = now
        return lost

    async def _suspended(self) -> list[str]:
        """Cancel and return the jobs that SLURM holds suspended. Dask keeps their workers for minutes."""
        if time.monotonic() - self._asked_of_silent < self._grace:
            return []
        patience = SUSPENDED_GRACES * self._grace
        heard = {}  # the latest heartbeat of any worker of each job
        for worker in sorted(self._cluster.scheduler.workers.values(), key=lambda worker: worker.last_seen):
            heard[self._attendance.job_of(worker)] = worker.last_seen
        silent = {
            job.slurm_id: key
            for key, job in self._jobs.items()
            if job.slurm_id and time.time() - heard.get(job.name, math.inf) > patience
        }
        if not silent:
            return []
        self._asked_of_silent = time.monotonic()
        listed = await asyncio.to_thread(slurm_queue.listings, list(silent), "--states=SUSPENDED,STOPPED")
        cancelled = []
        for slurm_id in listed or ():
            job = self._jobs.get(silent[slurm_id])
            if job and await job.cancel():
                self._progress.note(f"Job {job.job_id} is suspended; another takes its place")
                cancelled.append(silent[slurm_id])
        return cancelled

    async def _never_started(self) -> list[str]:
        """Return the jobs that were refused, or that SLURM says have ended without bringing a worker."""
        last_seen = self._attendance.last_seen
        if len(last_seen) > self._arrivals:
            self._arrivals = len(last_seen)
            self._pause = self._grace
        absent = {key: job for key, job in self._jobs.items() if job.name not in last_seen}
        if not absent or time.monotonic() - self._looked < self._pause:
            return []
        self._pause = min(2 * self._pause, LONGEST_PAUSE)
        self._looked = time.monotonic()
        failed = [key for key, job in absent.items() if job.refusal]
        if failed:
            self._progress.warn(f"the queue refused a job, which is tried again: {absent[failed[0]].refusal}")
        asked = [job.slurm_id for job in absent.values() if job.slurm_id]
        listed = await asyncio.to_thread(slurm_queue.listings, asked)
        for key, job in absent.items():
            if listed is not None and job.slurm_id and job.slurm_id not in listed:
                self._progress.note(f"Job {job.job_id} ended before a worker joined; another takes its place")
                failed.append(key)
        return failed
