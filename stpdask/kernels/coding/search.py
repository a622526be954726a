"""Finding the smallest coding of a section that meets its demand."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.choice import Recipe, patches
from stpdask.kernels.coding.demand import Coded, Reals
from stpdask.kernels.coding.forecast import Forecast
from stpdask.kernels.coding.integers import glance, repeats
from stpdask.kernels.coding.lossy import SourcePlanes
from stpdask.kernels.coding.prices import BIT_PRICE
from stpdask.kernels.samples.planes import difference
from stpdask.kernels.zstandard import deflate

UNIFORM = math.sqrt(12)
"""A step over the error that rounding to it leaves, where no term is small."""
COARSEST = 16.0
"""In allowed errors. A coarser step would suit a plain scene, and take small faint things out of it."""
BOUND_STEPS = (1.0, 1.5, 2.1, 2.9, 4.2, 6.5)
"""In bounds: the steps that are tried. The coarser the terms, the more samples need a correction."""
TRIAL_SAMPLES = 2**17
TRIES = 4
AIM = 0.9
"""The share of the allowed squared error to aim for, since planes differ around it."""
WASTE = 0.4
"""Octaves of squared error, which is 1.2 dB. More is worth another try."""
HOPELESS = 20
"""An exact coding takes more than one in this many of Zstandard's bytes, on all but made-up data."""


def smallest(source: SourcePlanes, recipe: Recipe | None = None) -> Coded:
    demand, whole = source.demand, source.planes.dtype.kind != "f"
    if demand.spacing and source.valid.any():
        return source.on_grid(np.full(len(source.planes), float(demand.spacing))) or source.exact()
    limits = source.limits if not demand.exact.any() else None
    if limits is None or not source.valid.any() or (limits[:, 0] == limits[:, 1]).all():
        return source.exact()
    bounds = source.quanta(demand.bounds) / 2 if np.isfinite(demand.bounds).all() else demand.bounds
    if whole and bounds.min() < 1:
        return source.exact()
    finest = np.minimum(demand.steps, UNIFORM * np.minimum(demand.errors, 1e300))
    quanta = np.minimum(2 * bounds, np.maximum(np.floor(finest), 1) if whole else 0.97 * finest)

    # Where the bound is what binds, only trials tell which way is best, and at what step.
    tight = bool((BOUND_STEPS[-1] * bounds < 2 * finest).all())
    some = glance(source.planes)
    plain = repeats(some) > 0.8 or len(np.unique(some[::4])) <= 32 or (whole and finest.min() < 3)
    trial = (
        _sample(source)
        if tight or plain or not source.can_transform(np.minimum(finest, 2 * bounds))
        else None
    )
    factor = _bound_step(trial, bounds, finest) if trial and tight else BOUND_STEPS[-1]
    found = [_terms(source, factor * bounds, recipe)]

    def consider(code: Callable[[SourcePlanes], Coded | None], slack: float) -> None:
        best = min((coded.size for coded in found if coded), default=math.inf)
        if trial is not source and trial and best < math.inf:
            guess = code(trial)
            if not guess or _scaled(guess, trial, source) > slack * best:
                return
        found.append(code(source))

    # Bytes alone would favour a flat tile over its terms. Of two that are equal, the later is the more exact.
    most = _cost(found[0], source) if found[0] else math.inf
    if (trial or not found[0]) and (not whole or quanta.max() > 1) and not _grid_loses(source, quanta, most):
        consider(lambda planes: planes.on_grid(quanta), 1.15)
    if not any(found) or (trial and not _exact_loses(source, some, found[0])):
        consider(SourcePlanes.exact, 2.0)
    fair = [coded for coded in found[::-1] if coded and not _cost(coded, source) > most]
    return min(fair, key=lambda coded: coded.size)


def _cost(coded: Coded, source: SourcePlanes) -> float:
    """In bytes. Where a step is asked for, the error has its price too."""
    return coded.size + _error_price(coded.errors[:, 0], source)


def _error_price(errors: Reals, source: SourcePlanes) -> float:
    """The bytes that these errors are worth, given as each plane's root mean square."""
    with np.errstate(over="ignore"):
        squares = ((errors / source.demand.steps) ** 2).sum() * source.planes[0].size
    return float(squares / BIT_PRICE / 8)


