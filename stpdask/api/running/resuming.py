"""Taking up an unfinished run: its plan, its finished tasks, and the count of what it has used."""

import hashlib
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

from stpdask.api.running.scratch import require_space
from stpdask.api.running.session import Caller, Session, caller
from stpdask.base.errors import InputError, RunError
from stpdask.base.files.folders import Folder, open_folder
from stpdask.base.report import format_bytes
from stpdask.base.settings import ReadSettings, Settings
from stpdask.base.settings.unitary import Unitary
from stpdask.io.source import Source
from stpdask.io.versions import InputChangedError
from stpdask.passes.runner import Run
from stpdask.plan.capacity import Capacity, Plan
from stpdask.store.draft import Draft
from stpdask.store.logbook import Identity, Logbook, Spent, read_logbooks
from stpdask.store.workspace import DamagedWorkError
from stpdask.version import RESULTS, VERSION

NOTE_SECONDS = 2.0
"""The time between entries of the logbook. A killed attempt's last so many seconds are not counted."""
LOOK_SECONDS = 0.1
"""The first finished task is entered this soon, since another budget keeps the plan only from then on."""
NAME_LENGTH = 50
"""Characters of an output's name that leave room for more in a file's name, whatever their encoding."""

P = TypeVar("P", bound=Plan)


@dataclass(frozen=True)
class Job:
    """A command on a source.

    A `resume_key` stands in for the fingerprint only of a source that cannot show that it is unchanged.
    """

    command: str
    source: Source
    settings: tuple[Settings, ...]
    resume_key: str | None = None
    mask: Source | None = None

    @property
    def inputs(self) -> list[Source]:
        if self.mask is None:
            return [self.source]
        return [self.source, self.mask]

    @property
    def can_resume(self) -> bool:
        return all(source.provable for source in self.inputs) or self.resume_key is not None

    @cached_property
    def identity(self) -> Identity:
        given = {name: value for group in self.settings for name, value in group.deciding().items()}
        settings = {name: _spell(name, value) for name, value in given.items()}
        facts: list[object] = []
        for source in self.inputs:
            if self.resume_key is not None and not source.provable:
                settings["resume_key"] = self.resume_key
                fingerprint = "vouched for"
            else:
                fingerprint = source.fingerprint()
            facts += [fingerprint, source.versions.samples, source.layout, source.metadata]
        return Identity(self.command, VERSION, _digest(facts), settings, _facts(self.source), RESULTS)


def _facts(source: Source) -> dict[str, str]:
    size, modified = source.versions.extent()
    facts = {"shape": " x ".join(map(str, source.layout.shape))}
    if size is not None:
        facts["size"] = f"{size:,} bytes"
    if modified:
        facts["time"] = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(modified))
    return facts


@dataclass(frozen=True)
class Planned(Generic[P]):
    """A job's plan, with what it owes to an unfinished run."""

    job: Job
    plan: P
    capacity: Capacity
    """What it was made for: the workers' own, or those of the run that it continues."""
    continues: Logbook | None = None
    why_afresh: str = ""

    @property
    def digest(self) -> str:
        return _digest([self.plan, self.capacity.slots, self.capacity.task_memory])


def plan_job(session: Session, root: Folder, job: Job, make: Callable[[Capacity], P]) -> Planned[P]:
    """Make the plan of the unfinished run in `root` again, if its tasks fit these workers; else a new one."""
    logbooks = read_logbooks(root)
    same = next((logbook for logbook in logbooks if logbook.identity == job.identity), None)
    why = ""
    if logbooks and not same:
        why = _what_changed(logbooks[0].identity, job)
    if same and same.has_work:
        capacity = replace(session.workers.capacity, slots=same.slots, task_memory=same.task_memory)
        why = "these workers need its tasks cut another way"
        with suppress(InputError):
            earlier = Planned(job, make(capacity), capacity, same)
            needed = earlier.plan.task_bytes
            room = session.most_task_memory()
            if needed > room:
                why = (
                    f"its tasks need {format_bytes(needed)} each, "
                    f"and the budget now leaves {format_bytes(max(room, 0))}"
                )
            elif earlier.digest == same.plan:
                session.plan(lambda present: _fitted(earlier.plan, present))
                return earlier
    plan = session.plan(make)
    return Planned(job, plan, session.workers.capacity, same, why)


