"""Curves on Matplotlib's axes, drawn alike in the figures and in the report."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

from stpdask.base.progress import printable
from stpdask.sweeps.curves import Curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend

AXIS_NAMES = {
    "psnr": "PSNR (dB)",
    "ssim": "SSIM",
    "relative_error": "Relative error",
    "cr": "Cr",
    "rank": "Rank",
    "stored_bytes": "Size",
    "seconds": "Seconds",
}
LOG_RATIO = 10
"""An axis whose ends are further apart than this is logarithmic. A narrower one would have too few ticks."""
MAX_NAME_LINES = 3

# Their lengths have no common factor, so that markers and dashes tell 35 curves apart, even in grey.
_MARKERS = "os^Dv<>"
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
_COLOURS = ("#000000", "#b2182b", "#2166ac", "#1b7837", "#762a83", "#b35806")
_STYLE = {
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "svg.hashsalt": "stpdask",
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "axes.grid": True,
    "grid.color": "#dddddd",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.0,
    "legend.frameon": False,
    "legend.handlelength": 3.2,
    "text.parse_math": False,  # a label may hold a $
}


class Dot(NamedTuple):
    x: float
    y: float
    note: str = ""


class Series(NamedTuple):
    """All that is drawn of a curve."""

    name: str
    style: int
    dots: list[Dot]


def series_of(curves: list[Curve], styles: dict[str, int], x: str, y: str) -> list[Series]:
    """Return the curves that have both figures. `styles` gains each new name, which so keeps its look."""
    found = []
    for name, marks in curves:
        style = styles.setdefault(name, len(styles))
        known = [mark for mark in marks if x in mark.figures and y in mark.figures]
        if dots := sorted(Dot(mark.figures[x], mark.figures[y], mark.share) for mark in known):
            found.append(Series(name, style, dots))
    return found


@contextmanager
def styled(font_size: float, **more: Any) -> Iterator[None]:
    """Draw and save within this, so that the user's own Matplotlib settings play no part."""
    import matplotlib.style

    settings = {**_STYLE, "font.size": font_size, **more}
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # `lacks_glyphs` tells of it, once
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        yield


def lacks_glyphs(text: str) -> bool:
    from matplotlib.font_manager import findfont, get_font

    known = get_font(findfont("DejaVu Sans")).get_charmap()
    return any(ord(char) not in known for char in printable(text))


def look_of(style: int) -> dict[str, Any]:
    """Return Matplotlib's keywords for the curve with this number.

    Hollow markers of different sizes show through each other where curves coincide.
    """
    return {
        "color": _COLOURS[style % len(_COLOURS)],
        "linestyle": _DASHES[style % len(_DASHES)],
        "marker": _MARKERS[style % len(_MARKERS)],
        "markersize": (4, 5.5, 7)[style % 3],
        "markeredgewidth": 0.8,
        "fillstyle": "none",
    }


def draw(axes: "Axes", series: list[Series], x: str, y: str, **look: Any) -> None:
    """Draw the series, and name and scale the axes. An exact copy has no finite PSNR, and sits on top."""
    for one in series:
        own = look_of(one.style) | look
        finite = [dot for dot in one.dots if math.isfinite(dot.y)]
        axes.plot([dot.x for dot in finite], [dot.y for dot in finite], **own)
        if exact := [dot.x for dot in one.dots if dot.y == math.inf]:
            own |= {"transform": axes.get_xaxis_transform(), "clip_on": False, "linestyle": "none"}
            axes.plot(exact, [1] * len(exact), **own)
        for dot in finite:
            if dot.note:
                axes.annotate(dot.note, dot[:2], (3, 3), textcoords="offset points", fontsize="small")
    dots = [dot for one in series for dot in one.dots]
    y_name = AXIS_NAMES.get(y, y)
    if any(dot.y == math.inf for dot in dots):
        y_name += "; exact on top"
    axes.set(xlabel=AXIS_NAMES.get(x, x), ylabel=y_name)
    axes.margins(0.06)
    if _is_wide([dot.x for dot in dots]):
        axes.set_xscale("log")
    if y not in ("psnr", "ssim") and _is_wide([dot.y for dot in dots]):
        axes.set_yscale("log")
    _set_ticks(axes.xaxis, x)
    _set_ticks(axes.yaxis, y)


def _is_wide(values: list[float]) -> bool:
    return min(values) > 0 and max(values) > LOG_RATIO * min(values)


def _set_ticks(axis: "Axis", name: str) -> None:
    """Give an axis three to six numbered ticks, whatever its range."""
    from matplotlib import ticker

    if axis.get_scale() == "log":
        low, high = axis.get_data_interval()
        decades = math.log10(high) - math.log10(low)
        axis.set_major_locator(ticker.LogLocator(subs=_ticks_in_a_decade(decades), numticks=7))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_locator(ticker.NullLocator())
    else:
        whole = name in ("rank", "stored_bytes")
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=3))
    if name == "stored_bytes":
        axis.set_major_formatter(ticker.EngFormatter("B"))


def _ticks_in_a_decade(decades: float) -> tuple[int, ...]:
    """Return the multiples of a power of ten that get a tick, on an axis that spans so many decades."""
    if decades < 1.5:
        return (1, 2, 5)
    if decades < 3:
        return (1, 3)
    return (1,)


def add_legend(figure: "Figure", series: Sequence[Series], width: int, **place: Any) -> "Legend":
    from matplotlib.lines import Line2D

    handles = [Line2D([], [], **look_of(one.style)) for one in series]
    partial = any(dot.note for one in series for dot in one.dots)
    title = "n/m: a mean over n of the m inputs" if partial else None
    legend = figure.legend(handles, ["name"] * len(series), title=title, alignment="left", **place)
    # Given as a label, a name that starts with _ would be left out.
    for text, one in zip(legend.get_texts(), series, strict=True):
        text.set_text(textwrap.fill(printable(one.name), width, max_lines=MAX_NAME_LINES))
    return legend


def saved(figure: "Figure", kind: str) -> bytes:
    """Return a 'pdf' or an 'svg' without a date, so that equal figures are equal files."""
    file = io.BytesIO()
    date_key = {"pdf": "CreationDate", "svg": "Date"}[kind]
    figure.savefig(file, format=kind, metadata={date_key: None, "Creator": None})
    return file.getvalue()
