"""What the runs of one input have in common: its staged copy and its pictures, kept until they are done."""

import itertools
import math
import threading
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

from stpdask.api.batch.names import digest
from stpdask.api.running.resuming import Job, kept_run, plan_job
from stpdask.api.running.session import start_session
from stpdask.base.errors import StpdaskError, WorkerKilledError
from stpdask.base.files.folders import Folder
from stpdask.base.settings import RunSettings
from stpdask.io.source import Source
from stpdask.passes.stage import stage
from stpdask.plan.capacity import Capacity
from stpdask.plan.decompose import panel_shape
from stpdask.plan.staging import Staging, plan_staging
from stpdask.sweeps.inputs import Input, input_key
from stpdask.sweeps.pictures import Gallery
from stpdask.sweeps.records import Records
from stpdask.sweeps.work import leave

LONG_SAMPLES = 2**22
"""The runs of a smaller input are over in a few seconds, so their passes are not worth showing."""


@dataclass(frozen=True)
class Bench:
    """An input that is ready for its runs."""

    source: Source
    resume_key: str
    """Stands for the input where `source` is a copy, which cannot show what it was made from."""
    gallery: Gallery
    staged: bool
    """Whether its runs are spared the staging."""


@dataclass(frozen=True)
class _Plan:
    staging: Staging | None
    """None if the input is read where it is."""

    @property
    def task_bytes(self) -> int:
        return self.staging.task_bytes if self.staging else 0

    @property
    def scratch_bytes(self) -> int:
        return self.staging.scratch_bytes if self.staging else 0


def _plan(source: Source, separate: bool, capacity: Capacity) -> _Plan:
    tile = panel_shape(source.layout.tensor_shape, (8, 8))
    return _Plan(plan_staging(source, tile, capacity, separate))


class SharedInput:
    """An input's bench, made by the first of its `groups` that needs it, and cleared away by the last."""

    def __init__(self, records: Records, named: Input, source: Source, fingerprint: str, groups: int) -> None:
        self.source = source
        self.fingerprint = fingerprint
        self.is_long = math.prod(source.layout.shape) >= LONG_SAMPLES
        self.damaged = False
        """Whether a work file was found damaged, so that the copy must not be kept."""
        self._records = records
        self._named = named
        self._groups = groups
        """How many of its groups have yet to end."""
        self._lock = threading.Lock()
        self._held = ExitStack()
        self._bench: Bench | Exception | None = None
        self._needed_later = False

    def bench(self, running: RunSettings, company: bool) -> Bench:
        """Return the bench. If one group failed to make it, the same error is raised for every other."""
        with self._lock:
            if self._bench is None:
                try:
                    self._bench = self._prepare(running)
                except (StpdaskError, OSError) as error:
                    if isinstance(error, WorkerKilledError) and company:  # it is tried again alone
                        self.close()
                        raise
                    self._bench = error
            if isinstance(self._bench, Exception):
                raise self._bench
            return self._bench

    def end_group(self, unfinished: bool) -> None:
        """Say that a group has ended, and whether it has left work for a later attempt."""
        with self._lock:
            self._groups -= 1
            self._needed_later |= unfinished
            if not self._groups:
                self.close()

    def close(self) -> None:
        """Let go of the copy, and delete it unless a run still needs it."""
        self._bench = None
        is_needed = self._groups > 0 or self._needed_later
        leave(self._held, keep=is_needed and not self.damaged)

    def _prepare(self, running: RunSettings) -> Bench:
        root = self._claim_folder()
        with start_session(running) as session:
            source = session.watch(self.source)
            job = Job("sweep", source, (self._named.reading,))
            planned = plan_job(session, root, job, partial(_plan, source, session.workers.separate))
            run = self._held.enter_context(kept_run(session, root, planned)).run
            staging = planned.plan.staging
            passes = ["stage", "overview"] if staging else ["overview"]
            session.progress.expect(passes)
            copy = stage(run, source, staging)
            gallery = Gallery(self._records.pictures, self._named, copy, run)
            session.inputs.check()
        if not (staging and self._records.config.share):
            return Bench(self.source, digest(self.fingerprint), gallery, staged=False)
        copy.provable = False  # its fingerprint is new each time, so runs resume by their key
        copy.versions = self.source.versions
        return Bench(copy, digest(self.fingerprint), gallery, staged=True)

    def _claim_folder(self) -> Folder:
        """Claim a folder for the copy, trying first those that other processes have left.

        Each process of a job array has a copy of its own.
        """
        key = input_key(self._named)
        work = self._records.work
        left = [name for name in work.children() if name.rpartition("-")[0] == key]
        names = itertools.chain(left, (f"{key}-{number}" for number in itertools.count()))
        name = next(names)
        while not self._held.enter_context(self._records.claim(name)):
            name = next(names)
        return work.child(name)
