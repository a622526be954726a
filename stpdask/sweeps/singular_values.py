"""The singular values of a run's first transformed slice: kept with its pictures, and made into a plot."""

import json
from contextlib import suppress

import numpy as np

from stpdask.api.results.opening import model_of
from stpdask.base.errors import StpdaskError
from stpdask.base.files.folders import Folder
from stpdask.store.factored import FactoredModel
from stpdask.store.model import Model
from stpdask.sweeps.curves import Curve, Mark
from stpdask.sweeps.figures import Plot
from stpdask.sweeps.plotting import Dot, Series
from stpdask.sweeps.records import Records

MAX_DOTS = 200
"""More values are thinned, the later ones most."""
MAX_MARKED = 20


def keep_singular_values(pictures: Folder, run: str, model: Model) -> None:
    """Save a run's singular values, since the store itself may not be kept."""
    pictures.write(f"{run}-sigma.json", [json.dumps(_dots_of(model)).encode()])


def _dots_of(model: Model) -> list[Dot]:
    if not isinstance(model, FactoredModel):
        return []
    sigma = model.span(0).values(model.sigma)[0]
    indices = np.arange(1, len(sigma) + 1)
    if len(sigma) > MAX_DOTS:
        indices = np.unique(np.geomspace(1, len(sigma), MAX_DOTS).round().astype(int))
    return [Dot(int(index), float(sigma[index - 1])) for index in indices if sigma[index - 1] > 0]


def _read(records: Records, mark: Mark) -> list[Dot]:
    """Return a run's saved singular values. The run of an earlier release has them only in its store."""
    with suppress(OSError, ValueError, TypeError):
        return [Dot(*dot) for dot in json.loads(records.pictures.read(f"{mark.point.id}-sigma.json"))]
    with suppress(OSError, StpdaskError):
        return _dots_of(model_of(records.store_location(mark.point)))
    return []


def singular_value_plot(records: Records, curves: list[Curve], styles: dict[str, int]) -> Plot | None:
    """Show, of the runs of a curve that factor the same B, the one with the most values."""
    series = []
    for name, marks in curves:
        longest: dict[str, list[Dot]] = {}
        for mark in marks:
            if mark.point.command == "decompose":
                key = mark.point.describe_settings(("block", "transform"))
                longest[key] = max(longest.get(key, []), _read(records, mark), key=len)
        for key, dots in longest.items():
            own = name if len(longest) == 1 else f"{name}, {key}"
            if dots:
                series.append(Series(own, styles.setdefault(own, len(styles)), dots))
    if not series:
        return None
    most_dots = max(len(one.dots) for one in series)
    return Plot(series, "Index", "Singular value", dense=most_dots > MAX_MARKED)
