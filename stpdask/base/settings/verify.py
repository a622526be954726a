"""Settings of `verify`."""

from stpdask.base.settings.group import Location, Settings, setting


class VerifySettings(Settings):
    """What a store is checked against."""

    source: Location | None = setting(
        None, "SRC", "Also check that the store keeps its promise against SRC, and lacks nothing of it."
    )
    each: bool = setting(False, None, "STORE is the folder of a batch, and --source its folder or glob.")
