"""What `decompose` and `compress` do around their passes: lock a store, resume it, complete it."""

import hashlib
import platform
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from stpdask.api.results.result import Result, result_of
from stpdask.api.running.session import Caller, Session, caller, require_space
from stpdask.base.errors import InputError, cause_of
from stpdask.base.files.folders import Folder, open_folder
from stpdask.base.files.locations import redact, resolve
from stpdask.base.installed import installed_version
from stpdask.base.settings import Settings
from stpdask.io.source import Source
from stpdask.passes.runner import Run
from stpdask.store.arrays import ZarrArrays
from stpdask.store.draft import Draft, check_store
from stpdask.store.manifest import Manifest, envelope_bytes
from stpdask.store.model import MASKS
from stpdask.store.opening import open_model
from stpdask.store.workspace import DamagedWorkError
from stpdask.version import VERSION


def store_folder(store: Any, source: Source, overwrite: bool) -> Folder:
    """The store's folder, once it is known that it may be written."""
    root = open_folder(resolve(store))
    check_store(root, source.locations, overwrite)
    return root


def provenance(session: Session, run: Run, *settings: Settings) -> dict[str, Any]:
    """How a result was made. Run settings stay out: they may hold addresses, and change no result."""
    libraries = {name: installed_version(name) for name in ("numpy", "dask", "zarr")}
    return {
        "versions": {"stpdask": VERSION, "python": platform.python_version(), **libraries},
        "settings": {k: v for group in settings for k, v in group.model_dump(exclude_none=True).items()},
        "passes": run.timings,
        "seconds": session.seconds,
        **({"batch": stamp} if (stamp := caller.get(Caller()).stamp) else {}),
    }


@dataclass
class Writing:
    """A store being written: `run` is for the passes that fill `arrays`."""

    run: Run
    arrays: ZarrArrays
    _session: Session
    _draft: Draft
    _settings: tuple[Settings, ...]

    def stamped(self, manifest: Manifest) -> Manifest:
        if manifest.metadata.masked or manifest.metadata.other_nodata:
            manifest = replace(manifest, features=(*manifest.features, MASKS))
        return replace(manifest, provenance=provenance(self._session, self.run, *self._settings))

    def stored_bytes(self, manifest: Manifest) -> int:
        """The size that the store would have if it were committed now, to within a few digits of text."""
        sizes = self.arrays.folder.sizes()
        chunks = {key: size for key, size in sizes.items() if re.fullmatch(r"\w+/c[.0-9]+", key)}
        written = {key.partition("/")[0] for key in chunks}
        specs = {name: spec for name, spec in self.arrays.specs.items() if name in written or not spec.sparse}
        stamped = replace(self.stamped(manifest), generation=self._draft.generation)
        return sum(chunks.values()) + envelope_bytes(stamped, specs)


def write_store(
    session: Session,
    root: Folder,
    source: Source,
    settings: tuple[Settings, ...],
    fill: Callable[[Writing], Manifest],
    *,
    overwrite: bool,
    plan: object,
    scratch_bytes: int,
) -> Result:
    """Lock the store, have `fill` run its passes, and complete it.

    Work is reused only for the same input, settings and `repr(plan)`. A run that is stopped or fails keeps
    its finished work. One refused for its input leaves nothing.
    """
    identity = [VERSION, source.fingerprint(), source.layout, source.metadata, settings, plan]
    draft = Draft(root, hashlib.sha256(ascii(identity).encode()).hexdigest(), session.scratch)
    try:
        draft.begin(overwrite)
        if draft.resumed:
            session.progress.note(f"Resuming the unfinished run in {root.name}")
        elif draft.abandoned:
            session.progress.note(
                "The input, settings or memory changed since the unfinished run: starting afresh"
            )
        if not draft.committed:
            _fill(session, draft, source, settings, fill, scratch_bytes)
        try:
            draft.tidy()
        except OSError as error:
            session.progress.warn(
                f"{root.name} is complete, but its work files or its earlier arrays could not all be "
                f"deleted: {redact(cause_of(error))}"
            )
    finally:
        draft.release()
    return result_of(open_model(root.location))


def _fill(
    session: Session,
    draft: Draft,
    source: Source,
    settings: tuple[Settings, ...],
    fill: Callable[[Writing], Manifest],
    scratch_bytes: int,
) -> None:
    scratch = draft.workspace.folder
    try:
        require_space(scratch, scratch_bytes - (sum(scratch.sizes().values()) if draft.resumed else 0))
        session.workers.require_access(
            dict.fromkeys(source.locations, "input"),
            {scratch.location: "scratch", draft.arrays.folder.location: "output"},
        )
        writing = Writing(
            Run(session.workers, session.progress, draft.workspace), draft.arrays, session, draft, settings
        )
        draft.commit(writing.stamped(fill(writing)))
    except (InputError, DamagedWorkError) as error:
        if isinstance(error, DamagedWorkError) or not draft.resumed:
            with suppress(OSError):
                draft.discard()
        raise
