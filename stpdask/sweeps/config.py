"""A sweep's file, validated. See docs/sweeps.md."""

import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from stpdask.api.batch.many import run_name
from stpdask.base.errors import InputError
from stpdask.base.files.folders import LocalFolder
from stpdask.base.files.locations import is_url, redact
from stpdask.base.files.yaml_files import Document, Place, parse_yaml, read_yaml
from stpdask.base.report import to_json_value
from stpdask.base.settings import RunSettings, SweepSettings, evaluate, parse
from stpdask.base.settings.running import THREADS
from stpdask.base.settings.spelling import parse_metrics, parse_whole
from stpdask.sweeps.grid import Point, expand_grid
from stpdask.sweeps.inputs import Input, expand_inputs
from stpdask.sweeps.matches import Matches
from stpdask.sweeps.methods import KEYWORD
from stpdask.sweeps.paths import locate

RUN_KEYS = ("workers", "memory", "scratch", "scheduler", "cluster", "wait")
KEYS = ("inputs", "grid", "output", "metrics", "repeats", "share", "keep_stores", "figures", *RUN_KEYS)
TEXT_KEYS = ("inputs", "path", "name", "variable", "label", "output", "scratch")
"""Their values stay as typed, even if they look like numbers."""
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
        """The same sweep with nothing left to expand, as a file's contents."""
        running = self.running.model_dump(include=set(RUN_KEYS), exclude_none=True)
        if not isinstance(self.running.scheduler, str):  # no file can name a Client
            running.pop("scheduler", None)
        contents: dict[str, Any] = to_json_value(
            {
                "output": str(self.output),
                "inputs": [source.resolved() for source in self.inputs],
                "grid": None,
                **{key: getattr(self, key) for key in ("metrics", "repeats", "share", "keep_stores")},
                **{key: redact(value) if isinstance(value, str) else value for key, value in running.items()},
            }
        )
        contents["grid"] = [point.resolved() for point in self.listed]  # a keyword may be infinite
        return contents | ({"figures": self.figures} if self.figures else {})


def load_config(
    config: Any, settings: SweepSettings, flags: RunSettings, forgotten: Collection[str] = ()
) -> Config:
    """From a path or a mapping. Flags win over the file's run settings.

    What a glob matched in an earlier call is still an input, unless its location is among the `forgotten`.
    """
    if isinstance(config, Mapping):
        document, base, stem = Document("the sweep", _plain(config)), Path.cwd(), "sweep"
    elif isinstance(config, str | os.PathLike):
        path = Path(config).expanduser()
        document, base, stem = read_yaml(path, _is_text), path.absolute().parent, path.stem
    else:
        raise InputError(f"a sweep is a path or a mapping, not a {type(config).__name__}")
    document.data = document.mapping((), document.data, KEYS)
    warnings = [_override(document, override) for override in settings.set]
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
        document.name,
        Path(output),
        inputs,
        expand_grid(document, top["grid"], inputs, base, settings.allow_code),
        _metrics(document, top.get("metrics", ["model_error", *evaluate.USUAL_METRICS])),
        _repeats(document, top.get("repeats", 1)),
        document.truth(("share",), top.get("share", True)),
        document.truth(("keep_stores",), top.get("keep_stores", True)),
        _figures(document, top.get("figures")),
        settings.overwrite,
        _running(document, top, base, flags),
        matches,
        tuple(filter(None, warnings)),
    )


def _is_text(place: Place) -> bool:
    keys = [step for step in place if isinstance(step, str)]
    return bool(keys) and keys[-1] in TEXT_KEYS and "with" not in keys


def _plain(value: Any, depth: int = 0) -> Any:
    if depth > 20:
        raise InputError("the sweep is nested deeper than the limit of 20 levels")
    if isinstance(value, Mapping):
        return {str(key): _plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | range):
        return [_plain(item, depth + 1) for item in value[:100_000]]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _override(document: Document, text: str) -> str | None:
    """Apply one --set. Return a warning if its value can be read in two ways."""
    key, equals, written = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: expected KEY=VALUE, as in repeats=3 or grid.0.rank=[10,20]")
    words = key.strip().replace("[", ".").replace("]", "").replace("-", "_").split(".")
    holder: Any = document.data
    place: Place = ()
    for depth, word in enumerate(words, start=1):
        step: Any = word
        if isinstance(holder, list) and word.isdecimal() and int(word) < len(holder):
            step = int(word)
        elif isinstance(holder, dict):
            step = next((name for name in holder if name.replace("-", "_") == word), word)
        else:
            inside = (
                f"a list of {len(holder)}, counted from 0" if isinstance(holder, list) else "not a mapping"
            )
            raise InputError(f"--set {text}: '{'.'.join(words[: depth - 1])}' is {inside}")
        place = (*place, step)
        if depth < len(words):
            holder = holder[step] if isinstance(holder, list) else holder.get(step)
    holder[step] = parse_yaml(written, f"--set {text}", lambda inner: _is_text(place + inner)).data
    document.lines = {at: line for at, line in document.lines.items() if at[: len(place)] != place}
    document.lines[place] = f"--set {text}"
    if "with" not in place:
        return _other_reading(key.strip(), written.strip())
    if isinstance(holder[step], str) and "," in written and holder[step] == written.strip():
        return f"'{text}' was taken as one text; for several runs write '{key}=[{written}]', or else quote it"
    return None


def _other_reading(key: str, written: str) -> str | None:
    """Say how numbers with commas were read, where a setting takes them and a list of runs may be meant."""
    if not re.fullmatch(r"\d+( *, *\d+)+", written):
        return None
    numbers = re.findall(r"\d+", written)
    listed = ",".join(numbers)
    if key.endswith(".block"):
        taken, spelling = f"one block, {'x'.join(numbers)}", "x".join(numbers)
    elif key.endswith(".rank"):
        taken, spelling = "one run, with a rank for each slice", f"[[{listed}]]"
    else:
        return None
    return (
        f"'{key}={written}' was taken as {taken}; for {len(numbers)} runs write '{key}=[{listed}]', "
        f"and to mean what was taken, '{key}={spelling}'"
    )


def _figures(document: Document, value: Any) -> str | None:
    if value is None:
        return None
    word = {"true": "all", "false": "none"}.get(str(value).lower(), str(value).lower())
    if word not in FIGURES:
        raise document.error(("figures",), f"'figures' must be one of {', '.join(FIGURES)}")
    return word


def _metrics(document: Document, value: Any) -> tuple[str, ...]:
    try:
        return () if value == [] else parse_metrics(value, METRICS)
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
    given = flags.model_dump(exclude_none=True)
    values = {key: top[key] for key in RUN_KEYS if key in top}
    if flags.cluster or flags.scheduler:
        values = {key: value for key, value in values.items() if key not in ("cluster", "scheduler")}
    for key, value in values.items():
        if key in ("scratch", "cluster") or (
            key == "scheduler" and ":" not in str(value) and value != THREADS
        ):
            values[key] = locate(document, (key,), value, base)
        document.setting((key,), values[key], RunSettings)
    try:
        settings: RunSettings = parse(values | given, RunSettings)[0]
    except InputError as error:
        raise document.error(("cluster",), str(error)) from None
    return settings
