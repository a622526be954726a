"""The runs of a sweep: the union of its grids, each a product over lists."""

import difflib
import hashlib
import itertools
import json
import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from stpdask.api.batch.many import identity_of
from stpdask.base.files.yaml_files import Document, Place
from stpdask.base.settings import CompressSettings, DecomposeSettings, Settings
from stpdask.base.settings.restore import DamageSettings, RestoreSettings
from stpdask.sweeps.inputs import Input, locate

COMMANDS: dict[str, type[Settings]] = {
    "decompose": DecomposeSettings,
    "compress": CompressSettings,
    "restore": DamageSettings,
}
TARGETS = ("rank", "max_error", "max_cr", "psnr", "ratio", "max_abs_error")
DAMAGE = tuple(key for key in DamageSettings.model_fields if key not in RestoreSettings.model_fields)
KEYS = ("command", "inputs", *dict.fromkeys(key for group in COMMANDS.values() for key in group.model_fields))
MAX_RUNS = 10_000


@dataclass(frozen=True)
class Point:
    """One run."""

    input: Input
    command: str
    settings: Any

    @cached_property
    def values(self) -> dict[str, Any]:
        return dict(self.settings.model_dump(exclude_none=True))

    @cached_property
    def chosen(self) -> dict[str, Any]:
        """The settings that differ from their defaults."""
        return dict(self.settings.model_dump(exclude_defaults=True))

    @cached_property
    def id(self) -> str:
        identity = [self.input.name, self.input.options(), self.command, identity_of(self.settings)]
        return hashlib.sha256(json.dumps(identity, sort_keys=True, default=repr).encode()).hexdigest()[:12]

    @property
    def label(self) -> str:
        return self.label_without("")

    def label_without(self, name: str) -> str:
        settings = (f"{key}={spell(key, value)}" for key, value in self.chosen.items() if key != name)
        return " ".join([self.command, *settings])

    def resolved(self) -> dict[str, Any]:
        values = {
            key: spell(key, value) if isinstance(value, tuple) else value
            for key, value in self.values.items()
        }
        return {"command": self.command, "inputs": [self.input.name], **values}


def group_key(point: Point, share: bool) -> str:
    """Return a key that is equal for runs that can share their work."""
    if not (share and point.command == "decompose" and point.settings.block) or point.settings.max_error:
        return point.id
    common = point.settings.model_copy(update={"rank": None, "max_cr": None})
    return Point(point.input, point.command, common).id


def spell(key: str, value: Any) -> str:
    """A setting as its flag takes it."""
    if isinstance(value, tuple | list):
        return ("x" if key == "block" else ",").join(map(str, value))
    if _is_matrix_file(value):
        return Path(value).name
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else str(value)


def expand_grid(document: Document, entries: Any, inputs: tuple[Input, ...], base: Path) -> tuple[Point, ...]:
    """In the order of the inputs. Runs are counted before any is made."""
    grids, total = [], 0
    for index, entry in enumerate(entries if isinstance(entries, list) else [entries]):
        place: Place = ("grid", index) if isinstance(entries, list) else ("grid",)
        keys = document.mapping(place, entry, KEYS)
        lists = {key: value if isinstance(value, list) else [value] for key, value in keys.items()}
        for key in (key for key, values in lists.items() if not values):
            raise document.error((*place, key), f"'{key}' is an empty list, which gives no runs")
        for key in (
            key
            for key in (*TARGETS, *DAMAGE, "lossless", "per", "effort", "noise")
            if lists.get(key) == [None]
        ):
            raise document.error((*place, key), f"'{key}' has no value")
        if "transform" in lists:
            lists["transform"] = [
                locate(document, (*place, "transform"), value, base) if _is_matrix_file(value) else value
                for value in lists["transform"]
            ]
        tied = _tied(document, place, lists.pop("inputs", [None]), inputs)
        total += len(tied) * math.prod(map(len, lists.values()))
        if total > MAX_RUNS:
            raise document.error(place, f"the grid reaches {total:,} runs, past the limit of {MAX_RUNS:,}")
        grids.append((place, lists, tied))
    points: dict[Input, dict[str, Point]] = {source: {} for source in inputs}
    for place, lists, tied in grids:
        guess = max(COMMANDS, key=lambda name: len(lists.keys() & COMMANDS[name].model_fields.keys()))
        for command in (str(name).lower() for name in lists.pop("command", [guess])):
            for settings, source in itertools.product(_settings(document, place, command, lists), tied):
                point = Point(source, command, settings)
                points[source].setdefault(point.id, point)
    return tuple(point for runs in points.values() for point in runs.values())


def _is_matrix_file(value: Any) -> bool:
    return isinstance(value, str) and value.lower().endswith(".npy")


def _tied(document: Document, place: Place, names: list[Any], inputs: tuple[Input, ...]) -> list[Input]:
    if names == [None]:
        return list(inputs)
    known = {source.name: source for source in inputs}
    for name in (str(name) for name in names if str(name) not in known):
        nearest = difflib.get_close_matches(name, known, n=1, cutoff=0)[0]
        raise document.error((*place, "inputs"), f"no input is named '{name}'; did you mean '{nearest}'?")
    return [known[str(name)] for name in names]


def _settings(document: Document, place: Place, command: str, lists: dict[str, list[Any]]) -> list[Settings]:
    if command not in COMMANDS:
        raise document.error(
            (*place, "command"), f"'command' must be one of {', '.join(COMMANDS)}, not '{command}'"
        )
    group, checked = COMMANDS[command], {}
    for key, values in lists.items():
        if key not in group.model_fields:
            raise document.error(
                (*place, key), f"{command} has no '{key}'; it has {', '.join(group.model_fields)}"
            )
        checked[key] = [document.setting((*place, key, n), value, group) for n, value in enumerate(values)]
    combinations = (
        dict(zip(checked, values, strict=True)) for values in itertools.product(*checked.values())
    )
    return [document.settings(place, values, group) for values in combinations]
