"""Algorithm 4, step 2, the C_kj: the leading eigenvectors of each plane's Gram matrix of blocks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster.grid import share
from stpdask.kernels.stp.kronecker import GramSum, basis_of_gram
from stpdask.passes.decompose.job import Job, concatenate
from stpdask.passes.decompose.sample import sample_gram
from stpdask.passes.runner import Pass, Run
from stpdask.plan.decompose import DecomposePlan
from stpdask.plan.tiles import MAX_TASKS
from stpdask.store.workspace import Arrays

EIGEN_NUMBERS = 2**16
"""Entries of Gram matrices for each task that finds eigenvectors. Fewer are too quick to be worth a task."""

Keys = tuple[tuple[str, range], ...]
"""Workspace entries that hold C_kj, each with its planes."""


@dataclass(frozen=True)
class Found:
    """The C_kj of consecutive planes."""

    keys: Keys
    values: NDArray[np.float64]
    """The energy of each term, (planes, K), among the blocks that were read."""
    energies: NDArray[np.float64]
    """The energy of each plane among them."""
    valid: float
    """The share of those samples that are not holes."""

    @classmethod
    def of(cls, keys: Keys, result: Arrays) -> "Found":
        valid, samples = result["counts"]
        return cls(keys, result["values"], result["energies"], float(valid / samples))

    @classmethod
    def joined(cls, parts: list["Found"]) -> "Found":
        keys = tuple(key for part in parts for key in part.keys)
        values = np.concatenate([part.values for part in parts])
        energies = np.concatenate([part.energies for part in parts])
        return cls(keys, values, energies, parts[0].valid)


def plane_groups(name: str, planes: range, size: int) -> Iterator[tuple[str, range]]:
    """Yield groups of at most `size` planes, each with a name for its passes."""
    if len(planes) <= size:
        yield name, planes
        return
    for number, first in enumerate(range(0, len(planes), size), 1):
        yield f"{name}-{number}", planes[first : first + size]


def basis_passes(plan: DecomposePlan) -> list[str]:
    """Name the passes that find the basis. An iteration adds steps until it settles."""
    planes = range(plan.spectrum.planes)
    if plan.basis == "none":
        return []
    if plan.basis == "iterate":
        return [f"{name}-step1" for name, _ in plane_groups("basis", planes, plan.iterated_planes)]
    if plan.basis == "sample":
        groups = [("sample", planes)]
    else:
        groups = list(plane_groups("basis", planes, plan.gram_planes))
    names = []
    for name, group in groups:
        names.append(name)
        if _eigen_tasks(plan, group) > 1:
            names.append(f"{name}-eigen")
    return names


def _eigen_tasks(plan: DecomposePlan, planes: range) -> int:
    """Return how many tasks the eigenvectors of these planes are worth, which may be 0."""
    entries = len(planes) * plan.block_size**2
    return min(entries // EIGEN_NUMBERS, len(planes), MAX_TASKS)


def basis_from_sample(run: Run, job: Job) -> Found:
    """Find the C_kj of every plane from a sample of the blocks."""
    summing = Pass(job.pass_name("sample"), job.plan.sample.tasks, partial(sample_gram, job))
    return _from_grams(run, job, summing, range(job.plan.spectrum.planes), job.plan.terms)


def basis_from_grams(run: Run, job: Job, name: str, planes: range, columns: int) -> Found:
    """Find `columns` eigenvectors for each of these planes, from all the blocks.

    The source is read once for each group of planes whose Gram matrices fit a task.
    """
    parts = []
    for group_name, group in plane_groups(name, planes, job.plan.gram_planes):
        summing = Pass(group_name, job.plan.basis_tasks, partial(_sum_grams, job, group))
        parts.append(_from_grams(run, job, summing, group, columns))
    return Found.joined(parts)


def _sum_grams(job: Job, planes: range, index: int) -> Arrays:
    """Sum these planes' Gram matrices over one task's share of the tiles."""
    kind = GramSum
    if job.plan.projector == "tubes":
        from stpdask.kernels.stp.gram_loops import CompiledGramSum

        kind = CompiledGramSum
    gram = kind(job.transform, planes, job.plan.block)
    counts = np.zeros(2)  # valid samples, and all
    for panel in job.task_panels(job.plan.basis_tasks, index):
        counts += panel.counts
        gram.add(panel.pixels)
    return {"gram": gram.finish(), "counts": counts}


def _from_grams(run: Run, job: Job, summing: Pass, planes: range, columns: int) -> Found:
    """Run `summing`, which adds up a Gram matrix for each plane, and keep `columns` eigenvectors of each.

    A few small matrices are solved at the end of that pass. More would keep one core busy while the others
    wait, so they are shared among the tasks of a second pass.
    """
    tasks = _eigen_tasks(job.plan, planes)
    if tasks > 1:
        return _solve_in_second_pass(run, job, summing, planes, columns, tasks)
    return _solve_in_same_pass(run, job, summing, planes, columns)


def _solve_in_same_pass(run: Run, job: Job, summing: Pass, planes: range, columns: int) -> Found:
    key = f"{summing.name}.all"

    def solve(total: Arrays) -> Arrays:
        energies = _store_eigenvectors(job, planes, key, columns, total["gram"])
        return energies | {"counts": total["counts"]}

    result = run.execute(replace(summing, finish=solve))
    return Found.of(((key, planes),), result)


def _solve_in_second_pass(
    run: Run, job: Job, summing: Pass, planes: range, columns: int, tasks: int
) -> Found:
    """Leave the summed matrices in scratch, a piece for each task, and let each task solve its own."""
    shares = [share(len(planes), tasks, index) for index in range(tasks)]
    spans = [slice(own.start, own.stop) for own in shares]
    keys = tuple((f"{summing.name}.vectors{index}", planes[span]) for index, span in enumerate(spans))

    def store_pieces(total: Arrays) -> Arrays:
        job.workspace.put_pieces(summing.name, [total["gram"][span] for span in spans])
        return {"counts": total["counts"]}

    def solve_piece(index: int) -> Arrays:
        key, own_planes = keys[index]
        shape = (len(own_planes), job.plan.block_size, job.plan.block_size)
        grams = job.workspace.get_piece(summing.name, index, shape, np.float64)
        return _store_eigenvectors(job, own_planes, key, columns, grams)

    counts = run.execute(replace(summing, finish=store_pieces))
    energies = run.execute(Pass(f"{summing.name}-eigen", tasks, solve_piece, concatenate))
    return Found.of(keys, counts | energies)


def _store_eigenvectors(
    job: Job, planes: range, key: str, columns: int, grams: NDArray[np.float64]
) -> Arrays:
    """Put each matrix's leading eigenvectors under `key`, and return the energies of its terms and plane."""
    parts = job.plan.spectrum.parts[planes.start : planes.stop]
    solved = [basis_of_gram(gram, own_parts, columns) for gram, own_parts in zip(grams, parts, strict=True)]
    values, vectors = zip(*solved, strict=True)
    job.workspace.put(key, {"vectors": np.stack(vectors)})
    traces = np.einsum("kii->k", grams)
    return {"values": np.stack(values)[:, : job.plan.terms], "energies": traces}
