"""How the SVD of each B is computed within a task's memory, and on how many workers."""

import math
from bisect import bisect_right
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

from stpdask.base.raster.grid import ceil_div
from stpdask.base.settings import DecomposeSettings
from stpdask.kernels.stp.convergence import DEPTHS, block_width, space_depth
from stpdask.kernels.stp.in_memory import band_length
from stpdask.kernels.stp.lowrank import iterates, stage_rank
from stpdask.kernels.stp.transforms import Spectrum
from stpdask.plan.capacity import Capacity
from stpdask.plan.tiles import MAX_TASKS

Method = Literal["exact", "randomized", "blocked"]
"""LAPACK in one task; the chunked solver in one task; the chunked solver with a pass for each product."""

GROUP_BYTES = 256_000_000
"""Small matrices share a task, up to this size. Each group costs a read from every tile's file."""
LEAST_GROUPS = 16
"""Matrices are spread over at least this many tasks where they can be, so that cores finish together."""
TRIVIAL_WORK = 2e7
"""Up to this many multiplications, counted as m1·n1·min(m1, n1) a matrix, 'auto' is exact."""
LAPACK_BLOCKS = 4.5
"""Where B's shorter side is no more than this many of the Krylov solver's blocks, LAPACK is faster."""
CHEAP_NUMBERS, CHEAP_NUMBERS_IN_ALL = 2**16, 2**22
"""With at most this many numbers in each B, and in all, a product takes milliseconds."""
FIRST_RANK = 32
"""The rank at which the search for an error target starts. A higher one saves SVDs, but may be wasted."""
USUAL_PRODUCTS = 5
"""Products with B that the solver takes for a picture. Noise takes two or three times as many."""
LONG_FLOPS = 1e11
"""About a second of one core. A longer SVD is spread over workers that would otherwise be idle."""
CHUNK_SIDES = (512, 1024)
"""The side of B's chunks: the second if both of B's are above `LARGE_SIDE`. BLAS is at full speed on both."""
LARGE_SIDE = 8192
NARROW_CHUNK = 2**19
"""Numbers in a chunk of a B that is narrower than a chunk's side."""
LEAST_WIDEST = 128
"""A budget must let a task factor a dense matrix of this many columns."""
AT_ONCE = 16
"""The most matrices whose passes run side by side. The client holds a few small matrices for each."""
CLIENT_BYTES = 2**30
"""Fewer do if those would take more than this."""

# Memory, counted in copies of the array that each name says.
DENSE_COPIES, CLIENT_COPIES = 9, 5
"""A dense matrix that is factored: LAPACK's copy, vectors and workspace; and what the client has of them."""
BAND_COPIES = 6
"""A band of vectors: as read, joined, widened and conjugated, and the terms of a sum."""
COUPLING_COPIES = 6
"""The products of a new block with all earlier vectors: a sum, a merge, the weights and R."""
SPARE_BYTES = 2**22


