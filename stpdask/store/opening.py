"""From a location to the model that decodes it."""

import os

from stpdask.base.folders import open_folder
from stpdask.base.locations import resolve
from stpdask.store.arrays import ZarrArrays
from stpdask.store.manifest import read_manifest
from stpdask.store.model import HOLES, MASKS, Model


def _reader(kind: object) -> tuple[type[Model], frozenset[str]]:
    """The class for a kind of store, and the features that it knows."""
    if kind == "compress":
        from stpdask.store.compressed import FEATURES, CompressedModel

        return CompressedModel, FEATURES | {HOLES, MASKS}
    from stpdask.store.factored import FEATURE, FactoredModel

    return FactoredModel, frozenset({FEATURE, HOLES, MASKS} if kind == "decompose" else ())


def open_model(location: str | os.PathLike[str]) -> Model:
    root = open_folder(resolve(location))
    manifest = read_manifest(root, lambda kind: _reader(kind)[1])
    arrays = ZarrArrays(root.child(manifest.generation), manifest.arrays)
    model = _reader(manifest.kind)[0](root.name, manifest, arrays)
    model.locations = (root.location,)
    return model
