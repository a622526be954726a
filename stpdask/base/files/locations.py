"""Paths and URLs: telling them apart, comparing them, and showing them without credentials."""

import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from stpdask.base.errors import InputError, cause_of, import_extra
from stpdask.base.files.retries import retry_request

StorageOptions = dict[str, Any] | None
"""The caller's own settings for fsspec, such as keys."""
_SCHEME = r"[A-Za-z][A-Za-z0-9+.-]+://"


def is_url(location: str) -> bool:
    return re.match(rf"(\w+::)*{_SCHEME}", location) is not None


def resolve(location: str | os.PathLike[str]) -> str:
    """Return a URL, or an absolute path that means the same in a worker with another working directory."""
    if not isinstance(location, str | os.PathLike):
        raise InputError(f"expected a path or a URL, not a {type(location).__name__}")
    text = os.fspath(location)
    if not text or "\0" in text:
        raise InputError(f"{text!r} is not a path")
    if text.startswith("file://"):
        text = unquote(urlsplit(text).path)
    if is_web(text) and "?" in text:
        return text
    if is_url(text):
        return text.rstrip("/")
    return str(Path(os.path.expanduser(text)).absolute())  # noqa: PTH111


def is_web(location: str) -> bool:
    return re.match("https?://", location) is not None


def join(location: str, key: str) -> str:
    """Return the place of a key under a folder. A web address keeps its query, which may hold a token.

    >>> join("https://example.org/a.zarr?token=1", "zarr.json")
    'https://example.org/a.zarr/zarr.json?token=1'
    """
    if not key:
        return location
    if is_web(location):
        base, mark, query = location.partition("?")
        return f"{base.rstrip('/')}/{key}{mark}{query}"
    return f"{location.rstrip('/')}/{key}"


def redact(text: str) -> str:
    """Return any text with the user, password and query taken out of every URL in it.

    >>> redact("cannot read s3://key:se/cret@bucket/a.tif?token=1 today")
    'cannot read s3://bucket/a.tif today'
    """
    text = re.sub(rf"({_SCHEME})(?:[^\s/@:]*:(?!\d+/)\S*@|[^\s/@]*@)", r"\1", text)
    return re.sub(rf"({_SCHEME}[^\s?]*)\?[^\s'\"]*[^\s'\":,;]", r"\1", text)


def overlaps(first: str, second: str) -> bool:
    """Return whether two locations are the same, or one lies inside the other."""
    first, second = _as_prefix(first), _as_prefix(second)
    return first.startswith(second) or second.startswith(first)


def _as_prefix(location: str) -> str:
    """Return one spelling of a location, ending in a slash, so that whatever is inside starts with it."""
    if is_url(location):
        place = re.sub("^gs:", "gcs:", redact(location))
        place = re.sub("^s3a:", "s3:", place)
    else:
        place = os.path.realpath(location)
    return place.rstrip("/") + "/"


def storage_options(url: str) -> dict[str, Any]:
    """Return our own options for fsspec's file system of this URL."""
    if is_web(url):
        return {"middlewares": (retry_request,)}
    # Object stores retry by themselves. Other processes write there, so a cached listing would go stale.
    return {"use_listings_cache": False}


def open_filesystem(url: str, options: StorageOptions = None) -> tuple[Any, str]:
    """Return a URL's fsspec file system and the path within it. Credentials come from its own settings."""
    import fsspec

    if re.search(r"\b(s3a?|gc?s)://[^/]*[:@]", url):
        raise InputError(
            f"{redact(url)}: keys do not go in the URL; give them in the environment, as in AWS_PROFILE"
        )
    if re.search(r"\bs3a?://", url):
        import_extra("s3fs", "s3", redact(url))
    try:
        filesystem, path = fsspec.core.url_to_fs(url, **storage_options(url) | (options or {}))
    except (ImportError, ValueError) as error:
        raise InputError(f"{redact(url)}: cannot open this kind of URL: {redact(cause_of(error))}") from None
    return filesystem, path
