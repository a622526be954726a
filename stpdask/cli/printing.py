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
    """
    >>> format_value("block", [4, 6]), format_value("block_rank", [80] + [20] * 9)
    ('4 x 6', '80, 20 (9 times)')
    """
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, dict):
        pairs = (f"{key} {format_value(key, item)}" for key, item in value.items())
        return ("; " if any(isinstance(item, dict) for item in value.values()) else ", ").join(pairs) or "-"
    if isinstance(value, list | tuple):
        items = [format_value("", item) for item in value]
        if name in _SIDES or len(items) <= 8:
            return (" x " if name in _SIDES else ", ").join(items) or "-"
        runs = [(item, len(list(group))) for item, group in itertools.groupby(items)]
        shown = [item if count == 1 else f"{item} ({count} times)" for item, count in runs]
        return ", ".join(shown if len(shown) <= 16 else [*shown[:16], "..."])
    if name.endswith("bytes"):
        return format_bytes(value)
    return (f"{value:.5g}" if isinstance(value, float) else str(value)) + _UNITS.get(name, "")


def _lines(name: str, value: Any) -> list[str]:
    """A field that lists things has a line for each, and none if there is none.

    >>> _lines("variables", {"u": {"shape": [2, 3], "dtype": "int16"}})
    ['u: shape 2 x 3, dtype int16']
    """
    if name not in _LISTS:
        return [format_value(name, value)]
    if not isinstance(value, dict):
        return list(value or ())
    lines = (f"{key}: {format_value(key, item)}" for key, item in value.items())
    return [line if len(line) <= _LINE_LENGTH else f"{line[:_LINE_LENGTH]}..." for line in lines]


def print_table(columns: dict[str, list[str]], text_columns: int) -> None:
    """The first columns hold text, and the others figures. An empty column is left out."""
    shown = []
    for index, (heading, cells) in enumerate(columns.items()):
        if any(cells):
            cells = [printable(cell) for cell in (heading, *cells)]
            width, pad = max(map(len, cells)), str.ljust if index < text_columns else str.rjust
            shown.append([pad(cell, width) for cell in cells])
    click.echo("\n".join("  ".join(line).rstrip() for line in zip(*shown, strict=True)))


def _columns(rows: list[Report], names: Iterable[str]) -> dict[str, list[str]]:
    return {
        name.replace("_", " "): ["" if row[name] is None else format_value(name, row[name]) for row in rows]
        for name in names
    }


def _print_runs(command: str, rows: list[Report]) -> None:
    if command == "sweep":
        from stpdask.sweeps.table import columns

        print_table(columns(rows), 4)
    else:
        unsaid = {"store", "warnings", "message", "model_error" * (command == "compress")}
        table = _columns(rows, (name for name in rows[0] if name not in unsaid))
        folder = os.path.commonprefix(table["input"]).rpartition("/")[0]  # noqa: RUF071
        print_table(table | {"input": [name.removeprefix(f"{folder}/") for name in table["input"]]}, 2)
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
        for index, line in enumerate(_lines(name, value)):
            click.echo(f"{name.replace('_', ' ') * (not index):<{width}}  {printable(line)}")
    if script:
        click.echo(f"\n{script}")
