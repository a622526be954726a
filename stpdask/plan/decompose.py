"""The plan of `decompose`: panels, tiles, solvers, and the memory and scratch space that they take."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster.grid import Grid, Shape, ceil_div
from stpdask.base.settings import DecomposeSettings
from stpdask.kernels.stp.transforms import Spectrum
from stpdask.plan.basis import BasisMethod
from stpdask.plan.factoring import FactorPlan
from stpdask.plan.projecting import (
    PCA_PANELS,
    ProjectorKind,
    Sample,
)
from stpdask.plan.publishing import vector_spec
from stpdask.plan.request import (
    asked_rank,
    plane_ranks,
)
from stpdask.plan.staging import Staging
from stpdask.plan.tiles import MAX_TASKS

TILE_SAMPLES = 3 * 2**24
"""A task of this size works about a hundred times as long as the scheduler spends on it."""
TILES_A_WORKER = 4
"""Even a small input has this many tasks for each worker, so that they finish together."""
PANEL_SAMPLES = 2**20
"""As floats, a panel of this size stays in the last cache."""
PANEL_BLOCKS = 128
"""Products over fewer blocks are slow, so a panel of many slices grows until it has this many."""
DEEP_PANEL_SAMPLES = 2**24
"""A panel grows no further than this for the sake of `PANEL_BLOCKS`, which bounds a task's memory."""
PANEL_SIDE = 720
"""Pixels. A side that doubles up to this ends near 512, the usual size of a source's chunks."""
SMALL_FILES = 16
"""The descriptions of a store and of its arrays, its small arrays, and the basis."""


@dataclass(frozen=True)
class DecomposePlan:
    """How `decompose` cuts up its work, and the memory and scratch space that this takes.

    A *panel* is transformed and has its holes filled at once; its size follows from the shape alone,
    so results do not depend on the budget. A *tile* is the panels whose coefficients share a work file.
    """

    shape: Shape
    spectrum: Spectrum
    real_part: bool
    """Whether the factors are complex, and only their product's real part stands for a real input."""
    block: tuple[int, int]
    terms: int
    dtype: str
    """The kernels' precision."""
    stored_dtype: str
    panel: Shape
    tile: Shape
    read_by_panel: bool
    basis: BasisMethod
    basis_width: int
    """Columns kept for each plane while the basis is iterated."""
    gram_planes: int
    """Planes whose Gram matrices one read of the source sums. 0 where those are out of the question."""
    iterated_planes: int
    """Planes whose basis one read of the source iterates."""
    basis_tasks: int
    sample: Sample
    sampled_pca: bool
    factoring: FactorPlan
    file_bytes: int
    """The largest size of the store's files of U and V."""
    staging: Staging | None
    task_bytes: int = field(repr=False)
    scratch_bytes: int = field(repr=False)
    projector: ProjectorKind = field(repr=False)
    """The kernel that projects. It is not in the repr, since it changes a result only by rounding."""

    @property
    def tiles(self) -> Grid:
        return Grid.over(self.shape, self.tile)

    @property
    def panels(self) -> Grid:
        return Grid.over(self.shape, self.panel)

    @property
    def tile_tasks(self) -> int:
        least = TILES_A_WORKER * self.factoring.ways
        tasks = min(len(self.tiles), MAX_TASKS)
        if math.prod(self.shape) <= least * TILE_SAMPLES:  # a small input needs only to keep workers busy
            return min(tasks, least)
        return tasks

    @property
    def block_size(self) -> int:
        return self.block[0] * self.block[1]

    @property
    def padded(self) -> bool:
        return bool(self.shape[0] % self.block[0] or self.shape[1] % self.block[1])

    @property
    def matrix_parts(self) -> NDArray[np.intp]:
        """For each B, 2 if it is complex and 1 if not."""
        return np.repeat(self.spectrum.parts, self.terms)

    def matrix_ranks(self, name: str, settings: DecomposeSettings) -> NDArray[np.intp]:
        """Return the rank that the settings give each B, by plane and then term."""
        rank = asked_rank(name, settings, self.shape, self.block)
        return np.repeat(plane_ranks(name, rank, self.spectrum, self.factoring.sides), self.terms)

    def with_terms(self, terms: int) -> "DecomposePlan":
        """Return the same plan for another number of terms."""
        factoring = replace(self.factoring, count=self.spectrum.planes * terms)
        return replace(self, terms=terms, factoring=factoring)

    @property
    def _basis_reads(self) -> int:
        """How often the whole source is read to find the basis. An iteration usually takes three steps."""
        if self.basis == "iterate":
            return 3 * ceil_div(self.spectrum.planes, self.iterated_planes)
        if self.basis == "gram":
            return ceil_div(self.spectrum.planes, self.gram_planes)
        return 0

    def tasks(self) -> dict[str, int]:
        """Count the tasks of each pass, where no pass has to be repeated."""
        counts = {}
        if self.staging:
            counts["stage"] = self.staging.tasks
        if self.spectrum.kind == "pca":
            counts["pca"] = self.sample.tasks if self.sampled_pca else self.basis_tasks
        if self.basis == "sample":
            counts["basis"] = self.sample.tasks
        else:
            counts["basis"] = self.basis_tasks * self._basis_reads
        counts["project"] = self.tile_tasks
        counts["factor"] = self.factoring.tasks
        return {name: count for name, count in counts.items() if count}

    def source_passes(self, checks: int) -> float:
        """Count the passes over the source's tiles, where none has to be repeated but the `checks`."""
        reads: float = 1 + self._basis_reads + checks
        if self.basis == "sample":
            reads += self.sample.panels / len(self.panels)
        if self.sampled_pca:
            reads += PCA_PANELS / len(self.panels)
        elif self.spectrum.kind == "pca":
            reads += 1
        return reads

    def files(self) -> int:
        """Estimate how many files are made, in scratch and in the store. Each task leaves a record."""
        factoring = self.factoring
        tasks = self.tasks()
        columns = self.spectrum.channels * self.terms * factoring.planned_rank
        numbers = self.file_bytes // np.dtype(self.stored_dtype).itemsize
        specs = [vector_spec(rows, columns, self.stored_dtype, numbers) for rows in factoring.sides]
        vectors = sum(math.prod(spec.file_counts) for spec in specs)
        staged = len(Grid.over(self.shape, self.staging.batch)) if self.staging else 0
        records = sum(count + ceil_div(count, 16) for name, count in tasks.items() if name != "factor")
        return staged + len(self.tiles) + records + factoring.files + 2 * vectors + SMALL_FILES


def panel_shape(shape: Shape, block: tuple[int, int]) -> Shape:
    """Return a panel of about 512 x 512 pixels: fewer for many slices, but enough blocks for fast products.

    It grows from one block by doubling its shorter side.
    """
    counts = [1, 1]  # of blocks, down and across
    limits = [ceil_div(side, size) for side, size in zip(shape, block, strict=False)]
    block_samples = block[0] * block[1] * shape[2]

    def may_double(axis: int) -> bool:
        return counts[axis] < limits[axis] and 2 * counts[axis] * block[axis] <= PANEL_SIDE

    while axes := [axis for axis in (1, 0) if may_double(axis)]:
        blocks = counts[0] * counts[1]
        most_samples = PANEL_SAMPLES if blocks >= PANEL_BLOCKS else DEEP_PANEL_SAMPLES
        if 2 * blocks * block_samples > most_samples:
            break
        shorter = min(axes, key=lambda axis: counts[axis] * block[axis])
        counts[shorter] = min(2 * counts[shorter], limits[shorter])
    return counts[0] * block[0], counts[1] * block[1], shape[2]
