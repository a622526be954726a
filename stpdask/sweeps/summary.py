"""The means over the inputs, for each label and setting."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from stpdask.api.batch.many import a_few
from stpdask.base.report import Report
from stpdask.sweeps.config import Config
from stpdask.sweeps.grid import Point
from stpdask.sweeps.results import column_of, missed_target, setting_cell, to_csv

AVERAGED = (
    "relative_error", "psnr", "ssim", "max_abs_error", "sam", "mpsnr", "worst_slice_psnr", "model_error",
    "held_out_psnr", "cr", "storage", "stored_bytes", "compression_ratio", "seconds", "peak_memory_bytes",
)  # fmt: skip


@dataclass(frozen=True)
class Mean:
    """The runs of one label and setting."""

    point: Point
    """Any one of the runs."""
    rows: list[Report]
    """The rows of the finished runs."""
    meant: frozenset[str]
    """The names of the inputs that the grid gives this setting."""
    inputs: Sequence[str]
    """The names of all the sweep's inputs."""

    def values(self, name: str) -> list[float]:
        return [row[name] for row in self.rows if isinstance(row.get(name), int | float)]

    def of(self, name: str) -> float | None:
        values = self.values(name)
        return statistics.fmean(values) if values else None

    def spread(self, name: str) -> float | None:
        """Return the sample standard deviation, which takes two finite values or more."""
        values = self.values(name)
        if len(values) < 2 or not all(map(math.isfinite, values)):
            return None
        mean = statistics.fmean(values)
        return math.hypot(*(value - mean for value in values)) / math.sqrt(len(values) - 1)

    def is_partial(self, name: str) -> bool:
        """Return whether the mean of this figure is over fewer inputs than the sweep has."""
        return 0 < len(self.values(name)) < len(self.inputs)

    @cached_property
    def misses(self) -> int:
        """For how many inputs it misses its own target."""
        return sum(missed_target(self.point, row) is not None for row in self.rows)

    @cached_property
    def note(self) -> str:
        """What keeps these means from being compared with their neighbours, in words."""
        notes = []
        count = len(self.rows)
        if count < len(self.inputs):
            present = {row.input for row in self.rows}
            absent = [name for name in self.inputs if name not in present]
            notes.append(f"over {count} of {len(self.inputs)} inputs, without {a_few(absent)}")
        for name in AVERAGED:
            known = len(self.values(name))
            if 0 < known < count:
                notes.append(f"{name} is over {known} of {len(self.inputs)} inputs")
        exact = self.values("psnr").count(math.inf)
        if 0 < exact < count:
            notes.append(f"psnr is infinite, since {exact} input(s) came out exact")
        if self.misses:
            notes.append(f"misses its target on {self.misses} input(s)")
        return "; ".join(notes)


def summarise(config: Config, rows: list[Report]) -> list[Mean]:
    """Group the rows of `config.listed`, in the order of the grid."""
    groups: dict[tuple[str | None, str], list[tuple[Point, Report]]] = {}
    for point, row in zip(config.listed, rows, strict=True):
        groups.setdefault((point.label, point.setting_key), []).append((point, row))
    inputs = [source.name for source in config.inputs]
    means = []
    for runs in groups.values():
        finished = [row for _, row in runs if row.status == "ok"]
        meant = frozenset(row.input for _, row in runs)
        point, _ = runs[0]
        means.append(Mean(point, finished, meant, inputs))
    return sorted(means, key=lambda mean: mean.point.entry)


def summary_csv(means: list[Mean]) -> bytes:
    """Return a line for each mean. A setting has a column if any run departs from its default."""
    settings = list(dict.fromkeys(key for mean in means for key in mean.point.chosen))
    lines = []
    for mean in means:
        line: dict[str, Any] = {"label": mean.point.label, "command": mean.point.command}
        for key in settings:
            line[column_of(key)] = setting_cell(key, mean.point.values.get(key))
        line["count"] = len(mean.rows)
        for name in AVERAGED:
            line[name] = mean.of(name)
            line[f"{name}_std"] = mean.spread(name)
        lines.append(line | {"note": mean.note})
    return to_csv(lines)
