"""A finished store's figures and pictures. The passes keep their finished tasks, as the run's own do."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from stpdask.api.evaluate import score
from stpdask.api.results.opening import model_of
from stpdask.api.results.opening import open as open_store
from stpdask.api.results.sources import source_of
from stpdask.api.running.resuming import Job, kept_run, plan_job
from stpdask.api.running.session import Session
from stpdask.base.files.folders import Folder
from stpdask.base.raster import Raster
from stpdask.base.settings import EvaluateSettings, ReadSettings
from stpdask.io.opening import open_source
from stpdask.io.readers.derived.damaged import Damaged
from stpdask.passes.runner import Run
from stpdask.plan.capacity import Capacity
from stpdask.sweeps.config import Config
from stpdask.sweeps.grid import Point
from stpdask.sweeps.records import Record
from stpdask.sweeps.results import QUALITY, SPECTRAL
from stpdask.sweeps.staging import Bench

_FROM_INFO = (
    "block",
    "terms",
    "model_error",
    "cr",
    "storage",
    "stored_bytes",
    "compression_ratio",
    "default",
    *QUALITY,
)


@dataclass(frozen=True)
class _PicturesOnly:
    """The plan where nothing is compared."""

    task_bytes: int = 0
    scratch_bytes: int = 0


class _KeptSession(Session):
    """A `session` whose one plan and one run take up those that an earlier attempt left in `folder`.

    The run begins with `draw`, so that the pictures are kept until the figures are there too.
    """

    def __init__(self, session: Session, folder: Folder, job: Job, draw: Callable[[Run], None]) -> None:
        vars(self).update(vars(session))
        self._session = session
        self._folder = folder
        self._job = job
        self._draw = draw

    def plan(self, make: Callable[[Capacity], Any]) -> Any:
        self._planned = plan_job(self._session, self._folder, self._job, make)
        return self._planned.plan

    @contextmanager
    def run(
        self, *inputs: Raster, scratch_bytes: int | None = None, near: str | None = None
    ) -> Iterator[Run]:
        with kept_run(self._session, self._folder, self._planned) as attempt:
            self._draw(attempt.run)
            yield attempt.run


@dataclass(frozen=True)
class Measuring:
    """The measuring of one run, whose work files are kept in `folder`."""

    session: Session
    config: Config
    bench: Bench
    point: Point
    folder: Folder

    def of_store(self, store: str) -> Record:
        """Return the figures of a run that made a store, and keep its pictures."""
        point = self.point
        result = open_store(store)
        model = model_of(result)
        info = result.info()
        figures = {name: info.get(name) for name in _FROM_INFO}
        figures["transform"] = point.values.get("transform", info.get("transform"))
        if "max_cr" in point.values:
            figures["rank"] = info["block_rank"][0] // info["terms"]
        is_measured = self.config.measures or "relative_error" in info
        figures["error_kind"] = "measured" if is_measured else "model"
        figures["relative_error"] = info.get("relative_error", info.get("model_error"))
        session = self._kept_session(partial(self.bench.gallery.add, point, model))
        if not self.config.measures:
            session.plan(lambda capacity: _PicturesOnly())
            with session.run():
                return figures
        source, holes = source_of(model, self.bench.source, ReadSettings())
        measured = score(session, source, model, self._wanted, holes)
        return figures | {name: measured.get(name) for name in (*QUALITY, *SPECTRAL)}

    def of_pixels(self, store: str) -> Record:
        """Measure a restoration or a method's copy. Having no model, it is measured whatever the metrics."""
        source = self.bench.source
        point = self.point
        copy = open_source(store, ReadSettings(axes=source.layout.axes))
        damaged = Damaged(source, point.settings) if point.command == "restore" else None
        draw = partial(self.bench.gallery.add_pixels, point, copy, damaged)
        measured = score(self._kept_session(draw), source, copy, self._wanted, source.metadata)
        return {name: measured.get(name) for name in (*QUALITY, *SPECTRAL)} | {"error_kind": "measured"}

    @property
    def _wanted(self) -> EvaluateSettings:
        """The metrics to measure. The cheap ones are always there, since any one of them gives all three."""
        cheap = ("relative_error", "psnr", "max_abs_error")
        dearer = [name for name in ("ssim", *SPECTRAL) if name in self.config.metrics]
        return EvaluateSettings(metrics=(*cheap, *dearer), data_range=self.point.data_range)

    def _kept_session(self, draw: Callable[[Run], None]) -> Session:
        job = Job("evaluate", self.bench.source, (self._wanted,), self.bench.resume_key)
        return _KeptSession(self.session, self.folder, job, draw)
