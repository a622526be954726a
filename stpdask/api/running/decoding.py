"""What `reconstruct` and `evaluate` do around their passes."""

from collections.abc import Iterator
from contextlib import contextmanager

from stpdask.api.running.session import Session, start_session
from stpdask.base.settings import RunSettings
from stpdask.cluster.local import local_capacity
from stpdask.cluster.workers import Workers
from stpdask.store.model import Model


@contextmanager
def decoding_session(model: Model, settings: RunSettings, light: bool) -> Iterator[Session]:
    """A model held in memory is decoded on threads, since other processes cannot reach it."""
    with start_session(settings, light) as session:
        if session.workers.separate and not model.locations:
            session.workers = Workers(local_capacity(settings, processes=False))
        yield session
