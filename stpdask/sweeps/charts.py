"""For one input: quality against size and time, and for `restore` against the damage."""

import io
import itertools
from collections.abc import Mapping
from typing import Any

from stpdask.sweeps.grid import DAMAGE, TARGETS, Point

Run = tuple[Point, Mapping[str, Any]]
"""With its row of the results."""
_MARKERS = "os^Dv<>p"
_DASHES = ("-", "--", ":")
_MARKER_SIZES = (5, 8, 11)
"""Hollow markers of different sizes show through each other where series coincide."""
_LEGEND_LINE_INCHES = 0.2


def curves(runs: list[Run]) -> list[tuple[str, list[Run]]]:
    """Runs that differ in one setting make a curve: by target or damage if they can, else by any other.

    Each has a label with the settings that its runs share.
    """
    found = []
    others = (key for point, _ in runs for key in point.chosen)
    for knob in dict.fromkeys((*TARGETS, *DAMAGE, "terms", *others)):
        alike: dict[str, list[Run]] = {}
        for run in runs:
            if knob in run[0].chosen or knob not in (*TARGETS, *DAMAGE):
                alike.setdefault(run[0].label_without(knob), []).append(run)
        long = {label: members for label, members in alike.items() if len(members) > 1}
        found += [(f"{label}, by {knob}", members) for label, members in long.items()]
        taken = {point.id for members in long.values() for point, _ in members}
        runs = [run for run in runs if run[0].id not in taken]
    return found + [(run[0].label, [run]) for run in runs]


def charts(runs: list[Run]) -> list[bytes]:
    """SVG pictures: one of the runs that make a store, and one for each kind of damage that was restored."""
    stores = [run for run in runs if run[0].command != "restore"]
    pictures = [_chart(curves(stores), "stored_bytes")] if stores else []
    by_damage: dict[str, list[tuple[str, list[Run]]]] = {}
    for label, members in curves([run for run in runs if run[0].command == "restore"]):
        spans = {key: sorted({point.values[key] for point, _ in members}) for key in DAMAGE}
        damage = max(DAMAGE, key=lambda key: (len(spans[key]), spans[key][-1] > 0))
        by_damage.setdefault(damage, []).append((label, members))
    return pictures + [_chart(series, damage) for damage, series in by_damage.items()]


def _chart(series: list[tuple[str, list[Run]]], across: str) -> bytes:
    from matplotlib.figure import Figure
    from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

    rows = [row for _, members in series for _, row in members]
    by_psnr = all(row["psnr"] is not None for row in rows) and any(row["relative_error"] for row in rows)
    quality = "psnr" if by_psnr else "relative_error"
    figure = Figure(figsize=(13, max(3.6, 0.3 + _LEGEND_LINE_INCHES * len(series))), layout="constrained")
    main, time = figure.subplots(1, 2, sharey=True)
    styles = (itertools.cycle(each) for each in (_MARKERS, _MARKER_SIZES, _DASHES))
    for (label, members), marker, size, dashes in zip(series, *styles, strict=False):
        shown = sorted((row for _, row in members if row[quality] is not None), key=lambda row: row[across])
        style = {"marker": marker, "markersize": size, "fillstyle": "none"}
        exact = [row for row in shown if by_psnr and not row["relative_error"]]
        shown = [row for row in shown if row not in exact]
        values = [row[quality] for row in shown]
        (line,) = main.plot([row[across] for row in shown], values, linestyle=dashes, label=label, **style)
        style |= {"color": line.get_color(), "linestyle": "none"}
        time.plot([row["seconds"] for row in shown], values, **style)
        for axes, key in ((main, across), (time, "seconds")) if exact else ():
            # An exact copy has no finite PSNR, so it sits on the top edge.
            edge = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            axes.plot([row[key] for row in exact], [1] * len(exact), **edge, **style)
    on_top = "; exact on the top edge" * any(not row["relative_error"] for row in rows)
    main.set(xlabel=across, ylabel=f"PSNR (dB){on_top}" if by_psnr else "relative error")
    if across == "stored_bytes":
        main.set(xscale="log", xlabel="size on disk")
        main.xaxis.set(
            major_locator=LogLocator(subs=(1, 3)),
            major_formatter=EngFormatter("B"),
            minor_formatter=NullFormatter(),
        )
    time.set(xlabel="seconds, shared in part" if any(row["shared"] for row in rows) else "seconds")
    time.set_xlim(0, 1.05 * max(row["seconds"] for row in rows) or None)
    main.margins(y=0.1)
    for axes in (main, time):
        axes.grid(alpha=0.3)
    legend = figure.legend(loc="outside right upper", frameon=False, fontsize=9, handlelength=3)
    for text in legend.get_texts():
        text.set_parse_math(False)  # a label may hold a file's name
    file = io.BytesIO()
    figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
    return file.getvalue()
