"""A command's report as text for people. ``--json`` has every field at full precision."""

import itertools
import math
import os
from collections.abc import Iterable
from typing import Any

import click

from stpdask.base.progress import printable
from stpdask.base.report import Report, format_bytes

_BACKGROUND = {
    "kind",
    "shape",
    "axes",
    "dtype",
    "metadata",
    "format_version",
    "versions",
    "settings",
    "passes",
    "source_file",
    "source_crop",
    "created",
    "host",
    "job_id",
    "workers",
    "attempts",
}
"""What the closing summary of `decompose` and `compress` leaves to `info`."""
_SAID = {"notes", "warnings"}
"""What a run has printed already."""
_LISTS = {"metadata", "variables", "passes", "not_images", *_SAID}
_LINE_LENGTH = 160
"""A file's attribute may be pages long; ``--json`` has it whole."""
_MAX_ITEMS = 8
"""A longer list has its repeated items counted."""
_MAX_RUNS = 16
"""A list that still has more entries is cut short."""
_SIDES = {"shape", "tensor_shape", "block", "tile", "chunks"}
_UNITS = {
    "seconds": " s",
    "cpu_seconds": " s",
    "psnr": " dB",
    "worst_slice_psnr": " dB",
    "mpsnr": " dB",
    "sam": " degrees",
    "held_out_psnr": " dB",
}


def format_value(name: str, value: Any) -> str:
    """Spell a field's value for people. Its name decides the unit, and what stands between items.

    >>> format_value("block", [4, 6]), format_value("block_rank", [80] + [20] * 9)
    ('4 x 6', '80, 20 (9 times)')
    """
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, dict):
        return _format_mapping(value) or "-"
    if isinstance(value, list | tuple):
        return _format_list(name, value) or "-"
    if name.endswith("bytes"):
        return format_bytes(value)
    text = f"{value:.5g}" if isinstance(value, float) else str(value)
    return text + _UNITS.get(name, "")


def _format_mapping(mapping: dict[str, Any]) -> str:
    is_nested = any(isinstance(item, dict) for item in mapping.values())
    separator = "; " if is_nested else ", "
    return separator.join(f"{key} {format_value(key, item)}" for key, item in mapping.items())


def _format_list(name: str, values: Iterable[Any]) -> str:
    items = [format_value("", item) for item in values]
    if name in _SIDES:
        return " x ".join(items)
    if len(items) <= _MAX_ITEMS:
        return ", ".join(items)
    runs = []
    for item, group in itertools.groupby(items):
        count = len(list(group))
        if count == 1:
            runs.append(item)
        else:
            runs.append(f"{item} ({count} times)")
    if len(runs) > _MAX_RUNS:
        runs = [*runs[:_MAX_RUNS], "..."]
    return ", ".join(runs)


def _lines(name: str, value: Any) -> list[str]:
    """Return a field's lines. One that lists things has a line for each, and so perhaps none.

    >>> _lines("variables", {"u": {"shape": [2, 3], "dtype": "int16"}})
    ['u: shape 2 x 3, dtype int16']
    """
    if name not in _LISTS:
        return [format_value(name, value)]
    if not isinstance(value, dict):
        return list(value or ())
    return [_shortened(f"{key}: {format_value(key, item)}") for key, item in value.items()]


def _shortened(line: str) -> str:
    if len(line) <= _LINE_LENGTH:
        return line
    return f"{line[:_LINE_LENGTH]}..."


def print_table(columns: dict[str, list[str]], text_columns: int) -> None:
    """Print a table whose first columns hold text, and the others figures. An empty column is left out."""
    shown = []
    for index, (heading, cells) in enumerate(columns.items()):
        if any(cells):
            cells = [printable(cell) for cell in (heading, *cells)]
            width = max(map(len, cells))
            pad = str.ljust if index < text_columns else str.rjust
            shown.append([pad(cell, width) for cell in cells])
    click.echo("\n".join("  ".join(line).rstrip() for line in zip(*shown, strict=True)))


def _columns(rows: list[Report], names: Iterable[str]) -> dict[str, list[str]]:
    return {name.replace("_", " "): [_cell(name, row[name]) for row in rows] for name in names}


def _cell(name: str, value: Any) -> str:
    return "" if value is None else format_value(name, value)


def _print_runs(command: str, rows: list[Report]) -> None:
    if command == "sweep":
        from stpdask.sweeps.table import columns

        print_table(columns(rows), 4)
    else:
        unsaid = {"store", "warnings", "message"}
        if command == "compress":
            unsaid.add("model_error")
        table = _columns(rows, (name for name in rows[0] if name not in unsaid))
        folder = os.path.commonprefix(table["input"]).rpartition("/")[0]  # noqa: RUF071
        table["input"] = [name.removeprefix(f"{folder}/") for name in table["input"]]
        print_table(table, 2)
    for message in dict.fromkeys(row["message"] for row in rows if row["message"]):
        click.echo(printable(message))
    if any(row.get("shared") for row in rows):
        click.echo("* shared with other runs; 'share: false' times each alone")


def print_report(command: str, report: Report) -> None:
    fields = dict(report)
    if not fields.pop("dry_run", False) and command in ("decompose", "compress"):
        fields = {name: value for name, value in fields.items() if name not in _BACKGROUND}
    script = fields.pop("job_script", None)
    if command != "info":
        fields = {name: value for name, value in fields.items() if name not in _SAID}
    if runs := fields.pop("runs", None):
        _print_runs(command, runs)
    if slices := fields.pop("per_slice", None):
        print_table(_columns(slices, slices[0]), 0)
        click.echo()
    width = max(map(len, fields), default=0)
    for name, value in fields.items():
        label = name.replace("_", " ")
        for line in _lines(name, value):
            click.echo(f"{label:<{width}}  {printable(line)}")
            label = ""  # only a field's first line has its name
    if script:
        click.echo(f"\n{script}")
