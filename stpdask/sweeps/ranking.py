"""The summary as a table: which means are compared with each other, and which of them are the best."""

from dataclasses import dataclass
from typing import NamedTuple

from stpdask.sweeps.grid import DAMAGE, TARGETS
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

        A mean that lacks an input which a rival has does not compete, and a single one wins nothing.
        """
        if any(name in _HELD_EQUAL.get(key, ()) for key, _ in self.target):
            return set()
        covered = [_inputs_with(mean, name) for mean in self.means]
        every = set().union(*covered)
        entries = {}
        for place, mean in enumerate(self.means):
            if (value := mean.of(name)) is not None and covered[place] == every:
                entries[place] = value
        if not entries or sum(map(bool, covered)) < 2:
            return set()
        best = (max if name in HIGHER_IS_BETTER else min)(entries.values())
        return {place for place, value in entries.items() if number(name, value) == number(name, best)}


def _inputs_with(mean: Mean, name: str) -> set[str]:
    return {row.input for row in mean.rows if row[name] is not None}


def _target(mean: Mean) -> Target:
    """A method has a target if a keyword of its own is named like one."""
    settings = {key.removeprefix(KEYWORD): value for key, value in mean.point.chosen.items()}
    found = []
    for key in (*TARGETS, *DAMAGE):
        if (value := settings.get(key)) is not None:
            found.append((key, repr(float(value) if isinstance(value, int) else value)))
    return tuple(found)


def rivals_of(means: list[Mean]) -> list[Rivals]:
    """Put every mean into one group."""
    by_target: dict[tuple[frozenset[str], Target], list[Mean]] = {}
    for mean in means:
        by_target.setdefault((mean.meant, _target(mean)), []).append(mean)
    groups: dict[tuple[frozenset[str], Target], list[Mean]] = {}
    for mean in means:
        target = _target(mean)
        shared = len(by_target[mean.meant, target]) > 1
        groups.setdefault((mean.meant, target if shared else ()), []).append(mean)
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


class Table(NamedTuple):
    headings: list[str]
    groups: list[list[Line]]


def ranked_table(means: list[Mean]) -> Table:
    """Lay out the summary for LaTeX and for the report. Times are left out if any was shared."""
    names = [name for name in (*SIZES, *QUALITIES) if any(mean.values(name) for mean in means)]
    rows = [row for mean in means for row in mean.rows]
    if rows and not any(row.shared for row in rows):
        names.append("seconds")
    groups = []
    for rivals in rivals_of(means):
        best = {name: rivals.best(name) for name in names}
        lines = []
        for place, mean in enumerate(rivals.means):
            cells = [
                Cell(number(name, mean.of(name)), place in best[name], mean.is_partial(name))
                for name in names
            ]
            point = mean.point
            setting = point.describe_settings(point.chosen.keys() - {"method"})
            lines.append(Line(point.label or point.name, setting, len(mean.rows), cells, mean.note))
        groups.append(lines)
    return Table([HEADINGS[name] for name in names], groups)
