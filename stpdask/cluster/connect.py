"""Choose the workers that the settings ask for."""

import sys
from functools import partial

from stpdask.base.progress import Progress
from stpdask.base.settings import RunSettings
from stpdask.cluster.local import LocalProcesses, can_spawn, local_capacity
from stpdask.cluster.workers import Workers


def connect(settings: RunSettings, progress: Progress, command: bool, light: bool) -> Workers:
    """A profile or a scheduler if one is named, else the active client, else this machine.

    Only a `command` starts processes here, and not for a `light` job.
    """
    if settings.memory and (settings.cluster or settings.scheduler):
        progress.hold("--memory is for local runs: the plan uses the memory of the cluster's workers")
    if settings.cluster:
        from stpdask.cluster.jobqueue import JobQueue

        return JobQueue(settings, progress)
    if settings.scheduler:
        from stpdask.cluster.existing import join_scheduler

        return join_scheduler(settings.scheduler, settings, progress)
    if "distributed" in sys.modules:
        from stpdask.cluster.existing import use_active_client

        if workers := use_active_client(settings, progress):
            return workers
    return _local(settings, progress, command, command and not light and can_spawn(), settings.workers)


def _local(
    settings: RunSettings, progress: Progress, command: bool, processes: bool, slots: int | None
) -> Workers:
    capacity = local_capacity(settings.model_copy(update={"workers": slots}), processes, command)
    workers = LocalProcesses(capacity, progress) if processes else Workers(capacity)
    if settings.workers is None and isinstance(workers, LocalProcesses):
        workers.threads = partial(_local, settings, progress, command, False, None)
    if settings.workers is None and capacity.slots > 1:
        workers.smaller = partial(_local, settings, progress, command, processes, 2 * capacity.slots // 3)
    elif settings.workers is None and processes:
        workers.smaller = partial(_local, settings, progress, command, False, None)
    return workers
