"""The columns that people read, for the terminal and the report."""

from collections.abc import Mapping
from typing import Any

from stpdask.base.progress import printable
from stpdask.base.report import format_bytes
from stpdask.sweeps.grid import spell
from stpdask.sweeps.results import SETTINGS

HEADINGS = {
    "relative_error": "error",
    "psnr": "PSNR",
    "ssim": "SSIM",
    "cr": "Cr",
    "stored_bytes": "size",
    "compression_ratio": "ratio",
    "seconds": "seconds",
    "peak_memory_bytes": "memory",
}
_USUAL = {"terms": 1, "transform": "dft", "solver": "auto", "seed": 0}


def describe(row: Mapping[str, Any]) -> str:
    """A run's command and settings, without the usual ones."""
    shown = (key for key in SETTINGS if row[key] is not None and row[key] != _USUAL.get(key))
    return " ".join(
        [row["command"], *(f"{key.removeprefix('target_')}={spell(key, row[key])}" for key in shown)]
    )


def figure(row: Mapping[str, Any], key: str) -> str:
    """A star marks a time that was shared."""
    value = row[key]
    if value is None:
        return "∞" if key == "psnr" and row["relative_error"] == 0 else ""
    if key.endswith("bytes"):
        return format_bytes(value)
    if key == "seconds":
        return f"{value:.2f}{'*' * row['shared']}"
    return f"{value:.2f}" if key in ("psnr", "compression_ratio") else f"{value:.4g}"


def print_table(rows: list[Mapping[str, Any]]) -> None:
    from rich.console import Console
    from rich.table import Table

    keys = [key for key in HEADINGS if any(row[key] is not None for row in rows)]
    table = Table("id", "input", "run", "status", box=None, pad_edge=False)
    for key in keys:
        table.add_column(HEADINGS[key], justify="right", no_wrap=True)
    for row in rows:
        table.add_row(
            row["id"],
            printable(row["input"]),
            describe(row),
            row["status"],
            *(figure(row, key) for key in keys),
        )
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 400
    console.print(table)
    for message in dict.fromkeys(row["message"] for row in rows if row["message"]):
        console.print(printable(message), soft_wrap=True)
    if any(row["shared"] for row in rows):
        console.print("* shared with other runs; 'share: false' times each alone")
