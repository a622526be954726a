"""A sweep into ./out, and its tables."""

import csv
from pathlib import Path

import stpdask


def sweep(grid, inputs="a.npy", options=None, **keys):
    """Figures take longer than the runs of a test do, so they are drawn only on request."""
    config = {"output": "out", "inputs": inputs, "grid": grid, "figures": "none", **keys}
    return stpdask.sweep(config, **options or {})


def table(name="results.csv"):
    with Path("out", name).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))
