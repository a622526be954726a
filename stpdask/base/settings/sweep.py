"""Settings of sweeps and batches."""

from stpdask.base.settings.group import Settings, setting


class SweepSettings(Settings):
    """How to run a sweep's file."""

    set: tuple[str, ...] = setting(
        (), "KEY=VALUE", "Override a key of the file, as in grid.0.rank=[10,20]. Repeatable."
    )
    fail_fast: bool = setting(False, None, "Stop at the first run that fails.")
    allow_code: bool = setting(False, None, "Run the Python files that the grid names as methods.")
    overwrite: bool = setting(
        False, None, "Do again the runs of compress that had an earlier, lossy default."
    )
    anonymous: bool = setting(False, None, "Leave the names of the sources and the host out of the stores.")


class BatchSettings(Settings):
    """Whether a source names many inputs."""

    each: bool = setting(
        False, None, "Make a store for each match of SRC, in the folder STORE. Finished ones are skipped."
    )
