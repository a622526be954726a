"""Write the chosen factors from scratch into a store's arrays, a task for each file."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster.grid import ceil_div, round_up
from stpdask.passes.decompose.factor import Fit
from stpdask.passes.decompose.job import Job
from stpdask.passes.runner import Pass, Run
from stpdask.plan.decompose import DecomposePlan
from stpdask.store.arrays import ArraySpec, MemoryArrays, ModelArrays, ZarrArrays
from stpdask.store.checks import TRANSFORMS
from stpdask.store.factored import FEATURE, FactoredModel, band_rows
from stpdask.store.manifest import Manifest
from stpdask.store.workspace import Arrays

FILE_BYTES = 32_000_000


@dataclass(frozen=True)
class _Publication:
    job: Job
    arrays: ModelArrays
    ranks: NDArray[np.intp]
    homes: NDArray[np.intp]
    keys: tuple[str, ...]
    file_columns: int
    """Columns of `u`, and of `v`, in one file."""

    @property
    def widths(self) -> NDArray[np.intp]:
        """Real columns that each matrix takes."""
        return self.ranks * np.repeat(self.job.plan.spectrum.parts, self.job.plan.terms)

    def write(self, index: int) -> Arrays:
        if index:
            self._write_vectors((index - 1) % 2, (index - 1) // 2 * self.file_columns)
            return {}
        plan, vectors, rows = self.job.plan, self.job.vectors(), []
        for plane, term in np.argwhere(self.ranks.reshape(-1, plan.terms)):
            rows += [vectors[plane, :, term].real, vectors[plane, :, term].imag][: plan.spectrum.parts[plane]]
        self.arrays.write("c", (), np.array(rows, plan.stored_dtype).reshape(-1, *plan.block))
        if (mixing := self.job.transform.matrix) is not None:
            used = self.ranks.reshape(-1, plan.terms).any(axis=1, keepdims=True) | (
                plan.spectrum.kind != "pca"
            )
            self.arrays.write("mixing", (), np.where(used, mixing, 0).astype(_mixing_dtype(plan)))
        return {}

    def _write_vectors(self, axis: int, start: int) -> None:
        plan, side, widths = self.job.plan, "uv"[axis], self.widths
        ends = np.cumsum(widths)
        stop = min(start + self.file_columns, int(ends[-1]))
        out = np.empty((plan.factoring.sides[axis], stop - start), plan.stored_dtype)
        inside = np.flatnonzero((widths > 0) & (ends > start) & (ends - widths < stop))
        for home in np.unique(self.homes[inside]):
            matrices = inside[self.homes[inside] == home]
            found = self.job.workspace.get(self.keys[home], [f"{side}{matrix}" for matrix in matrices])
            for matrix, vectors in zip(matrices, found.values(), strict=True):
                first = ends[matrix] - widths[matrix]
                low, high = max(first, start), min(ends[matrix], stop)
                real: Any = np.ascontiguousarray(vectors).view(vectors.real.dtype)
                out[:, low - start : high - start] = real[:, low - first : high - first]
        self.arrays.write(side, (slice(0, len(out)), slice(start, stop)), out)


def _mixing_dtype(plan: DecomposePlan) -> str:
    return np.result_type(plan.stored_dtype, np.complex64 if plan.spectrum.complex_input else np.float32).name


def trial_model(run: Run, fit: Fit, name: str) -> FactoredModel:
    """The model in scratch, to be measured."""
    folder = run.workspace.folder
    arrays: ModelArrays = MemoryArrays() if folder is None else ZarrArrays(folder.child(name))
    return FactoredModel(fit.factors.projection.job.source.name, publish(run, fit, arrays, name), arrays)


def publish(run: Run, fit: Fit, arrays: ModelArrays, name: str = "publish") -> Manifest:
    """Keep the first `fit.ranks` triples of each matrix. The manifest has no figures yet."""
    factors, ranks = fit.factors, fit.ranks
    job = factors.projection.job
    plan, item = job.plan, np.dtype(job.plan.stored_dtype).itemsize
    table = ranks.reshape(-1, plan.terms)
    columns = int(plan.spectrum.parts @ table.sum(axis=1))
    # A task holds a file several times over: as it is read, joined and encoded.
    file_bytes = min(FILE_BYTES, plan.task_bytes // 4)
    files = ceil_div(columns, max(1, file_bytes // (max(plan.factoring.sides) * item)))
    width = ceil_div(columns, files)
    for side, rows in zip("uv", plan.factoring.sides, strict=True):
        band = band_rows(rows, columns)
        shards = (round_up(rows, band), width) if band < rows else None
        arrays.create(side, ArraySpec((rows, columns), plan.stored_dtype, (band, width), shards))
    blocks = (int(plan.spectrum.parts @ (table > 0).sum(axis=1)), *plan.block)
    arrays.create("c", ArraySpec(blocks, plan.stored_dtype, blocks))
    if plan.spectrum.has_matrix:
        square = (plan.spectrum.slices,) * 2
        arrays.create("mixing", ArraySpec(square, _mixing_dtype(plan), square, zstd=1))
    terms = int(np.flatnonzero(table.any(axis=0))[-1]) + 1
    arrays.put("ranks", table[:, :terms].astype(np.uint32), zstd=3)
    arrays.put("sigma", factors.spectra.sigma[factors.spectra.kept(ranks)])
    publication = _Publication(job, arrays, ranks, factors.homes, factors.keys, width)
    run.execute(Pass(name, 1 + 2 * ceil_div(columns, width), publication.write))
    model: dict[str, Any] = {"block": plan.block, "transform": plan.spectrum.kind, "precision": plan.dtype}
    model |= {"complex": True} if plan.real_part else {}
    features = (FEATURE, TRANSFORMS) if plan.spectrum.kind in ("identity", "matrix") else (FEATURE,)
    return Manifest("decompose", features, job.source.layout, job.source.metadata, model, {})
