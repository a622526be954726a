"""A row for each run, as CSV and JSON, beside the resolved config."""

import csv
import io
import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import yaml

from stpdask.base.report import Report, to_json_value
from stpdask.sweeps.config import Config
from stpdask.sweeps.grid import COMMANDS, Point, spell
from stpdask.sweeps.methods import KEYWORD
from stpdask.sweeps.records import Record, Records

QUALITY = ("relative_error", "psnr", "ssim", "max_abs_error", "worst_slice", "worst_slice_psnr")
SPECTRAL = ("sam", "mpsnr")
RESTORED = ("filled", "unfilled", "replaced", "held_out_psnr")


def column_of(setting: str) -> str:
    """Return the name of a setting's column. A target that is also a figure gets a name of its own."""
    if setting in ("psnr", "ratio", "max_abs_error"):
        return f"target_{setting}"
    return setting


_FIRST = (
    "id", "input", "command", "block", "rank", "terms", "transform", "solver", "seed", "max_error",
    "target_psnr", "target_ratio", "data_range", "status", "relative_error", "psnr", "ssim", "cr",
    "stored_bytes", "compression_ratio", "seconds", "peak_memory_bytes", "shared", "model_error",
    "error_kind", "store", "message",
)  # fmt: skip
"""These keep their places for programs that count columns."""
SETTINGS = tuple(dict.fromkeys(column_of(key) for group in COMMANDS.values() for key in group.model_fields))
_LAST = ("max_cr", "tolerance", "attempts", "label", "method", "storage", *SPECTRAL)
"""These come last, so that the columns before them keep their places too."""
_OTHERS = (key for key in (*SETTINGS, *QUALITY, *RESTORED, "warnings") if key not in _LAST)
COLUMNS = tuple(dict.fromkeys((*_FIRST, *_OTHERS, *_LAST)))
_TARGETS = (
    ("max_cr", "cr", 1, 1e-9),
    ("max_error", "relative_error", 1, 1e-9),
    ("max_abs_error", "max_abs_error", 1, 1e-9),
    ("psnr", "psnr", -1, 1e-9),
    ("ratio", "compression_ratio", -1, 0.03),
)
"""A target, its figure, 1 if that must not be higher or -1 if not lower, and the share that it may be off."""


def row_of(config: Config, point: Point, record: Record) -> Report:
    """Return a run's row. Where the command chose the block, rank, terms or transform, it has those used."""
    found: Record = {
        "id": point.id,
        "input": point.input.name,
        "command": point.command,
        "label": point.label,
    }
    found |= {column_of(key): value for key, value in point.values.items()}
    found["data_range"] = point.data_range
    row = Report({key: found.get(key) for key in (*COLUMNS, *config.keywords)})
    row.update({key: record[key] for key in COLUMNS if record.get(key) is not None})
    row.update(dict.fromkeys(record.get("infinite", ()), math.inf))
    # The records of an earlier release do not list their infinite figures.
    if row.relative_error == 0 and row.worst_slice is not None:
        row.update(psnr=math.inf, worst_slice_psnr=math.inf)
    row.update({key: setting_cell(key, row[key]) for key in (*SETTINGS, *config.keywords)})
    return row


def missed_target(point: Point, figures: Mapping[str, Any]) -> str | None:
    """Say how a method's figures miss a target that its keywords name. Our own commands keep theirs."""
    for name, figure, sense, slack in _TARGETS:
        target = point.values.get(KEYWORD + name)
        found = figures.get(figure)
        if not isinstance(target, int | float) or found is None:
            continue
        excess = sense * (found - target)
        if excess > slack * target:
            return f"its {figure} of {found:.4g} misses {name}={target:g}"
    return None


def setting_cell(key: str, value: Any) -> Any:
    """Return a setting as a value that one cell of a table holds, and that JSON has."""
    is_infinite = isinstance(value, float) and not math.isfinite(value)
    if is_infinite or isinstance(value, list | tuple | dict):
        return spell(key, value)
    return value


def _cell(value: Any) -> Any:
    """Return a value as a cell of a CSV file."""
    if isinstance(value, list):
        value = " | ".join(value)
    if isinstance(value, bool):
        return str(value).lower()
    # A spreadsheet would run text that starts like a formula.
    if isinstance(value, str) and re.match(r"[\t\r\n]|\s*[-=+@＝＋－＠]", value):
        return f"'{value}"
    return value


def to_csv(rows: Sequence[Mapping[str, Any]]) -> bytes:
    """Write rows that all have the same keys, under those as headings."""
    table = io.StringIO()
    writer = csv.writer(table)
    writer.writerow(rows[0].keys())
    for row in rows:
        writer.writerow([_cell(value) for value in row.values()])
    return table.getvalue().encode(errors="backslashreplace")


def write_results(records: Records, rows: list[Report]) -> None:
    records.root.write("results.csv", [to_csv(rows)])
    files = {
        "results.json": json.dumps(to_json_value(rows), indent=1, allow_nan=False) + "\n",
        "config.resolved.yaml": yaml.dump(
            records.config.resolved(), Dumper=_Dumper, sort_keys=False, default_flow_style=None
        ),
    }
    for name, text in files.items():
        records.root.write(name, [text.encode(errors="backslashreplace")])


class _Dumper(yaml.SafeDumper):
    """Quotes text such as 1e3, which YAML 1.1 would leave bare and YAML 1.2 reads as a number."""


_Dumper.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?[0-9.]+[eE][-+]?[0-9]+$"), list("-+.0123456789")
)
