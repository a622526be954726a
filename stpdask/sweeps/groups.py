"""Running a group: one run, or all the ranks of one input and block, from one basis and SVD."""

import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from stpdask.api.compress import compress
from stpdask.api.decompose import decompose
from stpdask.api.evaluate import measure, source_of
from stpdask.api.many import failure
from stpdask.api.results import Result, model_of
from stpdask.api.shared_fit import share_ranks
from stpdask.base.errors import StpdaskError
from stpdask.base.settings import EvaluateSettings, ReadSettings, RunSettings
from stpdask.cluster.meter import MemoryMeter
from stpdask.cluster.workers import Workers
from stpdask.io.source import Source
from stpdask.sweeps.grid import Point
from stpdask.sweeps.pictures import Gallery
from stpdask.sweeps.records import Record, Records


def group_key(point: Point, share: bool) -> str:
    """Equal for runs that can share their work."""
    if not (share and point.command == "decompose" and point.settings.block and point.settings.rank):
        return point.id
    return Point(point.input, point.command, point.settings.model_copy(update={"rank": None})).id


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
        waiting = list(points)
        times: dict[str, list[float]] = {point.id: [] for point in points}
        try:
            for repeat in range(self.records.config.repeats, 0, -1):
                for point, outcome, seconds, peak in self._compute(list(waiting)):
                    times[point.id].append(seconds)
                    if repeat == 1 or isinstance(outcome, Exception):
                        cost = {
                            "seconds": round(statistics.median(times[point.id]), 3),
                            "peak_memory_bytes": peak,
                        }
                        record = self._record(
                            point, outcome, {**cost, "shared": self.shared or len(points) > 1}
                        )
                        waiting.remove(point)
                        self.report(point, record)
                if not waiting:
                    break
        except Exception as error:
            for point in waiting:
                self.report(point, failure(error))

    def _compute(self, points: list[Point]) -> Iterator[tuple[Point, Result | Exception, float, int]]:
        """Each point's result, its seconds with the shared ones included, and the peak memory."""
        reading, start = points[0].input.reading, time.perf_counter()
        with MemoryMeter(self.workers) as meter:
            if len(points) == 1:
                (point,) = points
                command: Any = decompose if point.command == "decompose" else compress
                options = point.values | reading.model_dump() | self.running.model_dump(exclude_none=True)
                result = command(self.source, self._store(point), overwrite=True, **options)
                yield point, result, time.perf_counter() - start, meter.peak
                return
            with share_ranks(self.source, [point.settings for point in points], reading, self.running) as fit:
                common, peak = time.perf_counter() - start, meter.peak
                for point in points:
                    start = time.perf_counter()
                    try:
                        result = fit.write(point.settings, self._store(point))
                    except StpdaskError as error:
                        result = error
                    yield point, result, common + time.perf_counter() - start, peak

    def _store(self, point: Point) -> str:
        return f"{self.records.root.location}/{self.records.store(point)}"

    def _record(self, point: Point, result: Result | Exception, cost: Record) -> Record:
        if isinstance(result, Exception):
            return failure(result)
        config, model, info = self.records.config, model_of(result), result.info()
        figures = {name: info.get(name) for name in _FROM_INFO}
        figures["error_kind"] = "measured" if config.measures or "relative_error" in info else "model"
        figures["relative_error"] = info.get("relative_error", result.model_error)
        try:
            if config.measures:
                wanted = EvaluateSettings(
                    metrics=None if "ssim" in config.metrics else ("relative_error", "psnr")
                )
                source, holes = source_of(model, self.source, ReadSettings())
                measured = measure(source, model, self.running, wanted, holes)
                figures |= {name: measured.get(name) for name in ("relative_error", "psnr", "ssim")}
            self.gallery.add(point, model)
        except StpdaskError as error:
            return failure(error)
        finally:
            if not config.keep_stores:
                self.records.root.remove(self.records.store(point))
        return {
            "status": "ok",
            **figures,
            **cost,
            "store": self.records.store(point) if config.keep_stores else None,
        }


_FROM_INFO = (
    "block", "terms", "transform", "model_error", "psnr", "cr", "stored_bytes", "compression_ratio",
)  # fmt: skip
