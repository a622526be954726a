"""Finding a small coding of a section that meets its demand: as terms, on a grid, or exact.

The likeliest way is coded first. Another is coded only if an estimate says that it may be smaller.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from stpdask.kernels.coding import estimates
from stpdask.kernels.coding.climbing import climb
from stpdask.kernels.coding.demand import Coded, Reals
from stpdask.kernels.coding.estimates import CORRECTION_BITS, DENSE_BITS, TRIAL_SAMPLES, TermsOutlook
from stpdask.kernels.coding.forecast import Forecast
from stpdask.kernels.coding.lossy import SourcePlanes
from stpdask.kernels.coding.prices import BIT_PRICE
from stpdask.kernels.coding.recipes import Recipe, usual_recipe

UNIFORM = math.sqrt(12)
"""A step over the error that rounding to it leaves, where no term is small."""
COARSEST = 16.0
"""In allowed errors. A coarser step would suit a plain scene, and take small faint things out of it."""
COARSEST_IN_BOUNDS = 6.5
"""The coarser the terms, the more samples need a correction. Past this, hardly any input gained."""
STEP_FACTORS = tuple(1.35**power for power in range(-2, 4))
"""What a trial multiplies the estimated step by. Half such a factor costs about 1% more bytes."""
WORTH_A_TRIAL = 16 * TRIAL_SAMPLES
"""From so many samples on, trials of the step take under a fifth of the time."""
PLAIN_SLACK = 1.15
"""On plain data a rival is coded unless its trial is so many times the best, as its cuts cost much."""
CLEAR_WIN = 0.9
"""On other data its trial must be under this share, as a second coding takes as long as the first."""
DEFLATED_SLACK, PLAIN_DEFLATED_SLACK = 2, 20
"""An exact coding is about so many times smaller than Zstandard's at best: of measurements, and of labels."""
TRIES = 4
AIM = 0.9
"""The share of the allowed squared error to aim for, since planes differ around it."""
WASTE = 0.4
"""Octaves of squared error, which is 1.2 dB. More is worth another try."""


def smallest(source: SourcePlanes, recipe: Recipe | None = None) -> Coded:
    """Return the smallest coding found that meets the demand. A `recipe` spares terms their search."""
    if source.demand.spacing and source.valid.any():
        return source.on_grid(np.full(len(source.planes), float(source.demand.spacing))) or source.exact()
    if _must_be_exact(source):
        return source.exact()
    search = _Search(source, recipe)
    if search.bound_binds:
        search.under_bound()
    else:
        search.under_error()
    return search.best()


def _must_be_exact(source: SourcePlanes) -> bool:
    if source.demand.exact.any() or not source.valid.any():
        return True
    is_constant = (source.limits[:, 0] == source.limits[:, 1]).all()
    return bool(is_constant or (source.is_whole and _bounds(source).min() < 1))


def _bounds(source: SourcePlanes) -> Reals:
    """Return the bounds as the dtype can meet them."""
    bounds = source.demand.bounds
    return source.quanta(bounds) / 2 if np.isfinite(bounds).all() else bounds


