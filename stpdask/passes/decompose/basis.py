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
"""Gram matrices with this many entries in all take long enough to be worth a task."""


@dataclass(frozen=True)
class Found:
    """The C_kj of consecutive planes."""

    keys: tuple[tuple[str, range], ...]
    """The workspace entries that hold them, each with its planes."""
    values: NDArray[np.float64]
    """The energy of each term, (planes, K), among the blocks that were read."""
    energies: NDArray[np.float64]
    """The energy of each plane among them."""
    valid: float
    """The share of those samples that are not holes."""

    @classmethod
    def of(cls, keys: tuple[tuple[str, range], ...], result: Arrays) -> "Found":
        valid, samples = result["counts"]
        return cls(keys, result["values"], result["energies"], float(valid / samples))

    @classmethod
    def joined(cls, parts: list["Found"]) -> "Found":
        keys = tuple(key for part in parts for key in part.keys)
        values = np.concatenate([part.values for part in parts])
        return cls(keys, values, np.concatenate([part.energies for part in parts]), parts[0].valid)


def plane_groups(name: str, planes: range, size: int) -> Iterator[tuple[str, range]]:
    """Groups of at most `size` planes, each with a name for its passes."""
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
    groups = (
        [("sample", planes)] if plan.basis == "sample" else plane_groups("basis", planes, plan.gram_planes)
    )
    names = []
    for name, own in groups:
        names += [name, f"{name}-eigen"] if _eigen_tasks(plan, own) > 1 else [name]
    return names


def _eigen_tasks(plan: DecomposePlan, planes: range) -> int:
    return min(len(planes) * plan.block_size**2 // EIGEN_NUMBERS, len(planes), MAX_TASKS)


def basis_from_sample(run: Run, job: Job) -> Found:
    step = Pass(job.pass_name("sample"), job.plan.sample.tasks, partial(sample_gram, job))
    return _from_grams(run, job, step, range(job.plan.spectrum.planes), job.plan.terms)


def basis_from_grams(run: Run, job: Job, name: str, planes: range, columns: int) -> Found:
    """Reads the source once for each group of planes whose sums fit a task. Keeps `columns` eigenvectors."""
    parts = []
    for own_name, own in plane_groups(name, planes, job.plan.gram_planes):
        step = Pass(own_name, job.plan.basis_tasks, partial(_gram, job, own))
        parts.append(_from_grams(run, job, step, own, columns))
    return Found.joined(parts)


def _gram(job: Job, planes: range, index: int) -> Arrays:
    kind = GramSum
    if job.plan.projector == "tubes":
        from stpdask.kernels.stp.gram_loops import CompiledGramSum

        kind = CompiledGramSum
    gram, counts = kind(job.transform, planes, job.plan.block), np.zeros(2)
    for panel in job.task_panels(job.plan.basis_tasks, index):
        counts += panel.counts
        gram.add(panel.pixels)
    return {"gram": gram.finish(), "counts": counts}


def _from_grams(run: Run, job: Job, step: Pass, planes: range, columns: int) -> Found:
    """Run a pass that sums Gram matrices, and find their eigenvectors: many in a pass of their own."""
    tasks = _eigen_tasks(job.plan, planes)
    if tasks < 2:
        key = f"{step.name}.all"

        def finish(total: Arrays) -> Arrays:
            return _keep_basis(job, planes, key, columns, total["gram"]) | {"counts": total["counts"]}

        return Found.of(((key, planes),), run.execute(replace(step, finish=finish)))
    shares = [share(len(planes), tasks, index) for index in range(tasks)]
    keys = tuple((f"{step.name}.vectors{n}", planes[own.start : own.stop]) for n, own in enumerate(shares))

    def split(total: Arrays) -> Arrays:
        job.workspace.put_pieces(step.name, [total["gram"][own.start : own.stop] for own in shares])
        return {"counts": total["counts"]}

    def work(index: int) -> Arrays:
        (key, own), size = keys[index], job.plan.block_size
        grams = job.workspace.get_piece(step.name, index, (len(own), size, size), np.float64)
        return _keep_basis(job, own, key, columns, grams)

    counts = run.execute(replace(step, finish=split))
    return Found.of(keys, counts | run.execute(Pass(f"{step.name}-eigen", tasks, work, concatenate)))


def _keep_basis(job: Job, planes: range, key: str, columns: int, grams: NDArray[np.float64]) -> Arrays:
    parts = job.plan.spectrum.parts[planes.start : planes.stop]
    values, vectors = zip(*map(partial(basis_of_gram, terms=columns), grams, parts), strict=True)
    job.workspace.put(key, {"vectors": np.stack(vectors)})
    return {"values": np.stack(values)[:, : job.plan.terms], "energies": np.einsum("kii->k", grams)}
