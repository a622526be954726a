"""Experiments from a YAML file: its config, the grid of runs, their records, and the report."""

from stpdask.sweeps.command import sweep

__all__ = ["sweep"]