def _grid_loses(source: SourcePlanes, quanta: Reals, most: float) -> bool:
    """Whether the error of a grid, on a few samples, costs more than `most` before any byte is counted."""
    if source.holes is not None:
        return False
    some = source.planes.reshape(len(quanta), -1)[:, :: source.planes.size // 8192 | 1]
    with np.errstate(all="ignore"):
        counts = difference(some, source.limits[:, :1]) / quanta[:, None]
        errors = np.sqrt(np.mean((counts - np.rint(counts)) ** 2, axis=1)) * quanta
        return _error_price(errors, source) > 1.2 * most


def _exact_loses(source: SourcePlanes, some: NDArray[Any], terms: Coded | None) -> bool:
    """Whether an exact copy is not worth a trial. Never with a bound, which must not cost more than one."""
    if not terms or source.holes is not None or np.isfinite(source.demand.bounds).any():
        return False
    return len(deflate(np.ascontiguousarray(some))) * source.planes.size / some.size > HOPELESS * terms.size


def _sample(source: SourcePlanes) -> SourcePlanes:
    """A few patches, side by side, through all the planes."""
    slices, *size = source.planes.shape
    if source.planes.size <= 2 * TRIAL_SAMPLES:
        return source
    side = 64 if slices <= 16 else 32
    corners, (rows, columns) = patches([0], size, max(TRIAL_SAMPLES // (slices * side * side), 4), side)

    def cut(planes: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [planes[:, y : y + rows, x : x + columns] for _, y, x in corners.tolist()], axis=2
        )

    holes = None if source.holes is None else cut(source.holes)
    return SourcePlanes(cut(source.planes), holes, source.markers, source.demand)


def _scaled(coded: Coded, trial: SourcePlanes, source: SourcePlanes) -> float:
    """The size of the whole from that of a sample. What each plane costs by itself is paid only once."""
    fixed = min(coded.size * 0.9, 30 * len(source.planes))
    return float((coded.size - fixed) * source.valid.sum() / max(trial.valid.sum(), 1))


def _bound_step(trial: SourcePlanes, bounds: Reals, finest: Reals) -> float:
    middle = BOUND_STEPS[3]
    if not trial.valid.any() or (finest < 1.5 * bounds).any() or not trial.can_transform(middle * bounds):
        return middle
    terms = trial.transform(middle * bounds, None)

    def size(factor: float) -> float:
        coded = trial.corrected(*trial.as_terms(terms, factor / middle))
        return coded.size if coded else math.inf

    best = (size(middle), middle)
    for run in (BOUND_STEPS[4:], BOUND_STEPS[2::-1]):
        for factor in run:
            if (found := size(factor)) >= best[0]:
                break
            best = (found, factor)
        if best[1] != middle:
            break
    return best[1]


def _terms(source: SourcePlanes, ceilings: Reals, recipe: Recipe | None) -> Coded | None:
    """At the coarsest steps that the demand allows. Each try is coded and measured."""
    demand = source.demand
    ceilings = np.minimum(np.minimum(ceilings, demand.steps), COARSEST * np.minimum(demand.errors, 1e300))
    steps = np.minimum(ceilings, UNIFORM * np.minimum(demand.errors, 1e300))
    if not source.can_transform(steps):
        return None
    if np.isinf(demand.errors).all():
        return source.corrected(*source.as_terms(source.transform(steps, recipe)))

    rounding = (source.planes.dtype.kind != "f") / 12 / np.clip(demand.errors, 0.4, 1e9) ** 2
    allowed = float(np.mean((demand.errors / steps) ** 2 * (1 - rounding)))
    gain = Forecast.of(source.filled, steps).step_for(AIM * allowed * source.planes.size)
    steps = np.minimum(steps * min(max(gain, 0.5), 4), ceilings)
    for left in range(TRIES)[::-1]:
        if not source.can_transform(steps):
            return None
        terms = source.transform(steps, recipe)
        (coded, copy), recipe = source.as_terms(terms), terms.recipe
        del terms
        loads = np.clip(source.loads(coded.errors), 1e-3, 1e3)
        # Bits that are spent in vain, per plane: on corrections, and on quality that was not asked for.
        room = np.minimum(-np.log2(np.minimum(loads, 1)), 2 * np.log2(ceilings / steps))
        waste = np.mean(3 * np.log2(np.maximum(loads, 1)) + room)
        if waste < WASTE or not left:
            if (met := source.corrected(coded, copy)) or not left:
                return met
            loads = np.where(loads > 1, 1.1 * loads, 1)
        steps = np.minimum(steps * np.clip((AIM / loads) ** 0.65, 0.3, 2), ceilings)
    return None
