"""What `decompose` and `compress` do around their passes: lock a store, resume it, complete it."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from stpdask.api.results.opening import result_of
from stpdask.api.results.result import Result
from stpdask.api.running.origin import origin, provenance
from stpdask.api.running.resuming import Attempt, Job, P, Planned, begin_attempt, locked_draft
from stpdask.api.running.session import Session
from stpdask.base.errors import cause_of
from stpdask.base.files.folders import Folder, open_folder
from stpdask.base.files.locations import redact, resolve
from stpdask.base.meaning.metadata import FILE_NAMES
from stpdask.io.source import Source
from stpdask.passes.runner import Run
from stpdask.store.arrays import ZarrArrays
from stpdask.store.draft import check_store
from stpdask.store.logbook import Spent
from stpdask.store.manifest import Manifest, envelope_bytes
from stpdask.store.model import with_hole_features
from stpdask.store.opening import open_model

USUAL_SPENDING = Spent(attempts=1, cpu_seconds=1.23, peak_memory_bytes=123_456_789)
"""Figures of a usual length, where the real ones are not known yet."""


def store_folder(store: Any, source: Source, overwrite: bool) -> Folder:
    """Return the store's folder, once it is known that it may be written."""
    root = open_folder(resolve(store))
    check_store(root, source.locations, overwrite)
    return root


@dataclass
class Writing:
    """A store being written: `run` is for the passes that fill `arrays`."""

    run: Run
    arrays: ZarrArrays
    _session: Session
    _attempt: Attempt
    _job: Job

    def stamped(self, manifest: Manifest) -> Manifest:
        """Return the manifest as it is committed: with its provenance, its features and any warnings."""
        self._session.meter.sample()
        anonymous = self._attempt.logbook.anonymous
        made = provenance(self._session, self.run, *self._job.settings)
        made |= origin(self._session, self._job.source, self._attempt.spent(), anonymous)
        if anonymous:
            manifest = replace(manifest, metadata=manifest.metadata.without_part(FILE_NAMES))
        manifest = with_hole_features(manifest).with_warnings(*self._job.source.cautions)
        return replace(manifest, provenance=made)

    def foreseen(self) -> dict[str, Any]:
        """Return a provenance about as long as the final one. It is the same for every attempt."""
        made = provenance(self._session, self.run, *self._job.settings)
        usual = origin(self._session, self._job.source, USUAL_SPENDING, self._attempt.logbook.anonymous)
        room = self._attempt.fix_record_bytes(len(json.dumps(usual, separators=(",", ":"))))
        # Blanks under an empty key take as many bytes of JSON as the origin will.
        padding = " " * (room - len('{"":""}'))
        return made | {"": padding}

    def stored_bytes(self, manifest: Manifest) -> int:
        """Return the size that the store would have if committed now, to within a few digits of text."""
        sizes = self.arrays.folder.sizes()
        chunks = {key: size for key, size in sizes.items() if re.fullmatch(r"\w+/c[.0-9]+", key)}
        written = {key.partition("/")[0] for key in chunks}
        specs = {name: spec for name, spec in self.arrays.specs.items() if name in written or not spec.sparse}
        stamped = replace(self.stamped(manifest), generation=self._attempt.draft.generation)
        return sum(chunks.values()) + envelope_bytes(stamped, specs)


def write_store(
    session: Session, root: Folder, planned: Planned[P], fill: Callable[[Writing], Manifest], overwrite: bool
) -> Result:
    """Lock the store, have `fill` run its passes, and complete it.

    A run that is stopped or fails keeps its finished work. One refused for its input leaves nothing.
    """
    with locked_draft(session, root, planned, overwrite) as draft:
        if not draft.committed:
            attempt = Attempt(session, draft, planned)
            with attempt.working() as run:
                begin_attempt(session, attempt, planned)
                writing = Writing(run, draft.arrays, session, attempt, planned.job)
                manifest = fill(writing)
                session.inputs.check()
                draft.commit(writing.stamped(manifest))
        try:
            draft.tidy()
        except OSError as error:
            session.progress.warn(
                f"{root.name} is complete, but its work files or its earlier arrays could not all be "
                f"deleted: {redact(cause_of(error))}"
            )
    return result_of(open_model(root.location))
