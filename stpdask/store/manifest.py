"""The root's attributes: what a store holds. Writing them is what completes it."""

import json
import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stpdask.base.errors import InputError, cause_of
from stpdask.base.files.folders import Folder
from stpdask.base.files.locations import redact
from stpdask.base.meaning.fields import from_json, to_json
from stpdask.base.messages import Message
from stpdask.base.raster import Layout, Metadata
from stpdask.base.report import to_json_value
from stpdask.store.array_format import ArraySpec
from stpdask.store.checks import check_envelope, check_metadata, is_shallow, malformed
from stpdask.store.fields import Figures, ModelFields
from stpdask.store.logbook import describe_unfinished
from stpdask.store.workspace import checksum

FORMAT_VERSION = 1
UNFINISHED = {"format_version": FORMAT_VERSION, "complete": False}


@dataclass(frozen=True)
class Manifest:
    """See docs/formats/store.md."""

    kind: str
    """The command that made it."""
    features: tuple[str, ...]
    """What a reader must know to decode it."""
    layout: Layout
    metadata: Metadata
    model: ModelFields
    """The parameters that decoding needs."""
    figures: Figures
    """What was measured. They become attributes of a result and fields of `info`."""
    provenance: dict[str, Any] = field(default_factory=dict)
    generation: str = ""
    arrays: dict[str, dict[str, str]] = field(default_factory=dict)

    def with_warnings(self, *texts: str) -> "Manifest":
        if not texts:
            return self
        warnings = [*self.figures.get("warnings", ()), *map(Message, texts)]
        return replace(self, figures=self.figures | {"warnings": warnings})

    def to_json(self) -> dict[str, Any]:
        source = {"shape": self.layout.shape, "axes": self.layout.axes, "dtype": self.layout.dtype.name}
        body = {
            "format_version": FORMAT_VERSION,
            "complete": True,
            "kind": self.kind,
            "features": self.features,
            "generation": self.generation,
            "source": {**source, "metadata": to_json(self.metadata)},
            "model": self.model,
            "figures": self.figures,
            "provenance": self.provenance,
            "arrays": self.arrays,
        }
        plain: dict[str, Any] = to_json_value(body)
        return {**plain, "checksum": _digest(plain)}


def _digest(body: dict[str, Any]) -> str:
    return f"{checksum(json.dumps(body, sort_keys=True, separators=(',', ':')).encode()):08x}"


def group_json(attributes: dict[str, Any] | None = None, key: str = "stpdask") -> bytes:
    """The zarr.json of a group, with these as its one attribute."""
    group = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": {key: attributes} if attributes else {},
    }
    return json.dumps(group, separators=(",", ":"), allow_nan=False).encode()


def envelope_bytes(manifest: Manifest, specs: Mapping[str, ArraySpec]) -> int:
    """Every byte of a store with these arrays, but for the arrays' chunks and shards."""
    seals = {
        name: {"metadata": "0" * 8, "files": "0" * 8 * math.prod(spec.file_counts)}
        for name, spec in specs.items()
    }
    sealed = replace(manifest, generation=manifest.generation or f"g1-{'0' * 12}", arrays=seals)
    described = sum(len(spec.to_json()) for spec in specs.values())
    return len(group_json(sealed.to_json())) + len(group_json()) + described


def readable(root: Folder) -> Folder:
    """The folder itself, or the one inside it if it is a zip file."""
    if not re.search(r"\.zip$", root.name, re.IGNORECASE) or os.path.isdir(root.location):  # noqa: PTH112
        return root
    from stpdask.base.files.zipped import ZipFolder

    return ZipFolder(root.location, root.options)


def read_attributes(root: Folder) -> dict[str, Any] | None:
    """The 'stpdask' attribute of a folder's root group. None if the folder is not one of our stores."""
    try:
        text = root.read("zarr.json")
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None
    except OSError as error:
        raise InputError(f"{root.name}: cannot be read: {redact(cause_of(error))}") from None
    try:
        attributes = json.loads(text)["attributes"]["stpdask"]
    except (ValueError, RecursionError):
        if b'"stpdask"' in text:
            raise InputError(
                f"{root.name}/zarr.json was truncated or altered; restore it from a copy"
            ) from None
        return None
    except (KeyError, TypeError):
        return None
    if isinstance(attributes, dict) and "format_version" in attributes:
        return attributes
    return None


def is_store(root: Folder) -> bool:
    """Finished or not. What cannot be read at all is left for the readers of sources to explain."""
    try:
        return b'"stpdask"' in readable(root).read("zarr.json", 0, 4096)
    except (OSError, InputError):
        return False


def read_manifest(root: Folder, known_features: Callable[[object], frozenset[str]]) -> Manifest:
    """The manifest of a finished store that this release can read."""
    body = read_attributes(root)
    if body is None:
        raise InputError(f"{root.name}: {'not a stpdask store' if root.exists() else 'no such store'}")
    version = body["format_version"]
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{root.name} has format version {version}, newer than the version {FORMAT_VERSION} "
            "that this release reads; upgrade stpdask"
        )
    if body.get("complete") is not True:
        state = describe_unfinished(root) or "run the command that made it again to complete it"
        raise InputError(f"{root.name} is unfinished: {state}")
    features = body.get("features")
    if isinstance(features, list) and (
        unknown := sorted(set(map(str, features)) - known_features(body.get("kind")))
    ):
        raise InputError(
            f"{root.name} needs features of a newer release ({', '.join(unknown)}); upgrade stpdask"
        )
    if not is_shallow(body):
        raise malformed(f"{root.name}/zarr.json", "it is nested too deeply")
    if body.pop("checksum", None) != _digest(body):
        raise InputError(
            f"{root.name}/zarr.json was altered: its checksum does not match; restore it from a copy"
        )
    try:
        check_envelope(body)
        source = body["source"]
        layout = Layout(tuple(source["shape"]), source["axes"], np.dtype(source["dtype"]))
        metadata = from_json(source["metadata"])
        check_metadata(layout, metadata)
    except ValueError as error:
        raise malformed(f"{root.name}/zarr.json", str(error)) from None
    return Manifest(
        kind=body["kind"],
        features=tuple(body["features"]),
        layout=layout,
        metadata=metadata,
        model=body["model"],
        figures=body["figures"],
        provenance=body["provenance"],
        generation=body["generation"],
        arrays=body["arrays"],
    )
