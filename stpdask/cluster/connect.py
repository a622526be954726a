"""Choose the workers that the settings ask for."""

from contextlib import suppress
from functools import partial
from pathlib import Path

from stpdask.base.progress import Progress
from stpdask.base.settings import RunSettings
from stpdask.base.settings.running import THREADS
from stpdask.cluster.existing import active_client, join_scheduler, use_client
from stpdask.cluster.inside import share_of_task
from stpdask.cluster.local import LocalProcesses, can_spawn, local_capacity
from stpdask.cluster.workers import Workers


def connect(settings: RunSettings, progress: Progress, command: bool, light: bool) -> Workers:
    """Return the workers of a named profile or scheduler, else of the active client, else of this machine.

    Only a `command` starts processes here, and not for a `light` job.
    """
    scheduler = settings.scheduler
    if scheduler == THREADS and not _is_scheduler_file(THREADS):
        return this_process(settings, progress, command)
    if settings.memory and (settings.cluster or (scheduler and isinstance(scheduler, str))):
        progress.hold("--memory is for local runs: the plan uses the memory of the cluster's workers")
    if settings.cluster:
        from stpdask.cluster.jobqueue import JobQueue

        return JobQueue(settings, progress)
    if scheduler and isinstance(scheduler, str):
        return join_scheduler(scheduler, settings, progress)
    if client := scheduler or active_client():
        return use_client(client, settings, progress)
    if command and not light and can_spawn():
        return _local(settings, progress, command, True, settings.workers)
    return this_process(settings, progress, command)


def this_process(settings: RunSettings, progress: Progress, command: bool) -> Workers:
    """Return threads: one for each core, or inside a Dask task only that task's share."""
    return share_of_task(settings) or _local(settings, progress, command, False, settings.workers)


def _is_scheduler_file(path: str) -> bool:
    with suppress(OSError), Path(path).open("rb") as file:
        return b'"address"' in file.read(4096)
    return False


def _local(
    settings: RunSettings, progress: Progress, command: bool, processes: bool, slots: int | None
) -> Workers:
    """Return processes or threads on this machine. Unless the user gave a number, they offer fallbacks."""
    capacity = local_capacity(settings.model_copy(update={"workers": slots}), processes, command)
    workers = LocalProcesses(capacity, progress) if processes else Workers(capacity)
    if settings.workers is not None:
        return workers
    if isinstance(workers, LocalProcesses):
        workers.threads = partial(_local, settings, progress, command, False, None)
    if capacity.slots > 1:
        workers.smaller = partial(_local, settings, progress, command, processes, 2 * capacity.slots // 3)
    elif processes:
        workers.smaller = partial(_local, settings, progress, command, False, None)
    return workers
