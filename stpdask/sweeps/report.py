"""report.html: one file that needs no network."""

import base64
import math
from importlib.resources import files
from typing import Any

from stpdask.base.raster.grid import share
from stpdask.base.report import Report
from stpdask.sweeps.charts import charts
from stpdask.sweeps.inputs import input_key
from stpdask.sweeps.pictures import CROP_SIDE, ERROR_SCALE
from stpdask.sweeps.records import Records
from stpdask.sweeps.table import HEADINGS, describe, figure
from stpdask.version import VERSION

MAX_INPUTS = 40
MAX_PICTURED_RUNS = 240
"""Past these, the table is still whole, but the page would be too heavy with a picture of everything."""
_TYPES = {"jpg": "image/jpeg", "png": "image/png", "svg": "image/svg+xml"}


def _embedded(kind: str, data: bytes) -> str:
    return f"data:{_TYPES[kind]};base64,{base64.b64encode(data).decode()}"


def write_report(records: Records, rows: list[Report]) -> None:
    import jinja2

    def pictures(key: str) -> dict[str, str]:
        names = (
            name
            for name in ("overview.jpg", "crop.png", "error.png", "damaged.png")
            if folder.exists(f"{key}-{name}")
        )
        return {name[:-4]: _embedded(name[-3:], folder.read(f"{key}-{name}")) for name in names}

    folder, config = records.state.child("pictures"), records.config
    done: dict[str, list[Any]] = {}
    for row in sorted(
        (row for row in rows if row["status"] == "ok"), key=lambda row: row["stored_bytes"] or math.inf
    ):
        done.setdefault(row["input"], []).append(row)
    pictured = [source for source in config.inputs if source.name in done][:MAX_INPUTS]
    sections, points = [], {point.id: point for point in config.points}
    for source in pictured:
        runs = done[source.name]
        count = min(len(runs), MAX_PICTURED_RUNS // len(pictured))
        shown = [runs[share(len(runs), count, index).start] for index in range(count)]
        sections.append(
            {
                "name": source.name,
                "charts": [_embedded("svg", svg) for svg in charts([(points[row.id], row) for row in runs])],
                "original": pictures(input_key(source)),
                "runs": [(row, pictures(row["id"])) for row in shown],
                "omitted": len(runs) - count,
            }
        )
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = environment.from_string(files("stpdask.sweeps").joinpath("report.html.j2").read_text("utf-8"))
    page = template.render(
        title=config.output.name,
        version=VERSION,
        rows=rows,
        headings={key: text for key, text in HEADINGS.items() if any(row[key] is not None for row in rows)},
        sections=sections,
        omitted=len(done) - len(pictured),
        describe=describe,
        figure=figure,
        crop_side=CROP_SIDE,
        error_percent=round(100 * ERROR_SCALE),
    )
    records.root.write("report.html", [page.encode(errors="backslashreplace")])
