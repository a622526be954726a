"""From a coding of every tile to a store: its manifest, and its size on disk before it is written."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stpdask.base.grid import ceil_div
from stpdask.base.raster import Metadata
from stpdask.kernels.coding.scheme import step_of
from stpdask.passes.compress.pack import pack_stream
from stpdask.passes.compress.steering import State
from stpdask.passes.compress.target import Target
from stpdask.passes.runner import Run
from stpdask.plan.compress import CompressPlan
from stpdask.store.arrays import ZarrArrays
from stpdask.store.compressed import CODER, STREAM, describe_model, make_prologue, stream_bytes, stream_spec
from stpdask.store.manifest import Manifest, group_json
from stpdask.store.model import HOLES

ARRAY_BYTES, SHARDING_BYTES = 322, 220
"""The zarr.json of the stream."""


@dataclass(frozen=True)
class Finishing:
    run: Run
    arrays: ZarrArrays
    plan: CompressPlan
    target: Target
    metadata: Metadata
    provenance: dict[str, Any]

    def pack(self, state: State) -> Manifest:
        prologue = make_prologue(state.scheme, state.tallies["lengths"])
        pack_stream(self.run, self.plan, self.arrays, state, prologue)
        return self._manifest(state, len(prologue))

    def weigh(self, state: State, rounds: list[str]) -> int:
        """The bytes on disk, to within a few. Real times and task counts must not steer a result."""
        manifest = self._manifest(state, len(make_prologue(state.scheme, state.tallies["lengths"])))
        spec = stream_spec(manifest.model["size"])
        files = {STREAM: ceil_div(spec.shape[0], (spec.shards or spec.chunks)[0])}
        size = stream_bytes(spec) + ARRAY_BYTES + SHARDING_BYTES * bool(spec.shards) + len(group_json())
        if self._has_holes(state):
            files[HOLES] = len(self.plan.windows)
            sizes = self.arrays.folder.child(HOLES).sizes()
            size += sum(count for key, count in sizes.items() if not key.endswith(".partial"))
        passes = {name: {"seconds": 0.123, "tasks": 1} for name in (*self._passes_before(), *rounds, "pack")}
        draft = replace(
            manifest,
            figures=dict.fromkeys(manifest.figures, 0.12345678),
            provenance={**self.provenance, "passes": passes, "seconds": 1.234},
            generation="g1-0123456789ab",
            arrays={name: {"metadata": "0" * 8, "files": "0" * 8 * count} for name, count in files.items()},
        )
        return size + len(group_json(draft.to_json()))

    def _passes_before(self) -> tuple[str, ...]:
        return ("survey", "sample") if self.plan.tiles.counts[:2] != (1, 1) else ("sample",)

    def _has_holes(self, state: State) -> bool:
        return bool(state.tallies["valid"].sum() < math.prod(self.plan.shape))

    def _manifest(self, state: State, prologue: int) -> Manifest:
        scheme, tallies = state.scheme, state.tallies
        figures = self.target.figures(tallies)
        step = step_of(int(np.median(state.notches))) if figures["relative_error"] else 0.0
        figures |= {"cr": None, "transform": scheme.transform, "step": float(f"{step:.4g}")}
        model = describe_model(scheme, self.plan.tile, prologue, prologue + int(tallies["lengths"].sum()))
        features = (CODER, HOLES) if self._has_holes(state) else (CODER,)
        return Manifest("compress", features, self.target.layout, self.metadata, model, figures)
