"""The versions of installed libraries, without importing them."""

import os
import sys
from contextlib import suppress
from functools import cache


@cache
def installed_version(name: str) -> str:
    """The name of a wheel's folder says it. importlib.metadata takes 30 ms to load and to find the same."""
    if version := getattr(sys.modules.get(name), "__version__", None):
        return str(version)
    for folder in sys.path:
        with suppress(OSError):
            for entry in os.listdir(folder or "."):  # noqa: PTH208
                if entry.startswith(f"{name}-") and entry.endswith(".dist-info"):
                    return entry.removeprefix(f"{name}-").removesuffix(".dist-info")
    from importlib import metadata

    return metadata.version(name)
