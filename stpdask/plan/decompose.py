"""The plan of `decompose`: cells, tiles, solvers, and the memory and scratch space that they take."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from stpdask.base.errors import InputError
from stpdask.base.grid import Grid, Shape, ceil_div
from stpdask.base.settings import DecomposeSettings
from stpdask.io.source import Source
from stpdask.kernels.holes import may_have_holes
from stpdask.kernels.transforms import Spectrum
from stpdask.plan.capacity import Capacity
from stpdask.plan.factoring import FactorPlan, plan_factoring
from stpdask.plan.request import GRAM_SIZE, plane_ranks, precisions, term_count
from stpdask.plan.staging import Staging, plan_staging
from stpdask.plan.tiles import MAX_TASKS, choose_tile

BasisMethod = Literal["none", "sample", "gram", "iterate"]

TILE_SAMPLES = 3 * 2**24
SAMPLE_CELLS = 48
SAMPLE_BLOCKS = 192
"""Blocks taken from each sampled cell."""
SMALL_CHANGE = 10_000_000
"""Bytes for the cache-sized temporaries of any kernel."""


@dataclass(frozen=True)
class DecomposePlan:
    """A *cell* is transformed and has its holes filled at once; its size follows from the shape alone,
    so results do not depend on the budget. A *tile* is the cells whose coefficients share a work file."""

    shape: Shape
    spectrum: Spectrum
    block: tuple[int, int]
    terms: int
    dtype: str
    """The kernels' precision."""
    stored_dtype: str
    cell: Shape
    tile: Shape
    read_by_cell: bool
    basis: BasisMethod
    basis_width: int
    """Columns kept for each plane while the basis is found."""
    basis_planes: int
    """Planes whose basis one read of the source finds."""
    basis_tasks: int
    factoring: FactorPlan
    staging: Staging | None
    task_bytes: int = field(repr=False)
    scratch_bytes: int = field(repr=False)

    @property
    def tiles(self) -> Grid:
        return Grid.over(self.shape, self.tile)

    @property
    def cells(self) -> Grid:
        return Grid.over(self.shape, self.cell)

    @property
    def tile_tasks(self) -> int:
        return min(len(self.tiles), MAX_TASKS)

    @property
    def block_size(self) -> int:
        return self.block[0] * self.block[1]

    @property
    def padded(self) -> bool:
        return bool(self.shape[0] % self.block[0] or self.shape[1] % self.block[1])

    def with_terms(self, terms: int) -> "DecomposePlan":
        """The same plan for fewer terms."""
        return replace(
            self, terms=terms, factoring=replace(self.factoring, count=self.spectrum.planes * terms)
        )

    def tasks(self) -> dict[str, int]:
        """Tasks of each pass, where no pass has to be repeated."""
        groups = ceil_div(self.spectrum.planes, self.basis_planes)
        counts = {
            "stage": self.staging.tasks if self.staging else 0,
            "pca": self.basis_tasks if self.spectrum.kind == "pca" else 0,
            "basis": {"none": 0, "sample": self.sample_tasks}.get(self.basis, self.basis_tasks * groups),
            "project": self.tile_tasks,
            "factor": self.factoring.tasks(self.tiles.counts[0]),
        }
        return {name: count for name, count in counts.items() if count}

    @property
    def sample_tasks(self) -> int:
        return min(4, len(self.cells))


def cell_shape(shape: Shape, block: tuple[int, int]) -> Shape:
    """About 512 x 512 pixels, and fewer for many slices, but enough blocks for efficient products."""
    counts, limits = [1, 1], [ceil_div(side, size) for side, size in zip(shape, block, strict=False)]
    samples = block[0] * block[1] * shape[2]
    while axes := [a for a in (1, 0) if counts[a] < limits[a] and counts[a] * block[a] <= 360]:
        blocks = counts[0] * counts[1]
        if 2 * blocks * samples > (2**20 if blocks >= 128 else 2**24):
            break
        axis = min(axes, key=lambda a: counts[a] * block[a])
        counts[axis] = min(2 * counts[axis], limits[axis])
    return counts[0] * block[0], counts[1] * block[1], shape[2]


@dataclass(frozen=True)
class _Needs:
    """The bytes that a task over tiles takes, beside those of reading one."""

    cell: int
    """Working on a cell, and the basis."""
    coefficient: float
    """For each pixel of a tile, its share of the B_kj."""
    plane: int
    """The sums from which one plane's basis is found."""
    eigen: int
    """Finding it from them."""

    def of_tile(self, tile: Shape) -> int:
        return self.cell + max(int(tile[0] * tile[1] * self.coefficient), self.eigen + self.plane)


def _cell_bytes(source: Source, spectrum: Spectrum, cell: Shape, size: int, terms: int, real: int) -> int:
    """A cell is held as padded and as gathered pixels, and as channels, with a few more for the plane in
    hand. Holes add their codes and a filled copy."""
    slices, channels, dtype = spectrum.slices, spectrum.channels, source.layout.dtype
    holes = 3 * slices + real * channels if may_have_holes(dtype, source.metadata) else 0
    pixel = 2 * slices * dtype.itemsize + real * (channels + 6) + holes
    transforming = real * channels * (4 * size + 3 * 144) + (
        48 * slices * channels if spectrum.kind == "pca" else 0
    )
    return SMALL_CHANGE + cell[0] * cell[1] * pixel + transforming + channels * size * terms * (16 + 2 * real)


