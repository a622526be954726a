"""The columns that people read, for the terminal and the report."""

import math
from collections.abc import Mapping
from typing import Any

from stpdask.base.report import Report, format_bytes
from stpdask.sweeps.grid import COMMANDS, spell
from stpdask.sweeps.methods import KEYWORD
from stpdask.sweeps.results import SETTINGS, column_of

HEADINGS = {
    "relative_error": "error",
    "psnr": "PSNR",
    "ssim": "SSIM",
    "max_abs_error": "max error",
    "sam": "SAM",
    "mpsnr": "MPSNR",
    "worst_slice_psnr": "worst slice",
    "cr": "Cr",
    "stored_bytes": "size",
    "compression_ratio": "ratio",
    "seconds": "seconds",
    "peak_memory_bytes": "memory",
}
EXPLANATIONS = {
    "relative_error": "The norm of the error over the norm of the input.",
    "psnr": "The peak signal-to-noise ratio in dB. Higher is better, and ∞ is exact.",
    "ssim": "The mean structural similarity. 1 is exact.",
    "max_abs_error": "The largest error of any sample, in stored numbers.",
    "sam": "The mean angle between a pixel's spectrum and its copy, in degrees.",
    "mpsnr": "The mean of the slices' PSNR, in dB.",
    "worst_slice_psnr": "The lowest PSNR of any slice against its own range, in dB.",
    "cr": "The count of stored numbers over the count of the input's samples. Lower is smaller.",
    "stored_bytes": "The bytes of the store, or those that a method reported.",
    "compression_ratio": "The input's raw bytes over that size.",
    "seconds": "The time to make the store, without measuring it. A time with * was shared with other runs.",
    "peak_memory_bytes": "The peak of the command and all its workers, whatever else they ran meanwhile.",
}
_DECIMALS = {"psnr": 2, "mpsnr": 2, "worst_slice_psnr": 2, "compression_ratio": 2, "seconds": 2, "ssim": 4}
_USUAL = {
    **{
        column_of(key): field.default
        for group in COMMANDS.values()
        for key, field in group.model_fields.items()
    },
    "terms": 1,
}


def describe(row: Mapping[str, Any]) -> str:
    """Return a run's label, its command or method, and its settings without the usual ones."""
    keys = [*SETTINGS, *(key for key in row if key.startswith(KEYWORD))]
    words = [row["method"] or row["command"]]
    for key in keys:
        if row[key] is not None and row[key] != _USUAL.get(key):
            words.append(f"{key.removeprefix('target_').removeprefix(KEYWORD)}={spell(key, row[key])}")
    text = " ".join(words)
    if row["label"]:
        return f"{row['label']}: {text}"
    return text


def number(key: str, value: float | None) -> str:
    """Write a figure to the digits that people compare.

    >>> number("psnr", 31.456), number("cr", 0.05), number("stored_bytes", 12345)
    ('31.46', '0.05000', '12.3 kB')
    """
    if value is None:
        return ""
    if value == math.inf:
        return "∞"
    if key.endswith("bytes"):
        return format_bytes(value)
    if key in _DECIMALS:
        return f"{value:.{_DECIMALS[key]}f}"
    if key == "max_abs_error" or not value:
        return f"{value:.4g}"
    return f"{value:#.4g}".rstrip(".")  # with its trailing zeros


def figure(row: Mapping[str, Any], key: str) -> str:
    """Write one figure of a row. A star marks a time that was shared."""
    text = number(key, row[key])
    if key == "seconds" and row["shared"]:
        text += "*"
    return text


def columns(rows: list[Report]) -> dict[str, list[str]]:
    """Return the terminal's table, as the cells under each heading."""
    return {
        **{key: [row[key] for row in rows] for key in ("id", "input")},
        "run": [describe(row) for row in rows],
        "status": [row["status"] for row in rows],
        **{heading: [figure(row, key) for row in rows] for key, heading in HEADINGS.items()},
    }