def _fitted(plan: P, capacity: Capacity) -> P:
    capacity.require(plan.task_bytes, "a task of the unfinished run")
    return plan


def _what_changed(before: Identity, job: Job) -> str:
    """Say why an unfinished run with the identity `before` is not a run of this job."""
    now = job.identity
    if before.command != now.command:
        return f"it was a run of {before.command}"
    if before.results != now.results:
        return f"it was begun by stpdask {before.version}, whose results differ from those of this release"
    if not job.can_resume:
        unproven = next(source for source in job.inputs if not source.provable)
        return (
            f"nothing shows that {unproven.name} is as it was then; "
            "runs with the same --resume-key continue each other"
        )
    changed = _changed_settings(before.settings, now.settings)
    changes = list(changed.values())
    # How a source is read is part of its digest, so such a setting explains another digest.
    read_differently = changed.keys() & {*ReadSettings.model_fields, "resume_key"}
    if before.source != now.source and not read_differently:
        changes.append(f"{job.source.name} has changed since, or is another input")
        for name, new in now.facts.items():
            old = before.facts.get(name, new)
            if old != new:
                changes.append(f"its {name} was {old} and is {new}")
    return "; ".join(changes)


def _changed_settings(before: Mapping[str, str], now: Mapping[str, str]) -> dict[str, str]:
    changes = {}
    for name in {**before, **now}:
        old, new = before.get(name, "the default"), now.get(name, "the default")
        if old != new:
            changes[name] = f"--{name.replace('_', '-')} was {old[:60]} and is {new[:60]}"
    return changes


def _spell(name: str, value: object) -> str:
    """Write a setting's value as a user would, so that different values give different texts."""
    if isinstance(value, Unitary):
        return f"the matrix {value.digest}"
    if type(value) is tuple:
        separator = "x" if name == "block" else ","
        return separator.join(map(str, value))
    return str(value)


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()


class Attempt:
    """One process's go at a job, in a draft that it has locked."""

    def __init__(self, session: Session, draft: Draft, planned: Planned[P]) -> None:
        self.draft = draft
        self.run = Run(session.workers, session.progress, draft.workspace)
        capacity = planned.capacity
        if draft.resumed and planned.continues:
            logbook = planned.continues
        else:
            logbook = Logbook(planned.job.identity, capacity.slots, capacity.task_memory, planned.digest)
        anonymous = logbook.anonymous or session.anonymous
        line = None if anonymous else caller.get(Caller()).command_line
        self.logbook = replace(logbook, command_line=line, anonymous=anonymous)
        self._earlier = self.logbook.spent
        self._session = session
        session.inputs.watch(planned.job.source.versions)
        self._writing = threading.Lock()

    def spent(self) -> Spent:
        """Count what all the attempts have used, up to now."""
        meter, earlier = self._session.meter, self._earlier
        return Spent(
            earlier.attempts + 1,
            earlier.cpu_seconds + meter.cpu_seconds,
            max(earlier.peak_memory_bytes, meter.peak),
        )

    def fix_record_bytes(self, count: int) -> int:
        """Return the first attempt's count, so that another host's name cannot steer a later one."""
        with self._writing:
            self.logbook = replace(self.logbook, record_bytes=self.logbook.record_bytes or count)
        self._note()
        return self.logbook.record_bytes

    @contextmanager
    def working(self) -> Iterator[Run]:
        """Keep the logbook while the passes run. Work that is refused or cannot be trusted is deleted."""
        try:
            with self._noting(), self._session.inputs.blaming_changes():
                yield self.run
        except (InputError, DamagedWorkError, InputChangedError) as error:
            keeps_earlier_work = isinstance(error, InputError) and self.draft.resumed
            if not keeps_earlier_work:
                with suppress(OSError):
                    self.draft.discard()
            raise

    @contextmanager
    def _noting(self) -> Iterator[None]:
        """Write the logbook before and after the block, and from a thread while it runs."""
        stop = threading.Event()

        def keep_noting() -> None:
            while not self.logbook.has_work and not stop.wait(LOOK_SECONDS):
                if self._has_work() or time.time() - self.logbook.written >= NOTE_SECONDS:
                    self._note()
            while not stop.wait(NOTE_SECONDS):
                self._note()

        noter = threading.Thread(target=keep_noting, daemon=True, name="stpdask-logbook")
        self._note()
        noter.start()
        try:
            yield
        finally:
            stop.set()
            noter.join()
            self._note()

    def _has_work(self) -> bool:
        now = self.run.progress.position
        return self.logbook.has_work or bool(self.run.timings or (now and now.done))

    def _note(self) -> None:
        changes: dict[str, Any] = {"spent": self.spent(), "written": time.time()}
        changes["has_work"] = self._has_work()
        if now := self.run.progress.position:
            changes["position"] = f"has reached {now.label}, with {now.done} of its {now.total} steps done"
        # A full disk or a lost lease is the passes' to report.
        with self._writing, suppress(OSError, RunError):
            self.logbook = replace(self.logbook, **changes)
            self.draft.note(self.logbook)