class _Search:
    """The codings of one section so far."""

    def __init__(self, source: SourcePlanes, recipe: Recipe | None) -> None:
        self._source, self._recipe, self._bounds = source, recipe, _bounds(source)
        self._found: list[Coded] = []
        self._cost_of_terms = math.inf
        demand = source.demand
        # The step that the error allows, whatever the bound.
        self._step = np.minimum(demand.steps, UNIFORM * np.minimum(demand.errors, 1e300))
        # A grid's error scatters about its theoretical value, so floats keep 3% in hand.
        spacing = np.maximum(np.floor(self._step), 1) if source.is_whole else 0.97 * self._step
        self._quanta = np.minimum(2 * self._bounds, spacing)
        self.bound_binds = bool((COARSEST_IN_BOUNDS * self._bounds < 2 * self._step).all())

    def under_bound(self) -> None:
        source, outlook = self._source, TermsOutlook.of(self._source, self._bounds)
        if outlook.favours_grid and np.array_equal(self._quanta, 2 * self._bounds):
            self._add(source.on_grid(self._quanta))
            # As with strong tones in noise, which a prediction cannot follow.
            if self._bits() > 1.1 * (outlook.bits + CORRECTION_BITS):
                self._add_terms(self._step_in_bounds(outlook))
        else:
            self._add_terms(self._step_in_bounds(outlook))
            if self._is_plain or estimates.is_flat_on_grid(source, self._quanta):
                self._consider_grid(PLAIN_SLACK)
            elif not source.demand.quick or self._bits() > 2 * DENSE_BITS:
                self._consider_grid(CLEAR_WIN)
        self._consider_exact()

    def under_error(self) -> None:
        self._add_terms(COARSEST_IN_BOUNDS)
        if self._is_plain or not self._found:
            self._consider_grid(PLAIN_SLACK)
            self._consider_exact()

    def best(self) -> Coded:
        """Return the smallest of those whose bytes and priced error come to no more than the terms' do.

        Bytes alone would favour a flat tile. Of two that are equal, the later is the more exact.
        """
        fair = [coded for coded in self._found[::-1] if not self._cost(coded) > self._cost_of_terms]
        return min(fair, key=lambda coded: coded.size) if fair else self._source.exact()

    @cached_property
    def _trial(self) -> SourcePlanes:
        return estimates.trial_of(self._source)

    @cached_property
    def _is_plain(self) -> bool:
        """A step of a few whole numbers leaves few values too."""
        return estimates.is_plain(self._source) or (self._source.is_whole and self._step.min() < 3)

    def _least_size(self) -> float:
        return min((coded.size for coded in self._found), default=math.inf)

    def _bits(self) -> float:
        return 8 * self._least_size() / int(self._source.valid.sum())

    def _cost(self, coded: Coded) -> float:
        """In bytes. Where a step is asked for, the error has its price too."""
        return coded.size + self._error_price(coded.errors[:, 0])

    def _error_price(self, errors: Reals) -> float:
        """Return the bytes that these errors are worth, given as each plane's root mean square."""
        with np.errstate(over="ignore"):
            squares = ((errors / self._source.demand.steps) ** 2).sum() * self._source.planes[0].size
        return float(squares / BIT_PRICE / 8)

    def _add(self, coded: Coded | None) -> None:
        if coded:
            self._found.append(coded)

    def _add_terms(self, step_in_bounds: float) -> None:
        if coded := _terms(self._source, step_in_bounds * self._bounds, self._recipe):
            self._found.append(coded)
            self._cost_of_terms = self._cost(coded)

    def _consider(self, code: Callable[[SourcePlanes], Coded | None], slack: float) -> None:
        if self._found and self._trial is not self._source:
            tried = code(self._trial)
            size = estimates.scaled_size(tried, self._trial, self._source) if tried else math.inf
            if size > slack * self._least_size():
                return
        self._add(code(self._source))

    def _consider_grid(self, slack: float) -> None:
        source, quanta = self._source, self._quanta
        if source.is_whole and quanta.max() <= estimates.least_gap(source):  # an exact copy is as small
            return
        # Its error alone may cost clearly more than the terms do, bytes and all.
        has_dear_error = source.holes is None and (
            self._error_price(estimates.grid_errors(source, quanta)) > 1.2 * self._cost_of_terms
        )
        if not has_dear_error:
            self._consider(lambda planes: planes.on_grid(quanta), slack)

    def _consider_exact(self) -> None:
        deflated = estimates.deflated_size(self._source)
        if deflated < self._least_size():  # a pattern that repeats, which the patches of a trial would cut up
            self._add(self._source.exact())
        elif deflated < (PLAIN_DEFLATED_SLACK if self._is_plain else DEFLATED_SLACK) * self._least_size():
            self._consider(SourcePlanes.exact, PLAIN_SLACK)

    def _step_in_bounds(self, outlook: TermsOutlook) -> float:
        """Return the estimated step. A large section can afford to try its neighbours on a sample."""
        source, step = self._source, outlook.best_step
        affords_trials = not source.demand.quick and source.planes.size >= WORTH_A_TRIAL
        if not affords_trials or (self._step < 1.5 * self._bounds).any():
            return step
        trial = self._trial
        if not trial.valid.any() or not trial.can_transform(step * self._bounds):
            return step
        terms = trial.transform(step * self._bounds, usual_recipe(trial.planes.shape))

        def size(factor: float) -> float:
            coded = trial.corrected(*trial.as_terms(terms, factor))
            return coded.size if coded else math.inf

        return step * climb(STEP_FACTORS, STEP_FACTORS.index(1), size)[1]


def _terms(source: SourcePlanes, ceilings: Reals, recipe: Recipe | None) -> Coded | None:
    """Return terms at the coarsest steps that the demand allows, or None if they cannot meet it.

    Under a bound alone those are the `ceilings`. For a mean error, forecast a step, code, measure each
    plane's *load*, which is its squared error over what is allowed, and rescale until little is wasted.
    """
    demand = source.demand
    ceilings = np.minimum(np.minimum(ceilings, demand.steps), COARSEST * np.minimum(demand.errors, 1e300))
    steps = np.minimum(ceilings, UNIFORM * np.minimum(demand.errors, 1e300))
    if not source.can_transform(steps):
        return None
    if np.isinf(demand.errors).all():
        return source.corrected(*source.as_terms(source.transform(steps, recipe)))

    # Rounding to whole numbers adds 1/12 to the squared error, or less where errors are under a half.
    rounding = source.is_whole / 12 / np.clip(demand.errors, 0.4, 1e9) ** 2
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
        # A load over 1 needs corrections, which cost thrice what finer terms would. One under 1 buys quality
        # that was not asked for, as far as a coarser step is allowed.
        room = np.minimum(-np.log2(np.minimum(loads, 1)), 2 * np.log2(ceilings / steps))
        waste = np.mean(3 * np.log2(np.maximum(loads, 1)) + room)
        if waste < WASTE or not left:
            if (met := source.corrected(coded, copy)) or not left:
                return met
            loads = np.where(loads > 1, 1.1 * loads, 1)
        # The squared error grows about as the step to the power 1.5.
        steps = np.minimum(steps * np.clip((AIM / loads) ** 0.65, 0.3, 2), ceilings)
    return None
