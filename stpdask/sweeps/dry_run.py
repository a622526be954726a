"""`sweep --dry-run`: every run with its status, and the reason of each that cannot work."""

from contextvars import copy_context

from stpdask.api.batch.many import Transcript, a_few, failure
from stpdask.api.running.session import Caller, Session, caller
from stpdask.base.errors import InputError
from stpdask.base.report import Report
from stpdask.base.settings import RunSettings
from stpdask.io.source import Source
from stpdask.sweeps.calling import call
from stpdask.sweeps.execution import Opened, warn_of_outdated
from stpdask.sweeps.grid import Point
from stpdask.sweeps.records import NOT_DUE, Record, Records
from stpdask.sweeps.results import row_of


def list_runs(session: Session, records: Records) -> Report:
    config = records.config
    inputs = {source: Opened.of(source) for source in config.inputs}
    found = {point.id: _foresee(session, records, point, inputs[point.input]) for point in config.points}
    doomed = [
        f"{config.names[point.id]} ({point.input.name}, {point.describe()})"
        for point in config.points
        if found[point.id]["status"] in ("unreadable", "impossible")
    ]
    if doomed:
        session.progress.warn(f"{len(doomed)} run(s) cannot work, and their rows say why: {a_few(doomed)}")
    warn_of_outdated(session.progress, config, lambda point: str(found[point.id]["status"]))
    report = Report(
        dry_run=True,
        runs=[row_of(config, point, found[point.id]) for point in config.listed],
        due=sum(record["status"] not in NOT_DUE for record in found.values()),
        output=records.root.location,
        workers=session.workers.describe(),
    )
    if session.workers.job_script:
        report["job_script"] = session.workers.job_script
    return report


def _foresee(session: Session, records: Records, point: Point, opened: Opened) -> Record:
    """Return a run's status, which is 'unreadable' or 'impossible' if it is due and cannot work."""
    status = records.status(point, opened.fingerprint)
    if status in NOT_DUE:
        return {"status": status, "message": opened.error and str(opened.error)}
    if opened.source is None:
        return {"status": "unreadable", "message": str(opened.error)}
    try:
        copy_context().run(_plan, session, point, opened.source, records.store_location(point))
    except InputError as error:
        return failure(error) | {"status": "impossible"}
    return {"status": status}


def _plan(session: Session, point: Point, source: Source, store: str) -> None:
    """Do the command's own dry run, in silence, for the workers that the sweep would have."""
    caller.set(Caller(workers=session.workers, progress=Transcript()))
    call(point, source, store, RunSettings(dry_run=True, quiet=True))
