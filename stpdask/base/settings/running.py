"""Settings of where work runs, and of what it may replace."""

from typing import Annotated, Self

from pydantic import (
    BeforeValidator,
    model_validator,
)

from stpdask.base.settings import spelling
from stpdask.base.settings.group import Location, Settings, Size, Whole, setting


class RunSettings(Settings):
    """Where and how the work runs. None of these changes a result beyond rounding."""

    workers: Whole | None = setting(None, "N", "Number of workers. Default: one per core.", ge=1, le=100_000)
    memory: Size | None = setting(None, "2GB", "Memory budget of the whole local run.")
    scratch: Location | None = setting(None, "DIR", "Folder or URL for work files. Default: with the output.")
    scheduler: Location | None = setting(None, "ADDRESS", "Use a running Dask scheduler: address or file.")
    cluster: Location | None = setting(None, "PROFILE.yaml", "Start workers through a job queue.")
    wait: Annotated[float, BeforeValidator(spelling.parse_duration)] | None = setting(
        None, "TIME", "How long to wait for a cluster's workers, as in 90s or 2h.", gt=0
    )
    dry_run: bool = setting(False, None, "Print the plan and do no work.")
    quiet: bool | None = setting(None, None, "Print no notes and no progress.")

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        if self.scheduler and self.cluster:
            raise ValueError("give --scheduler or --cluster, not both")
        return self


class OutputSettings(Settings):
    """What may happen to an existing output."""

    overwrite: bool = setting(False, None, "Replace an existing output, once the new one is complete.")
