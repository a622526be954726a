"""The plan of `decompose`: panels, tiles, solvers, and the memory and scratch space that they take."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.raster.grid import Grid, Shape, ceil_div
from stpdask.base.settings import DecomposeSettings
from stpdask.io.source import Source
from stpdask.kernels.samples.holes import may_have_holes
from stpdask.kernels.stp.transforms import Spectrum
from stpdask.plan.basis import COMPLEX, BasisMethod, BasisProblem, count_basis_tasks
from stpdask.plan.capacity import Capacity
from stpdask.plan.compress import COMPILER_BYTES
from stpdask.plan.factoring import FactorPlan, plan_factoring
from stpdask.plan.projecting import (
    PCA_PANELS,
    SAMPLE_SAVING,
    ProjectorKind,
    Sample,
    plan_sample,
    projector_kind,
)
from stpdask.plan.publishing import FILE_COPIES, file_bytes, vector_spec
from stpdask.plan.request import (
    asked_rank,
    largest_rank,
    plane_ranks,
    precisions,
    spectrum_of,
    term_count,
)
from stpdask.plan.staging import RUN_BYTES, Staging, plan_staging
from stpdask.plan.tiles import MAX_TASKS, choose_tile

TILE_SAMPLES = 3 * 2**24
"""A task of this size works about a hundred times as long as the scheduler spends on it."""
TILE_RANGE = (2**18, 2**29)
"""Samples. A smaller tile costs more to schedule than to project; a larger one is dear to redo."""
TILES_A_WORKER = 4
"""Even a small input has this many tasks for each worker, so that they finish together."""
PANEL_SAMPLES = 2**20
"""As floats, a panel of this size stays in the last cache."""
PANEL_BLOCKS = 128
"""Products over fewer blocks are slow, so a panel of many slices grows until it has this many."""
DEEP_PANEL_SAMPLES = 2**24
"""But no further than this, which bounds a task's memory."""
PANEL_SIDE = 720
"""Pixels. A side that doubles up to this ends near 512, the usual size of a source's chunks."""
SMALL_FILES = 16
"""The descriptions of a store and of its arrays, its small arrays, and the basis."""

# Memory, in bytes unless a name says otherwise.
TEMPORARY_BYTES = 10_000_000
"""The cache-sized temporaries of any kernel."""
SPARE_CHANNELS = 6
"""Real copies of one slice of a panel, for the complex plane in hand, its shifted copy and a product."""
HOLE_BYTES = 3
"""For each sample: its code, and two masks while the codes are found."""
TRANSFORM_TUBES = 3 * 144
"""A fast transform takes at least 144 tubes at once, and holds them, its work and its result."""
MIXING_BYTES = 3 * COMPLEX
"""For each entry of a transform's matrix: as it is stored, and as applied forwards and backwards."""


@dataclass(frozen=True)
class DecomposePlan:
    """A *panel* is transformed and has its holes filled at once; its size follows from the shape alone,
    so results do not depend on the budget. A *tile* is the panels whose coefficients share a work file."""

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
    """Of the store's files of U and V, at most."""
    staging: Staging | None
    task_bytes: int = field(repr=False)
    scratch_bytes: int = field(repr=False)
    projector: ProjectorKind = field(repr=False)
    """It changes a result only by rounding."""

    @property
    def tiles(self) -> Grid:
        return Grid.over(self.shape, self.tile)

    @property
    def panels(self) -> Grid:
        return Grid.over(self.shape, self.panel)

    @property
    def tile_tasks(self) -> int:
        least = TILES_A_WORKER * self.factoring.ways
        small = math.prod(self.shape) <= least * TILE_SAMPLES
        return min(len(self.tiles), least if small else MAX_TASKS, MAX_TASKS)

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
        """The rank that the settings give each B, by plane and then term."""
        rank = asked_rank(name, settings, self.shape, self.block)
        return np.repeat(plane_ranks(name, rank, self.spectrum, self.factoring.sides), self.terms)

    def with_terms(self, terms: int) -> "DecomposePlan":
        """The same plan for another number of terms."""
        return replace(
            self, terms=terms, factoring=replace(self.factoring, count=self.spectrum.planes * terms)
        )

    @property
    def _basis_reads(self) -> int:
        """Of the source, where the basis comes from all of it. An iteration usually takes three steps."""
        if self.basis == "iterate":
            return 3 * ceil_div(self.spectrum.planes, self.iterated_planes)
        return ceil_div(self.spectrum.planes, self.gram_planes) if self.basis == "gram" else 0

    def tasks(self) -> dict[str, int]:
        """Tasks of each pass, where no pass has to be repeated."""
        pca_tasks = self.sample.tasks if self.sampled_pca else self.basis_tasks
        counts = {
            "stage": self.staging.tasks if self.staging else 0,
            "pca": pca_tasks if self.spectrum.kind == "pca" else 0,
            "basis": self.sample.tasks if self.basis == "sample" else self.basis_tasks * self._basis_reads,
            "project": self.tile_tasks,
            "factor": self.factoring.tasks,
        }
        return {name: count for name, count in counts.items() if count}

    def source_passes(self, checks: int) -> float:
        """Passes over the source's tiles, where none has to be repeated but the `checks`."""
        reads: float = 1 + self._basis_reads + checks
        if self.basis == "sample":
            reads += self.sample.panels / len(self.panels)
        if self.spectrum.kind == "pca":
            reads += PCA_PANELS / len(self.panels) if self.sampled_pca else 1
        return reads

    def files(self) -> int:
        """About how many files are made, in scratch and in the store. Every task leaves one as its record."""
        factoring, tasks = self.factoring, self.tasks()
        columns = self.spectrum.channels * self.terms * factoring.planned_rank
        numbers = self.file_bytes // np.dtype(self.stored_dtype).itemsize
        specs = [vector_spec(rows, columns, self.stored_dtype, numbers) for rows in factoring.sides]
        vectors = sum(math.prod(spec.file_counts) for spec in specs)
        staged = len(Grid.over(self.shape, self.staging.batch)) if self.staging else 0
        records = sum(count + ceil_div(count, 16) for name, count in tasks.items() if name != "factor")
        return staged + len(self.tiles) + records + factoring.files + 2 * vectors + SMALL_FILES


