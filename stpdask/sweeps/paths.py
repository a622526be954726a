"""The paths in a sweep's file: relative to it, and with environment variables expanded."""

import glob
import os
import re
from pathlib import Path
from typing import Any

from stpdask.base.files.folders import open_folder
from stpdask.base.files.locations import is_url, is_web
from stpdask.base.files.yaml_files import Document, Place

_VARIABLE = re.compile(r"\$\{([^}]*)\}|\$([A-Za-z_][A-Za-z0-9_]*)")


def locate(document: Document, place: Place, value: Any, base: Path) -> str:
    """Return a URL, or a path that is made absolute from the file's folder."""
    if not isinstance(value, str | int) or not str(value).strip() or "\0" in str(value):
        raise document.error(place, f"expected a path or a URL, not {str(value)[:60]!r}")
    return _absolute(_expanded(document, place, str(value), base), base)


def _absolute(text: str, base: Path) -> str:
    if is_url(text):
        return text.rstrip("/")
    if os.sep == "/" and "\\" in text and not (base / text).exists():  # as typed on Windows
        text = text.replace("\\", "/")
    return os.path.normpath(base / os.path.expanduser(text))  # noqa: PTH111


def _expanded(document: Document, place: Place, text: str, base: Path) -> str:
    """Replace each $NAME and ${NAME}, unless a file or a folder really has that name.

    A web address stays as typed: a stranger's file must not send the environment to a server.
    """
    if not _VARIABLE.search(text) or is_web(text) or _exists(text, base):
        return text

    def value_of(found: re.Match[str]) -> str:
        name = found[1] or found[2]
        # An empty value would turn $SCRATCH/out into /out.
        if value := os.environ.get(name or ""):
            return value
        to_next_slash = text[: found.end()] + text[found.end() :].partition("/")[0]
        if _exists(to_next_slash, base):
            return found[0]
        raise document.error(place, f"{text[:200]}: the environment variable {name} is not set, or is empty")

    return _VARIABLE.sub(value_of, text)


def _exists(text: str, base: Path) -> bool:
    """Return whether a path or a URL exists. A glob does if it has a match."""
    location = _absolute(text, base)
    try:
        if open_folder(location).exists():
            return True
    except OSError:
        return False
    return not is_url(location) and any(glob.iglob(text, root_dir=base))  # noqa: PTH207
