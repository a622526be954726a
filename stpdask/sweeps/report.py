"""report.html: one file that needs no network."""

import math
from collections import Counter
from collections.abc import Callable
from importlib.resources import files
from typing import Any, NamedTuple

from stpdask.base.report import Report
from stpdask.sweeps.charts import charts
from stpdask.sweeps.curves import Curve
from stpdask.sweeps.inputs import input_key
from stpdask.sweeps.pictures import CROP_SIDE, ERROR_SCALE
from stpdask.sweeps.ranking import Table
from stpdask.sweeps.records import Records
from stpdask.sweeps.strips import Strip, embedded, strip_of
from stpdask.sweeps.table import EXPLANATIONS, HEADINGS, describe, figure
from stpdask.version import VERSION

MAX_BYTES = 9_500_000
"""The page stays small enough to be mailed. Its tables take at most half, and pictures get what is left."""
MAX_INPUTS = 40


class Page(NamedTuple):
    """What a report shows."""

    rows: list[Report]
    summary: Table
    mean_curves: list[Curve]
    curves: dict[str, list[Curve]]
    """The curves of each input that has a finished run."""


class _Section(NamedTuple):
    name: str
    charts: list[str]
    strip: Strip
    runs: list[Report]


def render_report(records: Records, page: Page, styles: dict[str, int]) -> bytes:
    """Return the page within `MAX_BYTES`: first its tables, then the means' charts, then each input."""
    render = _renderer(records, page)
    lines = len(page.rows)
    bare = render(lines=lines, mean_charts=[], sections=[])
    while len(bare) > MAX_BYTES // 2 and lines:
        lines = lines * 3 // 4
        bare = render(lines=lines, mean_charts=[], sections=[])
    room = MAX_BYTES - len(bare)
    mean_charts = _charts(page.mean_curves, styles, room // 4)
    room -= sum(map(len, mean_charts))
    sections = _sections(records, page, styles, room)
    return render(lines=lines, mean_charts=mean_charts, sections=sections)


def _renderer(records: Records, page: Page) -> Callable[..., bytes]:
    import jinja2

    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string(files("stpdask.sweeps").joinpath("report.html.j2").read_text("utf-8"))
    rows = page.rows
    constants = {
        "title": records.config.output.name,
        "version": VERSION,
        "page": page,
        "counts": Counter(row.status for row in rows),
        "headings": {
            key: text for key, text in HEADINGS.items() if any(row[key] is not None for row in rows)
        },
        "explanations": EXPLANATIONS,
        "describe": describe,
        "figure": figure,
        "crop_side": CROP_SIDE,
        "error_percent": round(100 * ERROR_SCALE),
    }

    def render(**values: Any) -> bytes:
        return template.render(constants | values).encode(errors="backslashreplace")

    return render


def _charts(curves: list[Curve], styles: dict[str, int], room: int) -> list[str]:
    """Return the charts that fit."""
    found = []
    for svg in charts(curves, styles):
        url = embedded("image/svg+xml", svg)
        room -= len(url)
        if room < 0:
            break
        found.append(url)
    return found


def _sections(records: Records, page: Page, styles: dict[str, int], room: int) -> list[_Section]:
    """Give each input an equal share of the room. What one leaves goes to those after it."""
    done: dict[str, dict[str, Report]] = {}
    for row in sorted(page.rows, key=lambda row: (row.stored_bytes or math.inf, row.cr or 0)):
        if row.status == "ok":
            done.setdefault(row.input, {}).setdefault(row.id, row)
    pictured = [source for source in records.config.inputs if source.name in done][:MAX_INPUTS]
    sections = []
    for index, source in enumerate(pictured):
        own = room // (len(pictured) - index)
        runs = done[source.name]
        drawn = _charts(page.curves[source.name], styles, own // 2)
        taken = sum(map(len, drawn))
        strip = strip_of(records.pictures, input_key(source), list(runs), own - taken)
        room -= taken + strip.size
        sections.append(_Section(source.name, drawn, strip, list(runs.values())))
    return sections
