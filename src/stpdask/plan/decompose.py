"""The plan of `decompose`: cells, tiles, solvers, and the memory and scratch space that they take."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from stpdask.base.errors import InputError
from stpdask.base.grid import Grid, Shape, ceil_div, round_up
from stpdask.base.raster import Layout
from stpdask.base.settings import DecomposeSettings
from stpdask.io.source import Source
from stpdask.kernels.holes import may_have_holes
from stpdask.kernels.transforms import Spectrum
from stpdask.plan.capacity import Capacity
from stpdask.plan.factoring import FactorPlan, plan_factoring
from stpdask.plan.staging import Staging, plan_staging
from stpdask.plan.tiles import MAX_TASKS, choose_tile

BasisMethod = Literal["none", "sample", "gram", "iterate"]

TILE_SAMPLES = 3 * 2**24
SAMPLE_CELLS = 48
SAMPLE_BLOCKS = 192
"""Blocks taken from each sampled cell."""
GRAM_SIZE = {"auto": 256, "randomized": 256, "exact": 2048}
"""The largest block, in pixels, whose Gram matrix is formed to find a few terms."""
ITERATED_TERMS = 128
"""The most terms that --max-error may use with a block that is too large for a Gram matrix."""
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


def plane_ranks(name: str, rank: Any, spectrum: Spectrum, sides: tuple[int, int]) -> list[int]:
    """The rank of each plane."""
    most = min(sides)
    if not isinstance(rank, tuple):
        rank = (most if rank == "full" else rank,) * spectrum.slices
    if len(rank) != spectrum.slices:
        raise InputError(
            f"{name} has {spectrum.slices} slice(s), but --rank lists {len(rank)}; give one for each"
        )
    if max(rank) > most:
        raise InputError(
            f"{name}: rank {max(rank)} is above {most}, the smaller side of B ({sides[0]} x {sides[1]}); "
            "lower the rank or the block"
        )
    for index, plane in enumerate(spectrum.plane_of_slice):
        if rank[index] != rank[plane]:
            raise InputError(
                f"{name} is real, so Fourier slices {plane} and {index} are conjugates and need one rank, "
                f"not {rank[plane]} and {rank[index]}"
            )
    return list(rank[: spectrum.planes])


def _precision(layout: Layout, settings: DecomposeSettings) -> tuple[str, str]:
    """Of the kernels, and of the stored factors. float32 input is widened, as its squares may not fit."""
    width = layout.dtype.itemsize // (2 if layout.dtype.kind == "c" else 1)
    if settings.solver == "exact" or (settings.max_error or 1) < 1e-4:
        return "float64", "float64"
    narrow = width <= 2 or (width == 4 and layout.dtype.kind in "fc")
    return "float32" if width <= 2 else "float64", "float32" if narrow else "float64"


def _terms(name: str, settings: DecomposeSettings, block: tuple[int, int], blocks: int) -> int:
    size = block[0] * block[1]
    if settings.terms and settings.terms > size:
        raise InputError(
            f"{name}: a {block[0]}x{block[1]} block has at most {size} term(s), not {settings.terms}"
        )
    any_number = min(size, blocks, size if size <= GRAM_SIZE["exact"] else ITERATED_TERMS)
    return settings.terms or (any_number if settings.max_error else 1)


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
    terms = _terms(name, settings, block, sides[0] * sides[1])
    rank = None if settings.rank is None else max(plane_ranks(name, settings.rank, spectrum, sides))
    dtype, stored_dtype = _precision(layout, settings)
    real, channels = np.dtype(dtype).itemsize, spectrum.channels
    cell = cell_shape(shape, block)

    # A cell is held as gathered pixels and as channels, with a few more for the plane being worked on.
    # Holes add their codes and a filled copy.
    holes = 3 * slices + real * channels if may_have_holes(layout.dtype, source.metadata.nodata) else 0
    fixed = SMALL_CHANGE + cell[0] * cell[1] * (
        2 * slices * layout.dtype.itemsize + real * (channels + 6) + holes
    )
    fixed += real * channels * (4 * size + 3 * 144) + channels * size * terms * (16 + 2 * real)
    if settings.transform == "pca":
        fixed += 48 * slices * channels

    def coefficients(tile: Shape) -> int:
        return tile[0] * tile[1] // size * channels * terms * real

    wide = size > GRAM_SIZE[settings.solver] and 4 * terms < size
    basis: BasisMethod = "none" if size == 1 else "iterate" if wide else "gram"
    if (
        basis == "gram"
        and size > 256
        and 4 * terms < size
        and fixed + _eigen_bytes(size) > capacity.task_memory
    ):
        basis = "iterate"
    width = min(size, terms + (48 if settings.solver == "exact" else 8)) if basis == "iterate" else size
    plane_bytes = size * width * (96 if basis == "iterate" else 24)
    basis_fixed = _eigen_bytes(size) if basis == "gram" else 0

    def tile_bytes(tile: Shape, reader: Any) -> int:
        return int(fixed + reader.read_memory(tile) + max(coefficients(tile), basis_fixed + plane_bytes))

    samples = math.prod(shape)
    wanted = min(max(samples // 16, 2**18), max(TILE_SAMPLES, min(samples // MAX_TASKS, 2**29)))
    roomy = capacity.task_memory - min(
        spectrum.planes * plane_bytes, max(capacity.task_memory - fixed, 0) // 2
    )
    tile = choose_tile(shape, cell, source.chunks, wanted, lambda tile: tile_bytes(tile, source) <= roomy)
    spare = capacity.task_memory - tile_bytes(tile, source) + source.read_memory(tile)
    staging = plan_staging(
        source,
        tile,
        capacity,
        separate,
        max(spare, 2 * math.prod(tile) * layout.dtype.itemsize + SMALL_CHANGE),
    )
    if staging:
        tile = choose_tile(shape, cell, cell, wanted, lambda tile: tile_bytes(tile, staging) <= roomy)
        staging = plan_staging(source, tile, capacity, separate, spare=0)
    reader = staging or source
    capacity.require(tile_bytes(tile, reader), f"{name}: a tile of {' x '.join(map(str, tile))}")

    spare = capacity.task_memory - fixed - reader.read_memory(tile) - basis_fixed
    basis_planes = ceil_div(spectrum.planes, ceil_div(spectrum.planes, max(1, spare // plane_bytes)))
    tiles = len(Grid.over(shape, tile))
    # Every task leaves its sums in scratch, so there are no more tasks than keep those well under the input.
    sums = spectrum.planes * size * width * 8 + (8 * slices * channels if settings.transform == "pca" else 0)
    basis_tasks = min(tiles, MAX_TASKS, max(4, layout.nbytes // (16 * sums)))
    sampled = settings.solver != "exact" and terms == 1 and spectrum.planes <= min(8, basis_planes)
    if basis == "gram" and sampled and sides[0] * sides[1] > 8 * SAMPLE_CELLS * SAMPLE_BLOCKS:
        basis = "sample"

    factoring = plan_factoring(
        name, sides, spectrum, terms, rank, real, settings.solver, tile[0] * tile[1] // size, capacity
    )
    task_bytes = max(
        tile_bytes(tile, reader),
        fixed + reader.read_memory(tile) + basis_fixed + basis_planes * plane_bytes,
        factoring.task_bytes,
        staging.task_bytes if staging else 0,
    )
    whole = (round_up(rows, block[0]), round_up(columns, block[1]), slices)
    scratch = coefficients(whole) + channels * terms * real * factoring.scratch_numbers
    scratch += 0 if basis == "none" else sums * (basis_tasks + 2) * (4 if basis == "iterate" else 1)
    scratch += staging.scratch_bytes if staging else 0
    on_grid = all(
        side % chunk == 0 or side >= extent
        for side, chunk, extent in zip(cell, source.chunks, shape, strict=True)
    )
    return DecomposePlan(
        shape, spectrum, block, terms, dtype, stored_dtype, cell, tile, on_grid and not staging,
        basis, width, basis_planes, basis_tasks, factoring, staging, task_bytes, scratch,
    )  # fmt: skip


def _eigen_bytes(size: int) -> int:
    """A complex Hermitian matrix, its eigenvectors, and LAPACK's copies and workspace."""
    return 6 * 16 * size * size
