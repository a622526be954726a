"""Several ranks of one input and block, from one basis, projection and SVD."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stpdask.api.running.fitting import candidate_plans
from stpdask.api.running.resuming import Job, kept_run, plan_job
from stpdask.api.running.session import Session, start_session
from stpdask.api.running.writing import Writing, store_folder, write_store
from stpdask.base.errors import InputError
from stpdask.base.files.folders import Folder
from stpdask.base.settings import DecomposeSettings, ReadSettings, RunSettings
from stpdask.io.source import Source
from stpdask.passes.decompose.factor import Fit
from stpdask.passes.decompose.fit import fit_factors, write_model
from stpdask.passes.runner import Run
from stpdask.store.manifest import Manifest


@dataclass(frozen=True)
class _FromFit:
    """The plan of a store that is cut from a shared fit. Only the same fit may complete it."""

    token: int
    task_bytes: int = 0
    scratch_bytes: int = 0


class SharedFit:
    """One basis, projection and SVD, from which stores of several ranks are written."""

    def __init__(self, session: Session, run: Run, job: Job, reading: ReadSettings, fit: Fit) -> None:
        self._session = session
        self._run = run
        self._job = job
        self._reading = reading
        self._fit = fit
        if "token" not in run.workspace:
            run.workspace.put("token", {"token": secrets.randbits(63)})
        self._plan = _FromFit(int(run.workspace.get("token")["token"]))

    def refusal(self, settings: DecomposeSettings) -> InputError | None:
        """Return why no fit can give the rank of these settings, if that is so."""
        try:
            self._fit.cut_to(settings)
        except InputError as error:
            return error
        return None

    def write(self, settings: DecomposeSettings, store: str) -> None:
        """Write, or replace, the store of one of the settings that `share_ranks` was given."""
        fit = self._fit.cut_to(settings)
        root = store_folder(store, self._job.source, overwrite=True)

        def fill(writing: Writing) -> Manifest:
            writing.run.timings.update(self._run.timings)
            return write_model(writing.run, fit, settings, writing.arrays)

        job = replace(self._job, settings=(settings.recorded(), self._reading))
        planned = plan_job(self._session, root, job, lambda capacity: self._plan)
        if planned.why_afresh:
            planned = replace(planned, why_afresh="it was cut from another fit")
        write_store(self._session, root, planned, fill, overwrite=True)


@contextmanager
def share_ranks(
    source: Source,
    runs: list[DecomposeSettings],
    reading: ReadSettings,
    running: RunSettings,
    folder: Folder,
    resume_key: str,
) -> Iterator[SharedFit]:
    """Fit once, at the largest rank of each slice, for settings that give a block and differ only in rank.

    The fit is a kept run in `folder`. A rank that cannot be had is left out here, and has a `refusal`.
    """
    with start_session(running) as session:
        source = session.watch(source)
        possible = []
        for settings in runs:
            with suppress(InputError):
                (plan,) = candidate_plans(session, source, settings).values()
                possible.append(plan.matrix_ranks(source.name, settings)[:: plan.terms])
        widest = runs[0]
        if possible:
            ranks = np.max(possible, axis=0)[plan.spectrum.plane_of_slice]
            widest = widest.model_copy(update={"rank": tuple(ranks.tolist()), "max_cr": None})
        job = Job("decompose", source, (widest.recorded(), reading), resume_key)
        planned = plan_job(session, folder, job, partial(candidate_plans, session, source, widest))
        planner = partial(candidate_plans, session, settings=widest, capacity=planned.capacity)
        with kept_run(session, folder, planned) as attempt:
            fit = fit_factors(attempt.run, source, planner, widest, reading)
            yield SharedFit(session, attempt.run, job, reading, fit)
