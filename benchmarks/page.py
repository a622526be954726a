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
    """Shown on the console only: the pages give figures."""
    at_most: bool = False
    """Whether the ratio is our time over theirs, with the target as its ceiling."""
    note: str = ""

    def cells(self) -> list[str]:
        """A loss is worded as one, and not as a fraction of a gain."""
        longer = self.at_most == (self.ratio >= 1)
        ratio = f"**{max(self.ratio, 1 / self.ratio):.3g}**x {'as long' if longer else 'faster'}"
        return [self.work, f"{self.ours:.3g}", self.against, f"{self.theirs:.3g}", ratio, self.note]


def check(what: str, figure: float, target: float, at_most: bool = False) -> None:
    """Say on the console whether a figure meets its target."""
    met = figure <= target if at_most else figure >= target
    verdict, sense = "met   " if met else "MISSED", "<=" if at_most else ">="
    print(f"  {verdict} {what}: {figure:.3g}, target {sense} {target:g}")


def table(headings: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [headings, ["---"] * len(headings), *rows])


def comparisons(name: str, rows: list[Comparison]) -> str:
    for row in rows:
        if row.target is not None:
            check(f"{row.work} against {row.against}", row.ratio, row.target, row.at_most)
    figure = Figure(figsize=(9, 0.7 + 0.42 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for place, row in enumerate(rows):
        axes.barh(place + 0.18, row.theirs, 0.36, color="#b5b9bf", label=None if place else "compared with")
        axes.barh(place - 0.18, row.ours, 0.36, color="#1f77b4", label=None if place else "stpdask")
    labels = [f"{row.work}\nagainst {row.against}".replace("`", "") for row in rows]
    axes.set_yticks(range(len(rows)), labels, fontsize=8)
    axes.set(xscale="log", xlabel="seconds", ylim=(len(rows) - 0.5, -0.5))
    figure.legend(loc="outside right upper", frameon=False, fontsize=8)
    headings = ["Work", "Seconds", "Against", "Seconds", "Ratio", "Notes"]
    return f"{table(headings, [row.cells() for row in rows])}\n\n{picture(name, figure)}"


def picture(name: str, figure: Figure) -> str:
    (DOCS / "pictures").mkdir(exist_ok=True)
    figure.savefig(DOCS / "pictures" / f"{name}.png", dpi=90, metadata={"Software": None})
    return f"![Chart](../pictures/{name}.png)"


def machine() -> str:
    """Name the processor, and the versions unless they are those that the performance page gives for all."""
    details = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "dask", "imagecodecs"))
    processor = model[1] if model else platform.machine()
    hardware = f"{available_cores()} cores of {processor}"
    versions = f"Python {platform.python_version()}, {libraries}."
    introduction = (DOCS / "guides/performance.md").read_text("utf-8").split("<!--")[0]
    if versions in " ".join(introduction.split()):
        return f"{hardware}."
    return f"{hardware}; {versions}"


def write_section(page: str, name: str, text: str) -> None:
    """Replaces what stands between the section's two marks."""
    path, start, end = DOCS / page, f"<!-- {name} -->", f"<!-- /{name} -->"
    before, rest = path.read_text("utf-8").split(start)
    path.write_text(f"{before}{start}\n{text}\n{end}{rest.split(end)[1]}", "utf-8")
    print(f"\n{text}\n")