def panel_shape(shape: Shape, block: tuple[int, int]) -> Shape:
    """About 512 x 512 pixels, and fewer for many slices, but enough blocks for efficient products."""
    counts, limits = [1, 1], [ceil_div(side, size) for side, size in zip(shape, block, strict=False)]
    samples = block[0] * block[1] * shape[2]
    while axes := [a for a in (1, 0) if counts[a] < limits[a] and 2 * counts[a] * block[a] <= PANEL_SIDE]:
        blocks = counts[0] * counts[1]
        if 2 * blocks * samples > (PANEL_SAMPLES if blocks >= PANEL_BLOCKS else DEEP_PANEL_SAMPLES):
            break
        axis = min(axes, key=lambda a: counts[a] * block[a])
        counts[axis] = min(2 * counts[axis], limits[axis])
    return counts[0] * block[0], counts[1] * block[1], shape[2]


@dataclass(frozen=True)
class _Needs:
    """The bytes that a task over tiles takes, beside those of reading one."""

    panel: int
    """Working on a panel, and the basis."""
    coefficient: float
    """For each pixel of a tile, its share of the B_kj."""
    plane: int
    """The sums from which one plane's basis is found."""
    eigen: int
    """Finding it from them."""

    def of_tile(self, tile: Shape) -> int:
        return self.panel + max(int(tile[0] * tile[1] * self.coefficient), self.eigen + self.plane)


def _panel_bytes(source: Source, spectrum: Spectrum, panel: Shape, size: int, terms: int, real: int) -> int:
    """A panel is held as padded and as gathered pixels, and as channels, with a few more for the plane in
    hand. Holes add their codes and a filled copy."""
    slices, channels, dtype = spectrum.slices, spectrum.channels, source.layout.dtype
    holes = HOLE_BYTES * slices + real * channels if may_have_holes(dtype, source.metadata) else 0
    pixel = 2 * slices * dtype.itemsize + real * (channels + SPARE_CHANNELS) + holes
    transforming = real * channels * (4 * size + TRANSFORM_TUBES)  # with the shift, sums and drift of a block
    mixing = MIXING_BYTES * slices * channels if spectrum.has_matrix else 0
    basis = channels * size * terms * (COMPLEX + 2 * real)
    return TEMPORARY_BYTES + panel[0] * panel[1] * pixel + transforming + mixing + basis


