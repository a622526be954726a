"""Landing on a target for the whole input: tiles are coded in waves, and as few as it takes again."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from stpdask.kernels.coding.roots import RootFinder
from stpdask.passes.compress.code import Rounds, State
from stpdask.passes.compress.job import Numbers
from stpdask.passes.compress.survey import GOLDEN, Survey, scattered
from stpdask.passes.compress.targets import Quality, Size, log_errors, log_sum

MAX_TRIES = 16
LEEWAY = 0.25
"""Octaves, which is 19%, that a tile's step may be moved from the common one. That costs next to no bytes."""
FEW_TILES = 6
"""Fewer are coded all at once."""
PILOT_TILES = 16
FINEST, COARSEST = -60, 7
"""Octaves from the input's range. Nothing is gained by a step beyond these."""
FEW_VALUES = 64
MOST_BIAS = 3
"""Octaves. A forecast that is further off says more about a few odd tiles than about the rest."""
PLAIN_BYTES = 100
"""A tile no larger has little but its header."""


class _Outlook:
    """The amounts that tiles would have at any step, corrected by those that have been coded.

    An *amount* is log₂ of what the target counts: squared error, or bytes.
    """

    def __init__(self, target: Quality | Size, survey: Survey, count: int, top: float) -> None:
        self._target, self.count = target, count
        self.known = np.array(list(survey.forecasts))
        self.octaves = np.linspace(top + FINEST, top + COARSEST, 4 * (COARSEST - FINEST) + 1)
        curves = [
            target.foreseen(forecast, 2.0 ** np.clip(self.octaves - power, -80, 80), self.octaves)
            for power, forecast in survey.forecasts.values()
        ]
        typical = np.logaddexp2.reduce(curves) - math.log2(len(curves))
        self._curves = np.maximum([*curves, typical], typical - 60)
        self._rows = np.full(count, len(curves))
        self._rows[self.known] = np.arange(len(curves))
        self._bias = np.zeros(2)

    def learn(self, state: State) -> None:
        """Measure how far the forecasts were off, in octaves.

        Tiles with a forecast of their own get one bias. The others take the typical curve, and get another.
        Until one of them has been coded, they share the first.
        """
        rows, amounts = self._rows[state["tile"]], self._target.amounts(state)
        for kind, own in enumerate((rows < len(self.known), rows == len(self.known))):
            if not own.any():
                continue
            pairs, counts = np.unique(np.c_[rows[own], state["octave"][own]], axis=0, return_counts=True)
            foreseen = [np.interp(octave, self.octaves, self._curves[int(row)]) for row, octave in pairs]
            bias = log_sum(amounts[own]) - log_sum(foreseen + np.log2(counts))
            if math.isfinite(bias):
                self._bias[kind:] = np.clip(bias, -MOST_BIAS, MOST_BIAS)

    def totals(self, tiles: Numbers) -> Any:
        """Return the amount of these tiles together, at each of the `octaves`."""
        counts = np.bincount(self._rows[tiles], minlength=len(self._curves))
        bias = self._bias[(np.arange(len(counts)) == len(self.known)).astype(int)]
        return np.logaddexp2.reduce(
            self._curves[counts > 0] + (np.log2(counts[counts > 0]) + bias[counts > 0])[:, None]
        )

    def octave_for(self, tiles: Numbers, amount: float) -> float:
        """Return log₂ of the step at which these tiles come to this amount."""
        sense = self._target.sense
        rising = np.maximum.accumulate(sense * self.totals(tiles)) + 1e-9 * self.octaves
        if not np.isfinite(
            rising
        ).all():  # the sampled tiles are blank; start at about a seventh of the range
            return float(self.octaves[-40])
        return float(np.interp(sense * amount, rising, self.octaves))

    def slope(self, octave: float) -> float:
        ends = np.interp(
            [octave - 0.25, octave + 0.25],
            self.octaves,
            np.nan_to_num(self.totals(np.arange(self.count)), neginf=0),
        )
        return float(np.clip(2 * self._target.sense * (ends[1] - ends[0]), 0.3, 4))


def steer(aimed: Callable[[], Quality | Size], rounds: Rounds, survey: Survey, count: int) -> State:
    """The best state found. `aimed` gives the target, which is final once every tile has been coded."""
    target, tiles = aimed(), np.arange(count)
    spread = survey.profiles["high"].max() / 2 - survey.profiles["low"].min() / 2
    if spread > 0:
        top = math.log2(spread) + 1
    else:  # a survey that is not complete is of 8-bit data
        top = 0.0 if survey.complete else 8.0
    if target.aim == -math.inf:
        return rounds.reach(tiles, -np.inf)
    outlook = _Outlook(target, survey, count, min(top, 1000))
    octaves = _waves(target, rounds, outlook)
    state = rounds.reach(tiles, octaves, "adjust")
    # Every tile is smaller exact than at the step that the target calls for. A coarser grid could still be
    # smaller by merging values, but not where there are only a few.
    is_exact = not state["errors"].any()
    if is_exact and isinstance(target, Quality) and survey.profiles["distinct"].max() <= FEW_VALUES:
        return state
    return _adjust(aimed(), rounds, octaves, outlook.slope(float(np.median(octaves))), top)


