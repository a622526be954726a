"""Settings in groups. One definition gives a flag, and checks a keyword argument and a key of a sweep.

A setting's type is repeated for editors in its command's `TypedDict`, and its key in
`configs/sweep.schema.json`; tests keep the three in step. A message names a setting by a `Flag`.
"""

from stpdask.base.settings.compress import CompressSettings
from stpdask.base.settings.decompose import DecomposeSettings, FactorsSettings
from stpdask.base.settings.evaluate import EvaluateSettings, RangeSettings
from stpdask.base.settings.group import Settings, parse, parse_one
from stpdask.base.settings.reading import ReadSettings
from stpdask.base.settings.reconstruct import FormatSettings, ViewSettings
from stpdask.base.settings.running import (
    KeyedRunSettings,
    OutputSettings,
    ResumedRunSettings,
    RunSettings,
    SourceRunSettings,
)
from stpdask.base.settings.sweep import BatchSettings, SweepSettings
from stpdask.base.settings.viewer import ViewerSettings

__all__ = [
    "BatchSettings",
    "CompressSettings",
    "DecomposeSettings",
    "EvaluateSettings",
    "FactorsSettings",
    "FormatSettings",
    "KeyedRunSettings",
    "OutputSettings",
    "RangeSettings",
    "ReadSettings",
    "ResumedRunSettings",
    "RunSettings",
    "Settings",
    "SourceRunSettings",
    "SweepSettings",
    "ViewSettings",
    "ViewerSettings",
    "parse",
    "parse_one",
]
