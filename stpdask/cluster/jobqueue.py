"""Workers as jobs of SLURM, PBS, SGE or LSF, through dask-jobqueue."""

import logging
import shlex
import shutil
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from stpdask.base.errors import InputError, RunError, cause_of
from stpdask.base.progress import Progress
from stpdask.base.settings import RunSettings
from stpdask.cluster.dashboard import serve_on_demand
from stpdask.cluster.profile import parameters, read_profile
from stpdask.cluster.remote import RemoteWorkers, hidden_from_ctrl_c, task_memory, wait_for_worker
from stpdask.cluster.slurm_queue import QueueWatch
from stpdask.plan.capacity import Capacity


class JobQueue(RemoteWorkers):
    """The profile fixes the workers' memory, so a plan is made, or refused, before any job is submitted."""

    def __init__(self, settings: RunSettings, progress: Progress) -> None:
        self._profile = profile = read_profile(Path(settings.cluster or ""))
        self.patience = settings.wait or profile.wait
        job = self._example_job()
        self._minimum, self._maximum = profile.minimum, profile.maximum
        if settings.workers:
            self._minimum = self._maximum = -(-settings.workers // job.worker_processes)
        self._submit = shlex.split(job.submit_command)[0]
        self._processes = job.worker_processes
        self.job_script = job.job_script()
        threads = job.worker_process_threads
        memory = task_memory(job.worker_memory // job.worker_processes, threads)
        super().__init__(
            Capacity(self._maximum * job.worker_processes * threads, memory, local=False), progress
        )

    def _example_job(self) -> Any:
        from dask_jobqueue.core import Job

        profile = self._profile
        taken = set(parameters(Job, profile.cluster_class.job_cls)) - {"name", "security"}
        options = {name: value for name, value in profile.options.items() if name in taken}
        options.setdefault("job_name", "stpdask-worker")
        if profile.system == "lsf":  # or it would run lsid, which a login node alone has
            options.setdefault("use_stdin", True)
        try:
            return profile.cluster_class.job_cls("tcp://SCHEDULER:PORT", name="WORKER", **options)
        except (ValueError, TypeError, OSError) as error:
            raise InputError(f"{profile.name}: {cause_of(error).split(', for example')[0]}") from None

    def describe(self) -> str:
        jobs = str(self._maximum) if self._minimum == self._maximum else f"{self._minimum} to {self._maximum}"
        return (
            f"{jobs} {self._profile.system.upper()} job(s) with up to {self.capacity.slots} worker thread(s)"
        )

    def _dashboard(self) -> str:
        return self._link

    def _start(self) -> Any:
        import dask
        from distributed import Client

        profile = self._profile
        if not shutil.which(self._submit):
            raise InputError(
                f"{profile.name}: this machine has no {self._submit} command to submit jobs with"
            )
        options = {"job_name": "stpdask-worker", "silence_logs": logging.CRITICAL, **profile.options}
        scheduler = {
            "dashboard_address": "127.0.0.1:0",
            **(
                dask.config.get(
                    f"jobqueue.{options.get('config_name', profile.system)}.scheduler-options", None
                )
                or {}
            ),
            **options.get("scheduler_options", {}),
            "dashboard": False,
        }
        # dask-jobqueue knows that a job holds several workers only if it is told their number.
        options |= {"processes": self._processes, "scheduler_options": scheduler}
        failures = self._cleanup.enter_context(_SubmissionErrors())
        try:
            # Ctrl-C must not kill a submission whose job the queue has taken, or its id would be lost.
            with hidden_from_ctrl_c(), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Using a temporary security object")
                cluster = profile.cluster_class(**options)
        except (ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"{profile.name}: {cause_of(error)}") from None
        self._cleanup.callback(_close, cluster)
        self._link = serve_on_demand(cluster.scheduler)
        client = self._cleanup.enter_context(Client(cluster, set_as_default=False, name="stpdask"))
        cluster.scale(jobs=max(self._minimum, 1))
        self._progress.note(f"Waiting up to {self.patience:g} s for the first of {self.describe()}")

        def submitted() -> list[str]:
            jobs = list(cluster.workers.values()) if profile.system == "slurm" else []
            return [str(job.job_id) for job in jobs if job.job_id]

        def check() -> str:
            failures.check()
            queue.check()
            return queue.remark

        queue = QueueWatch(submitted, profile.name, self._progress)
        wait_for_worker(client, self.patience, f"from {profile.name}", check)
        # A fixed size adapts too: that is what replaces a job that is pre-empted or runs out of time.
        cluster.adapt(minimum_jobs=self._minimum, maximum_jobs=self._maximum, interval="2s", wait_count=15)
        return client


def _close(cluster: Any) -> None:
    """Jobs that the queue refused fail again on closing; the others must still be cancelled."""
    for name in [name for name, job in cluster.workers.items() if job.job_id is None]:
        cluster.workers.pop(name, None)
        cluster.worker_spec.pop(name, None)
    # After cancelling them, Dask asserts that jobs call themselves closed, which dask-jobqueue's never do.
    with suppress(AssertionError):
        cluster.close()
    # The keys of `security: true` lie in files that only garbage collection would delete.
    for name in ("_job_key", "_job_cert", "_job_ca_file"):
        if file := getattr(cluster, name, None):
            file.close()


class _SubmissionErrors:
    """Jobs are submitted in the background, where a refusal is only logged."""

    LOGGERS = ("tornado.application", "asyncio")

    def __init__(self) -> None:
        self._refusals: list[str] = []

    def __enter__(self) -> "_SubmissionErrors":
        for name in self.LOGGERS:
            logging.getLogger(name).addFilter(self._catch)
        return self

    def __exit__(self, *exception: object) -> None:
        for name in self.LOGGERS:
            logging.getLogger(name).removeFilter(self._catch)

    def _catch(self, record: logging.LogRecord) -> bool:
        error = record.exc_info[1] if record.exc_info else None
        if error is None or "Command exited with non-zero exit code" not in str(error):
            return True
        self._refusals.append(" ".join(str(error).rpartition("stderr:")[2].split()))
        return False

    def check(self) -> None:
        if self._refusals:
            raise RunError(f"the queue refused the job: {self._refusals[0]}")
