"""A row for each run, as CSV and JSON, beside the resolved config."""

import csv
import io
import json
import re
from typing import Any

import yaml

from stpdask.base.report import Report
from stpdask.sweeps.grid import Point, spell
from stpdask.sweeps.records import Record, Records

SETTINGS = (
    "block",
    "rank",
    "terms",
    "transform",
    "solver",
    "seed",
    "max_error",
    "target_psnr",
    "target_ratio",
    "data_range",
)
FIGURES = (
    "relative_error",
    "psnr",
    "ssim",
    "cr",
    "stored_bytes",
    "compression_ratio",
    "seconds",
    "peak_memory_bytes",
)
COLUMNS = (
    "id",
    "input",
    "command",
    *SETTINGS,
    "status",
    *FIGURES,
    "shared",
    "model_error",
    "error_kind",
    "store",
    "message",
)


def row_of(point: Point, record: Record) -> Report:
    """The block, terms and transform are those used, where the command chose them."""
    settings = {
        f"target_{key}" if key in ("psnr", "ratio") else key: value for key, value in point.values.items()
    }
    found = {"id": point.id, "input": point.input.name, "command": point.command, **settings}
    found |= {key: value for key, value in record.items() if value is not None}
    values = ((key, found.get(key)) for key in COLUMNS)
    return Report(
        {key: spell(key, value) if isinstance(value, list | tuple) else value for key, value in values}
    )


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    if isinstance(value, bool):
        return str(value).lower()
    return f"'{value}" if isinstance(value, str) and re.match(r"[\t\r\n]|\s*[-=+@＝＋－＠]", value) else value


def write_results(records: Records, rows: list[Report]) -> None:
    table = io.StringIO()
    csv.writer(table).writerows([COLUMNS, *([_cell(row[key]) for key in COLUMNS] for row in rows)])
    files = {
        "results.csv": table.getvalue(),
        "results.json": json.dumps(rows, indent=1, allow_nan=False) + "\n",
        "config.resolved.yaml": yaml.dump(
            records.config.resolved(), Dumper=_Dumper, sort_keys=False, default_flow_style=None
        ),
    }
    for name, text in files.items():
        records.root.write(name, [text.encode(errors="backslashreplace")])


class _Dumper(yaml.SafeDumper):
    """Quotes text such as 1e3, which YAML 1.1 would leave bare and YAML 1.2 reads as a number."""


_Dumper.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?[0-9.]+[eE][-+]?[0-9]+$"), list("-+.0123456789")
)
