"""What `reconstruct` and `evaluate` do around their passes."""

from collections.abc import Iterator
from contextlib import contextmanager

from stpdask.api.running.session import Session, start_session
from stpdask.base.files.locations import is_web
from stpdask.base.settings import RunSettings
from stpdask.io.versions import Versions
from stpdask.store.model import Model


@contextmanager
def decoding_session(model: Model, settings: RunSettings, light: bool, name: str) -> Iterator[Session]:
    """Give a session that watches the model's store for changes.

    A model held in memory is decoded on threads, since other processes cannot reach it.
    """
    with start_session(settings, light, name) as session:
        if session.workers.separate and not model.locations:
            session.stay_here("The factors are in memory")
        if model.locations and not settings.dry_run:
            session.inputs.watch(_versions_of(model))
        yield session


def _versions_of(model: Model) -> Versions:
    """Take a store's manifest and its arrays, but not the work of a run that is about to replace them.

    A change since the store was opened needs no version, since the manifest's checksums find it.
    """
    (root,) = model.locations
    versions = Versions()
    if is_web(root):
        return versions
    if versions.add_file(f"{root}/zarr.json"):
        for folder in model.arrays.locations:
            versions.add_folder(folder)
    else:  # it is zipped
        versions.add_file(root)
    return versions
