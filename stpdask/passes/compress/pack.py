"""The last pass: copy the chosen coding of each tile from scratch into the store's stream."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stpdask.base.raster.grid import ceil_div, share
from stpdask.passes.compress.code import State, layers_key
from stpdask.passes.runner import Pass, Run
from stpdask.plan.compress import CompressPlan
from stpdask.plan.tiles import MAX_TASKS
from stpdask.store.arrays import ModelArrays
from stpdask.store.compressed import make_prologue
from stpdask.store.stream import SHARD_BYTES, STREAM, stream_spec
from stpdask.store.workspace import Workspace


@dataclass(frozen=True)
class _Packing:
    plan: CompressPlan
    workspace: Workspace
    arrays: ModelArrays
    batch: int
    """Bytes written at once: whole files."""
    batches: int
    tasks: int

    def work(self, task: int) -> dict[str, Any]:
        index = self.workspace.get("packing")
        offsets, rounds, prologue = index["offsets"], index["rounds"], index["prologue"]
        for batch in share(self.batches, self.tasks, task):
            start, stop = batch * self.batch, min((batch + 1) * self.batch, int(offsets[-1]))
            out = np.empty(stop - start, np.uint8)
            out[: len(prologue[start:stop])] = prologue[start:stop]
            pieces = np.flatnonzero(np.minimum(offsets[1:], stop) > np.maximum(offsets[:-1], start))
            layers, tiles = np.divmod(pieces, len(rounds))
            entries: dict[str, dict[str, int]] = {}
            for piece, layer, tile, window in zip(
                pieces, layers, tiles, self.plan.windows_of(tiles), strict=True
            ):
                entries.setdefault(layers_key(rounds[tile], window), {})[f"{tile}.{layer}"] = offsets[piece]
            for key, places in entries.items():
                for name, data in self.workspace.get(key, places).items():
                    inside = data[max(start - places[name], 0) : stop - places[name]]
                    out[max(places[name] - start, 0) :][: len(inside)] = inside
            self.arrays.write(STREAM, (slice(start, stop),), out)
        return {}


def pack_stream(run: Run, plan: CompressPlan, arrays: ModelArrays, state: State) -> None:
    prologue = make_prologue(state["lengths"])
    offsets = np.cumsum(np.r_[len(prologue), state["lengths"].T.ravel()])
    spec = stream_spec(int(offsets[-1]))
    arrays.create(STREAM, spec)
    run.workspace.put(
        "packing",
        {"offsets": offsets, "rounds": state["round"], "prologue": np.frombuffer(prologue, np.uint8)},
    )
    file = (spec.shards or spec.chunks)[0]
    batch = file * max(1, SHARD_BYTES // 4 // file)
    batches = ceil_div(spec.shape[0], batch)
    packing = _Packing(plan, run.workspace, arrays, batch, batches, min(batches, MAX_TASKS))
    run.execute(Pass("pack", packing.tasks, packing.work))
