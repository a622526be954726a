"""Workers as jobs of SLURM, PBS, SGE or LSF, through dask-jobqueue."""

import logging
import os
import shlex
import shutil
import warnings
from pathlib import Path
from typing import Any

import dask
from distributed import Client

from stpdask.base.errors import InputError, RunError, cause_of, import_extra
from stpdask.base.progress import Progress
from stpdask.base.raster.grid import ceil_div
from stpdask.base.report import format_bytes
from stpdask.base.settings import RunSettings
from stpdask.cluster.dashboard import serve_on_demand
from stpdask.cluster.directives import TIME, slurm_memory
from stpdask.cluster.jobs import job_class
from stpdask.cluster.keeper import Attendance, JobKeeper
from stpdask.cluster.profile import parameters, read_profile
from stpdask.cluster.remote import RemoteWorkers, hidden_from_ctrl_c, task_memory, wait_for_worker
from stpdask.cluster.slurm_queue import JobId, QueueWatch
from stpdask.plan.capacity import Capacity

ADAPT_SECONDS = 1.0
"""How often the number of jobs is compared with the number wanted."""
IDLE_SECONDS = 30.0
"""How long a job is spare before it is given back. Passes pause for less, and a new job may wait long."""


class JobQueue(RemoteWorkers):
    """The jobs of a cluster profile.

    The profile fixes the workers' memory, so a plan is made, or refused, before any job is submitted.
    """

    def __init__(self, settings: RunSettings, progress: Progress) -> None:
        self._profile = profile = read_profile(Path(settings.cluster or ""))
        self.patience = settings.wait or profile.wait
        self._uncancelled: list[str] = []
        self._job_class = job_class(profile, self._uncancelled)
        job = self._example_job()
        self._minimum, self._maximum = profile.minimum, profile.maximum
        if settings.workers:
            self._minimum = self._maximum = ceil_div(settings.workers, job.worker_processes)
        self._submit = shlex.split(job.submit_command)[0]
        self._processes = job.worker_processes
        self.job_script = job.job_script()
        threads = job.worker_process_threads
        memory = task_memory(job.worker_memory // job.worker_processes, threads)
        slots = self._maximum * job.worker_processes * threads
        super().__init__(Capacity(slots, memory, local=False), progress)
        self._warn_of_default_time(job)
        self._warn_of_less_memory(job)

    def _example_job(self) -> Any:
        """Return a job that is never submitted, and shows the script, threads and memory of the real ones."""
        from dask_jobqueue.core import Job

        profile = self._profile
        taken = set(parameters(Job, profile.cluster_class.job_cls)) - {"name", "security"}
        options = {name: value for name, value in profile.options.items() if name in taken}
        options.setdefault("job_name", "stpdask-worker")
        try:
            return self._job_class("tcp://SCHEDULER:PORT", name="WORKER", **options)
        except (ValueError, TypeError, OSError) as error:
            raise InputError(f"{profile.name}: {cause_of(error).split(', for example')[0]}") from None

    def _warn_of_default_time(self, job: Any) -> None:
        """Warn if the jobs have dask-jobqueue's default time limit.

        The default is kept, since some queues refuse a job that names no time and others start it late.
        """
        profile = self._profile
        from_environment = profile.system == "slurm" and "SBATCH_TIMELIMIT" in os.environ
        if "walltime" in profile.options or from_environment:
            return
        default = dask.config.merge(*dask.config.defaults)["jobqueue"][profile.system]["walltime"]
        if f"{TIME[profile.system].line}{default}" in job.job_script().splitlines():
            self._progress.warn(
                f"{profile.name} has no 'walltime' among its options, so each job is ended after "
                f"dask-jobqueue's default of {default}, and another must wait in the queue"
            )

    def _warn_of_less_memory(self, job: Any) -> None:
        granted = slurm_memory(job.job_script())
        if granted and granted < job.worker_memory:
            self._progress.warn(
                f"{self._profile.name} asks SLURM for {format_bytes(granted)} a job, but the plan uses its "
                f"'memory' of {format_bytes(job.worker_memory)}, so workers may be killed; make them agree"
            )

    def describe(self) -> str:
        jobs = str(self._maximum) if self._minimum == self._maximum else f"{self._minimum} to {self._maximum}"
        return (
            f"{jobs} {self._profile.system.upper()} job(s) with up to {self.capacity.slots} worker thread(s)"
        )

    def _dashboard(self) -> str:
        return self._link

    def _new_cluster(self) -> Any:
        """Start dask-jobqueue's cluster, whose scheduler runs in this process."""
        profile = self._profile
        if not shutil.which(self._submit):
            raise InputError(
                f"{profile.name}: this machine has no {self._submit} command to submit jobs with"
            )
        if profile.options.get("security"):
            import_extra("cryptography", "jobqueue", f"{profile.name}: 'security'")
        options = {"job_name": "stpdask-worker", "silence_logs": logging.CRITICAL, **profile.options}
        config_name = options.get("config_name", profile.system)
        configured = dask.config.get(f"jobqueue.{config_name}.scheduler-options", None) or {}
        scheduler = {
            "dashboard_address": "127.0.0.1:0",
            **configured,
            **options.get("scheduler_options", {}),
            "dashboard": False,
        }
        options |= {"job_cls": self._job_class, "scheduler_options": scheduler}
        try:
            # Ctrl-C must not kill a submission whose job the queue has taken, or its id would be lost.
            with hidden_from_ctrl_c(), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Using a temporary security object")
                return profile.cluster_class(**options)
        except (ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"{profile.name}: {cause_of(error)}") from None

    def _start(self) -> Any:
        profile = self._profile
        cluster = self._new_cluster()
        self._cleanup.callback(self._close, cluster)
        self._link = serve_on_demand(cluster.scheduler)
        client = self._cleanup.enter_context(Client(cluster, set_as_default=False, name="stpdask"))
        attendance = Attendance(self._processes)
        cluster.scheduler.add_plugin(attendance)
        cluster.scale(jobs=max(self._minimum, 1))
        self._progress.note(f"Waiting up to {self.patience:g} s for the first of {self.describe()}")

        def submitted() -> list[JobId]:
            return [job.slurm_id for job in list(cluster.workers.values()) if job.slurm_id]

        def check() -> str:
            for job in list(cluster.workers.values()):
                if job.refusal:
                    raise RunError(f"the queue refused the job of {profile.name}: {job.refusal}")
            queue.check()
            return queue.remark

        queue = QueueWatch(submitted, profile.name, self._progress)
        wait_for_worker(client, self.patience, f"from {profile.name}", check)
        # A fixed size adapts too: that is what replaces a job that is pre-empted or runs out of time.
        cluster.adapt(
            Adaptive=JobKeeper,
            attendance=attendance,
            progress=self._progress,
            minimum=self._minimum,
            maximum=self._maximum,
            interval=ADAPT_SECONDS,
            wait_count=round(IDLE_SECONDS / ADAPT_SECONDS),
        )
        return client

    def _close(self, cluster: Any) -> None:
        cluster.close()
        # The keys of `security: true` lie in files that only garbage collection would delete.
        for name in ("_job_key", "_job_cert", "_job_ca_file"):
            if file := getattr(cluster, name, None):
                file.close()
        if self._uncancelled:
            self._progress.warn(
                f"scancel failed, so cancel these jobs yourself: {' '.join(self._uncancelled)}"
            )
