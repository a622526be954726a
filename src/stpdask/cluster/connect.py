"""Choose the workers that the settings ask for."""

import sys

from stpdask.base.progress import Progress
from stpdask.base.settings import RunSettings
from stpdask.cluster.local import LocalProcesses, local_capacity
from stpdask.cluster.workers import Workers


def connect(settings: RunSettings, progress: Progress, processes: bool) -> Workers:
    """A profile or a scheduler if one is named, else the active client, else this machine."""
    if settings.cluster:
        from stpdask.cluster.jobqueue import JobQueue

        return JobQueue(settings, progress)
    if settings.scheduler:
        from stpdask.cluster.existing import join_scheduler

        return join_scheduler(settings.scheduler, progress)
    if "distributed" in sys.modules:
        from stpdask.cluster.existing import use_active_client

        if workers := use_active_client(progress):
            return workers
    capacity = local_capacity(settings, processes)
    return LocalProcesses(capacity, progress) if processes else Workers(capacity)
