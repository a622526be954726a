"""`sweep`: run what is due, then write the results of every run."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack, overload

from stpdask.api.options import PathLike, RunOptions
from stpdask.api.running.session import SMALLEST_TASK_BYTES, start_session
from stpdask.base.report import Report, TypedReport, to_json_value
from stpdask.base.settings import RunSettings, SweepSettings, parse
from stpdask.sweeps.config import Config, load_config
from stpdask.sweeps.dry_run import list_runs
from stpdask.sweeps.execution import Execution, Opened, warn_of_outdated
from stpdask.sweeps.grid import group_key
from stpdask.sweeps.method_runs import method_bytes
from stpdask.sweeps.publishing import publish
from stpdask.sweeps.records import Records
from stpdask.sweeps.work import Ledger

Contents = PathLike | Mapping[str, Any]
Overrides = str | Sequence[str] | Mapping[str, Any]

CODING_TASK_BYTES = 175_000_000
"""What `compress` needs for a tile of a colour picture. `decompose` cuts its tasks to fit what there is."""


class Sweep(TypedReport):
    """What `sweep` returns. That function describes the fields of a row."""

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
    allow_code: bool
    overwrite: bool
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
    allow_code: bool = False,
    overwrite: bool = False,
    anonymous: bool | None = None,
    **options: Any,
) -> Report:
    """Run a grid of `decompose`, `compress` and `restore` settings, and of your own methods, over inputs.

    Finished runs are skipped.

    Parameters
    ----------
    config : path of a YAML file, or a mapping with the same keys
        The reference page of the sweep file lists the keys.
    set : list of 'key=value' texts, or a mapping
        Overrides, with dots between the steps of a key: ``grid.0.rank``. In text a list needs its brackets:
        ``grid.0.block=[4,8]`` is two runs, and ``grid.0.block=4,8`` is the one block 4x8.
    fail_fast : bool
        Stop at the first run that fails.
    allow_code : bool
        Run the Python files that the grid names as methods. Without it, such a sweep is refused.
    overwrite : bool
        Do again the runs of `compress` that an earlier release made with no target.
    anonymous : bool
        Leave the names of the sources and the host out of the stores.
    **options
        The flags that say how to run, such as ``workers`` and ``dry_run``.

    Returns
    -------
    Report
        ``runs``, the rows of results.json; how many are ``ok``, ``failed`` and ``pending``; and how many
        were ``computed`` by this call. A failed run raises nothing.

    Notes
    -----
    A row has these fields, which are also the columns of results.csv:

    ``id``, ``input``, ``label``, ``command``, ``method``
        Which run it is. The id follows from the input's name and read settings, and the run's own settings.
    ``block``, ``rank``, ``add_noise`` and the other settings
        As given, or as the command chose them. Targets that are also figures are ``target_psnr``,
        ``target_ratio`` and ``target_max_abs_error``. A method's keyword ``step`` is ``with_step``.
    ``status``, ``message``, ``warnings``
        ``ok``, ``failed`` with the reason, or ``pending``. A pending run is another process's, or is one
        that ``overwrite`` would do again.
    ``relative_error``, ``error_kind``
        The error, and whether it was ``measured`` on the rounded pixels or is the ``model``'s own.
    ``psnr``, ``ssim``, ``max_abs_error``, ``sam``, ``mpsnr``, ``worst_slice``, ``worst_slice_psnr``
        As `evaluate` gives them. An exact copy's PSNR is infinite, and ``null`` in JSON.
    ``model_error``, ``storage``, ``cr``, ``stored_bytes``, ``compression_ratio``
        As `decompose` and `compress` give them.
    ``filled``, ``unfilled``, ``replaced``, ``held_out_psnr``
        As `restore` gives them.
    ``seconds``, ``shared``
        The time to make the store, and whether sharing affected it. A run that was cut from a shared fit
        counts that fit and its own work. A method's time is that of reading the input and of the call.
    ``attempts``
        How often the store was begun or taken up. ``seconds`` is their sum, less up to 2 s for each kill.
    ``peak_memory_bytes``
        The sampled peak of the command and all its workers, whatever else they ran meanwhile.
    ``store``
        Its path within the output, if it was kept. A restoration or a method's copy is a plain Zarr.

    summary.csv has a row for each label and setting, with the ``count`` of inputs. Each figure's mean is
    under its own name, and its sample standard deviation under ``NAME_std``. ``note`` says where a mean is
    over fewer inputs than the sweep has. summary.tex shows times only if none was shared. report.html stays
    under 10 MB, and pictures at most 40 inputs.

    A dry run gives each run the status ``done``, ``new``, ``stale``, ``failed``, ``outdated``, ``unreadable``
    or ``impossible``. It checks the settings against each input's shape and the memory budget, so a fault
    in the pixels shows only in the real run.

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
    given = {"set": overrides, "fail_fast": fail_fast, "allow_code": allow_code, "anonymous": anonymous}
    settings, flags = parse(given | {"overwrite": overwrite} | options, SweepSettings, RunSettings)
    records = _load(config, settings, flags)
    records.check()
    with start_session(records.config.running) as session:
        for text in records.config.warnings:
            session.progress.warn(text)
        session.plan_for_many(_task_bytes(records.config, session.most_task_memory()))
        if flags.dry_run:
            return list_runs(session, records)
        records.create()
        execution = Execution(session, records, settings)
        stopped = True
        try:
            execution.run()
            stopped = False
        finally:
            rows = publish(execution, stopped)
            _warn_of_unreadable(execution, rows)
            warn_of_outdated(session.progress, records.config, execution.status)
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


def _load(config: Contents, settings: SweepSettings, flags: RunSettings) -> Records:
    """Load the config, and return its records.

    A file that a glob no longer matches stays an input only while it has a finished run or kept work.
    """
    records = Records(load_config(config, settings, flags))
    forgotten = {source.location for source in records.config.inputs if source.recalled}
    for point in records.config.points:
        if point.input.location in forgotten:
            begun = Ledger(records, group_key(point, records.config.share)).tallies
            finished = records.finished(point)
            if point.id in begun or (finished and not records.has_lost_store(finished)):
                forgotten.remove(point.input.location)
    if not forgotten:
        return records
    return Records(load_config(config, settings, flags, forgotten))


def _task_bytes(config: Config, most: int) -> int:
    """Return the memory that a task should have. A method that needs more than the `most` will be refused."""
    commands = {point.command for point in config.points}
    needed = CODING_TASK_BYTES if "compress" in commands else SMALLEST_TASK_BYTES
    for source in dict.fromkeys(point.input for point in config.points if point.command == "method"):
        opened = Opened.of(source).source
        if opened and method_bytes(opened) <= most:
            needed = max(needed, method_bytes(opened))
    return needed


def _warn_of_unreadable(execution: Execution, rows: list[Report]) -> None:
    finished = Counter(row.input for row in rows if row.status == "ok")
    for source, why in execution.unreadable.items():
        if not (finished[source.name] or source.optional):  # its failures say it all
            continue
        text = f"{why}; its {finished[source.name]} finished run(s) and its work are kept as they were"
        if source.recalled:
            text += ". If it is gone for good, delete its stores or change the glob"
        if source.name not in text:
            text = f"{source.name}: {text}"
        execution.session.progress.warn(text)
