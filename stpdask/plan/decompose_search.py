"""The search for a plan of `decompose` that fits the budget: its kernels, tiles and solvers."""

import math
from dataclasses import dataclass

import numpy as np

from stpdask.base.errors import InputError
from stpdask.base.raster.grid import Grid, Shape, ceil_div
from stpdask.base.settings import DecomposeSettings
from stpdask.io.source import Source
from stpdask.kernels.samples.holes import may_have_holes
from stpdask.kernels.stp.transforms import Spectrum
from stpdask.plan.basis import COMPLEX, BasisMethod, BasisProblem, count_basis_tasks
from stpdask.plan.capacity import Capacity
from stpdask.plan.compress import COMPILER_BYTES
from stpdask.plan.decompose import TILE_SAMPLES, TILES_A_WORKER, DecomposePlan, panel_shape
from stpdask.plan.factoring import plan_factoring
from stpdask.plan.projecting import (
    PCA_PANELS,
    SAMPLE_SAVING,
    ProjectorKind,
    plan_sample,
    projector_kind,
)
from stpdask.plan.publishing import FILE_COPIES, file_bytes
from stpdask.plan.request import (
    asked_rank,
    largest_rank,
    precisions,
    spectrum_of,
    term_count,
)
from stpdask.plan.staging import RUN_BYTES, Staging, plan_staging
from stpdask.plan.tiles import MAX_TASKS, choose_tile

LEAST_TILE_SAMPLES = 2**18
"""A smaller tile costs more to schedule than to project."""
MOST_TILE_SAMPLES = 2**29
"""A larger tile is dear to redo."""
SAVED_SUMS = {"none": 0, "sample": 1, "gram": 1, "iterate": 4}
"""For each method of finding the basis, how many sets of every task's sums are allowed for in scratch."""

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
class _Problem:
    """What is to be computed. It follows from the source and the settings, whatever the budget."""

    spectrum: Spectrum
    sides: tuple[int, int]
    """The rows and columns of each B, which has an entry for each block."""
    block_size: int
    terms: int
    rank: int | None
    """The largest that is asked for. None where an error target decides."""
    dtype: str
    stored_dtype: str

    @classmethod
    def of(cls, source: Source, settings: DecomposeSettings, block: tuple[int, int]) -> "_Problem":
        """Check the settings against the source, and refuse those that cannot be met."""
        name, layout = source.name, source.layout
        rows, columns, _ = layout.tensor_shape
        if block[0] > rows or block[1] > columns:
            raise InputError(
                f"{name}: block {block[0]}x{block[1]} is larger than the image, {rows} x {columns}"
            )
        sides = (ceil_div(rows, block[0]), ceil_div(columns, block[1]))
        spectrum = spectrum_of(name, layout, settings.transform)
        terms = term_count(name, settings, block, math.prod(sides))
        asked = asked_rank(name, settings, layout.tensor_shape, block)
        rank = None if asked is None else largest_rank(name, asked, spectrum, sides)
        dtype, stored_dtype = precisions(layout, settings)
        return cls(spectrum, sides, block[0] * block[1], terms, rank, dtype, stored_dtype)

    @property
    def blocks(self) -> int:
        return math.prod(self.sides)

    @property
    def real_bytes(self) -> int:
        """The size of a real number in the kernels' precision."""
        return np.dtype(self.dtype).itemsize

    @property
    def coefficient_bytes(self) -> int:
        """The size of one block's entries in all the B_kj."""
        return self.spectrum.channels * self.terms * self.real_bytes

    @property
    def vector_bytes(self) -> int:
        """The size of all the U or of all the V, whichever is more. An error target may keep any rank."""
        rank = self.rank or min(self.sides)
        return max(self.sides) * rank * self.coefficient_bytes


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
        """Return the peak. A task holds a tile's coefficients or a plane's sums, but never both."""
        projecting = int(tile[0] * tile[1] * self.coefficient)
        finding_basis = self.eigen + self.plane
        return self.panel + max(projecting, finding_basis)


