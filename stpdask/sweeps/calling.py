"""How a run calls its command, in earnest or as a dry run."""

from typing import Any

from stpdask.api.compress import compress
from stpdask.api.decompose import decompose
from stpdask.api.restore import restore
from stpdask.base.settings import RunSettings
from stpdask.base.settings.restore import RestoreSettings
from stpdask.io.readers.derived.damaged import Damaged
from stpdask.io.source import Source
from stpdask.sweeps.grid import Point
from stpdask.sweeps.method_runs import run_method


def call(
    point: Point, source: Source, store: str, running: RunSettings, resume_key: str | None = None
) -> Any:
    """Make the run's store from this source, and return what its command does."""
    if point.command == "method":
        return run_method(source, point.settings, store, running)
    settings = dict(point.settings)
    if point.command == "restore":
        source = Damaged(source, point.settings)
        settings = {key: settings[key] for key in RestoreSettings.model_fields}
    settings["resume_key"] = resume_key
    if settings.get("psnr"):  # so that the target and the figure refer to the same peak
        settings["data_range"] = point.data_range
    command: Any = {"decompose": decompose, "compress": compress, "restore": restore}[point.command]
    return command(source, store, **settings, **dict(point.input.reading), **dict(running), overwrite=True)
