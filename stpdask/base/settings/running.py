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

    workers: Whole | None = setting(None, "N", "Number of workers. Default: one per core.", ge=1, le=100_000)
    memory: Size | None = setting(None, "2GB", "Memory budget of the whole local run.")
    scratch: Location | None = setting(None, "DIR", "Folder or URL for work files. Default: with the output.")
    scheduler: Annotated[Any, BeforeValidator(_parse_scheduler)] | None = setting(
        None,
        "ADDRESS|threads",
        "Use a running Dask scheduler: address or file. 'threads' stays in this process.",
    )
    cluster: Location | None = setting(None, "PROFILE.yaml", "Start workers through a job queue.")
    wait: Annotated[float, BeforeValidator(spelling.parse_duration)] | None = setting(
        None, "TIME", "How long to wait for a cluster's workers, as in 90s or 2h.", gt=0
    )
    dry_run: bool = setting(False, None, "Print the plan and do no work.")
    quiet: bool | None = setting(None, None, "Print no notes and no progress.")

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        if self.scheduler and self.cluster:
            raise ValueError(f"give {Flag('scheduler')} or {Flag('cluster')}, not both")
        return self


class SourceRunSettings(RunSettings):
    """Those of a command that reads a source."""

    stage: Annotated[Literal["auto", "never"], ANY_CASE] = setting(
        "auto", "auto|never", "Whether a source that is dear to read is first copied to scratch."
    )


class KeyedRunSettings(SourceRunSettings):
    """Those of a command that reads a source, and can continue an unfinished run."""

    resume_key: str | None = setting(
        None,
        "TEXT",
        "Resume a run that had this key, though the source cannot show that it is unchanged.",
        min_length=1,
        coerce_numbers_to_str=True,
    )


class ResumedRunSettings(KeyedRunSettings):
    """Those of such a command that makes a store."""

    anonymous: bool = setting(False, None, "Leave the names of the source and the host out of the store.")


class OutputSettings(Settings):
    """What may happen to an existing output."""

    overwrite: bool = setting(False, None, "Replace an existing output, once the new one is complete.")
