"""The runs of a sweep: the union of its grids, each a product over lists."""

import difflib
import hashlib
import itertools
import json
import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from stpdask.base.files.yaml_files import Document, Place
from stpdask.base.settings import CompressSettings, DecomposeSettings, Settings
from stpdask.base.settings.restore import DamageSettings, RestoreSettings
from stpdask.sweeps.inputs import Input, entries_of
from stpdask.sweeps.methods import KEYWORD, MethodSettings, as_list, keyword_lists, read_method
from stpdask.sweeps.paths import locate

COMMANDS: dict[str, type[Settings]] = {
    "decompose": DecomposeSettings,
    "compress": CompressSettings,
    "restore": DamageSettings,
}
TARGETS = ("rank", "max_error", "max_cr", "psnr", "ratio", "max_abs_error")
DAMAGE = tuple(key for key in DamageSettings.model_fields if key not in RestoreSettings.model_fields)
METHOD_KEYS = ("method", "with")
_SETTINGS = dict.fromkeys(key for group in COMMANDS.values() for key in group.model_fields)
KEYS = ("command", "inputs", "label", *METHOD_KEYS, *_SETTINGS)
MAX_RUNS = 10_000
MAX_LABEL = 200


@dataclass(frozen=True)
class Point:
    """One run."""

    input: Input
    command: str
    """One of `COMMANDS`, or 'method'."""
    settings: Any
    label: str | None = None
    """The user's. It is no part of the id, so a new label costs no work."""
    entry: int = 0
    """The place of its entry in the grid."""

    @cached_property
    def values(self) -> dict[str, Any]:
        return dict(self.settings.model_dump(exclude_none=True))

    @cached_property
    def chosen(self) -> dict[str, Any]:
        """The settings that differ from their defaults."""
        return dict(self.settings.model_dump(exclude_defaults=True))

    @cached_property
    def id(self) -> str:
        return _digest([self.input.name, self.input.options(), self.command, self.settings.deciding()])

    @cached_property
    def setting_key(self) -> str:
        """A key that is equal for runs that differ only in their input."""
        return _digest([self.command, self.settings.deciding()])

    @property
    def data_range(self) -> float | None:
        """The peak of its PSNR and SSIM, if its entry or its input gives one."""
        return self.values.get("data_range") or self.input.data_range

    @property
    def makes_model(self) -> bool:
        """Whether its result is one of our stores, and not plain pixels."""
        return self.command in ("decompose", "compress")

    @property
    def name(self) -> str:
        """The name of its command or its method."""
        return str(self.values.get("method", self.command))

    def describe(self, without: str = "") -> str:
        others = [key for key in self.chosen if key not in (without, "method")]
        return f"{self.name} {self.describe_settings(others)}".strip()

    def describe_settings(self, keys: Collection[str]) -> str:
        chosen = (item for item in self.chosen.items() if item[0] in keys)
        return " ".join(f"{key.removeprefix(KEYWORD)}={spell(key, value)}" for key, value in chosen)

    def resolved(self) -> dict[str, Any]:
        """Return a grid entry that gives this run alone."""
        entry: dict[str, Any] = {"inputs": [self.input.name]}
        if self.label is not None:
            entry["label"] = self.label
        if self.command == "method":
            method, keywords = self.settings.method, self.settings.keywords
            lists = {name: [value] for name, value in keywords.items()}
            return {"method": f"{method.path}:{method.function}", **entry, "with": lists}
        for key, value in self.values.items():
            entry[key] = spell(key, value) if isinstance(value, tuple) else value
        return {"command": self.command, **entry}


def _digest(identity: list[Any]) -> str:
    return hashlib.sha256(json.dumps(identity, sort_keys=True, default=repr).encode()).hexdigest()[:12]


def group_key(point: Point, share: bool) -> str:
    """Return a key that is equal for runs that can share their work."""
    can_share = share and point.command == "decompose" and point.settings.block
    if not can_share or point.settings.max_error:
        return point.id
    common = point.settings.model_copy(update={"rank": None, "max_cr": None})
    return Point(point.input, point.command, common).id


def spell(key: str, value: Any) -> str:
    """Spell a setting as its flag takes it."""
    if isinstance(value, tuple | list):
        separator = "x" if key == "block" else ","
        return separator.join(map(str, value))
    if _is_matrix_file(value):
        return Path(value).name
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:g}"
    return str(value)


class _Entry(NamedTuple):
    place: Place
    label: str | None
    inputs: list[Input]
    lists: dict[str, list[Any]]
    """The values of each key that is swept."""


