"""Landing on a target for the whole input: tiles are coded in waves, and as few as it takes again."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from stpdask.kernels.coding.prices import BIT_PRICE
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
PLAIN_BYTES = 100
"""A tile no larger has little but its header."""


class _Outlook:
    """The amounts that tiles would have at any step, corrected by those that have been coded."""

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
        """Apart for the tiles that have a forecast of their own, and for the others."""
        rows, amounts = self._rows[state["tile"]], self._target.amounts(state)
        for kind, own in enumerate((rows < len(self.known), rows == len(self.known))):
            pairs, counts = np.unique(np.c_[rows[own], state["octave"][own]], axis=0, return_counts=True)
            foreseen = [np.interp(octave, self.octaves, self._curves[int(row)]) for row, octave in pairs]
            if own.any() and math.isfinite(
                bias := log_sum(amounts[own]) - log_sum(foreseen + np.log2(counts))
            ):
                self._bias[kind:] = np.clip(bias, -3, 3)

    def totals(self, tiles: Numbers) -> Any:
        counts = np.bincount(self._rows[tiles], minlength=len(self._curves))
        bias = self._bias[(np.arange(len(counts)) == len(self.known)).astype(int)]
        return np.logaddexp2.reduce(
            self._curves[counts > 0] + (np.log2(counts[counts > 0]) + bias[counts > 0])[:, None]
        )

    def octave_for(self, tiles: Numbers, amount: float) -> float:
        sense = self._target.sense
        rising = np.maximum.accumulate(sense * self.totals(tiles)) + 1e-9 * self.octaves
        return (
            float(np.interp(sense * amount, rising, self.octaves))
            if np.isfinite(rising).all()
            else self.octaves[-40]
        )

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
    top = math.log2(spread) + 1 if spread > 0 else 0.0 if survey.complete else 8.0
    if target.aim == -math.inf:
        return rounds.reach(tiles, -np.inf)
    outlook = _Outlook(target, survey, count, min(top, 1000))
    octaves = _waves(target, rounds, outlook)
    rounds.reach(tiles, octaves, "adjust")
    return _adjust(aimed(), rounds, octaves, outlook.slope(float(np.median(octaves))), top)


def _waves(target: Quality | Size, rounds: Rounds, outlook: _Outlook) -> Any:
    """Each wave makes up for those before it. The first and last have the tiles that are best foreseen."""
    everything, order = np.arange(outlook.count), scattered(outlook.count)
    known, others = order[np.isin(order, outlook.known)], order[~np.isin(order, outlook.known)]
    waves = [everything]
    if outlook.count >= FEW_TILES:
        pilot, last = (
            min(max(len(known) // 8, 2), PILOT_TILES),
            max(min(len(known) * 3 // 4, outlook.count // 4), 2),
        )
        middle = np.r_[others, known[pilot:-last]]
        waves = [known[:pilot], *np.array_split(middle, 2 if len(others) > len(known) else 1), known[-last:]]
    octaves, done = np.full(outlook.count, np.nan), -math.inf
    for number, wave in enumerate(waves):
        octave = common = outlook.octave_for(everything, target.aim)
        if number > 1 and done < target.aim:
            left = target.aim + math.log2(1 - 2 ** (done - target.aim))
            octave = np.clip(
                outlook.octave_for(np.flatnonzero(np.isnan(octaves)), left), common - LEEWAY, common + LEEWAY
            )
        if number == 1 and abs(octaves[waves[0][0]] - common) > 1.5 * LEEWAY:
            octaves[waves[0]] = common
        octaves[wave] = octave
        coded = np.flatnonzero(~np.isnan(octaves))
        state = rounds.reach(coded, octaves[coded])
        outlook.learn(state)
        done = log_sum(target.amounts(state))
    common = outlook.octave_for(everything, target.aim)
    return np.where(np.abs(octaves - common) > 2 * LEEWAY, common, octaves)


def _adjust(target: Quality | Size, rounds: Rounds, start: Any, slope: float, top: float) -> State:
    tiles = np.arange(len(start))
    best = state = before = rounds.reach(tiles, start)
    # Each tile moves to the next step at its own point, so a small shift changes only a few of them.
    points, finder, shift = (tiles * GOLDEN + 0.5) % 1, RootFinder(slope), 0.0
    # No single tile may carry the total across the tolerance.
    amounts = target.amounts(state)
    share = 2 ** (amounts.max() - log_sum(amounts)) if amounts.max() > -math.inf else 1
    jump = min(LEEWAY, target.tolerance / (2 * share)) if len(tiles) >= FEW_TILES else 2**-10
    for tries in range(MAX_TRIES):
        miss = target.miss(state)
        best = min(best, state, key=target.rank)
        if abs(miss) <= target.tolerance:
            return state
        if _is_stuck(target, miss, state, before if tries else None, best, top):
            break
        shift = finder.next(shift, miss)
        before, state = (
            state,
            rounds.reach(tiles, np.minimum(start + jump * np.floor(shift / jump + points), 1000), "adjust"),
        )
    best = min(best, state, key=target.rank)
    return best if target.keeps(best) else rounds.reach(tiles, -np.inf, "adjust")


def _is_stuck(
    target: Quality | Size, miss: float, state: State, before: State | None, best: State, top: float
) -> bool:
    """Whether there is nothing to gain from a step in the direction that is called for."""
    size, error = state["lengths"].sum(), log_sum(log_errors(state))
    if isinstance(target, Size):
        return error == -math.inf if miss > 0 else state["octave"].min() > top + COARSEST
    if not target.keeps(state):
        return bool(
            target.keeps(best)
            and size + _bytes_to_gain(miss - target.tolerance, state) > 0.995 * best["lengths"].sum()
        )
    if error == -math.inf and before is None:
        return True  # every tile is smaller exact than at the step that was foreseen to meet the target
    # As where tiles are smaller exact, or a bound is what binds.
    moved = before is not None and np.mean(state["octave"] - before["octave"]) > LEEWAY
    idle = moved and before is not None and size == before["lengths"].sum()
    return bool(idle or size < PLAIN_BYTES * len(state) or state["octave"].min() > top + COARSEST)


def _bytes_to_gain(octaves: float, state: State) -> float:
    """Return a low estimate of the bytes that would take so many octaves off the squared error.

    At the margin, a bit buys `BIT_PRICE` squared steps. The step shrinks at least as fast as the error.
    """
    squared_steps = 2 ** log_sum(log_errors(state) - 2 * state["octave"])
    return 0.5 * squared_steps * octaves * math.log(2) / BIT_PRICE / 8
