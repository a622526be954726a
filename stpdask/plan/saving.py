"""The files in which a model that exists already is written to a new store."""

import math
from dataclasses import dataclass, replace

import numpy as np

from stpdask.base.raster.grid import Shape, round_up
from stpdask.plan.capacity import Capacity
from stpdask.plan.publishing import vector_spec
from stpdask.store.arrays import PIECE_BYTES, ArraySpec, ZarrArrays
from stpdask.store.factored import FactoredModel
from stpdask.store.model import HOLES, Model

FILE_BYTES = 16_000_000
HOLE_CHUNK_SAMPLES = 2**20
HOLE_CHUNKS_A_SIDE = 4
"""A file of hole codes has this many chunks each way, and so about FILE_BYTES."""
COPIES = 3
"""A task holds its file as it is read, as it is put together, and as it is encoded."""


@dataclass(frozen=True)
class SavePlan:
    specs: dict[str, ArraySpec]
    task_bytes: int


def plan_save(model: Model, capacity: Capacity) -> SavePlan:
    specs = _factor_specs(model) if isinstance(model, FactoredModel) else _stored_specs(model)
    largest = max(math.prod(spec.file_shape) * np.dtype(spec.dtype).itemsize for spec in specs.values())
    task_bytes = COPIES * largest + 2 * PIECE_BYTES
    capacity.require(task_bytes, f"saving {model.name}")
    return SavePlan(specs, task_bytes)


def _stored_specs(model: Model) -> dict[str, ArraySpec]:
    """Return the model's own files, as the manifest of a `compress` store describes them."""
    arrays = model.arrays
    assert isinstance(arrays, ZarrArrays) and arrays.seals, "compress always writes a store"
    return {name: replace(arrays.spec(name), sparse=name == HOLES) for name in arrays.seals}


def _factor_specs(model: FactoredModel) -> dict[str, ArraySpec]:
    arrays = model.arrays
    levels = {"ranks": 3, "sigma": None, "c": None, "mixing": 1}
    specs = {name: ArraySpec.like(arrays.read(name), zstd) for name, zstd in levels.items() if name in arrays}
    for name, rows in zip("uv", model.sides, strict=True):
        first_row = arrays.read(name, (slice(0, 1),))
        specs[name] = vector_spec(
            rows, first_row.size, first_row.dtype.name, FILE_BYTES // first_row.itemsize
        )
    if HOLES in arrays:
        specs[HOLES] = _holes_spec(model.layout.tensor_shape)
    return specs


def _holes_spec(shape: Shape) -> ArraySpec:
    # A model is decoded with all its slices at once, so a chunk is as deep as it can be.
    side = min(max(math.isqrt(HOLE_CHUNK_SAMPLES // shape[2]), 16), 256)
    rows, columns = min(side, shape[0]), min(side, shape[1])
    depth = min(shape[2], HOLE_CHUNK_SAMPLES // (rows * columns))
    file = (
        min(HOLE_CHUNKS_A_SIDE * rows, round_up(shape[0], rows)),
        min(HOLE_CHUNKS_A_SIDE * columns, round_up(shape[1], columns)),
        depth,
    )
    chunk = (rows, columns, depth)
    shards = None if file == chunk else file
    return ArraySpec(shape, "uint8", chunk, shards, zstd=9, sparse=True)