def _panel_bytes(source: Source, problem: _Problem, panel: Shape) -> int:
    """Return the memory for working on one panel with the NumPy kernels.

    A panel is held as padded and as gathered pixels, and as channels, with a few more for the plane in
    hand. Holes add their codes and a filled copy.
    """
    spectrum = problem.spectrum
    slices, channels = spectrum.slices, spectrum.channels
    real = problem.real_bytes
    dtype = source.layout.dtype

    pixel = 2 * slices * dtype.itemsize + real * (channels + SPARE_CHANNELS)
    if may_have_holes(dtype, source.metadata):
        pixel += HOLE_BYTES * slices + real * channels
    # The transform's own tubes, with the shift, sums and drift of a block.
    transforming = real * channels * (4 * problem.block_size + TRANSFORM_TUBES)
    if spectrum.has_matrix:
        transforming += MIXING_BYTES * slices * channels
    basis = channels * problem.block_size * problem.terms * (COMPLEX + 2 * real)
    return TEMPORARY_BYTES + panel[0] * panel[1] * pixel + transforming + basis


def _choose_projector(
    source: Source, problem: _Problem, panel: Shape, capacity: Capacity, command: bool
) -> tuple[ProjectorKind, int]:
    """Return the fastest kernel that the budget allows, and the memory for working on a panel with it."""
    working = _panel_bytes(source, problem, panel)
    fastest = projector_kind(source.layout, problem.spectrum, problem.block_size, problem.terms, command)
    if fastest != "numpy" and working + 2 * COMPILER_BYTES <= capacity.task_memory:
        return fastest, working + COMPILER_BYTES
    # The NumPy kernels are slower, but leave a tight budget to the tiles.
    return "numpy", working


def _tile_needs(problem: _Problem, basis: BasisProblem, method: BasisMethod, working: int) -> _Needs:
    coefficient = problem.coefficient_bytes / problem.block_size
    if method == "iterate":
        return _Needs(working, coefficient, plane=basis.iteration_bytes, eigen=0)
    if method == "gram":
        return _Needs(working, coefficient, plane=basis.gram_bytes, eigen=basis.eigen_bytes)
    return _Needs(working, coefficient, plane=basis.gram_bytes, eigen=0)


