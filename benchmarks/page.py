"""Puts a section's table, and its plot, into a page of the docs."""

import platform
import re
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from matplotlib.figure import Figure

from stpdask.cluster.machine import available_cores

DOCS = Path(__file__).parent.parent / "docs"


@dataclass(frozen=True)
class Comparison:
    work: str
    against: str
    ours: float
    theirs: float
    """Seconds, both."""
    ratio: float
    target: float | None = None
    at_most: bool = False
    """Whether the ratio is our time over theirs, with the target as its ceiling."""
    note: str = ""

    @property
    def met(self) -> bool:
        return self.target is None or (
            self.ratio <= self.target if self.at_most else self.ratio >= self.target
        )

    def cells(self) -> list[str]:
        sense = "as long" if self.at_most else "faster"
        target = "" if self.target is None else f"{'≤' if self.at_most else '≥'} {self.target:g}"
        target += "" if self.met else ", **missed**"
        times = [f"{seconds:.3g} s" for seconds in (self.ours, self.theirs)]
        return [
            self.work,
            times[0],
            self.against,
            times[1],
            f"**{self.ratio:.3g}** x {sense}",
            target,
            self.note,
        ]


def table(headings: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [headings, ["---"] * len(headings), *rows])


def comparisons(name: str, rows: list[Comparison]) -> str:
    figure = Figure(figsize=(9, 0.7 + 0.42 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for place, row in enumerate(rows):
        axes.barh(place + 0.18, row.theirs, 0.36, color="#b5b9bf", label=None if place else "compared with")
        axes.barh(place - 0.18, row.ours, 0.36, color="#1f77b4", label=None if place else "stpdask")
    labels = [f"{row.work}\nagainst {row.against}".replace("`", "") for row in rows]
    axes.set_yticks(range(len(rows)), labels, fontsize=8)
    axes.set(xscale="log", xlabel="seconds", ylim=(len(rows) - 0.5, -0.5))
    figure.legend(loc="outside right upper", frameon=False, fontsize=8)
    headings = ["Work", "Time", "Against", "Time", "Ratio", "Target", "Notes"]
    return f"{table(headings, [row.cells() for row in rows])}\n\n{picture(name, figure)}"


def picture(name: str, figure: Figure) -> str:
    (DOCS / "pictures").mkdir(exist_ok=True)
    figure.savefig(DOCS / "pictures" / f"{name}.png", dpi=90, metadata={"Software": None})
    return f"![The table above, as a plot](pictures/{name}.png)"


def machine() -> str:
    details = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "dask", "imagecodecs"))
    processor = model[1] if model else platform.machine()
    return f"{available_cores()} cores of {processor}; Python {platform.python_version()}, {libraries}."


def write_section(page: str, name: str, text: str) -> None:
    """Replaces what stands between the section's two marks."""
    path, start, end = DOCS / page, f"<!-- {name} -->", f"<!-- /{name} -->"
    before, rest = path.read_text("utf-8").split(start)
    path.write_text(f"{before}{start}\n{text}\n{end}{rest.split(end)[1]}", "utf-8")
    print(f"\n{text}\n")
