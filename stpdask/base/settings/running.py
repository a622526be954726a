"""Settings of where work runs, and of what it may replace."""

import os
import sys
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    model_validator,
)

from stpdask.base.messages import Flag
from stpdask.base.settings import spelling
from stpdask.base.settings.group import ANY_CASE, Location, Settings, Size, Whole, setting

THREADS = "threads"
"""The `scheduler` that keeps the work in this process."""


def _parse_scheduler(value: object) -> object:
    # Whoever made a Client has imported its library.
    if isinstance(value, str | getattr(sys.modules.get("distributed"), "Client", str)):
        return value
    if isinstance(value, os.PathLike):
        path = os.fspath(value)
        return f"./{path}" if path == THREADS else path
    raise ValueError(f"expected an address, a scheduler file, '{THREADS}' or a distributed Client")


class RunSettings(Settings):
    """Where and how the work runs. None of these changes a result beyond rounding."""

    workers: Whole | None = setting(
        None,
        "N",
        "Number of workers. With this flag, or for a long job, a command starts worker processes and prints "
        "the link to Dask's dashboard; a short job runs on threads. Default: one for each core that the "
        "memory budget can feed.",
        ge=1,
        le=100_000,
    )
    memory: Size | None = setting(
        None,
        "2GB",
        "Memory budget of the whole local run, all its processes together. MB and GB are decimal, MiB and "
        "GiB binary. Before any data, a command takes about 240 MB and each worker 220 MB; where no worker "
        "fits, the command does the work itself, from about 200 MB. Default: 90% of an allocation's or a "
        "container's memory, else 60% of the machine's.",
    )
    scratch: Location | None = setting(
        None,
        "DIR",
        "Folder or URL for work files. Default: with the output, or the temporary folder if there is none.",
    )
    scheduler: Annotated[Any, BeforeValidator(_parse_scheduler)] | None = setting(
        None,
        "ADDRESS|threads",
        "Use a running Dask scheduler, given by its address or its scheduler file. 'threads' keeps the work "
        "in this process.",
    )
    cluster: Location | None = setting(
        None,
        "PROFILE.yaml",
        "Start workers through the SLURM, PBS, SGE or LSF queue that this file describes.",
    )
    wait: Annotated[float, BeforeValidator(spelling.parse_duration)] | None = setting(
        None,
        "TIME",
        "How long to wait for a cluster's first worker, or for another if all are lost, as in 90s or 2h. "
        "Default: a minute for a running scheduler; for a queue, what its profile says, or an hour.",
        gt=0,
    )
    dry_run: bool = setting(False, None, "Print the plan and do no work.")
    quiet: bool | None = setting(
        None, None, "Print no notes, progress or closing summary. Warnings are still printed."
    )

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        if self.scheduler and self.cluster:
            raise ValueError(f"give {Flag('scheduler')} or {Flag('cluster')}, not both")
        return self


class SourceRunSettings(RunSettings):
    """Those of a command that reads a source."""

    stage: Annotated[Literal["auto", "never"], ANY_CASE] = setting(
        "auto",
        "auto|never",
        "Whether a source that cannot be read cheaply in tiles is first copied to scratch. A dry run's "
        "source_reads says about how often the source will be read.",
    )


class KeyedRunSettings(SourceRunSettings):
    """Those of a command that reads a source, and can continue an unfinished run."""

    resume_key: str | None = setting(
        None,
        "TEXT",
        "Continue a stopped run that had the same key, though its source cannot show that it is unchanged. "
        "The key is your word that the pixels are the same.",
        min_length=1,
        coerce_numbers_to_str=True,
    )


class ResumedRunSettings(KeyedRunSettings):
    """Those of such a command that makes a store."""

    anonymous: bool = setting(False, None, "Leave the names of the source and the host out of the store.")


class OutputSettings(Settings):
    """What may happen to an existing output."""

    overwrite: bool = setting(
        False,
        None,
        "Replace an existing output, once the new one is complete. A folder that stpdask did not write, or "
        "that overlaps the input, is never replaced.",
    )
