"""Which runs make a curve, and what it is called."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from stpdask.api.batch.many import a_few
from stpdask.sweeps.grid import DAMAGE, TARGETS, Point, spell
from stpdask.sweeps.methods import KEYWORD
from stpdask.sweeps.summary import AVERAGED, Mean

PLOTTED = (*AVERAGED, "rank", *DAMAGE)


class Mark(NamedTuple):
    """A run or a mean, as a point of a curve."""

    point: Point
    figures: dict[str, float]
    share: str = ""
    """Such as '2/3', for a mean over only some of the inputs."""


class Curve(NamedTuple):
    name: str
    marks: list[Mark]


def mark_of_run(point: Point, row: Mapping[str, Any]) -> Mark:
    """Return a run's mark, with those of its figures that are numbers. A list of ranks is not one."""
    values = {}
    for name in ("rank", *DAMAGE):
        values[name] = row[name]
        if values[name] is None:  # a method's keyword counts as the setting of that name
            values[name] = row.get(KEYWORD + name)
    values |= {name: row[name] for name in AVERAGED}
    return Mark(point, {name: value for name, value in values.items() if isinstance(value, int | float)})


def _mark_of_mean(mean: Mean) -> Mark:
    """Return a mean's mark. A figure that only some of its runs have is left out."""
    runs = [mark_of_run(mean.point, row).figures for row in mean.rows]
    common = [name for name in PLOTTED if all(name in run for run in runs)]
    figures = {name: sum(run[name] for run in runs) / len(runs) for name in common}
    if len(runs) < len(mean.inputs):
        return Mark(mean.point, figures, share=f"{len(runs)}/{len(mean.inputs)}")
    return Mark(mean.point, figures)


def curves_of_means(means: list[Mean]) -> list[Curve]:
    """Join means into curves, but never those that are for different inputs."""
    by_inputs: dict[frozenset[str], list[Mean]] = {}
    for mean in means:
        if mean.rows:
            by_inputs.setdefault(mean.meant, []).append(mean)
    curves = []
    for inputs, members in by_inputs.items():
        which = ""
        if len(inputs) < len(members[0].inputs):
            which = f" ({a_few(sorted(inputs))})"
        for curve in curves_of([_mark_of_mean(mean) for mean in members]):
            curves.append(Curve(curve.name + which, curve.marks))
    return curves


def curves_of(marks: list[Mark]) -> list[Curve]:
    """Join marks into curves: those of one label, or without a label those that differ in one setting."""
    by_label: dict[str | None, list[Mark]] = {}
    for mark in sorted(marks, key=lambda mark: mark.point.entry):
        by_label.setdefault(mark.point.label, []).append(mark)
    curves = []
    for label, members in by_label.items():
        parts = _split(members)
        if label is None:
            curves += [Curve(_automatic_name(part[0].point, knob), part) for knob, part in parts]
        elif len(parts) in (1, len(members)):
            curves.append(Curve(label, members))
        else:  # it sweeps two settings, and one line through all its runs would zigzag
            varying = [key for key, count in _counts(members).items() if count > 1]
            for knob, part in parts:
                others = [key for key in varying if key != knob]
                curves.append(Curve(f"{label}, {part[0].point.describe_settings(others)}", part))
    return curves


def _automatic_name(point: Point, knob: str) -> str:
    name = point.describe(without=knob)
    if knob:
        name += f", by {knob.removeprefix(KEYWORD)}"
    return name


def _counts(marks: list[Mark]) -> dict[str, int]:
    """Count the different values of each setting."""
    keys = dict.fromkeys(key for mark in marks for key in mark.point.chosen)
    return {key: len({spell(key, mark.point.values.get(key)) for mark in marks}) for key in keys}


def _split(marks: list[Mark]) -> list[tuple[str, list[Mark]]]:
    """Return sets that differ in one setting, with its name. A target or a damage is tried first."""
    counts = _counts(marks)
    others = sorted((key for key in counts if key != "method"), key=lambda key: -counts[key])
    parts = []
    for knob in dict.fromkeys((*TARGETS, *DAMAGE, "terms", *others)):
        alike: dict[str, list[Mark]] = {}
        for mark in marks:
            if knob in mark.point.chosen or knob not in (*TARGETS, *DAMAGE):
                alike.setdefault(mark.point.describe(without=knob), []).append(mark)
        long = [members for members in alike.values() if len(members) > 1]
        parts += [(knob, members) for members in long]
        taken = {mark.point.id for members in long for mark in members}
        marks = [mark for mark in marks if mark.point.id not in taken]
    return parts + [("", [mark]) for mark in marks]
