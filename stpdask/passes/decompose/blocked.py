"""`kernels.lowrank.randomized_svd` for a B that no task can hold.

Each step is two passes: tasks multiply a band of B's tiles by the vectors, then a task a matrix
orthonormalises the product. The vectors stay in scratch, cut into the same bands.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.stp import lowrank
from stpdask.kernels.stp.linalg import tall_svd
from stpdask.kernels.stp.lowrank import Truncation
from stpdask.passes.decompose.project import Coefficients
from stpdask.passes.runner import Pass, Run
from stpdask.store.workspace import Arrays


@dataclass(frozen=True)
class _Steps:
    """Step s leaves vectors along B's rows if s is even, and along its columns if s is odd."""

    coefficients: Coefficients
    goals: dict[int, Truncation]
    name: str

    def key(self, matrix: int, what: str, *numbers: int) -> str:
        return ".".join([self.name, f"m{matrix}", what, *map(str, numbers)])

    def spans(self, step: int) -> list[slice]:
        job, axis = self.coefficients.job, step % 2
        tiles = job.plan.tiles
        stride = 1 if axis else tiles.counts[1]
        return [job.in_blocks(tiles[band * stride])[axis] for band in range(tiles.counts[axis])]

    def vectors(self, matrix: int, step: int) -> NDArray[Any]:
        """What step `step` multiplies by."""
        if step > lowrank.FIRST_STEP:
            return self.coefficients.job.workspace.get(self.key(matrix, "vectors", step - 1), ["far"])["far"]
        sides, goal = self.coefficients.job.plan.factoring.sides, self.goals[matrix]
        width = lowrank.sketch_width(goal.rank, min(sides))
        return lowrank.start_vectors(sides[0], width, self.coefficients.job.plan.dtype, goal.seed)

    def multiply(self, matrices: dict[int, np.dtype[Any]], step: int, index: int) -> Arrays:
        job = self.coefficients.job
        band, matrix = index // len(matrices), list(matrices)[index % len(matrices)]
        vectors = self.vectors(matrix, step)
        if step > lowrank.FIRST_STEP:
            vectors = vectors.astype(matrices[matrix], copy=False)
        across = job.plan.tiles.counts[1]
        product: Any = 0
        for other, span in enumerate(self.spans(step + 1)):
            tile = other * across + band if step % 2 else band * across + other
            product += lowrank.multiply(self.coefficients.piece(tile, matrix), vectors[span], step)
        job.workspace.put(self.key(matrix, "product", step, band), {"product": product})
        return {}

    def orthonormalise(self, matrices: list[int], step: int, index: int) -> Arrays:
        matrix, workspace = matrices[index], self.coefficients.job.workspace
        bands = range(len(self.spans(step)))
        product = np.concatenate(
            [workspace.get(self.key(matrix, "product", step, b))["product"] for b in bands]
        )
        far, sigma, rotation = tall_svd(product)
        workspace.put(self.key(matrix, "vectors", step), {"far": far, "sigma": sigma, "rotation": rotation})
        return {str(matrix): sigma}

    def assemble(self, last_steps: list[tuple[int, int]], index: int) -> Arrays:
        (matrix, step), workspace = last_steps[index], self.coefficients.job.workspace
        last = workspace.get(self.key(matrix, "vectors", step))
        image = last["far"], last["sigma"], last["rotation"]
        u, sigma, v = lowrank.assemble(self.vectors(matrix, step), image, step, self.goals[matrix].rank)
        workspace.put(self.key(matrix, "factors"), {f"u{matrix}": u, "sigma": sigma, f"v{matrix}": v})
        return {}

    def measure_tail(self, matrices: list[int], index: int) -> Arrays:
        job = self.coefficients.job
        band, matrix = index // len(matrices), matrices[index % len(matrices)]
        u, sigma, v = job.workspace.get(self.key(matrix, "factors")).values()
        rows, columns = self.spans(0)[band], self.spans(1)
        tail = sum(
            lowrank.measure_tail(
                self.coefficients.piece(band * len(columns) + other, matrix), (u[rows], sigma, v[span])
            )
            for other, span in enumerate(columns)
        )
        return {str(matrix): np.array(tail)}


def blocked_svds(
    run: Run, coefficients: Coefficients, goals: dict[int, Truncation], name: str
) -> dict[int, tuple[str, NDArray[np.float64], float]]:
    """For each matrix: the workspace entry with its factors, its singular values, and the energy left out."""
    steps, dtype = _Steps(coefficients, goals, name), coefficients.job.plan.dtype
    history: dict[int, list[NDArray[np.float64]]] = {matrix: [] for matrix in goals}
    step = lowrank.FIRST_STEP
    while active := [m for m in goals if not lowrank.has_converged(history[m], goals[m], dtype)]:
        tasks = len(active) * len(steps.spans(step))
        dtypes = {m: lowrank.precision(history[m], goals[m], coefficients.dtype(m)) for m in active}
        run.execute(Pass(f"{name}-step{step}", tasks, partial(steps.multiply, dtypes, step)))
        found = run.execute(
            Pass(f"{name}-qr{step}", len(active), partial(steps.orthonormalise, active, step))
        )
        for matrix in active:
            history[matrix].append(found[str(matrix)])
        step += 1
    last_steps = [(matrix, lowrank.FIRST_STEP + len(history[matrix]) - 1) for matrix in goals]
    run.execute(Pass(f"{name}-join", len(goals), partial(steps.assemble, last_steps)))
    sigmas = {matrix: history[matrix][-1][: goal.rank] for matrix, goal in goals.items()}
    tails = {
        matrix: lowrank.tail_by_subtraction(sigmas[matrix], goal, dtype) for matrix, goal in goals.items()
    }
    if small := [matrix for matrix, tail in tails.items() if tail is None]:
        tasks = len(small) * len(steps.spans(0))
        measured = run.execute(Pass(f"{name}-error", tasks, partial(steps.measure_tail, small)))
        tails |= {matrix: float(measured[str(matrix)]) for matrix in small}
    return {matrix: (steps.key(matrix, "factors"), sigmas[matrix], tails[matrix] or 0.0) for matrix in goals}