def _tiling(
    source: Source, panel: Shape, needs: _Needs, planes: int, capacity: Capacity, separate: bool
) -> tuple[Shape, Staging | None]:
    """Choose the tile, and the staging if the source cannot serve such tiles cheaply."""
    shape = source.layout.tensor_shape
    samples = math.prod(shape)
    itemsize = source.layout.dtype.itemsize
    # A huge input gets larger tiles, to bound the tasks. A small one gets smaller, to keep workers busy.
    usual = max(TILE_SAMPLES, min(samples // MAX_TASKS, MOST_TILE_SAMPLES))
    shared_out = max(samples // (TILES_A_WORKER * capacity.ways), LEAST_TILE_SAMPLES)
    wanted = min(shared_out, usual)
    # Tiles leave room for the sums of many planes, since each group of planes costs a read of the source.
    beside_panel = max(capacity.task_memory - needs.panel, 0)
    room = capacity.task_memory - min(planes * needs.plane, beside_panel // 2)

    def largest(reader: Source | Staging, chunks: Shape) -> Shape:
        def fits(tile: Shape) -> bool:
            return needs.of_tile(tile) + reader.read_memory(tile) <= room

        return choose_tile(shape, panel, chunks, wanted, fits)

    tile = largest(source, source.chunks)
    least_spare = 2 * math.prod(tile) * itemsize + TEMPORARY_BYTES
    spare = max(capacity.task_memory - needs.of_tile(tile), least_spare)
    staging = plan_staging(source, tile, capacity, separate, spare)
    if staging is None:
        return tile, None

    # The source's chunks no longer matter, so the tile is chosen again, and the staging to suit it.
    wide_panel = (panel[0], max(panel[1], RUN_BYTES // itemsize), panel[2])
    tile = largest(staging, wide_panel)
    return tile, plan_staging(source, tile, capacity, separate, spare=0)


def _sums_bytes(spectrum: Spectrum, basis: BasisProblem, method: BasisMethod) -> int:
    """Return the size of the float64 sums that one task adds up for the basis, and for a PCA."""
    columns = basis.width if method == "iterate" else basis.size
    numbers = spectrum.planes * basis.size * columns
    if spectrum.kind == "pca":
        numbers += spectrum.slices * spectrum.channels
    return 8 * numbers


def _holds_whole_chunks(panel: Shape, source: Source) -> bool:
    """Return whether panels cut none of the source's chunks, so that reading each alone wastes nothing."""
    axes = zip(panel, source.chunks, source.layout.tensor_shape, strict=True)
    return all(side % chunk == 0 or side >= extent for side, chunk, extent in axes)


def plan_decompose(
    source: Source,
    settings: DecomposeSettings,
    block: tuple[int, int],
    capacity: Capacity,
    separate: bool,
    command: bool = False,
) -> DecomposePlan:
    """Plan from shapes, chunks and the budget alone, or refuse with the setting that would do.

    A task's memory is given out in order: to one panel, then to a tile and the reading of it, and what is
    left to the sums of as many planes as fit. The SVDs are tasks of their own, and have all of it again.

    `separate` workers cannot see this process's arrays. A `command` has a process of its own, and so pays
    for loading compiled kernels every time, where a program's calls share what they load.
    """
    name, layout = source.name, source.layout
    shape = layout.tensor_shape
    problem = _Problem.of(source, settings, block)
    spectrum = problem.spectrum

    # One panel, and the method for the basis that fits beside it.
    panel = panel_shape(shape, block)
    projector, working = _choose_projector(source, problem, panel, capacity, command)
    solver = "exact" if settings.tolerance else settings.solver  # a tolerance allows no error in C
    basis = BasisProblem(solver, problem.block_size, problem.terms)
    method = basis.method(capacity.task_memory - working)

    # The tiles.
    needs = _tile_needs(problem, basis, method, working)
    tile, staging = _tiling(source, panel, needs, spectrum.planes, capacity, separate)
    reading = (staging or source).read_memory(tile)
    projecting = needs.of_tile(tile) + reading
    capacity.require(projecting, f"{name}: a tile of {' x '.join(map(str, tile))}")

    # The passes that find the basis from the whole source.
    room = capacity.task_memory - working - reading
    groups = basis.groups(method, spectrum.planes, problem.blocks, problem.dtype, room)
    sums = _sums_bytes(spectrum, basis, method)
    basis_tasks = count_basis_tasks(layout.nbytes, sums, len(Grid.over(shape, tile)), capacity)

    # A sample may save those passes. Only a single term can be proved good, and one pass sums every plane.
    panels = len(Grid.over(shape, panel))
    sample = plan_sample(layout, block, panels, capacity.ways)
    may_sample = sample.pays and solver != "exact"
    if may_sample and method == "gram" and problem.terms == 1 and groups.gram == spectrum.planes:
        method = "sample"
    sampled_pca = may_sample and spectrum.kind == "pca" and panels >= SAMPLE_SAVING * PCA_PANELS

    factoring = plan_factoring(
        name, problem.sides, spectrum, problem.terms, problem.rank, problem.real_bytes, settings, capacity
    )

    # Memory is that of the largest task of any pass. Scratch space adds up.
    summing = working + reading + groups.task_bytes
    publishing = FILE_COPIES * min(file_bytes(capacity), problem.vector_bytes)
    task_bytes = max(projecting, summing, factoring.task_bytes, publishing)
    scratch_bytes = problem.coefficient_bytes * problem.blocks + factoring.scratch_bytes
    scratch_bytes += sums * (basis_tasks + 2) * SAVED_SUMS[method]
    if staging:
        task_bytes = max(task_bytes, staging.task_bytes)
        scratch_bytes += staging.scratch_bytes

    return DecomposePlan(
        shape=shape,
        spectrum=spectrum,
        real_part=spectrum.complex_input and layout.dtype.kind != "c",
        block=block,
        terms=problem.terms,
        dtype=problem.dtype,
        stored_dtype=problem.stored_dtype,
        panel=panel,
        tile=tile,
        read_by_panel=_holds_whole_chunks(panel, source) and not staging,
        basis=method,
        basis_width=basis.width,
        gram_planes=groups.gram,
        iterated_planes=groups.iterated,
        basis_tasks=basis_tasks,
        sample=sample,
        sampled_pca=sampled_pca,
        file_bytes=file_bytes(capacity),
        projector=projector,
        factoring=factoring,
        staging=staging,
        task_bytes=task_bytes,
        scratch_bytes=scratch_bytes,
    )
