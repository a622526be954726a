"""The columns that people read, for the terminal and the report."""

import math
from collections.abc import Mapping
from typing import Any

from stpdask.base.report import Report, format_bytes
from stpdask.sweeps.grid import COMMANDS, spell
from stpdask.sweeps.results import SETTINGS, column_of

HEADINGS = {
    "relative_error": "error",
    "psnr": "PSNR",
    "ssim": "SSIM",
    "max_abs_error": "max error",
    "worst_slice_psnr": "worst slice",
    "cr": "Cr",
    "stored_bytes": "size",
    "compression_ratio": "ratio",
    "seconds": "seconds",
    "peak_memory_bytes": "memory",
}
_USUAL = {
    **{
        column_of(key): field.default
        for group in COMMANDS.values()
        for key, field in group.model_fields.items()
    },
    "terms": 1,
}


def describe(row: Mapping[str, Any]) -> str:
    """A run's command and settings, without the usual ones."""
    shown = (key for key in SETTINGS if row[key] is not None and row[key] != _USUAL.get(key))
    return " ".join(
        [row["command"], *(f"{key.removeprefix('target_')}={spell(key, row[key])}" for key in shown)]
    )


def figure(row: Mapping[str, Any], key: str) -> str:
    """A star marks a time that was shared."""
    value = row[key]
    if value is None or value == math.inf:
        return "∞" if value else ""
    if key.endswith("bytes"):
        return format_bytes(value)
    if key == "seconds":
        return f"{value:.2f}{'*' * row['shared']}"
    return f"{value:.2f}" if key in ("psnr", "worst_slice_psnr", "compression_ratio") else f"{value:.4g}"


def columns(rows: list[Report]) -> dict[str, list[str]]:
    """For the terminal."""
    return {
        **{key: [row[key] for row in rows] for key in ("id", "input")},
        "run": [describe(row) for row in rows],
        "status": [row["status"] for row in rows],
        **{heading: [figure(row, key) for row in rows] for key, heading in HEADINGS.items()},
    }
