"""A sweep's file, validated. See docs/guides/sweeps.md."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from stpdask.api.batch.many import run_name
from stpdask.base.errors import InputError
from stpdask.base.files.folders import LocalFolder
from stpdask.base.files.locations import is_url, redact
from stpdask.base.files.yaml_files import Document, read_yaml
from stpdask.base.report import to_json_value
from stpdask.base.settings import RunSettings, SweepSettings, evaluate, parse
from stpdask.base.settings.running import THREADS
from stpdask.base.settings.spelling import parse_metrics, parse_whole
from stpdask.sweeps.grid import Point, expand_grid
from stpdask.sweeps.inputs import Input, expand_inputs
from stpdask.sweeps.matches import Matches
from stpdask.sweeps.methods import KEYWORD
from stpdask.sweeps.overrides import apply_override, is_text
from stpdask.sweeps.paths import locate

RUN_KEYS = ("workers", "memory", "scratch", "scheduler", "cluster", "wait")
KEYS = ("inputs", "grid", "output", "metrics", "repeats", "share", "keep_stores", "figures", *RUN_KEYS)
FIGURES = ("all", "mean", "none")
METRICS = ("model_error", *evaluate.METRICS)
MAX_REPEATS = 100
STATE = ".stpdask-sweep"
"""The folder in the output that only the sweep reads."""


@dataclass(frozen=True)
class Config:
    name: str
    output: Path
    inputs: tuple[Input, ...]
    listed: tuple[Point, ...]
    """A run is listed once for each of its labels."""
    metrics: tuple[str, ...]
    repeats: int
    share: bool
    keep_stores: bool
    figures: str | None
    overwrite: bool
    running: RunSettings
    matches: Matches = field(compare=False)
    warnings: tuple[str, ...] = field(compare=False)

    @cached_property
    def points(self) -> tuple[Point, ...]:
        """Each run once."""
        return tuple({point.id: point for point in self.listed}.values())

    @cached_property
    def keywords(self) -> tuple[str, ...]:
        """The columns of all the methods' keywords."""
        keys = (key for point in self.points for key in point.chosen if key.startswith(KEYWORD))
        return tuple(dict.fromkeys(keys))

    @cached_property
    def names(self) -> dict[str, str]:
        """For each run's id, what the log calls the run."""
        return {point.id: run_name(index, len(self.points)) for index, point in enumerate(self.points)}

    @property
    def measures(self) -> bool:
        """Whether any metric needs the pixels to be reconstructed."""
        return bool(set(self.metrics) - {"model_error"})

    def resolved(self) -> dict[str, Any]:
        """Return the same sweep with nothing left to expand, as a file's contents."""
        running = self.running.model_dump(include=set(RUN_KEYS), exclude_none=True)
        if not isinstance(self.running.scheduler, str):  # no file can name a Client
            running.pop("scheduler", None)
        for key, value in running.items():
            if isinstance(value, str):
                running[key] = redact(value)
        contents: dict[str, Any] = to_json_value(
            {
                "output": str(self.output),
                "inputs": [source.resolved() for source in self.inputs],
                "grid": None,
                **{key: getattr(self, key) for key in ("metrics", "repeats", "share", "keep_stores")},
                **running,
            }
        )
        contents["grid"] = [point.resolved() for point in self.listed]  # a keyword may be infinite
        if self.figures:
            contents["figures"] = self.figures
        return contents


def load_config(
    config: Any, settings: SweepSettings, flags: RunSettings, forgotten: Collection[str] = ()
) -> Config:
    """Read a sweep from a path or a mapping. Flags win over the file's run settings.

    What a glob matched in an earlier call is still an input, unless its location is among the `forgotten`.
    """
    if isinstance(config, Mapping):
        document = Document("the sweep", _plain(config))
        base = Path.cwd()
        stem = "sweep"
    elif isinstance(config, str | os.PathLike):
        path = Path(config).expanduser()
        document = read_yaml(path, is_text)
        base = path.absolute().parent
        stem = path.stem
    else:
        raise InputError(f"a sweep is a path or a mapping, not a {type(config).__name__}")
    document.data = document.mapping((), document.data, KEYS)
    warnings = [apply_override(document, override) for override in settings.set]
    top = {
        key: value for key, value in document.mapping((), document.data, KEYS).items() if value is not None
    }
    for key in ("inputs", "grid"):
        if not top.get(key):
            raise document.error((key,), f"'{key}' is missing or empty")
    output = locate(document, ("output",), top.get("output", f"runs/{stem}"), base)
    if is_url(output):
        raise document.error(("output",), "'output' must be a folder on a file system, not a URL")
    matches = Matches(LocalFolder(output).child(STATE), forgotten)
    inputs = expand_inputs(document, top["inputs"], base, output, matches)
    return Config(
        name=document.name,
        output=Path(output),
        inputs=inputs,
        listed=expand_grid(document, top["grid"], inputs, base, settings.allow_code),
        metrics=_metrics(document, top.get("metrics", ["model_error", *evaluate.USUAL_METRICS])),
        repeats=_repeats(document, top.get("repeats", 1)),
        share=document.truth(("share",), top.get("share", True)),
        keep_stores=document.truth(("keep_stores",), top.get("keep_stores", True)),
        figures=_figures(document, top.get("figures")),
        overwrite=settings.overwrite,
        running=_running(document, top, base, flags),
        matches=matches,
        warnings=tuple(filter(None, warnings)),
    )


def _plain(value: Any, depth: int = 0) -> Any:
    """Return a sweep that was given in Python with lists for its ranges, and text for its paths."""
    if depth > 20:
        raise InputError("the sweep is nested deeper than the limit of 20 levels")
    if isinstance(value, Mapping):
        return {str(key): _plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | range):
        return [_plain(item, depth + 1) for item in value[:100_000]]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value


def _figures(document: Document, value: Any) -> str | None:
    if value is None:
        return None
    word = str(value).lower()
    word = {"true": "all", "false": "none"}.get(word, word)
    if word not in FIGURES:
        raise document.error(("figures",), f"'figures' must be one of {', '.join(FIGURES)}")
    return word


def _metrics(document: Document, value: Any) -> tuple[str, ...]:
    if value == []:
        return ()
    try:
        return parse_metrics(value, METRICS)
    except ValueError as error:
        raise document.error(("metrics",), str(error)) from None


def _repeats(document: Document, value: Any) -> int:
    try:
        if 1 <= (repeats := parse_whole(value)) <= MAX_REPEATS:
            return repeats
    except ValueError:
        pass
    raise document.error(("repeats",), f"'repeats' must be a whole number from 1 to {MAX_REPEATS}")


def _running(document: Document, top: dict[str, Any], base: Path, flags: RunSettings) -> RunSettings:
    """Return the run settings: the flags, and the file's where no flag replaces them."""
    given = flags.model_dump(exclude_none=True)
    values = {key: top[key] for key in RUN_KEYS if key in top}
    if flags.cluster or flags.scheduler:
        values = {key: value for key, value in values.items() if key not in ("cluster", "scheduler")}
    for key, value in values.items():
        is_scheduler_file = key == "scheduler" and ":" not in str(value) and value != THREADS
        if key in ("scratch", "cluster") or is_scheduler_file:
            values[key] = locate(document, (key,), value, base)
        document.setting((key,), values[key], RunSettings)
    try:
        settings: RunSettings = parse(values | given, RunSettings)[0]
    except InputError as error:
        raise document.error(("cluster",), str(error)) from None
    return settings
