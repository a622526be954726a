"""From a location to the model that decodes it."""

import os

from stpdask.base.files.folders import open_folder
from stpdask.base.files.locations import StorageOptions, resolve
from stpdask.store.arrays import ZarrArrays
from stpdask.store.checks import TRANSFORM_FEATURES, ArrayRules, check_factored, malformed
from stpdask.store.manifest import read_manifest, readable
from stpdask.store.model import HOLES, MASKS, Model


def _reader(kind: object, features: tuple[str, ...] = ()) -> tuple[type[Model], frozenset[str]]:
    """The class for a kind of store, and the features that it knows."""
    if kind == "compress":
        from stpdask.store import compressed, quad_ans

        known = frozenset({compressed.CODER, compressed.KEPT, quad_ans.CODER, HOLES, MASKS})
        if quad_ans.CODER in features:
            return quad_ans.QuadAnsModel, known
        return compressed.CompressedModel, known
    from stpdask.store.factored import FEATURE, FactoredModel

    known = frozenset({FEATURE, *TRANSFORM_FEATURES.values(), HOLES, MASKS})
    if kind != "decompose":
        known = frozenset()
    return FactoredModel, known


def open_model(location: str | os.PathLike[str], options: StorageOptions = None) -> Model:
    root = readable(open_folder(resolve(location), options))
    manifest = read_manifest(root, lambda kind: _reader(kind)[1])
    factored = dict(manifest.model) if manifest.kind == "decompose" else None
    if factored is not None:
        try:
            check_factored(manifest.layout, factored, manifest.arrays)
        except ValueError as error:
            raise malformed(f"{root.name}/zarr.json", str(error)) from None
    arrays = ZarrArrays(
        root.child(manifest.generation), manifest.arrays, ArrayRules(manifest.layout, factored), root
    )
    model = _reader(manifest.kind, manifest.features)[0](root.name, manifest, arrays)
    model.locations = (root.location,)
    return model


def stored_bytes(model: Model) -> int | None:
    """Every byte of a store's files, unpacked if it is zipped. None for a model in memory."""
    if not model.locations or not isinstance(model.arrays, ZarrArrays):
        return None
    root = readable(open_folder(model.locations[0], model.arrays.folder.options))
    return len(root.read("zarr.json")) + model.arrays.stored_bytes()