def _tiling(
    source: Source, panel: Shape, needs: _Needs, planes: int, capacity: Capacity, separate: bool
) -> tuple[Shape, Staging | None]:
    shape, samples = source.layout.tensor_shape, math.prod(source.layout.shape)
    usual = max(TILE_SAMPLES, min(samples // MAX_TASKS, TILE_RANGE[1]))
    wanted = min(max(samples // (TILES_A_WORKER * capacity.ways), TILE_RANGE[0]), usual)
    # Tiles leave room for the sums of many planes, since each group of planes costs a read of the source.
    room = capacity.task_memory - min(planes * needs.plane, max(capacity.task_memory - needs.panel, 0) // 2)

    def largest(reader: Source | Staging, chunks: Shape) -> Shape:
        return choose_tile(
            shape, panel, chunks, wanted, lambda t: needs.of_tile(t) + reader.read_memory(t) <= room
        )

    tile = largest(source, source.chunks)
    least = 2 * math.prod(tile) * source.layout.dtype.itemsize + TEMPORARY_BYTES
    staging = plan_staging(
        source, tile, capacity, separate, max(capacity.task_memory - needs.of_tile(tile), least)
    )
    if staging is None:
        return tile, None
    tile = largest(staging, (panel[0], max(panel[1], RUN_BYTES // source.layout.dtype.itemsize), panel[2]))
    return tile, plan_staging(source, tile, capacity, separate, spare=0)


def plan_decompose(
    source: Source,
    settings: DecomposeSettings,
    block: tuple[int, int],
    capacity: Capacity,
    separate: bool,
    command: bool = False,
) -> DecomposePlan:
    """Plan from shapes, chunks and the budget alone, or refuse with the setting that would do.

    A `command` has a process of its own, where a program's calls share what they load.
    """
    name, layout = source.name, source.layout
    shape = rows, columns, slices = layout.tensor_shape
    if block[0] > rows or block[1] > columns:
        raise InputError(f"{name}: block {block[0]}x{block[1]} is larger than the image, {rows} x {columns}")
    sides, size = (ceil_div(rows, block[0]), ceil_div(columns, block[1])), block[0] * block[1]
    spectrum = spectrum_of(name, layout, settings.transform)
    terms = term_count(name, settings, block, math.prod(sides))
    asked = asked_rank(name, settings, shape, block)
    rank = None if asked is None else largest_rank(name, asked, spectrum, sides)
    dtype, stored_dtype = precisions(layout, settings)
    real, panel = np.dtype(dtype).itemsize, panel_shape(shape, block)

    working = _panel_bytes(source, spectrum, panel, size, terms, real)
    projector = projector_kind(layout, spectrum, size, terms, command)
    if projector != "numpy" and working + 2 * COMPILER_BYTES <= capacity.task_memory:
        working += COMPILER_BYTES
    else:  # the NumPy kernels are slower, but leave a tight budget to the tiles
        projector = "numpy"
    solver = "exact" if settings.tolerance else settings.solver  # a tolerance leaves no room in C
    problem = BasisProblem(solver, size, terms)
    basis = problem.method(capacity.task_memory - working)
    needs = _Needs(
        panel=working,
        coefficient=spectrum.channels * terms * real / size,
        plane=problem.iteration_bytes if basis == "iterate" else problem.gram_bytes,
        eigen=problem.eigen_bytes if basis == "gram" else 0,
    )
    tile, staging = _tiling(source, panel, needs, spectrum.planes, capacity, separate)
    reading = (staging or source).read_memory(tile)
    capacity.require(needs.of_tile(tile) + reading, f"{name}: a tile of {' x '.join(map(str, tile))}")

    room, planes = capacity.task_memory - working - reading, spectrum.planes
    groups = problem.groups(basis, planes, math.prod(sides), dtype, room)
    sums = 8 * planes * size * (problem.width if basis == "iterate" else size)
    sums += 8 * slices * spectrum.channels if spectrum.kind == "pca" else 0
    basis_tasks = count_basis_tasks(layout.nbytes, sums, len(Grid.over(shape, tile)), capacity)
    panels = len(Grid.over(shape, panel))
    sample = plan_sample(layout, block, panels, capacity.ways)
    may_sample = sample.pays and solver != "exact"
    if basis == "gram" and may_sample and terms == 1 and groups.gram == planes:
        basis = "sample"

    factoring = plan_factoring(name, sides, spectrum, terms, rank, real, settings, capacity)
    vectors = max(sides) * spectrum.channels * terms * (rank or min(sides)) * real
    publishing = FILE_COPIES * min(file_bytes(capacity), vectors)
    summing = working + reading + groups.task_bytes
    tasks = [needs.of_tile(tile) + reading, summing, factoring.task_bytes, publishing]
    scratch = spectrum.channels * terms * real * math.prod(sides) + factoring.scratch_bytes
    scratch += sums * (basis_tasks + 2) * {"none": 0, "iterate": 4}.get(basis, 1)
    on_grid = all(a % b == 0 or a >= extent for a, b, extent in zip(panel, source.chunks, shape, strict=True))
    return DecomposePlan(
        shape=shape,
        spectrum=spectrum,
        real_part=spectrum.complex_input and layout.dtype.kind != "c",
        block=block,
        terms=terms,
        dtype=dtype,
        stored_dtype=stored_dtype,
        panel=panel,
        tile=tile,
        read_by_panel=on_grid and not staging,
        basis=basis,
        basis_width=problem.width,
        gram_planes=groups.gram,
        iterated_planes=groups.iterated,
        basis_tasks=basis_tasks,
        sample=sample,
        sampled_pca=spectrum.kind == "pca" and may_sample and panels >= SAMPLE_SAVING * PCA_PANELS,
        file_bytes=file_bytes(capacity),
        projector=projector,
        factoring=factoring,
        staging=staging,
        task_bytes=max(*tasks, staging.task_bytes if staging else 0),
        scratch_bytes=scratch + (staging.scratch_bytes if staging else 0),
    )