@dataclass(frozen=True)
class FactorPlan:
    """How the SVDs of `count` matrices of one shape are computed. They are numbered by plane, then term."""

    sides: tuple[int, int]
    count: int
    parts: int
    """2 if any matrix is complex, else 1."""
    real_bytes: int
    tolerance: float | None
    exact: bool
    """Whether all values are to be found, however few are kept."""
    planned_rank: int
    ways: int
    """The tasks that a long pass should have."""
    largest_group: int
    widest: int = 0
    """The most columns of a dense matrix that a task factors."""
    lapack_from: int = 0
    """The least rank that LAPACK takes."""
    whole_until: int = 0
    """The largest rank for which one task runs the chunked solver. Above it, each product is a pass."""
    task_bytes: int = field(repr=False, default=0)

    @property
    def chunks(self) -> tuple[int, int]:
        """The shape of every B's chunks, which follows from B's shape alone."""
        short = min(self.sides)
        usual, large = CHUNK_SIDES
        side = large if short > LARGE_SIDE else usual
        if short < side:
            side = 2 ** int(math.log2(NARROW_CHUNK / short))
        return min(side, self.sides[0]), min(side, self.sides[1])

    @property
    def group(self) -> int:
        """How many matrices share a task."""
        return max(1, min(self.count // max(self.ways, LEAST_GROUPS), self.largest_group))

    @property
    def groups(self) -> int:
        return ceil_div(self.count, self.group)

    def members(self, group: int) -> range:
        return range(group * self.group, min((group + 1) * self.group, self.count))

    def watched(self, rank: int) -> int:
        """Count the values that must be within the tolerance: half, or all if asked or if that is cheap."""
        numbers = math.prod(self.sides)
        cheap = numbers <= CHEAP_NUMBERS and self.count * numbers <= CHEAP_NUMBERS_IN_ALL
        if cheap or self.tolerance:
            return rank
        return ceil_div(rank, 2)

    def method(self, rank: int) -> Method:
        if rank >= self.lapack_from:
            return "exact"
        if rank <= self.whole_until:
            return "randomized"
        return "blocked"

    def iterates(self, rank: int) -> bool:
        """Return whether the chunked solver finds only the values that are asked for."""
        return not self.exact and iterates(rank, min(self.sides), self.widest, self.tolerance)

    def finds_all(self, rank: int) -> bool:
        return rank >= self.lapack_from or not self.iterates(rank)

    def at_once(self, matrices: int, rank: int) -> int:
        """Return how many of these blocked SVDs run side by side."""
        affordable = CLIENT_BYTES // self._dense_bytes(rank, CLIENT_COPIES)
        return max(1, min(matrices, self.ways, AT_ONCE, affordable))

    def ways_each(self, at_once: int) -> int:
        """Return the tasks for one of `at_once` SVDs: twice its share, as they do not end together."""
        return min(self.ways, ceil_div(2 * self.ways, at_once), MAX_TASKS)

    @property
    def tasks(self) -> int:
        """The tasks of the pass, or for a blocked SVD those of one product with each matrix."""
        if self.method(self.planned_rank) != "blocked":
            return self.groups
        chunks = math.prod(map(ceil_div, self.sides, self.chunks))
        return self.count * min(chunks, self.ways_each(self.at_once(self.count, self.planned_rank)))

    @property
    def files(self) -> int:
        """About how many files are made: U, V and a record a task, or those of each product and its QR."""
        if self.method(self.planned_rank) != "blocked":
            return 3 * self.groups
        products = USUAL_PRODUCTS + 2 if self.iterates(self.planned_rank) else 2
        bands = max(map(ceil_div, self.sides, self.chunks))
        band_files = min(bands, self.tasks // self.count)
        each_product = 2 * self.tasks + self.count * (3 * band_files + 12)
        return products * each_product

    @property
    def scratch_bytes(self) -> int:
        """The space for the factors, and for what the blocked SVDs in progress hold."""
        rank = self.planned_rank
        factors = self.count * sum(self.sides) * rank * self._item
        if self.method(rank) != "blocked":
            return factors
        return factors + self.at_once(self.count, rank) * self._vector_bytes(rank)

    @property
    def _item(self) -> int:
        return self.parts * self.real_bytes

    @property
    def _wide_item(self) -> int:
        """The bytes of an entry in double precision, which the solver may turn to whatever B's is."""
        return self.parts * 8

    def _stage_width(self, rank: int) -> int:
        return block_width(stage_rank(rank, self.widest, self.tolerance), self.tolerance)

    def _joined_columns(self, rank: int) -> int:
        """Return the width of the matrix whose whole SVD is taken last, or 0 if one Krylov space will do."""
        if not self.iterates(rank):
            return min(self.sides)
        width = block_width(rank, self.tolerance)
        if width == self._stage_width(rank):
            return 0
        return width

    def _space_columns(self, rank: int) -> int:
        """Return the width of a full Krylov space, or 0 if there is none."""
        if not self.iterates(rank):
            return 0
        width = self._stage_width(rank)
        return width * space_depth(width, self.widest)

    def dense_columns(self, rank: int) -> int:
        return min(max(self._joined_columns(rank), self._space_columns(rank)), self.widest)

    def _dense_bytes(self, rank: int, copies: int) -> int:
        columns = self.dense_columns(rank)
        joined = self._joined_columns(rank)
        block = self.widest // 2 if joined > self.widest else min(self._stage_width(rank), joined)
        return (copies * columns**2 + COUPLING_COPIES * joined * block) * self._wide_item

    def _band_bytes(self, rank: int, rows: int) -> int:
        columns = min(self._joined_columns(rank), self.widest) or self._stage_width(rank)
        return BAND_COPIES * rows * columns * self._wide_item + SPARE_BYTES

    def _vector_bytes(self, rank: int) -> int:
        """Count a Krylov space with the blocks being made, or the joined vectors before and after."""
        both_sides = self._space_columns(rank) + 3 * self._joined_columns(rank)
        one_side = 3 * self._stage_width(rank) if self.iterates(rank) else 0
        return (sum(self.sides) * both_sides + max(self.sides) * one_side) * self._wide_item

    def _group_bytes(self, rank: int) -> int:
        """Count a group's matrices, one of them again as it is made complex, and their factors."""
        numbers = math.prod(self.sides)
        copy = numbers if self.group > 1 else 0
        chunks = 2 * self.group * math.prod(self.chunks)
        return self._item * (self.group * (numbers + sum(self.sides) * rank) + copy + chunks)

    def lapack_bytes(self, rank: int) -> int:
        """Count the double-precision copy, LAPACK's own, both sets of vectors twice, and the workspace."""
        side = min(self.sides)
        numbers = 2 * math.prod(self.sides) + 2 * side * sum(self.sides) + 5 * side * side
        return self._group_bytes(rank) + numbers * self._wide_item

    def whole_bytes(self, rank: int) -> int:
        """Return the memory for running the chunked solver within one task."""
        bands = 2 * self._band_bytes(rank, band_length(max(self.sides)))
        return (
            self._group_bytes(rank) + self._vector_bytes(rank) + self._dense_bytes(rank, DENSE_COPIES) + bands
        )

    def blocked_bytes(self, rank: int) -> int:
        """Return the memory for one task of a blocked SVD. None of it grows with B's sides."""
        chunks = (2 * self.group + 2) * math.prod(self.chunks) * self._item
        dense = self._dense_bytes(rank, DENSE_COPIES + CLIENT_COPIES)
        return chunks + dense + self._band_bytes(rank, max(self.chunks))

    def bytes_at(self, rank: int) -> int:
        sizes = {"exact": self.lapack_bytes, "randomized": self.whole_bytes, "blocked": self.blocked_bytes}
        return sizes[self.method(rank)](rank)

    def is_long(self, rank: int) -> bool:
        """Return whether one SVD is worth spreading over workers that would otherwise be idle."""
        columns = block_width(rank, self.tolerance) if self.iterates(rank) else min(self.sides)
        return USUAL_PRODUCTS * 2 * self.parts**2 * math.prod(self.sides) * columns > LONG_FLOPS


def plan_factoring(
    name: str,
    sides: tuple[int, int],
    spectrum: Spectrum,
    terms: int,
    rank: int | None,
    real_bytes: int,
    settings: DecomposeSettings,
    capacity: Capacity,
) -> FactorPlan:
    """Decide which method serves each rank within the budget, or refuse.

    `rank` is the largest asked for. None, for an error target, plans so that any rank can be had.
    """
    side = min(sides)
    count = spectrum.planes * terms
    memory = capacity.task_memory
    highest = rank or side
    matrix_bytes = math.prod(sides) * spectrum.most_parts * real_bytes
    wanted_group = max(GROUP_BYTES // matrix_bytes, ceil_div(count, MAX_TASKS))
    plan = FactorPlan(
        sides=sides,
        count=count,
        parts=spectrum.most_parts,
        real_bytes=real_bytes,
        tolerance=settings.tolerance,
        exact=settings.solver == "exact",
        planned_rank=rank or min(FIRST_RANK, side),
        ways=capacity.ways,
        largest_group=min(wanted_group, memory // (8 * matrix_bytes)),
    )
    # Each of these limits is worked out from the plan so far.
    plan = replace(plan, largest_group=plan.group)
    plan = _with_widest(plan, highest, memory)
    plan = replace(plan, lapack_from=_lapack_from(plan, highest, settings.solver, memory))

    def too_much_for_one_task(rank: int) -> bool:
        return plan.whole_bytes(rank) > memory or (count < capacity.slots and plan.is_long(rank))

    ranks_for_one_task = bisect_right(range(1, highest + 1), False, key=too_much_for_one_task)
    plan = replace(plan, whole_until=ranks_for_one_task)
    # Each method takes the most memory at the highest rank that it is used for.
    ranks = {min(each, highest) for each in (plan.whole_until, plan.lapack_from - 1, highest)}
    task_bytes = max(plan.bytes_at(each) for each in ranks if each)
    capacity.require(task_bytes, f"{name}: the SVD of B, {sides[0]} x {sides[1]},")
    return replace(plan, task_bytes=task_bytes)


def _with_widest(plan: FactorPlan, rank: int, memory: int) -> FactorPlan:
    """Set `widest` to what the rank needs, if that fits. A larger budget then gives the same plan."""
    side = min(plan.sides)
    least = min(side, LEAST_WIDEST)
    needed = max(least, replace(plan, widest=side).dense_columns(rank))

    def need(widest: int) -> int:
        return replace(plan, widest=widest).blocked_bytes(rank)

    if need(needed) <= memory:
        return replace(plan, widest=needed)
    return replace(plan, widest=least + bisect_right(range(least + 1, needed), memory, key=need))


def _lapack_from(plan: FactorPlan, rank: int, solver: str, memory: int) -> int:
    """Return the least rank that LAPACK takes, which is above any if it does not fit the memory."""
    side = min(plan.sides)
    if plan.lapack_bytes(rank) > memory:
        return side + 1
    if plan.exact or (solver == "auto" and plan.count * math.prod(plan.sides) * side <= TRIVIAL_WORK):
        return 1
    widths = partial(block_width, tolerance=plan.tolerance)
    blocks = LAPACK_BLOCKS if solver == "auto" else DEPTHS[0]
    return 1 + bisect_right(range(1, side + 1), (side - 1) / blocks, key=widths)
