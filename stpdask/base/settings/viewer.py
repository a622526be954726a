"""Settings of `view`."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator

from stpdask.base.settings.group import Location, Settings, Whole, setting


def _parse_origins(value: Any) -> tuple[str, ...]:
    """As a browser sends them.

    >>> _parse_origins("https://Viewer.example:443/")
    ('https://viewer.example',)
    """
    origins = []
    for text in value if isinstance(value, list | tuple) else [value]:
        found = re.fullmatch(r"(https?)://([a-z0-9._-]+|\[[0-9a-f:]+\])(:\d+)?/?", str(text).lower())
        if not found:
            raise ValueError("expected a site without a path, such as https://viewer.example")
        scheme, host, port = found.groups("")
        origins.append(
            f"{scheme}://{host}{port * ((scheme, port) not in (('http', ':80'), ('https', ':443')))}"
        )
    return tuple(origins)


class ViewerSettings(Settings):
    """What the viewer shows, and to whom."""

    source: Location | None = setting(None, "SRC", "The original, for a wipe and an error map.")
    port: Whole | None = setting(None, "N", "Port on 127.0.0.1. Default: any that is free.", ge=0, le=65535)
    no_browser: bool = setting(False, None, "Only print the links.")
    allow_origin: Annotated[tuple[str, ...], BeforeValidator(_parse_origins)] = setting(
        (), "SITE", "Let this site's pages read the OME-Zarr, as Neuroglancer must. Repeatable."
    )
    scratch: Location | None = setting(None, "DIR", "Folder for the copy of a source that has no tiles.")