def _basis_method(solver: str, size: int, terms: int, spare: int) -> tuple[BasisMethod, int, int, int]:
    """The method, the columns that it keeps for a plane, their bytes, and the bytes of its last step."""
    # A complex Hermitian matrix, its eigenvectors, and LAPACK's copies and workspace.
    eigen = 6 * 16 * size * size
    if 4 * terms < size and size > GRAM_SIZE["auto" if eigen > spare else solver]:
        width = min(size, terms + (48 if solver == "exact" else 8))
        return "iterate", width, 96 * size * width, 0
    return ("gram", size, 24 * size * size, eigen) if size > 1 else ("none", 1, 24, 0)


def _tiling(
    source: Source, cell: Shape, needs: _Needs, planes: int, capacity: Capacity, separate: bool
) -> tuple[Shape, Staging | None]:
    shape, samples = source.layout.tensor_shape, math.prod(source.layout.shape)
    wanted = min(max(samples // 16, 2**18), max(TILE_SAMPLES, min(samples // MAX_TASKS, 2**29)))
    # Tiles leave room for the sums of many planes, since each group of planes costs a read of the source.
    room = capacity.task_memory - min(planes * needs.plane, max(capacity.task_memory - needs.cell, 0) // 2)

    def largest(reader: Source | Staging, chunks: Shape) -> Shape:
        return choose_tile(
            shape, cell, chunks, wanted, lambda t: needs.of_tile(t) + reader.read_memory(t) <= room
        )

    tile = largest(source, source.chunks)
    least = 2 * math.prod(tile) * source.layout.dtype.itemsize + SMALL_CHANGE
    staging = plan_staging(
        source, tile, capacity, separate, max(capacity.task_memory - needs.of_tile(tile), least)
    )
    if staging is None:
        return tile, None
    tile = largest(staging, cell)
    return tile, plan_staging(source, tile, capacity, separate, spare=0)


def plan_decompose(
    source: Source, settings: DecomposeSettings, block: tuple[int, int], capacity: Capacity, separate: bool
) -> DecomposePlan:
    """Plan from shapes, chunks and the budget alone, or refuse with the setting that would do."""
    name, layout = source.name, source.layout
    shape = rows, columns, slices = layout.tensor_shape
    if block[0] > rows or block[1] > columns:
        raise InputError(f"{name}: block {block[0]}x{block[1]} is larger than the image, {rows} x {columns}")
    sides, size = (ceil_div(rows, block[0]), ceil_div(columns, block[1])), block[0] * block[1]
    spectrum = Spectrum(settings.transform, slices, layout.dtype.kind == "c")
    terms = term_count(name, settings, block, math.prod(sides))
    rank = None if settings.rank is None else max(plane_ranks(name, settings.rank, spectrum, sides))
    dtype, stored_dtype = precisions(layout, settings)
    real, cell = np.dtype(dtype).itemsize, cell_shape(shape, block)

    working = _cell_bytes(source, spectrum, cell, size, terms, real)
    basis, width, *sizes = _basis_method(settings.solver, size, terms, capacity.task_memory - working)
    needs = _Needs(working, spectrum.channels * terms * real / size, *sizes)
    tile, staging = _tiling(source, cell, needs, spectrum.planes, capacity, separate)
    reading = (staging or source).read_memory(tile)
    capacity.require(needs.of_tile(tile) + reading, f"{name}: a tile of {' x '.join(map(str, tile))}")

    summing = working + reading + needs.eigen
    groups = ceil_div(spectrum.planes, max(1, (capacity.task_memory - summing) // needs.plane))
    basis_planes = ceil_div(spectrum.planes, groups)
    # Every task leaves its sums in scratch, so there are no more tasks than keep those well under the input.
    sums = 8 * (
        spectrum.planes * size * width + (slices * spectrum.channels if spectrum.kind == "pca" else 0)
    )
    basis_tasks = min(len(Grid.over(shape, tile)), MAX_TASKS, max(4, layout.nbytes // (16 * sums)))
    sampled = settings.solver != "exact" and terms == 1 and groups == 1 and spectrum.planes <= 8
    if basis == "gram" and sampled and math.prod(sides) > 8 * SAMPLE_CELLS * SAMPLE_BLOCKS:
        basis = "sample"

    factoring = plan_factoring(
        name, sides, spectrum, terms, rank, real, settings.solver, tile[0] * tile[1] // size, capacity
    )
    tasks = [needs.of_tile(tile) + reading, summing + basis_planes * needs.plane, factoring.task_bytes]
    scratch = spectrum.channels * terms * real * (math.prod(sides) + factoring.scratch_numbers)
    scratch += sums * (basis_tasks + 2) * {"none": 0, "iterate": 4}.get(basis, 1)
    on_grid = all(a % b == 0 or a >= extent for a, b, extent in zip(cell, source.chunks, shape, strict=True))
    return DecomposePlan(
        shape=shape,
        spectrum=spectrum,
        block=block,
        terms=terms,
        dtype=dtype,
        stored_dtype=stored_dtype,
        cell=cell,
        tile=tile,
        read_by_cell=on_grid and not staging,
        basis=basis,
        basis_width=width,
        basis_planes=basis_planes,
        basis_tasks=basis_tasks,
        factoring=factoring,
        staging=staging,
        task_bytes=max(*tasks, staging.task_bytes if staging else 0),
        scratch_bytes=scratch + (staging.scratch_bytes if staging else 0),
    )
