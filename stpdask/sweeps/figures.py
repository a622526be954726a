"""figures/: one plot to a file, as wide as a journal's column.

INPUT-psnr-cr.pdf and its like show `psnr`, `ssim` or `error` against `cr`, `rank`, `bytes` or a kind of
damage. mean-psnr-cr.pdf shows the same of the means, where one over fewer inputs is marked, as in 2/3.
INPUT-singular-values.pdf has those of B in the first transformed slice and term.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from stpdask.api.batch.names import digest
from stpdask.sweeps.curves import Curve
from stpdask.sweeps.grid import DAMAGE
from stpdask.sweeps.plotting import Series, add_legend, draw, saved, series_of, styled
from stpdask.sweeps.products import Products

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEAN = "mean"
QUALITIES = {"psnr": "psnr", "ssim": "ssim", "relative_error": "error"}
SIZES = {"cr": "cr", "rank": "rank", "stored_bytes": "bytes"}
"""The figures that are plotted against each other, with their words in a file's name."""
MAX_STEM = 80

# In inches. Fixed margins make the figures line up in a paper, and halve the time to draw one.
WIDTH, PLOT_HEIGHT = 3.4, 1.9
RIGHT, TOP, BELOW = 0.2, 0.16, 0.42
LEFT, DIGIT = 0.34, 0.065
"""The left margin holds the axis's name, and the digits of its longest number."""
LEGEND_CHARACTERS = 46
SHORT_NAME = 16
"""Names of up to this many characters stand in two columns."""
FONT_SIZE = 9
FONTS = ["STIXGeneral", "DejaVu Sans"]
"""Both come with Matplotlib. The first is like Times, and quicker to embed; the second has more letters."""


@dataclass(frozen=True)
class Plot:
    series: list[Series]
    x: str
    y: str
    dense: bool = False
    """Whether there are too many dots for a marker on each."""

    def write(self, products: Products, stem: str) -> None:
        for kind in ("pdf", "svg"):
            products.write(f"figures/{stem}.{kind}", partial(self._saved, kind), made_from=self)

    def _saved(self, kind: str) -> bytes:
        with styled(FONT_SIZE, **{"font.family": FONTS}):
            return saved(self._figure, kind)

    @cached_property
    def _figure(self) -> "Figure":
        """The drawn figure. Its legend stands under the plot, where it hides no curve."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(WIDTH, PLOT_HEIGHT))
        longest_name = max(len(one.name) for one in self.series)
        columns = 2 if longest_name <= SHORT_NAME else 1
        legend = add_legend(figure, self.series, LEGEND_CHARACTERS, loc="lower center", ncols=columns)
        legend_top = legend.get_window_extent().y1 / figure.dpi
        height = TOP + PLOT_HEIGHT + BELOW + legend_top
        figure.set_figheight(height)
        axes = figure.add_subplot()
        look: dict[str, Any] = {"markevery": 0.15} if self.dense else {}
        draw(axes, self.series, self.x, self.y, **look)
        numbers = axes.yaxis.get_major_formatter().format_ticks(list(axes.get_yticks()))
        left = LEFT + DIGIT * max(4, *map(len, numbers))
        bottom = legend_top + BELOW
        figure.subplots_adjust(left / WIDTH, bottom / height, 1 - RIGHT / WIDTH, 1 - TOP / height)
        return figure


def quality_plots(curves: list[Curve], styles: dict[str, int]) -> Iterator[tuple[str, Plot]]:
    """Give each plot that has a curve, with the end of its file's name."""
    damages = [key for key in DAMAGE if any(mark.figures.get(key) for one in curves for mark in one.marks)]
    x_words = SIZES | {key: key for key in damages}
    for x, x_word in x_words.items():
        for y, y_word in QUALITIES.items():
            if series := series_of(curves, styles, x, y):
                yield f"{y_word}-{x_word}", Plot(series, x, y)


def file_stems(names: list[str]) -> dict[str, str]:
    """Return how the files of each input begin: with its name, in letters that LaTeX and any disk take.

    >>> file_stems(["scan 1.tif", "../x"])
    {'scan 1.tif': 'scan-1-tif', '../x': 'x'}
    """
    plain = {name: re.sub("[^A-Za-z0-9_]+", "-", name).strip("-")[-MAX_STEM:] for name in names}
    counts = Counter(stem.lower() for stem in (*plain.values(), MEAN, ""))
    stems = {}
    for name, stem in plain.items():
        if counts[stem.lower()] == 1:
            stems[name] = stem
        else:  # it is empty, or another input or the means have it too
            stems[name] = f"{stem or 'input'}-{digest(name)[:6]}"
    return stems
