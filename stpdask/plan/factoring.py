"""How the SVD of each B is computed within a task's memory."""

from bisect import bisect_right
from dataclasses import dataclass, field
from typing import Literal

from stpdask.base.raster.grid import ceil_div
from stpdask.kernels.stp.lowrank import sketch_width
from stpdask.kernels.stp.transforms import Spectrum
from stpdask.plan.capacity import Capacity
from stpdask.plan.tiles import MAX_TASKS

Method = Literal["exact", "randomized", "blocked"]

GROUP_BYTES = 32_000_000
"""Small matrices are factored in groups of about this size, a task for each group."""
TRIVIAL_WORK = 2e7
"""Up to this many multiplications, counted as m1·n1·min(m1, n1) a matrix, 'auto' is exact."""
CHEAP_NUMBERS = (2**16, 2**22)
"""With at most this many numbers in each B, and in all, a step takes milliseconds."""
FIRST_RANK = 32
"""Where the search for an error target starts."""


@dataclass(frozen=True)
class FactorPlan:
    """Matrices are numbered by plane, then term."""

    sides: tuple[int, int]
    count: int
    group: int
    """Matrices a task."""
    exact_from: int
    """The least rank that the exact solver takes."""
    whole_until: int
    """The largest rank for which a task holds a whole B. Above it, B is streamed from scratch."""
    planned_rank: int
    item_bytes: int = field(repr=False)
    tile_blocks: int = field(repr=False)
    task_bytes: int = field(repr=False, default=0)

    @property
    def groups(self) -> int:
        return ceil_div(self.count, self.group)

    @property
    def cheap(self) -> bool:
        """Whether the randomized solver can afford to make every singular value accurate."""
        numbers = self.sides[0] * self.sides[1]
        return numbers <= CHEAP_NUMBERS[0] and self.count * numbers <= CHEAP_NUMBERS[1]

    def members(self, group: int) -> range:
        return range(group * self.group, min((group + 1) * self.group, self.count))

    def method(self, rank: int) -> Method:
        return "exact" if rank >= self.exact_from else "randomized" if rank <= self.whole_until else "blocked"

    def tasks(self, bands: int) -> int:
        """For a blocked SVD, the tasks of one step."""
        return self.count * bands if self.method(self.planned_rank) == "blocked" else self.groups

    @property
    def scratch_numbers(self) -> int:
        """What factoring one matrix leaves in scratch. Blocked steps each leave their vectors twice."""
        vectors = sum(self.sides) * sketch_width(self.planned_rank, min(self.sides))
        return vectors * (8 if self.method(self.planned_rank) == "blocked" else 1)

    def blocked_bytes(self, rank: int) -> int:
        """A streamed step holds the vectors of both sides, their products, and one tile of B."""
        width = sketch_width(rank, min(self.sides))
        return _vector_bytes(self.sides, width, self.item_bytes) + 3 * self.tile_blocks * self.item_bytes


def _vector_bytes(sides: tuple[int, int], width: int, item: int) -> int:
    """The last steps may be in double precision, whatever B's is."""
    return (
        (2 * max(sides) + sum(sides)) * width * min(2 * item, 16)
        + 2**22
        + 16 * width * (8 * width + 3 * min(2048, max(sides)))
    )


def plan_factoring(
    name: str,
    sides: tuple[int, int],
    spectrum: Spectrum,
    terms: int,
    rank: int | None,
    real_bytes: int,
    solver: str,
    tile_blocks: int,
    capacity: Capacity,
) -> FactorPlan:
    """`rank` is the largest asked for, or None where an error target will decide."""
    parts, side, count = int(spectrum.parts.max()), min(sides), spectrum.planes * terms
    item, numbers = parts * real_bytes, sides[0] * sides[1]
    wanted = min(ceil_div(count, 16), max(GROUP_BYTES // (numbers * item), ceil_div(count, MAX_TASKS)))
    group = max(1, min(wanted, capacity.task_memory // (8 * numbers * item)))

    def held(rank: int) -> int:
        return group * item * (numbers + 2 * min(tile_blocks, numbers) + sum(sides) * rank)

    def randomized(rank: int) -> int:
        return held(rank) + _vector_bytes(sides, sketch_width(rank, side), item)

    # The double-precision copy, LAPACK's own, both sets of vectors twice, and the workspace.
    exact = held(rank or side) + parts * 8 * (2 * numbers + 2 * side * sum(sides) + 5 * side * side)
    ranks = range(1, side + 1)
    if solver == "exact":
        capacity.require(exact, f"{name}: the exact SVD of B, {sides[0]} x {sides[1]},", "use --solver auto")
        exact_from = 1
    elif exact > capacity.task_memory:
        exact_from = side + 1
    elif solver == "auto" and count * numbers * side <= TRIVIAL_WORK:
        exact_from = 1
    else:
        saving = 3 if solver == "auto" else 1
        exact_from = 1 + bisect_right(ranks, side - 1, key=lambda rank: saving * sketch_width(rank, side))
    whole_until = bisect_right(ranks[: rank or side], capacity.task_memory, key=randomized)
    planned = rank or min(FIRST_RANK, side)
    plan = FactorPlan(sides, count, group, exact_from, whole_until, planned, item, min(tile_blocks, numbers))
    needed = {"exact": exact, "randomized": randomized(planned), "blocked": plan.blocked_bytes(planned)}
    task_bytes = needed[plan.method(planned)]
    capacity.require(
        min(needed.values()) if task_bytes > capacity.task_memory else task_bytes,
        f"{name}: the SVD of B, {sides[0]} x {sides[1]}, at rank {planned}",
        "lower the rank",
    )
    return FactorPlan(**{**plan.__dict__, "task_bytes": task_bytes})
