"""Which release this is, and which releases give the same results."""

from pathlib import Path

RESULTS = 3
"""Raise this with any change to what a command computes, or to the work files that it saves on the way.

Unfinished work and a sweep's finished runs are kept by every release that has the same number.
"""
UNNUMBERED = 1
"""Stands for the results of the releases that recorded no such number."""


def _built_version() -> str:
    """Return what hatch_version.py found when the package was installed."""
    try:
        return Path(__file__).with_name("version.txt").read_text().strip()
    except OSError:
        return "0+uninstalled"


VERSION = _built_version()
