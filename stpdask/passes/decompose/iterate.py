"""The C_kj by subspace iteration, Q ← orth(X Xᴴ Q), with one read of the source a step.

It serves blocks whose Gram matrix is large, and terms so faint that a Gram matrix's rounding hides them.
"""

from functools import partial
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.messages import Flag
from stpdask.kernels.stp.kronecker import Basis
from stpdask.kernels.stp.linalg import adjoint, graded_eigenvectors, phases
from stpdask.passes.decompose.basis import Found, Keys, basis_from_grams, plane_groups
from stpdask.passes.decompose.job import Job
from stpdask.passes.runner import Pass, Run
from stpdask.store.workspace import Arrays

SETTLED = 0.005
"""By default, a term has settled when X Xᴴ moves it out of the subspace by less than this share of its
energy. A stronger pattern that the subspace has barely met would move it more."""
UNSETTLED = 0.01
"""A term that still moves by this share when the reads are used up is worth a warning."""
EXACT = 1e-6
"""The exact solver's limit in place of `SETTLED`. It takes more reads of the source."""
EXACT_OF_ALL = 1e-13
"""For the exact solver, the most that a term may move as a share of the strongest plane's energy."""
NOISE = 32
"""Rounding errors, of the input's norm, by which any term may be off."""
READS_BEFORE_GRAM = 4
"""Noise settles slowly. Where the Gram matrices are an option, they cost about as much as this many reads."""
MOST_READS = 30
"""After this many reads, the default solver accepts terms that have not settled."""
MOST_EXACT_READS = 400
"""After this many, the exact solver gives up."""


def basis_by_iteration(run: Run, job: Job, name: str, exact: bool, start: Found | None = None) -> Found:
    """Find the C_kj of every plane, starting from random vectors or from those of `start`."""
    groups = plane_groups(name, range(job.plan.spectrum.planes), job.plan.iterated_planes)
    return Found.joined([_iterate(run, job, own, planes, exact, start) for own, planes in groups])


def _iterate(run: Run, job: Job, name: str, planes: range, exact: bool, start: Found | None) -> Found:
    """Iterate one group of planes until their terms settle, or until the reads are used up."""
    plan = job.plan
    keys = start.keys if start else ()
    for read in count(1):
        key = f"{name}.{read}"
        work = partial(_multiply, job, planes, keys)
        finish = partial(_rotate, job, planes, keys, key)
        result = run.execute(Pass(f"{name}-step{read}", plan.basis_tasks, work, finish=finish))
        keys = ((key, planes),)
        moved = _moved(result, plan.dtype)
        if exact:
            if moved <= EXACT and result["residuals"].max() <= EXACT_OF_ALL * result["energies"].max():
                break
        elif moved <= SETTLED:
            break
        if read == READS_BEFORE_GRAM and plan.gram_planes and not start:
            return basis_from_grams(run, job, name, planes, plan.terms)
        if read == MOST_EXACT_READS:
            raise InputError(
                f"{job.source.name}: the exact terms of so large a block did not converge in {read} "
                f"reads; use {Flag('solver', 'auto')} without {Flag('tolerance')}, or a smaller block"
            )
        if read == MOST_READS and not exact:
            if moved > UNSETTLED:
                run.progress.warn(
                    f"{job.source.name}: after {read} reads, a term's energy may still be {moved:.0%} "
                    f"below the best; use {Flag('solver', 'exact')}, or a smaller block"
                )
            break
    return Found.of(keys, result)


def _moved(result: Arrays, dtype: str) -> float:
    """Return the largest share of its own energy by which a term moves, beyond what rounding explains."""
    values = result["values"]
    noise = NOISE * np.finfo(dtype).eps * np.sqrt(result["energies"].max())
    excess = np.maximum(result["residuals"] - noise * (np.sqrt(values) + noise), 0)
    return float((excess / np.maximum(values, noise**2 or 1)).max())


def _subspace(job: Job, planes: range, keys: Keys) -> NDArray[Any]:
    """Return each plane's Q: the stored one, or without `keys` a seeded random one."""
    if not keys:
        random = np.random.default_rng(job.seed).standard_normal((job.plan.block_size, job.plan.basis_width))
        return np.broadcast_to(np.linalg.qr(random).Q, (len(planes), *random.shape))
    return job.stored_vectors(keys, planes)


def _multiply(job: Job, planes: range, keys: Keys, index: int) -> Arrays:
    """Sum X Xᴴ Q over one task's share of the tiles."""
    vectors = _subspace(job, planes, keys)
    basis = Basis(job.plan.spectrum, vectors, job.plan.dtype, planes.start)
    product = np.zeros(vectors.shape, complex)
    energies = np.zeros(len(planes))
    counts = np.zeros(2)  # valid samples, and all
    for panel in job.task_panels(job.plan.basis_tasks, index):
        counts += panel.counts
        basis.multiply_gram(job.channels(panel.pixels), product, energies)
    return {"product": product, "energies": energies, "counts": counts}


def _rotate(job: Job, planes: range, keys: Keys, key: str, total: Arrays) -> Arrays:
    """Do Rayleigh-Ritz within Q, and store the next Q, from the Ritz vectors' products, strongest first."""
    terms = job.plan.terms
    vectors, values, residuals = [], [], []
    for plane, q, product in zip(planes, _subspace(job, planes, keys), total["product"], strict=True):
        if job.plan.spectrum.parts[plane] == 1:
            q, product = q.real, product.real
        within = adjoint(q) @ product
        ritz, rotation = graded_eigenvectors(within, job.plan.dtype)
        outside = (product - q @ within) @ rotation
        # The product is λ·c + outside. Put together again like this, a faint term keeps all its digits.
        faint = ritz <= (np.finfo(job.plan.dtype).eps ** 2) * ritz[0]
        correction = np.where(faint, 0, outside / np.where(faint, 1, ritz))
        following = np.linalg.qr(q @ rotation + correction).Q
        vectors.append(following * phases(following))
        values.append(ritz[:terms])
        residuals.append(np.hypot.reduce(np.abs(outside[:, :terms]), axis=0))
    job.workspace.put(key, {"vectors": np.stack(vectors)})
    found = {"values": np.stack(values), "residuals": np.stack(residuals)}
    return found | {"energies": total["energies"], "counts": total["counts"]}
