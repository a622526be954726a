"""Find the C_kj: from a sample, from the Gram matrices of all blocks, or by subspace iteration."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.raster.grid import ceil_div, share
from stpdask.kernels.stp.kronecker import Basis, GramSum, basis_of_gram
from stpdask.kernels.stp.linalg import adjoint, leading_eigenvectors, phases
from stpdask.kernels.stp.lowrank import start_vectors
from stpdask.passes.decompose.job import MIXING, Job, Panel, concatenate
from stpdask.passes.decompose.sample import sample_gram, sample_reads
from stpdask.passes.runner import Pass, Run
from stpdask.plan.tiles import MAX_TASKS
from stpdask.store.workspace import Arrays

ITERATION_GAIN = 0.001
"""The default solver stops when a read of the source lowers the squared error by less than this share."""
EXACT_RESIDUAL = 1e-13
MAX_EXACT_READS = 400
EIGEN_PLANES = 64
"""Their eigenvectors take long enough to be worth a task."""

Results = dict[tuple[str, ...], Arrays]
"""For consecutive ranges of planes, by the workspace entries that hold their vectors."""


@dataclass(frozen=True)
class Found:
    keys: tuple[str, ...]
    values: NDArray[np.float64]
    """The energy of each term, (planes, K), among the blocks that were read."""
    energies: NDArray[np.float64]
    """The energy of each plane among them."""
    valid: float
    """The share of those samples that are not holes."""


def find_mixing(run: Run, job: Job) -> None:
    """Uncentred PCA of the tubes, which `job.transform` then applies."""
    tasks = job.plan.basis_tasks
    run.execute(Pass("pca", tasks, partial(_tube_gram, job, tasks), finish=partial(_keep_mixing, job)))


def _tube_gram(job: Job, tasks: int, index: int) -> Arrays:
    slices, dtype = job.plan.shape[2], np.result_type(job.source.layout.dtype, np.float64)
    gram = np.zeros((slices, slices), dtype)
    for panel in job.task_panels(tasks, index):
        rows, columns, _ = panel.window.shape
        step = ceil_div(max(2**18 // slices, 512), columns)
        for start in range(0, rows, step):
            pixels = panel.pixels[start : min(start + step, rows), :columns]
            tubes = pixels.transpose(2, 0, 1).astype(dtype, order="C").reshape(slices, -1)
            gram += tubes @ adjoint(tubes)
    return {"gram": gram}


def _keep_mixing(job: Job, total: Arrays) -> Arrays:
    job.workspace.put(MIXING, {"matrix": adjoint(leading_eigenvectors(total["gram"], len(total["gram"]))[1])})
    return {}


def basis_from_sample(run: Run, job: Job) -> Found:
    """One term. `Found.values` also has the energy of the next."""
    reads = sample_reads(job)
    tasks = min(job.plan.sample.tasks, len(reads))
    step = Pass("sample", tasks, partial(sample_gram, job, reads, tasks))
    return _collect(_from_grams(run, job, step, range(job.plan.spectrum.planes), terms=2))


def basis_from_all(run: Run, job: Job, exact: bool) -> Found:
    """Reads the source once for each group of planes that fits a task, or several times if it iterates."""
    plan = job.plan
    results: Results = {}
    for number, first in enumerate(range(0, plan.spectrum.planes, plan.basis_planes), 1):
        planes = range(first, min(first + plan.basis_planes, plan.spectrum.planes))
        name = "basis" if len(planes) == plan.spectrum.planes else f"basis-{number}"
        if plan.basis == "iterate":
            key, result = _iterate(run, job, planes, name, exact)
            results[key,] = result
        else:
            step = Pass(name, plan.basis_tasks, partial(_gram, job, planes))
            results |= _from_grams(run, job, step, planes, plan.terms)
    return _collect(results)


def _collect(results: Results) -> Found:
    values, energies = (
        np.concatenate([result[name] for result in results.values()]) for name in ("values", "energies")
    )
    valid, samples = next(iter(results.values()))["counts"]
    return Found(sum(results, ()), values, energies, float(valid / samples))


def _counts(panel: Panel) -> tuple[int, int]:
    """Valid samples, and all."""
    holes = 0 if panel.codes is None else int(np.count_nonzero(panel.codes))
    return int(np.prod(panel.window.shape)) - holes, panel.pixels.size


def _gram(job: Job, planes: range, index: int) -> Arrays:
    gram, counts = GramSum(job.plan.spectrum, planes, job.plan.block_size), np.zeros(2)
    for panel in job.task_panels(job.plan.basis_tasks, index):
        counts += _counts(panel)
        gram.add(job.channels(panel.pixels))
    return {"gram": gram.finish(), "counts": counts}


def _from_grams(run: Run, job: Job, step: Pass, planes: range, terms: int) -> Results:
    """Run a pass that sums Gram matrices, and find their eigenvectors: many in a pass of their own."""
    tasks = min(len(planes) // EIGEN_PLANES, MAX_TASKS)
    if tasks < 2:
        key = f"{step.name}.all"

        def finish(total: Arrays) -> Arrays:
            return _keep_basis(job, planes, key, terms, total["gram"]) | {"counts": total["counts"]}

        return {(key,): run.execute(replace(step, finish=finish))}
    keys = tuple(f"{step.name}.vectors{index}" for index in range(tasks))

    def split(total: Arrays) -> Arrays:
        shares = (share(len(planes), tasks, index) for index in range(tasks))
        job.workspace.put(
            step.name,
            {key: total["gram"][own.start : own.stop] for key, own in zip(keys, shares, strict=True)},
        )
        return {"counts": total["counts"]}

    def work(index: int) -> Arrays:
        own, (grams,) = share(len(planes), tasks, index), job.workspace.get(step.name, [keys[index]]).values()
        return _keep_basis(job, planes[own.start : own.stop], keys[index], terms, grams)

    counts = run.execute(replace(step, finish=split))
    return {keys: counts | run.execute(Pass(f"{step.name}-eigen", tasks, work, concatenate))}


def _keep_basis(job: Job, planes: range, key: str, terms: int, grams: NDArray[Any]) -> Arrays:
    parts = job.plan.spectrum.parts[planes.start : planes.stop]
    values, vectors = zip(*map(partial(basis_of_gram, terms=terms), grams, parts), strict=True)
    job.workspace.put(key, {"vectors": np.stack(vectors)})
    return {"values": np.stack(values), "energies": np.einsum("kii->k", grams)}


def _iterate(run: Run, job: Job, planes: range, name: str, exact: bool) -> tuple[str, Arrays]:
    """For blocks whose Gram matrix is too large: Q ← orth(X Xᴴ Q), one read of the source a step."""
    plan, previous, before = job.plan, None, np.zeros(())
    weights = plan.spectrum.weights[planes.start : planes.stop]
    noise = 16 * np.finfo(plan.dtype).eps
    for step in count(1):
        key = f"{name}.{step}"
        work, finish = partial(_multiply, job, planes, previous), partial(_rotate, job, planes, previous, key)
        result = run.execute(Pass(f"{name}-step{step}", plan.basis_tasks, work, finish=finish))
        values = result["values"]
        gain = weights @ np.maximum(values * (1 - noise) - before, 0).sum(axis=1)
        left = weights @ np.maximum(result["energies"] * (1 - noise) - values.sum(axis=1), 0)
        if result["residual"] <= EXACT_RESIDUAL or (
            not exact and (step == 30 or gain <= ITERATION_GAIN * left)
        ):
            break
        if step == MAX_EXACT_READS:
            raise InputError(
                f"{job.source.name}: the exact terms of so large a block did not converge in {step} reads; "
                "use --solver auto, or a smaller block"
            )
        previous, before = key, values
    return key, result


def _subspace(job: Job, planes: range, key: str | None) -> NDArray[Any]:
    if key:
        return job.workspace.get(key)["vectors"]
    start = np.linalg.qr(start_vectors(job.plan.block_size, job.plan.basis_width, float, [job.seed])).Q
    return np.broadcast_to(start, (len(planes), *start.shape))


def _multiply(job: Job, planes: range, key: str | None, index: int) -> Arrays:
    vectors = _subspace(job, planes, key)
    basis = Basis(job.plan.spectrum, vectors, job.plan.dtype, planes.start)
    product, energies, counts = np.zeros(vectors.shape, complex), np.zeros(len(planes)), np.zeros(2)
    for panel in job.task_panels(job.plan.basis_tasks, index):
        counts += _counts(panel)
        basis.multiply_gram(job.channels(panel.pixels), product, energies)
    return {"product": product, "energies": energies, "counts": counts}


def _rotate(job: Job, planes: range, previous: str | None, key: str, total: Arrays) -> Arrays:
    """Rayleigh-Ritz within Q, then the next Q from the Ritz vectors' products, strongest first."""
    terms, vectors, values, residual = job.plan.terms, [], [], 0.0
    for plane, q, product in zip(planes, _subspace(job, planes, previous), total["product"], strict=True):
        if job.plan.spectrum.parts[plane] == 1:
            q, product = q.real, product.real
        ritz, rotation = leading_eigenvectors(adjoint(q) @ product, q.shape[1])
        product = product @ rotation
        if ritz[0] > 0:
            error = (product[:, :terms] - q @ rotation[:, :terms] * ritz[:terms]) / total["energies"].max()
            residual = max(residual, float(np.linalg.norm(error)))
        following = np.linalg.qr(product).Q
        vectors.append(following * phases(following))
        values.append(ritz[:terms])
    job.workspace.put(key, {"vectors": np.stack(vectors)})
    return {
        "values": np.stack(values),
        "energies": total["energies"],
        "counts": total["counts"],
        "residual": np.array(residual),
    }
