"""`sweep`: run what is due, then write the results of every run."""

import json
import time
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack, overload

from stpdask.api.options import PathLike, RunOptions
from stpdask.api.running.session import Session, start_session
from stpdask.base.report import Report, TypedReport, to_json_value
from stpdask.base.settings import RunSettings, SweepSettings, parse
from stpdask.sweeps.config import load_config
from stpdask.sweeps.execution import Execution, Opened
from stpdask.sweeps.grid import Point
from stpdask.sweeps.records import Records
from stpdask.sweeps.report import write_report
from stpdask.sweeps.results import row_of, write_results

Contents = PathLike | Mapping[str, Any]
Overrides = str | Sequence[str] | Mapping[str, Any]


class Sweep(TypedReport):
    """What `sweep` returns. docs/sweeps.md lists the fields of a row."""

    runs: list[Report]
    ok: int
    failed: int
    pending: int
    computed: int
    output: str
    report: str
    seconds: float


class SweepOptions(RunOptions, total=False):
    set: Overrides
    fail_fast: bool


@overload
def sweep(config: Contents, *, dry_run: Literal[False] = ..., **options: Unpack[SweepOptions]) -> Sweep: ...
@overload
def sweep(config: Contents, *, dry_run: bool, **options: Unpack[SweepOptions]) -> Report: ...
def sweep(config: Contents, *, set: Overrides = (), fail_fast: bool = False, **options: Any) -> Report:
    """Run a grid of `decompose`, `compress` and `restore` settings over inputs. Finished runs are skipped.

    Parameters
    ----------
    config : path of a YAML file, or a mapping with the same keys
        See docs/sweeps.md.
    set : list of 'key=value' texts, or a mapping
        Overrides, with dots between the steps of a key: ``grid.0.rank``.
    fail_fast : bool
        Stop at the first run that fails.
    **options
        The flags that say how to run, such as ``workers`` and ``dry_run``.

    Returns
    -------
    Report
        ``runs``, the rows of results.json; how many are ``ok``, ``failed`` and ``pending``; and how many
        were ``computed`` by this call. A failed run raises nothing.

    Examples
    --------
    >>> import numpy as np, stpdask
    >>> np.save("noise.npy", np.random.default_rng(0).random((40, 60, 3)))
    >>> config = {"output": "runs", "inputs": "noise.npy", "grid": {"block": "4x6", "rank": [2, 5]}}
    >>> [row.rank for row in stpdask.sweep(config).runs], stpdask.sweep(config).computed
    ([2, 5], 0)
    """
    if isinstance(set, Mapping):
        set = [f"{key}={json.dumps(to_json_value(value), default=str)}" for key, value in set.items()]
    given = {"set": [set] if isinstance(set, str) else set, "fail_fast": fail_fast, **options}
    settings, flags = parse(given, SweepSettings, RunSettings)
    records = Records(load_config(config, settings.set, flags))
    records.check()
    with start_session(records.config.running) as session:
        if flags.dry_run:
            return _list_runs(session, records)
        records.create()
        with records.scratch() as scratch:
            execution = Execution(session, records, scratch, settings.fail_fast)
            try:
                execution.run()
            finally:
                rows = _publish(records, execution)
        counts = {status: sum(row.status == status for row in rows) for status in ("ok", "failed", "pending")}
        output = records.root.location
        return Sweep(
            runs=rows,
            **counts,
            computed=len(execution.ran),
            output=output,
            report=f"{output}/report.html",
            seconds=session.seconds,
        )


def _list_runs(session: Session, records: Records) -> Report:
    config, rows = records.config, []
    inputs = {source: Opened.of(source) for source in config.inputs}
    for point in config.points:
        opened = inputs[point.input]
        status = "unreadable" if opened.error else records.status(point, opened.fingerprint)
        rows.append(row_of(point, {"status": status, "message": opened.error and str(opened.error)}))
    script = {"job_script": session.workers.job_script} if session.workers.job_script else {}
    due = sum(row.status != "done" for row in rows)
    return Report(
        dry_run=True,
        runs=rows,
        due=due,
        output=records.root.location,
        workers=session.workers.describe(),
        **script,
    )


def _publish(records: Records, execution: Execution) -> list[Report]:
    """One process at a time reads the records and writes the results, so the last to finish has them all."""

    def row(point: Point) -> Report:
        if point.input not in execution.fingerprints:
            execution.fingerprints[point.input] = Opened.of(point.input).fingerprint
        current = records.status(point, execution.fingerprints[point.input]) in ("done", "failed")
        return row_of(point, (current and records.read(point)) or {"status": "pending"})

    while True:
        with records.claim("results") as mine:
            if mine:
                rows = [row(point) for point in records.config.points]
                write_results(records, rows)
                write_report(records, rows)
                return rows
        time.sleep(0.2)
