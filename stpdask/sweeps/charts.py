"""The report's charts: quality against size and time, and for `restore` against the damage."""

from collections.abc import Iterator

from stpdask.sweeps.curves import Curve
from stpdask.sweeps.grid import DAMAGE
from stpdask.sweeps.plotting import add_legend, draw, saved, series_of, styled

MAX_CURVES = 35
"""The most curves in one chart. Only so many have a marker and dashes of their own."""
_LEGEND_CHARACTERS = 48
WIDTH, HEIGHT = 13, 3.4
"""In inches. A long legend makes a chart higher."""


def charts(curves: list[Curve], styles: dict[str, int]) -> Iterator[bytes]:
    """Give SVG pictures: one of the runs that have a size, and one for each kind of damage."""
    by_axes: dict[tuple[str, ...], list[Curve]] = {}
    for curve in curves:
        by_axes.setdefault(_across(curve), []).append(curve)
    for across, members in by_axes.items():
        for start in range(0, len(members), MAX_CURVES):
            yield _chart(members[start : start + MAX_CURVES], styles, across)


def _across(curve: Curve) -> tuple[str, ...]:
    """Return the x axes of a curve's chart: its sizes, or the damage that varies most, and then time."""
    if curve.marks[0].point.command != "restore":
        return "stored_bytes", "cr", "seconds"
    spans = {key: {mark.figures.get(key, 0) for mark in curve.marks} for key in DAMAGE}
    return max(DAMAGE, key=lambda key: (len(spans[key]), max(spans[key]) > 0)), "seconds"


def _chart(curves: list[Curve], styles: dict[str, int], across: tuple[str, ...]) -> bytes:
    from matplotlib.figure import Figure

    figures = [mark.figures for curve in curves for mark in curve.marks]
    by_psnr = all("psnr" in one for one in figures) and any(one.get("relative_error") for one in figures)
    quality = "psnr" if by_psnr else "relative_error"
    panels = {x: series for x in across if (series := series_of(curves, styles, x, quality))}
    named = panels.get("seconds", [])  # every run has a time
    with styled(9, **{"svg.fonttype": "none"}):
        figure = Figure(figsize=(WIDTH, HEIGHT), layout="constrained")
        for place, (x, series) in enumerate(panels.items(), start=1):
            look = {"linestyle": "none"} if x == "seconds" else {}
            draw(figure.add_subplot(1, len(panels), place), series, x, quality, **look)
        legend = add_legend(figure, named, _LEGEND_CHARACTERS, loc="outside right upper")
        figure.set_figheight(max(HEIGHT, 0.3 + legend.get_window_extent().height / figure.dpi))
        return saved(figure, "svg")
