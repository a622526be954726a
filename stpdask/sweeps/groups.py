"""Running a group: one run, or all the ranks of one input and block, from one basis and SVD."""

import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from stpdask.api.batch.many import Transcript, failure
from stpdask.api.compress import compress
from stpdask.api.decompose import decompose
from stpdask.api.evaluate import measure, score, source_of
from stpdask.api.restore import restore
from stpdask.api.results.result import Result, model_of
from stpdask.api.running.session import Caller, caller, start_session
from stpdask.api.running.shared_fit import share_ranks
from stpdask.base.compiling import compile_seconds
from stpdask.base.errors import StpdaskError
from stpdask.base.report import Report
from stpdask.base.settings import EvaluateSettings, ReadSettings, RunSettings
from stpdask.base.settings.restore import RestoreSettings
from stpdask.cluster.meter import MemoryMeter
from stpdask.cluster.workers import Workers
from stpdask.io.opening import open_source
from stpdask.io.readers.derived.damaged import Damaged
from stpdask.io.source import Source
from stpdask.sweeps.grid import Point
from stpdask.sweeps.pictures import Gallery
from stpdask.sweeps.records import Record, Records
from stpdask.sweeps.results import QUALITY, RESTORED

Outcome = Result | Report | Exception
_FROM_INFO = ("block", "terms", "model_error", "cr", "stored_bytes", "compression_ratio", *QUALITY)


def group_key(point: Point, share: bool) -> str:
    """Equal for runs that can share their work."""
    if not (share and point.command == "decompose" and point.settings.block and point.settings.rank):
        return point.id
    return Point(point.input, point.command, point.settings.model_copy(update={"rank": None})).id


def _seconds_since(start: float) -> float:
    """Without compiling, which only a machine's first run pays for."""
    return max(time.perf_counter() - start - compile_seconds(start), 0.0)


@dataclass(frozen=True)
class Bench:
    """What the runs of one input have in common."""

    records: Records
    workers: Workers
    running: RunSettings
    source: Source
    gallery: Gallery
    shared: bool
    """Whether its runs are spared the staging, or run beside others."""
    report: Callable[[Point, Record], None]

    def run(self, points: list[Point]) -> None:
        """Report each point as soon as it is done or has failed."""
        waiting, said = list(points), Transcript()
        caller.set(Caller(workers=self.workers, progress=said))
        times: dict[str, list[float]] = {point.id: [] for point in points}
        try:
            for repeat in range(self.records.config.repeats, 0, -1):
                for point, outcome, seconds, peak in self._compute(list(waiting)):
                    times[point.id].append(seconds)
                    if repeat == 1 or isinstance(outcome, Exception):
                        facts = {
                            "seconds": round(statistics.median(times[point.id]), 3),
                            "peak_memory_bytes": peak,
                            "shared": self.shared or len(points) > 1,
                            "warnings": list(dict.fromkeys(said.warnings)),
                        }
                        record = self._record(point, outcome, facts)
                        waiting.remove(point)
                        self.report(point, record)
                if not waiting:
                    break
        except Exception as error:
            for point in waiting:
                self.report(point, failure(error))

    def _compute(self, points: list[Point]) -> Iterator[tuple[Point, Outcome, float, int]]:
        """Each point's result, its seconds with the shared ones included, and the peak memory."""
        with MemoryMeter(self.workers) as meter:
            start = time.perf_counter()
            if len(points) == 1:
                outcome = self._alone(points[0])
                yield points[0], outcome, _seconds_since(start), meter.peak
                return
            settings, reading = [point.settings for point in points], points[0].input.reading
            with share_ranks(self.source, settings, reading, self.running) as fit:
                common, peak = _seconds_since(start), meter.peak
                for point in points:
                    start = time.perf_counter()
                    try:
                        outcome = fit.write(point.settings, self._store(point))
                    except StpdaskError as error:
                        outcome = error
                    yield point, outcome, common + _seconds_since(start), peak

    def _alone(self, point: Point) -> Outcome:
        command: Any = {"decompose": decompose, "compress": compress, "restore": restore}[point.command]
        source, settings = self.source, dict(point.settings)
        if point.command == "restore":
            source = Damaged(source, point.settings)
            settings = {key: settings[key] for key in RestoreSettings.model_fields}
        options = settings | dict(point.input.reading) | dict(self.running)
        outcome: Outcome = command(source, self._store(point), overwrite=True, **options)
        return outcome

    def _store(self, point: Point) -> str:
        return f"{self.records.root.location}/{self.records.store(point)}"

    def _record(self, point: Point, outcome: Outcome, facts: Record) -> Record:
        if isinstance(outcome, Exception):
            return failure(outcome)
        keep, store = self.records.config.keep_stores, self.records.store(point)
        try:
            figures = (self._of_store if isinstance(outcome, Result) else self._of_restored)(point, outcome)
        except StpdaskError as error:
            return failure(error)
        finally:
            if not keep:
                self.records.root.remove(store)
        return {"status": "ok", **figures, **facts, "store": store if keep else None}

    @property
    def _wanted(self) -> EvaluateSettings:
        """All but SSIM come at no cost with any one."""
        cheap = ("relative_error", "psnr", "max_abs_error")
        return EvaluateSettings(metrics=None if "ssim" in self.records.config.metrics else cheap)

    def _of_store(self, point: Point, result: Any) -> Record:
        model, info, measures = model_of(result), result.info(), self.records.config.measures
        figures = {name: info.get(name) for name in _FROM_INFO}
        figures["transform"] = point.values.get("transform", info.get("transform"))
        figures["error_kind"] = "measured" if measures or "relative_error" in info else "model"
        figures["relative_error"] = info.get("relative_error", result.model_error)
        if measures:
            source, holes = source_of(model, self.source, ReadSettings())
            measured = measure(source, model, self.running, self._wanted, holes)
            figures |= {name: measured.get(name) for name in QUALITY}
        self.gallery.add(point, model)
        return figures

    def _of_restored(self, point: Point, report: Any) -> Record:
        """Against the clean input. There is no model, so it is measured whatever the metrics."""
        restored = open_source(self._store(point), ReadSettings(axes=self.source.layout.axes))
        with start_session(self.running) as session:
            measured = score(session, self.source, restored, self._wanted, self.source.metadata)
            with session.run(restored) as run:
                self.gallery.add_restored(point, Damaged(self.source, point.settings), restored, run)
        figures = {name: measured.get(name) for name in QUALITY} | {name: report[name] for name in RESTORED}
        return {**figures, "error_kind": "measured"}
