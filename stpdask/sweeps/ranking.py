"""The summary as a table: which means are compared with each other, and which of them are the best.

The best figures of each group are bold, except those that the group's target settles.
"""

from dataclasses import dataclass
from typing import NamedTuple

from stpdask.sweeps.grid import DAMAGE, TARGETS, Point
from stpdask.sweeps.methods import KEYWORD
from stpdask.sweeps.summary import Mean
from stpdask.sweeps.table import HEADINGS, number

HIGHER_IS_BETTER = ("psnr", "ssim", "mpsnr")
QUALITIES = ("psnr", "ssim", "relative_error", "mpsnr", "sam")
SIZES = ("cr", "stored_bytes")
_HELD_EQUAL = {"max_cr": SIZES, "ratio": SIZES, "psnr": ("psnr",), "max_error": ("relative_error",)}
"""A target settles these figures, so none of its group is the best at them."""

Target = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Rivals:
    """Means for the same inputs that share a target, or all those that share theirs with no other."""

    means: list[Mean]
    target: Target = ()

    def best(self, name: str) -> set[int]:
        """Return the places of the means that are the best at a figure, to the digits that are shown.

        A mean does not compete if it misses its target or lacks a rival's input. A single one wins nothing.
        """
        if any(name in _HELD_EQUAL.get(key, ()) for key, _ in self.target):
            return set()
        covered = [_inputs_with(mean, name) for mean in self.means]
        every = set().union(*covered)
        entries = {}
        for place, mean in enumerate(self.means):
            if (value := mean.of(name)) is not None and covered[place] == every and not mean.misses:
                entries[place] = value
        if not entries or sum(map(bool, covered)) < 2:
            return set()
        best = max(entries.values()) if name in HIGHER_IS_BETTER else min(entries.values())
        return {place for place, value in entries.items() if number(name, value) == number(name, best)}


def _inputs_with(mean: Mean, name: str) -> set[str]:
    return {row.input for row in mean.rows if row[name] is not None}


def _target(mean: Mean) -> Target:
    """Return a mean's targets and damage. A method has a target if a keyword of its own is named like one."""
    settings = {key.removeprefix(KEYWORD): value for key, value in mean.point.chosen.items()}
    found = []
    for key in (*TARGETS, *DAMAGE):
        value = settings.get(key)
        if isinstance(value, int):  # so that 40 and 40.0 are one target
            value = float(value)
        if value is not None:
            found.append((key, repr(value)))
    return tuple(found)


def rivals_of(means: list[Mean]) -> list[Rivals]:
    """Put every mean into one group."""
    by_target: dict[tuple[frozenset[str], Target], list[Mean]] = {}
    for mean in means:
        by_target.setdefault((mean.meant, _target(mean)), []).append(mean)
    groups: dict[tuple[frozenset[str], Target], list[Mean]] = {}
    for mean in means:
        target = _target(mean)
        if len(by_target[mean.meant, target]) == 1:  # no other mean has this target
            target = ()
        groups.setdefault((mean.meant, target), []).append(mean)
    return [Rivals(members, target) for (_, target), members in groups.items()]


class Cell(NamedTuple):
    text: str
    best: bool
    partial: bool


class Line(NamedTuple):
    """A mean as people read it."""

    method: str
    setting: str
    inputs: int
    cells: list[Cell]
    note: str
    misses: bool


class Group(NamedTuple):
    title: str
    lines: list[Line]


class Table(NamedTuple):
    headings: list[str]
    groups: list[Group]

    @property
    def lines(self) -> list[Line]:
        return [line for group in self.groups for line in group.lines]


def ranked_table(means: list[Mean]) -> Table:
    """Lay out the summary for LaTeX and for the report. Times are left out if any was shared."""
    names = [name for name in (*SIZES, *QUALITIES) if any(mean.values(name) for mean in means)]
    rows = [row for mean in means for row in mean.rows]
    if rows and not any(row.shared for row in rows):
        names.append("seconds")
    all_rivals = rivals_of(means)
    telling = _telling_settings(means)
    groups = []
    for rivals in all_rivals:
        best = {name: rivals.best(name) for name in names}
        targets = {key for name, _ in rivals.target for key in (name, KEYWORD + name)}
        lines = []
        for place, mean in enumerate(rivals.means):
            cells = [
                Cell(number(name, mean.of(name)), place in best[name], mean.is_partial(name))
                for name in names
            ]
            name = mean.point.label or mean.point.name
            setting = mean.point.describe_settings(telling[name] - targets)
            lines.append(Line(name, setting, len(mean.rows), cells, mean.note, bool(mean.misses)))
        title = rivals.means[0].point.describe_settings(targets)
        if not title and len(all_rivals) > 1:
            title = "no common target"
        groups.append(Group(title, lines))
    return Table([HEADINGS[name] for name in names], groups)


def _telling_settings(means: list[Mean]) -> dict[str, set[str]]:
    """Return the settings to show beside each name. A label stands for those that all its runs share."""
    by_name: dict[str, list[Point]] = {}
    for mean in means:
        by_name.setdefault(mean.point.label or mean.point.name, []).append(mean.point)
    telling = {}
    for name, points in by_name.items():
        keys = {key for point in points for key in point.chosen}
        if points[0].label and len(points) > 1:
            telling[name] = {key for key in keys if _varies(key, points)}
        else:
            telling[name] = keys - {"method"}
    return telling


def _varies(key: str, points: list[Point]) -> bool:
    return len({repr(point.values.get(key)) for point in points}) > 1