@contextmanager
def locked_draft(session: Session, root: Folder, planned: Planned[P], overwrite: bool) -> Iterator[Draft]:
    """Lock `root`, find the job's finished work in it or start afresh, and say which."""
    draft = Draft(root, _digest(planned.job.identity), session.scratch, planned.digest)
    try:
        draft.begin(overwrite)
        if draft.resumed:
            session.progress.note(f"Resuming the unfinished run in {root.name}")
        elif why := _why_afresh(planned, draft):
            session.progress.note(f"Starting afresh, not from the unfinished run in {root.name}: {why}")
        yield draft
    finally:
        draft.release()


def _why_afresh(planned: Planned[P], draft: Draft) -> str:
    """Say why unfinished work is passed over, or return "" if there is none."""
    if planned.why_afresh:
        return planned.why_afresh
    if planned.continues and planned.continues.has_work:
        return "its work files are gone"
    if not planned.continues and draft.abandoned:
        return "it has no logbook, so an earlier release may have begun it"
    return ""


def begin_attempt(session: Session, attempt: Attempt, planned: Planned[P]) -> None:
    """Check the scratch space, start the workers, and see that they reach the files."""
    draft = attempt.draft
    scratch = draft.workspace.folder
    needed = planned.plan.scratch_bytes
    if draft.resumed:
        needed -= sum(scratch.sizes().values())
    require_space(scratch, needed)
    session.begin(
        {place: "input" for source in planned.job.inputs for place in source.locations},
        {scratch.location: "scratch", draft.arrays.folder.location: "output"},
    )


def work_beside(output: str) -> Folder:
    """Return the folder of a kept run whose output is no store."""
    parent, _, name = output.rpartition("/")
    return open_folder(f"{parent}/.{name[:NAME_LENGTH]}.{_digest(name)[:8]}.stpdask-work")


@contextmanager
def kept_run(session: Session, root: Folder, planned: Planned[P]) -> Iterator[Attempt]:
    """Give an attempt that writes no store. Its work files outlive an error, a signal and a kill.

    `root` is a folder for this work alone, for which `plan_job` made `planned`. It is deleted once the
    body ends without an exception.
    """
    with locked_draft(session, root, planned, overwrite=True) as draft:
        attempt = Attempt(session, draft, planned)
        with attempt.working():
            begin_attempt(session, attempt, planned)
            yield attempt
        draft.tidy()
    root.remove()
