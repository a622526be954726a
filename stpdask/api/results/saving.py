"""`Result.save`: a store of a model that exists already."""

import secrets
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from stpdask.api.options import PathLike
from stpdask.api.running.decoding import decoding_session
from stpdask.api.running.session import Session
from stpdask.base.errors import InputError, StpdaskError, cause_of
from stpdask.base.files.folders import open_folder
from stpdask.base.files.locations import redact, resolve
from stpdask.base.messages import Flag
from stpdask.base.settings import OutputSettings, RunSettings, parse
from stpdask.passes.save import copy_arrays
from stpdask.plan.saving import SavePlan, plan_save
from stpdask.store.draft import Draft, check_store
from stpdask.store.model import Model, with_hole_features
from stpdask.store.opening import open_model


def save_model(model: Model, store: PathLike, options: Mapping[str, Any]) -> Model:
    """Write the model to a store, and return that store's model."""
    output, running = parse(options, OutputSettings, RunSettings)
    if running.dry_run:
        raise InputError(f"save() has no {Flag('dry_run', True)}; leave it out")
    root = open_folder(resolve(store))
    check_store(root, model.locations, output.overwrite)
    with decoding_session(model, running, light=True, name="save") as session:
        plan = session.plan(partial(plan_save, model))
        # A copy is quick, so none is resumed: no later run has this identity.
        draft = Draft(root, secrets.token_hex(6), scratch=None)
        try:
            draft.begin(output.overwrite)
            _write(session, model, plan, draft)
        finally:
            draft.release()
    return open_model(root.location)


def _write(session: Session, model: Model, plan: SavePlan, draft: Draft) -> None:
    try:
        session.workers.require_access({}, {draft.arrays.folder.location: "output"})
        with session.run(model) as run:
            copy_arrays(run, model.arrays, plan, draft.arrays)
        session.inputs.check()
    except BaseException:
        with suppress(OSError, StpdaskError):
            draft.discard()
        raise
    draft.commit(with_hole_features(model.manifest))
    try:
        draft.tidy()
    except OSError as error:
        session.progress.warn(
            f"{draft.root.name} is complete, but its earlier arrays could not all be deleted: "
            f"{redact(cause_of(error))}"
        )
