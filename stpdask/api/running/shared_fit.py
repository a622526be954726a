"""Several ranks of one input and block, from one basis, projection and SVD."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np

from stpdask.api.running.fitting import candidate_plans, temporary_run
from stpdask.api.running.session import Session, start_session
from stpdask.api.running.writing import Writing, store_folder, write_store
from stpdask.base.errors import InputError
from stpdask.base.settings import DecomposeSettings, ReadSettings, RunSettings
from stpdask.io.source import Source
from stpdask.passes.decompose.factor import Fit
from stpdask.passes.decompose.fit import fit_factors, write_model
from stpdask.passes.runner import Run
from stpdask.store.manifest import Manifest


class SharedFit:
    """One basis, projection and SVD, from which stores of several ranks are written."""

    def __init__(self, session: Session, run: Run, source: Source, reading: ReadSettings, fit: Fit) -> None:
        self._session, self._run, self._source, self._reading, self._fit = session, run, source, reading, fit

    def write(self, settings: DecomposeSettings, store: Any) -> Any:
        """Write, or replace, the store of one of the settings that `share_ranks` was given."""
        fit, source = self._fit.cut_to(settings.rank), self._source
        root = store_folder(store, source, overwrite=True)

        def fill(writing: Writing) -> Manifest:
            writing.run.timings.update(self._run.timings)
            return write_model(writing.run, fit, settings, writing.arrays)

        # The shared work files die with this process, so no later run may take this one up.
        once, used = secrets.token_hex(), (settings.recorded(), self._reading)
        return write_store(
            self._session, root, source, used, fill, overwrite=True, plan=once, scratch_bytes=0
        )


@contextmanager
def share_ranks(
    source: Source, runs: list[DecomposeSettings], reading: ReadSettings, running: RunSettings
) -> Iterator[SharedFit]:
    """Fit once, at the largest rank of each slice, for settings that give a block and differ only in rank.

    A rank that cannot be had is left out here, and refused by `SharedFit.write`.
    """
    with start_session(running) as session:
        possible = []
        for settings in runs:
            with suppress(InputError):
                (plan,) = candidate_plans(session, source, settings).values()
                possible.append(plan.matrix_ranks(source.name, settings.rank)[:: plan.terms])
        widest = runs[0]
        if possible:
            ranks = np.max(possible, axis=0)[plan.spectrum.plane_of_slice]
            widest = widest.model_copy(update={"rank": tuple(ranks.tolist())})
        planner = partial(candidate_plans, session, settings=widest)
        with temporary_run(session, source, next(iter(planner(source).values()))) as run:
            yield SharedFit(session, run, source, reading, fit_factors(run, source, planner, widest, reading))
