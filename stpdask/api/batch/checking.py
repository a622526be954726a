"""``verify --each``: every input of a batch against its store."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

from stpdask.api.batch.each import Batch
from stpdask.api.batch.inputs import find_inputs, hidden_beside
from stpdask.api.batch.many import SideBySide, Transcript, a_few, failure, run_name
from stpdask.api.batch.names import name_stores
from stpdask.api.running.session import Caller, Session, caller, start_session
from stpdask.base.errors import InputError, StpdaskError
from stpdask.base.files.folders import open_folder
from stpdask.base.files.locations import redact, resolve
from stpdask.base.report import Report
from stpdask.base.settings import ReadSettings, SourceRunSettings

MAX_SIDE_BY_SIDE = 16
FIGURES = ("promise", "relative_error", "psnr", "max_abs_error", "stored_bytes", "seconds")
DECODING_TASK_BYTES = 175_000_000
"""What comparing a tile of a colour picture needs."""


def verify_each(
    verify: Callable[..., Report],
    stores: Any,
    sources: Any,
    reading: ReadSettings,
    running: SourceRunSettings,
) -> Report:
    """Call `verify` for each input, and its store in the folder `stores`. An input without one fails."""
    folder = open_folder(resolve(stores))
    if not folder.exists():
        raise InputError(f"{folder.name}: no such folder of stores")
    paths, not_images = find_inputs(sources, folder.location, reading)
    names = name_stores(paths, folder, reading)
    unknown = dict.fromkeys((*FIGURES, "message"))
    rows = [
        Report(input=redact(place), store=f"{folder.name}/{name.key}", status="due", **unknown)
        for place, name in names.items()
    ]
    with start_session(running, name="verify-each") as session:
        if not_images:
            session.progress.warn(f"no store holds what is no image: {a_few(not_images)}")
        if hidden := hidden_beside(sources):
            session.progress.warn(f"no store holds what is hidden: {a_few(hidden)}")
        if running.dry_run:
            return Report(dry_run=True, runs=rows, due=len(rows), not_images=not_images, output=folder.name)
        session.plan_for_many(DECODING_TASK_BYTES)
        session.workers.client()
        call = partial(verify, **dict(reading), stage=running.stage, scratch=session.scratch)
        width = min(session.workers.capacity.slots, MAX_SIDE_BY_SIDE)
        with SideBySide(session.workers, session.progress, width, threading.Event()) as runs:
            for index, (place, name) in enumerate(names.items()):
                one = partial(call, f"{folder.location}/{name.key}", source=place)
                title = run_name(index, len(rows))
                runs.start(title, partial(_check, session, title, one, rows[index]), alone=False)
        failed = [row for row in rows if row.status == "failed"]
        if failed and not caller.get(Caller()).processes:  # a command has its exit status
            session.progress.warn(f"{len(failed)} of {len(rows)} stores fail; the first: {failed[0].message}")
        counts = {"ok": len(rows) - len(failed), "skipped": 0, "failed": len(failed), "pending": 0}
        return Batch(runs=rows, **counts, not_images=not_images, output=folder.name, seconds=session.seconds)


def _check(session: Session, title: str, verify: Callable[[], Report], row: Report, company: bool) -> None:
    caller.set(Caller(workers=session.workers, progress=Transcript()))
    try:
        found = verify()
    except StpdaskError as error:
        row.update(failure(error))
        session.progress.note(f"{title}: FAILED: {row.message}")
    else:
        row.update({name: found[name] for name in FIGURES}, status="ok")
        session.progress.note(f"{title}: {row.input}: {row.promise}")
