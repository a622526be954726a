"""Opening a store and its original for the viewer, and noticing when either is no longer what was opened."""

import secrets
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any

from stpdask.api.results.opening import StoreLike, model_of
from stpdask.api.results.sources import source_of
from stpdask.api.running.session import Caller, Session, caller, start_session
from stpdask.base.errors import InputError, StpdaskError, StpdaskWarning
from stpdask.base.files.folders import open_folder
from stpdask.base.settings import ReadSettings, RunSettings
from stpdask.cluster.local import local_capacity
from stpdask.cluster.machine import available_cores
from stpdask.cluster.workers import Workers
from stpdask.io.source import Source
from stpdask.io.versions import Versions
from stpdask.io.writers.writer import UnsuitableError
from stpdask.passes.stage import stage
from stpdask.plan.staging import plan_staging
from stpdask.store.arrays import ZarrArrays
from stpdask.store.manifest import read_attributes, readable
from stpdask.store.model import Model
from stpdask.store.opening import open_model
from stpdask.viewer.cache import TileCache
from stpdask.viewer.captions import Captions
from stpdask.viewer.helper import Helper
from stpdask.viewer.ome_zarr import ServedZarr
from stpdask.viewer.scene import Scene
from stpdask.viewer.suspicion import doubt_about

SCREENFUL = (2048, 2048, 64)
"""A source whose chunks are much larger than this is too slow to pan in, so it is staged."""
HELPED_SIDE = 8192
"""The whole view of a smaller image is too quick to be worth a second process."""


@dataclass(frozen=True)
class Subject:
    """What the user asked to see."""

    store: StoreLike
    source: Any
    reading: ReadSettings
    running: RunSettings


class Edition:
    """One opening of a subject. Its tiles are never mixed with those of another."""

    def __init__(self, subject: Subject, model: Model | None = None) -> None:
        """Open the subject, or with a `model` that in place of its store."""
        self.name = secrets.token_hex(4)
        self._subject = subject
        self._source_versions = Versions()
        with ExitStack() as cleanup, start_session(subject.running, light=True) as session:
            # Tiles are decoded in this process, whatever cluster it may be connected to.
            session.workers = Workers(local_capacity(subject.running, processes=False))
            model = model or model_of(subject.store)
            self.scene, doubts = self._open_scene(session, model, cleanup)
            self.tiles = TileCache(self.scene, _helper_for(model, cleanup))
            cleanup.callback(self.tiles.close)
            self.scene.warm_up()
            self.captions = Captions(self.scene, doubts)
            self.zarr = _as_zarr(session, self.scene)
            for doubt in doubts:
                session.progress.warn(doubt)
            self._cleanup = cleanup.pop_all()

    def _open_scene(self, session: Session, model: Model, cleanup: ExitStack) -> tuple[Scene, list[str]]:
        """Return the scene, and the warnings about its original."""
        subject = self._subject
        if subject.source is None:
            return Scene(model), []
        with _collected_warnings() as doubts:
            original, holes = source_of(model, subject.source, subject.reading)
        self._source_versions = original.versions
        scene = Scene(model, _with_tiles(session, original, cleanup), holes)
        if doubt := doubt_about(scene, original):
            doubts.insert(0, doubt)
        return scene, doubts

    def change(self) -> str | None:
        """Say what has happened to the store or the original since they were opened, if anything has."""
        model = self.scene.model
        if model.locations:
            try:
                root = readable(open_folder(model.locations[0], _storage_options(model)))
                attributes = read_attributes(root) or {}
            except (StpdaskError, OSError):
                return "The store can no longer be read."
            if not attributes:
                return "The store has been moved or deleted."
            if attributes.get("generation") != model.manifest.generation:
                return "The store has been overwritten."
        if self._source_versions.fault():
            return "The original has changed, or can no longer be read."
        return None

    def reopened(self) -> "Edition":
        """Open what now stands at the same places."""
        model = self.scene.model
        if isinstance(model.arrays, ZarrArrays):
            model = open_model(model.locations[0], _storage_options(model))
        elif model.locations:
            raise InputError(f"{model.name} was made in Python; make it again, and view that")
        return Edition(self._subject, model)

    def close(self) -> None:
        """Stop decoding, and delete any copy of the original."""
        self._cleanup.close()


def _storage_options(model: Model) -> Any:
    return model.arrays.folder.options if isinstance(model.arrays, ZarrArrays) else None


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """Give a list that gets the text of stpdask's warnings in the block. Other warnings are issued again."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", StpdaskWarning)
        yield texts
    for one in caught:
        if one.category is StpdaskWarning:
            texts.append(str(one.message))
        else:
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)


def _with_tiles(session: Session, source: Source, cleanup: ExitStack) -> Source:
    """Return the source, or a staged copy if its own chunks are too large to pan in."""
    session.announce(source)
    tile = (*SCREENFUL[:2], min(source.chunks[2], SCREENFUL[2]))
    if staging := plan_staging(source, tile, session.workers.capacity, separate=False):
        run = cleanup.enter_context(session.run(source, scratch_bytes=staging.scratch_bytes))
        return stage(run, source, staging)
    return source


def _helper_for(model: Model, cleanup: ExitStack) -> Helper | None:
    slow = model.manifest.kind == "compress" and max(model.layout.tensor_shape[:2]) > HELPED_SIDE
    if not slow or available_cores() < 2 or not caller.get(Caller()).processes:
        return None
    return cleanup.enter_context(closing(Helper(model)))


def _as_zarr(session: Session, scene: Scene) -> ServedZarr | None:
    try:
        zarr = ServedZarr(scene)
    except UnsuitableError as error:
        session.progress.note(f"OME-Zarr cannot hold {error}, so only the page is served")
        return None
    if zarr.lost:
        session.progress.note(f"The OME-Zarr has no place for these: {'; '.join(zarr.lost)}")
    return zarr
