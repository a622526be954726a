"""Folders for work files, and whether they have room."""

import secrets
from pathlib import Path

from stpdask.base.errors import InputError, cause_of
from stpdask.base.files.folders import Folder, open_folder
from stpdask.base.files.host import temporary_name
from stpdask.base.files.locations import is_url
from stpdask.base.messages import Flag
from stpdask.base.report import format_bytes


def nearest_folder(path: Path) -> str:
    """Return the path if it is a folder, or else the nearest folder above it."""
    return str(next(one for one in (path, *path.parents) if one.is_dir()))


def new_scratch_folder(parent: str, needed: int) -> Folder:
    """Create a folder for work files under `parent`, which must have the `needed` bytes free."""
    if is_url(parent):
        folder = open_folder(f"{parent}/stpdask-{secrets.token_hex(8)}")
    else:
        folder = open_folder(temporary_name(parent))
    require_space(folder, needed)
    try:
        folder.create()
    except OSError as error:
        raise InputError(
            f"scratch {folder.name}: cannot be written: {cause_of(error)}; set {Flag('scratch')}"
        ) from None
    return folder


def require_space(folder: Folder, needed: int) -> None:
    free = folder.free_bytes()
    if free is not None and free < needed:
        raise InputError(
            f"scratch {folder.name} needs {format_bytes(needed)} of disk space and has "
            f"{format_bytes(free)}; free some, or set {Flag('scratch')} to a larger disk"
        )
