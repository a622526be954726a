"""`sweep`: run what is due, then write the results of every run."""

import json
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack, overload

from stpdask.api.options import PathLike, RunOptions
from stpdask.api.running.session import Session, start_session
from stpdask.base.errors import cause_of
from stpdask.base.report import Report, TypedReport, to_json_value
from stpdask.base.settings import RunSettings, SweepSettings, parse
from stpdask.sweeps.config import load_config
from stpdask.sweeps.execution import Execution, Opened
from stpdask.sweeps.grid import Point, group_key
from stpdask.sweeps.records import Records
from stpdask.sweeps.report import write_report
from stpdask.sweeps.results import row_of, write_results
from stpdask.sweeps.work import Ledger

Contents = PathLike | Mapping[str, Any]
Overrides = str | Sequence[str] | Mapping[str, Any]

CODING_TASK_BYTES = 175_000_000
"""What `compress` needs for a tile of a colour picture. `decompose` cuts its tasks to fit what there is."""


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
    anonymous: bool | None


@overload
def sweep(config: Contents, *, dry_run: Literal[False] = ..., **options: Unpack[SweepOptions]) -> Sweep: ...
@overload
def sweep(config: Contents, *, dry_run: bool, **options: Unpack[SweepOptions]) -> Report: ...
def sweep(
    config: Contents,
    *,
    set: Overrides = (),
    fail_fast: bool = False,
    anonymous: bool | None = None,
    **options: Any,
) -> Report:
    """Run a grid of `decompose`, `compress` and `restore` settings over inputs. Finished runs are skipped.

    Parameters
    ----------
    config : path of a YAML file, or a mapping with the same keys
        See docs/sweeps.md.
    set : list of 'key=value' texts, or a mapping
        Overrides, with dots between the steps of a key: ``grid.0.rank``.
    fail_fast : bool
        Stop at the first run that fails.
    anonymous : bool
        Leave the names of the sources and the host out of the stores.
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
    overrides = [set] if isinstance(set, str) else set
    given = {"set": overrides, "fail_fast": fail_fast, "anonymous": anonymous, **options}
    settings, flags = parse(given, SweepSettings, RunSettings)
    records = _load(config, settings.set, flags)
    records.check()
    with start_session(records.config.running) as session:
        if any(point.command == "compress" for point in records.config.points):
            session.plan_for_many(CODING_TASK_BYTES)
        else:
            session.plan_for_many()
        if flags.dry_run:
            return _list_runs(session, records)
        records.create()
        execution = Execution(session, records, settings)
        try:
            execution.run()
        finally:
            rows = _publish(records, execution)
            _warn_of_unreadable(execution, rows)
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


def _load(config: Contents, overrides: tuple[str, ...], flags: RunSettings) -> Records:
    """A file that a glob no longer matches stays an input only while it has a finished run or kept work."""
    records = Records(load_config(config, overrides, flags))
    forgotten = {source.location for source in records.config.inputs if source.recalled}
    for point in records.config.points:
        if point.input.location in forgotten:
            begun = Ledger(records, group_key(point, records.config.share)).tallies
            finished = records.finished(point)
            if point.id in begun or (finished and not records.has_lost_store(finished)):
                forgotten.remove(point.input.location)
    return Records(load_config(config, overrides, flags, forgotten)) if forgotten else records


def _list_runs(session: Session, records: Records) -> Report:
    config, rows = records.config, []
    inputs = {source: Opened.of(source) for source in config.inputs}
    for point in config.points:
        opened = inputs[point.input]
        status = records.status(point, opened.fingerprint)
        if opened.error and status != "done":
            status = "unreadable"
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
        status = execution.status(point)
        record = None
        if status == "done":
            record = records.finished(point)
        elif status == "failed" and not point.input.optional:
            record = records.read(point)
        return row_of(point, record or {"status": "pending"})

    records.free_room()
    while True:
        with records.claim("results") as mine:
            if mine:
                rows = [row(point) for point in records.config.points]
                write_results(records, rows)
                if any(row.status == "pending" for row in rows):  # other processes may still need it
                    records.reserve_room()
                _write_report_if_possible(execution, rows)
                return rows
        time.sleep(0.2)


def _write_report_if_possible(execution: Execution, rows: list[Report]) -> None:
    """Its pictures take much more room than the results do."""
    root = execution.records.root
    try:
        write_report(execution.records, rows)
    except OSError as error:
        root.remove("report.html")  # it would show other rows
        execution.session.progress.warn(
            f"{root.name}/report.html cannot be written: {cause_of(error)}; results.csv has every row"
        )


def _warn_of_unreadable(execution: Execution, rows: list[Report]) -> None:
    finished = Counter(row.input for row in rows if row.status == "ok")
    for source, why in execution.unreadable.items():
        if not (finished[source.name] or source.optional):  # its failures say it all
            continue
        text = f"{why}; its {finished[source.name]} finished run(s) and its work are kept as they were"
        if source.recalled:
            text += ". If it is gone for good, delete its stores or change the glob"
        execution.session.progress.warn(text if source.name in text else f"{source.name}: {text}")
