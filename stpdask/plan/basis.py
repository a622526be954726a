"""How `decompose` finds the C_kj within its memory: the method, the planes to a read, and the tasks."""

from dataclasses import dataclass
from typing import Literal

from stpdask.base.raster.grid import ceil_div, round_up
from stpdask.plan.capacity import Capacity
from stpdask.plan.request import GRAM_SIZE
from stpdask.plan.tiles import MAX_TASKS

BasisMethod = Literal["none", "sample", "gram", "iterate"]

SPARE_COLUMNS = {"auto": 8, "randomized": 8, "exact": 48}
"""Subspace iteration carries these beside the wanted terms. More converge in fewer reads."""
SUMS_SHARES = (16, 4)
"""Every task of `basis` leaves its sums in scratch. Together they stay this many times under the input:
the first as a rule, and the second where a task would otherwise read more than `BASIS_TASK_BYTES`."""
BASIS_TASK_BYTES = 2**29
"""Of the input. Some seconds of work, so that a large stack has tasks for hundreds of workers."""

# Memory, in bytes.
COMPLEX = 16
"""A complex number in double precision."""
GRAM_BYTES = 3 * 8
"""For each entry of a packed Gram matrix: a task's sum, and the two sides of a merge."""
SOLVER_BYTES = 6 * COMPLEX
"""For each entry of a matrix that LAPACK factors: itself, its vectors, their copies and the workspace."""


@dataclass(frozen=True)
class PlaneGroups:
    """How many planes one read of the source serves by each method. 0 where a method is never used."""

    gram: int
    iterated: int
    task_bytes: int
    """The memory for the sums of the costlier group."""


@dataclass(frozen=True)
class BasisProblem:
    """The leading `terms` vectors of a plane's blocks, which have `size` pixels each."""

    solver: str
    size: int
    terms: int

    @property
    def width(self) -> int:
        """The columns that an iteration keeps."""
        return min(self.size, self.terms + SPARE_COLUMNS[self.solver])

    @property
    def iteration_bytes(self) -> int:
        """The memory to iterate one plane."""
        return SOLVER_BYTES * self.size * self.width

    @property
    def gram_bytes(self) -> int:
        """The memory to sum one plane's Gram matrix."""
        return GRAM_BYTES * self.size * self.size

    @property
    def eigen_bytes(self) -> int:
        """The memory to find the eigenvectors of one Gram matrix."""
        return SOLVER_BYTES * self.size * self.size

    def method(self, room: int) -> BasisMethod:
        """Choose the method for a task that has `room` bytes to spare."""
        largest_gram = GRAM_SIZE[self.solver]
        if self.eigen_bytes > room:
            largest_gram = GRAM_SIZE["auto"]
        # Iterating for a quarter of the terms costs as much as forming the Gram matrix.
        if 4 * self.terms < self.size and self.size > largest_gram:
            return "iterate"
        return "gram" if self.size > 1 else "none"

    def groups(self, method: BasisMethod, planes: int, blocks: int, dtype: str, room: int) -> PlaneGroups:
        """Group the planes, of so many `blocks` each, so that a group's sums fit in `room` bytes."""
        gram = _planes_a_read(planes, room - self.eigen_bytes, self.gram_bytes)
        summing = self.eigen_bytes + gram * self.gram_bytes
        # An iteration that is slow may turn to the Gram matrices, unless they are larger than the blocks.
        if method == "iterate" and (summing > room or self.size > min(GRAM_SIZE["exact"], blocks)):
            gram = summing = 0

        # Terms that are too faint for a Gram matrix to tell apart are refined by iteration.
        may_refine = self.terms > 1 and dtype == "float64"
        iterated = 0
        if method == "iterate" or may_refine:
            iterated = _planes_a_read(planes, room, self.iteration_bytes)
        return PlaneGroups(gram, iterated, max(summing, iterated * self.iteration_bytes))


def _planes_a_read(planes: int, room: int, each: int) -> int:
    """Return the planes in each of the fewest equal groups that fit, at `each` bytes a plane."""
    fitting = max(1, room // each)
    reads = ceil_div(planes, fitting)
    return ceil_div(planes, reads)


def count_basis_tasks(input_bytes: int, sums: int, tiles: int, capacity: Capacity) -> int:
    """Count the tasks of a pass in which each leaves `sums` bytes in scratch. See `SUMS_SHARES`."""
    few, many = (input_bytes // (share * sums) for share in SUMS_SHARES)
    short_enough = min(many, input_bytes // BASIS_TASK_BYTES)
    # A multiple of the workers, so that they finish together.
    tasks = round_up(max(1, few, short_enough), capacity.ways)
    return min(tasks, tiles, MAX_TASKS)