def _plan_waves(outlook: _Outlook) -> list[Numbers]:
    """Share the tiles out: a few pilots, then the bulk, then a last wave that must land on the target.

    The pilots and the last wave are tiles with a forecast of their own, which are the best foreseen.
    """
    if outlook.count < FEW_TILES:
        return [np.arange(outlook.count)]
    order = scattered(outlook.count)
    is_known = np.isin(order, outlook.known)
    known, others = order[is_known], order[~is_known]
    pilots = min(max(len(known) // 8, 2), PILOT_TILES)
    last = max(min(len(known) * 3 // 4, outlook.count // 4), 2)
    bulk = np.r_[others, known[pilots:-last]]
    # Where most tiles have no forecast, half of them show how the other half will go.
    halves = 2 if len(others) > len(known) else 1
    return [known[:pilots], *np.array_split(bulk, halves), known[-last:]]


def _waves(target: Quality | Size, rounds: Rounds, outlook: _Outlook) -> Any:
    """Code the tiles wave by wave, and return log₂ of each tile's step.

    One common step for all gives the fewest bytes. Each wave shows better what that step is, and later waves
    lean away from it by up to `LEEWAY`, to make up for what the earlier ones over- or undershot. If those
    have already spent the whole aim, no leaning can help, and `_adjust` takes over.
    """
    everything, waves = np.arange(outlook.count), _plan_waves(outlook)
    octaves, spent = np.full(outlook.count, np.nan), -math.inf
    for number, wave in enumerate(waves):
        octave = common = outlook.octave_for(everything, target.aim)
        if number == 1 and abs(octaves[waves[0][0]] - common) > 1.5 * LEEWAY:
            octaves[waves[0]] = common  # the pilots were far off, and are few enough to code again
        elif number > 1 and spent < target.aim:
            left = target.aim + math.log2(1 - 2 ** (spent - target.aim))
            needed = outlook.octave_for(np.flatnonzero(np.isnan(octaves)), left)
            octave = np.clip(needed, common - LEEWAY, common + LEEWAY)
        octaves[wave] = octave
        coded = np.flatnonzero(~np.isnan(octaves))
        state = rounds.reach(coded, octaves[coded])
        outlook.learn(state)
        spent = log_sum(target.amounts(state))
    # A tile that ended far from the common step wastes bytes, so it is to be coded again.
    common = outlook.octave_for(everything, target.aim)
    return np.where(np.abs(octaves - common) > 2 * LEEWAY, common, octaves)


def _adjust(target: Quality | Size, rounds: Rounds, start: Any, slope: float, top: float) -> State:
    """Shift the steps until the total is within the tolerance. Return the best state found.

    If none keeps the promise, that is an exact copy.
    """
    tiles = np.arange(len(start))
    best = state = rounds.reach(tiles, start)
    before: State | None = None
    # Each tile jumps to its next step at its own point, so a small shift codes only a few of them again.
    points, jump = (tiles * GOLDEN + 0.5) % 1, _jump(target, state)
    finder, shift = RootFinder(slope), 0.0
    for _ in range(MAX_TRIES):
        miss = target.miss(state)
        best = min(best, state, key=target.rank)
        if abs(miss) <= target.tolerance:
            return state
        if _is_stuck(target, miss, state, before, best, top):
            break
        shift = finder.next(shift, miss)
        octaves = np.minimum(start + jump * np.floor(shift / jump + points), 1000)
        before, state = state, rounds.reach(tiles, octaves, "adjust")
    best = min(best, state, key=target.rank)
    return best if target.keeps(best) else rounds.reach(tiles, -np.inf, "adjust")


def _jump(target: Quality | Size, state: State) -> float:
    """Return the octaves that a tile's step moves at once. One jump must not cross the tolerance."""
    if len(state) < FEW_TILES:
        return 2**-10
    amounts, largest_share = target.amounts(state), 1.0
    if amounts.max() > -math.inf:
        largest_share = 2 ** (amounts.max() - log_sum(amounts))
    return min(LEEWAY, target.tolerance / (2 * largest_share))


def _is_stuck(
    target: Quality | Size, miss: float, state: State, before: State | None, best: State, top: float
) -> bool:
    """Whether there is nothing to gain from a step in the direction that is called for."""
    size, error = state["lengths"].sum(), log_sum(log_errors(state))
    if isinstance(target, Size):
        if miss > 0:  # more bytes are wanted, and an exact copy has the most
            return error == -math.inf
        return bool(state["octave"].min() > top + COARSEST)
    if not target.keeps(state):
        return bool(target.keeps(best) and size > 0.995 * best["lengths"].sum())
    # As where tiles are smaller exact, or a bound is what binds.
    if before is not None:
        moved = np.mean(state["octave"] - before["octave"])
        if moved > LEEWAY and size == before["lengths"].sum():
            return True
    return bool(size < PLAIN_BYTES * len(state) or state["octave"].min() > top + COARSEST)