def expand_grid(
    document: Document, entries: Any, inputs: tuple[Input, ...], base: Path, allow_code: bool
) -> tuple[Point, ...]:
    """Return each run once for each label that it has, in the order of the inputs.

    Runs are counted before any is made.
    """
    read = []
    total = 0
    for place, given in entries_of("grid", entries):
        entry = _read_entry(document, place, given, inputs, base, allow_code)
        total += len(entry.inputs) * math.prod(map(len, entry.lists.values()))
        if total > MAX_RUNS:
            raise document.error(place, f"the grid reaches {total:,} runs, past the limit of {MAX_RUNS:,}")
        read.append(entry)
    points: dict[Input, dict[tuple[str, str | None], Point]] = {source: {} for source in inputs}
    for index, entry in enumerate(read):
        for (command, settings), source in itertools.product(_runs_of(document, entry), entry.inputs):
            point = Point(source, command, settings, entry.label, index)
            points[source].setdefault((point.id, point.label), point)
    return tuple(point for runs in points.values() for point in runs.values())


def _read_entry(
    document: Document, place: Place, given: Any, inputs: tuple[Input, ...], base: Path, allow_code: bool
) -> _Entry:
    keys = document.mapping(place, given, KEYS)
    if "with" in keys and "method" not in keys:
        raise document.error((*place, "with"), "'with' holds the keywords of a 'method', and there is none")
    label = _label(document, (*place, "label"), keys.pop("label", None))
    keywords = keyword_lists(document, (*place, "with"), keys.pop("with", None))
    lists = {key: as_list(value) for key, value in keys.items()}
    for key, values in lists.items():
        if not values:
            raise document.error((*place, key), f"'{key}' is an empty list, which gives no runs")
        if values == [None] and key in (*TARGETS, *DAMAGE, "lossless", "per", "effort", "noise"):
            raise document.error((*place, key), f"'{key}' has no value")
    tied = _tied(document, place, lists.pop("inputs", [None]), inputs)
    if "transform" in lists:
        lists["transform"] = [_transform(document, place, value, base) for value in lists["transform"]]
    if "method" in lists:
        if stray := [key for key in lists if key != "method"]:
            raise document.error(
                (*place, stray[0]), f"a method has no '{stray[0]}'; its keywords go under 'with'"
            )
        lists["method"] = [
            read_method(document, (*place, "method"), value, base, allow_code) for value in lists["method"]
        ]
    return _Entry(place, label, tied, lists | keywords)


def _transform(document: Document, place: Place, value: Any, base: Path) -> Any:
    """Return a transform's name as it is, and a matrix's file as an absolute path."""
    if _is_matrix_file(value):
        return locate(document, (*place, "transform"), value, base)
    return value


def _label(document: Document, place: Place, value: Any) -> str | None:
    if value is None:
        return None
    if isinstance(value, list | dict) or not 0 < len(str(value).strip()) <= MAX_LABEL:
        raise document.error(place, f"'label' must be one text of 1 to {MAX_LABEL} characters")
    return str(value)


def _runs_of(document: Document, entry: _Entry) -> list[tuple[str, Settings]]:
    """Return each run's command and settings. The default command is the one that takes most of the keys."""
    lists = dict(entry.lists)
    if "method" in lists:
        return [("method", MethodSettings(**values)) for values in _combinations(lists)]
    guess = max(COMMANDS, key=lambda name: len(lists.keys() & COMMANDS[name].model_fields.keys()))
    commands = [str(name).lower() for name in lists.pop("command", [guess])]
    return [
        (name, settings) for name in commands for settings in _settings(document, entry.place, name, lists)
    ]


def _combinations(lists: dict[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]


def _is_matrix_file(value: Any) -> bool:
    return isinstance(value, str) and value.lower().endswith(".npy")


def _tied(document: Document, place: Place, names: list[Any], inputs: tuple[Input, ...]) -> list[Input]:
    """Return the inputs that an entry names, or all of them if it names none."""
    if names == [None]:
        return list(inputs)
    known = {source.name: source for source in inputs}
    for name in map(str, names):
        if name not in known:
            nearest = difflib.get_close_matches(name, known, n=1, cutoff=0)[0]
            raise document.error((*place, "inputs"), f"no input is named '{name}'; did you mean '{nearest}'?")
    return [known[str(name)] for name in names]


def _settings(document: Document, place: Place, command: str, lists: dict[str, list[Any]]) -> list[Settings]:
    if command not in COMMANDS:
        raise document.error(
            (*place, "command"), f"'command' must be one of {', '.join(COMMANDS)}, not '{command}'"
        )
    group = COMMANDS[command]
    checked = {}
    for key, values in lists.items():
        if key not in group.model_fields:
            raise document.error(
                (*place, key), f"{command} has no '{key}'; it has {', '.join(group.model_fields)}"
            )
        checked[key] = [document.setting((*place, key, n), value, group) for n, value in enumerate(values)]
    return [document.settings(place, values, group) for values in _combinations(checked)]
