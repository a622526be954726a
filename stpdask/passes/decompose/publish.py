"""Write the chosen factors from scratch into a store's arrays, a task for each file."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Window
from stpdask.base.raster.grid import Grid, share, within
from stpdask.kernels.stp.chunked import Reader
from stpdask.passes.decompose.factor import Fit
from stpdask.passes.decompose.job import Job
from stpdask.passes.runner import Pass, Run
from stpdask.plan.decompose import DecomposePlan
from stpdask.plan.publishing import vector_spec
from stpdask.plan.tiles import MAX_TASKS
from stpdask.store.arrays import ArraySpec, MemoryArrays, ModelArrays, ZarrArrays
from stpdask.store.checks import TRANSFORM_FEATURES
from stpdask.store.factored import FEATURE, FactoredModel
from stpdask.store.fields import FactoredFields
from stpdask.store.manifest import Manifest
from stpdask.store.workspace import Arrays

READ_NUMBERS = 2**19
"""Entries of U or V that are read from scratch at once. More mean fewer reads, but more memory."""


@dataclass(frozen=True)
class _Publication:
    """The pass that writes the factors. Task 0 writes the small arrays, and the others share U and V."""

    job: Job
    arrays: ModelArrays
    ranks: NDArray[np.intp]
    batches: NDArray[np.intp]
    columns: NDArray[np.intp]
    vectors: tuple[tuple[Reader, Reader], ...]
    """These three are those of `Factors`."""
    files: tuple[Grid, Grid]
    """What each file of `u`, and of `v`, holds."""

    @property
    def tasks(self) -> int:
        return 1 + min(sum(map(len, self.files)), MAX_TASKS - 1)

    def write(self, index: int) -> Arrays:
        if not index:
            self._write_blocks()
            return {}
        u, v = self.files
        for number in share(len(u) + len(v), self.tasks - 1, index - 1):
            if number < len(u):
                self._write_vectors(0, u[number])
            else:
                self._write_vectors(1, v[number - len(u)])
        return {}

    def _write_blocks(self) -> None:
        """Write the C_kj of the terms that are kept, and the transform's matrix if it has one."""
        plan = self.job.plan
        vectors = self.job.vectors()
        ranks = self.ranks.reshape(-1, plan.terms)
        rows = []
        for plane, term in np.argwhere(ranks):
            vector = vectors[plane, :, term]
            rows.append(vector.real)
            if plan.spectrum.parts[plane] == 2:
                rows.append(vector.imag)
        self.arrays.write("c", (), np.array(rows, plan.stored_dtype).reshape(-1, *plan.block))

        mixing = self.job.transform.matrix
        if mixing is None:
            return
        if plan.spectrum.kind == "pca":  # the components of dropped planes are stored as zeros
            used = ranks.any(axis=1, keepdims=True)
            mixing = np.where(used, mixing, 0)
        self.arrays.write("mixing", (), mixing.astype(_mixing_dtype(plan)))

    def _write_vectors(self, axis: int, file: Window) -> None:
        """Write one file of U, for axis 0, or of V, for axis 1."""
        plan = self.job.plan
        widths = self.ranks * plan.matrix_parts
        ends = np.cumsum(widths)
        # Each column of the file belongs to a matrix, and so is some column of that matrix's batch.
        wanted = np.arange(file.columns.start, file.columns.stop)
        matrices = np.searchsorted(ends, wanted, side="right")
        sources = self.columns[matrices] + wanted - (ends - widths)[matrices]
        height = plan.factoring.chunks[axis]
        # Neighbouring columns are read together while they are in the same stretch of the same batch.
        batches = self.batches[matrices]
        stretches = sources // max(1, READ_NUMBERS // height)
        breaks = np.flatnonzero((np.diff(batches) != 0) | (np.diff(stretches) != 0)) + 1
        out = np.empty(file.shape[:2], plan.stored_dtype)
        for run in np.split(np.arange(len(wanted)), breaks):
            read = self.vectors[batches[run[0]]][axis]
            taken = sources[run]
            for band in Grid(file, (height, file.columns.stop, 1)):
                part = read(band.rows, slice(int(taken[0]), int(taken[-1]) + 1))
                out[within(band, file).rows, run[0] : run[-1] + 1] = part[:, taken - taken[0]]
        self.arrays.write("uv"[axis], file[:2], out)


def _mixing_dtype(plan: DecomposePlan) -> str:
    narrowest = np.complex64 if plan.spectrum.complex_input else np.float32
    return np.result_type(plan.stored_dtype, narrowest).name


def trial_model(run: Run, fit: Fit, name: str) -> FactoredModel:
    """Publish a fit into scratch, and return it as a model that can be measured."""
    folder = run.workspace.folder
    arrays: ModelArrays = MemoryArrays() if folder is None else ZarrArrays(folder.child(name))
    manifest = publish(run, fit, arrays, name)
    return FactoredModel(fit.factors.projection.job.source.name, manifest, arrays)


def publish(run: Run, fit: Fit, arrays: ModelArrays, name: str = "publish") -> Manifest:
    """Keep the first `fit.ranks` triples of each matrix. The manifest has no figures yet."""
    factors, ranks = fit.factors, fit.ranks
    job = factors.projection.job
    plan = job.plan
    item = np.dtype(plan.stored_dtype).itemsize
    table = ranks.reshape(-1, plan.terms)
    columns = int(plan.spectrum.parts @ table.sum(axis=1))
    files = []
    for side, rows in zip("uv", plan.factoring.sides, strict=True):
        spec = vector_spec(rows, columns, plan.stored_dtype, plan.file_bytes // item)
        arrays.create(side, spec)
        files.append(Grid.over((rows, columns, 1), (spec.file_shape[0], spec.file_shape[1], 1)))
    blocks = (int(plan.spectrum.parts @ (table > 0).sum(axis=1)), *plan.block)
    arrays.create("c", ArraySpec(blocks, plan.stored_dtype, blocks))
    if plan.spectrum.has_matrix:
        square = (plan.spectrum.slices,) * 2
        arrays.create("mixing", ArraySpec(square, _mixing_dtype(plan), square, zstd=1))
    terms = int(np.flatnonzero(table.any(axis=0))[-1]) + 1
    arrays.put("ranks", table[:, :terms].astype(np.uint32), zstd=3)
    arrays.put("sigma", factors.spectra.sigma[factors.spectra.kept(ranks)])
    publication = _Publication(
        job, arrays, ranks, factors.batches, factors.columns, factors.vectors, (files[0], files[1])
    )
    run.execute(Pass(name, publication.tasks, publication.write))
    model = FactoredFields(block=plan.block, transform=plan.spectrum.kind, precision=plan.dtype)
    if plan.real_part:
        model["complex"] = True
    features: tuple[str, ...] = (FEATURE,)
    if plan.spectrum.kind in TRANSFORM_FEATURES:
        features += (TRANSFORM_FEATURES[plan.spectrum.kind],)
    return Manifest("decompose", features, job.source.layout, job.source.metadata, model, {})
